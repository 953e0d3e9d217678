"""The user's own matrices."""

import numpy as np
import pytest
from problems import COMM, interval, sine, steady, unknowns
from scipy import sparse

import frac_dolfinx as frac
from frac_dolfinx.extend import stiffness_matrix
from frac_dolfinx.linalg.matrices import advection_matrix


@pytest.mark.parametrize("kind", [np.array, np.asfortranarray, sparse.coo_matrix, sparse.csc_array])
def test_an_array_of_rows_acts_like_the_petsc_matrix(kind):
    V = interval(7)
    matrix = stiffness_matrix(V) + 3 * advection_matrix(V, 0)
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, 8)).toarray()
    A, B = frac.MatrixOperator(V, kind(rows)), frac.MatrixOperator(V, matrix)
    w = unknowns(V, sine)[0]
    assert A.apply(w).x.array == pytest.approx(B.apply(w).x.array)
    assert steady(A).x.array == pytest.approx(steady(B).x.array)


def test_an_array_of_another_shape_or_kind_is_refused_on_all_ranks():
    V = interval(7)
    shape = V.dofmap.index_map.size_local, 8
    with pytest.raises(ValueError, match="this rank's rows"):
        frac.MatrixOperator(V, np.ones(shape if COMM.rank else (8, 7)))
    with pytest.raises(TypeError, match="real NumPy"):
        frac.MatrixOperator(V, np.ones(shape, dtype=complex))
