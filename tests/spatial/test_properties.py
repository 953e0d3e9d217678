"""What must hold on any mesh."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import inner_block, lagrange, mesh_from, random_mesh

import frac_dolfinx as frac

OPERATORS = {
    "laplacian": lambda V, order: frac.FractionalLaplacian(V, order / 2),
    "riesz": frac.Riesz,
    "left": lambda V, order: frac.RiemannLiouville(V, order, axis=V.mesh.topology.dim - 1),
    "spectral": lambda V, order: frac.SpectralLaplacian(
        V, order / 2, bcs=[frac.zero_boundary(V)], tol=1e-10
    ),
}
seeds, orders = st.integers(0, 10**6), st.floats(0.02, 1.98)
every_dimension = pytest.mark.parametrize("dim", [1, 2, 3])


def matrix(name, x, cells, order):
    return inner_block(OPERATORS[name](lagrange(mesh_from(x, cells)), order))[0]


def assert_close(a, b, tol=1e-9):
    assert np.abs(a - b).max() < tol * np.abs(b).max()


@every_dimension
@pytest.mark.parametrize(("name", "sign"), [("laplacian", 1), ("riesz", -1), ("spectral", 1)])
@settings(max_examples=3)
@given(seeds, orders)
def test_symmetry_and_sign(name, sign, dim, seed, order):
    A = sign * matrix(name, *random_mesh(dim, seed), order)
    assert_close(A, A.T)
    assert np.linalg.eigvalsh(A).min() > 0


@every_dimension
@given(seeds, orders)
def test_right_is_left_transposed_and_left_mirrored(dim, seed, order):
    x, cells = random_mesh(dim, seed)
    right = inner_block(
        frac.RiemannLiouville(lagrange(mesh_from(x, cells)), order, side="right", axis=dim - 1)
    )[0]
    assert_close(right, matrix("left", x, cells, order).T)
    assert_close(right, matrix("left", -x, cells, order))


@every_dimension
@pytest.mark.parametrize("name", OPERATORS)
@settings(max_examples=3)
@given(seeds, orders, st.floats(-6, 6))
def test_scaling_translation_renumbering_and_orientation(name, dim, seed, order, decades):
    x, cells = random_mesh(dim, seed)
    A, rng, scale = matrix(name, x, cells, order), np.random.default_rng(seed), 10**decades
    moved = matrix(name, scale * (x + rng.normal(size=dim)), cells, order)
    # Rounding breaks ties between quadrature rules differently, and in 3D they promise only 1e-4.
    tol = 1e-6 if (name, dim) == ("laplacian", 3) else 1e-9
    assert_close(moved, scale ** (dim - order) * A, tol)

    numbers = rng.permutation(len(x))
    shuffled = rng.permuted(rng.permutation(np.argsort(numbers)[cells]), axis=1)
    B, inside = inner_block(OPERATORS[name](lagrange(mesh_from(x[numbers], shuffled)), order))
    back = np.argsort(numbers[inside])
    assert_close(B[np.ix_(back, back)], A)
