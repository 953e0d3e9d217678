"""Dirichlet conditions as users and other versions of DOLFINx build them."""

import numpy as np
import pytest
from problems import COMM, diffusion, square, steady, unknowns

import frac_dolfinx as frac
from dolfinx import fem
from ufl import dx


@pytest.mark.mpi
def test_dofs_that_are_joined_without_sorting_give_the_result_of_sorted_ones():
    u, v, _ = unknowns(V := square(8))
    sides = [
        fem.locate_dofs_geometrical(V, lambda x, axis=axis, end=end: np.isclose(x[axis], end))
        for axis in (0, 1)
        for end in (0, 1)
    ]
    frac.solve(diffusion(u, v) - v * dx, u, bcs=[fem.dirichletbc(1.0, np.concatenate(sides), V)])
    # On this mesh P1 is the five-point formula, whose solution is a finite sine series.
    angles = np.pi * np.arange(1, 8, 2) / 16
    shares = (-1.0) ** np.arange(4) / np.tan(angles) / 4
    eigenvalues = 256 * (np.sin(angles)[:, None] ** 2 + np.sin(angles) ** 2)
    assert max(COMM.allgather(u.x.array.max())) == pytest.approx(
        1 + shares @ (shares / eigenvalues).sum(axis=1)
    )


def test_a_condition_may_give_its_space_as_a_python_wrapper(monkeypatch):
    """DOLFINx does so after version 0.11."""
    A = frac.Riesz(V := square(3), 2)
    expected = steady(A, sign=-1).x.array
    monkeypatch.setattr(fem.DirichletBC, "function_space", V)
    assert steady(A, sign=-1).x.array == pytest.approx(expected)


def test_a_multi_point_constraint_is_refused_with_the_way_to_a_periodic_domain():
    u, v, _ = unknowns(square(3))
    with pytest.raises(TypeError, match=r"dolfinx_mpc.*periodic mesh"):
        frac.solve(diffusion(u, v), u, bcs=[type("MultiPointConstraint", (), {})()])
