"""Entries against high-precision values, at hard orders and on hard meshes."""

import itertools

import mpmath
import numpy as np
import pytest
from problems import (
    COMM,
    dense,
    inner_block,
    lagrange,
    line_through,
    mesh_from,
    random_mesh,
    square,
)
from scipy.special import gamma

import frac_dolfinx as frac
from dolfinx import mesh
from frac_dolfinx.linalg.matrices import mass_matrix, stiffness_matrix

TEN_DECADES = {
    "geometric": np.concatenate([[0], np.geomspace(1e-10, 1, 16)]),
    "shuffled": np.cumsum([0, *np.random.default_rng(0).permutation(np.geomspace(1e-10, 1, 16))]),
}


def left_derivative(nodes, order):
    """Return the P1 matrix on the inner nodes as a fourth difference, in 80 digits."""
    x, power = [mpmath.mpf(node) for node in nodes], 3 - order
    jumps, kernel = mpmath.zeros(len(x) - 2, len(x)), mpmath.zeros(len(x))
    for i in range(len(x) - 2):
        rise, fall = 1 / (x[i + 1] - x[i]), 1 / (x[i + 2] - x[i + 1])
        jumps[i, i], jumps[i, i + 1], jumps[i, i + 2] = rise, -rise - fall, fall
    for q, p in itertools.combinations(range(len(x)), 2):
        kernel[p, q] = (x[p] - x[q]) ** power / mpmath.gamma(power + 1)
    return jumps * kernel * jumps.T


def riesz(nodes, order):
    with mpmath.workdps(80):
        order = mpmath.mpf(order) + mpmath.mpf(10) ** -25
        left = left_derivative(nodes, order)
        return np.array(((left + left.T) / (-2 * mpmath.cospi(order / 2))).tolist(), dtype=float)


def assert_entries(computed, expected, tol):
    diagonal = np.abs(np.diag(expected))
    assert (np.abs(computed - expected) / diagonal[:, None]).max() < tol


@pytest.mark.parametrize("nodes", TEN_DECADES)
@pytest.mark.parametrize("s", [0.01, 0.25, 0.49, 0.5, 0.5 + 1e-9, 0.99, 1])
def test_1d_entries_on_cells_that_span_ten_decades(s, nodes):
    V, expected = lagrange(line_through(TEN_DECADES[nodes])), riesz(TEN_DECADES[nodes], 2 * s)
    assert_entries(inner_block(frac.Riesz(V, 2 * s))[0], expected, 1e-9)
    assert_entries(-inner_block(frac.FractionalLaplacian(V, s))[0], expected, 1e-9)
    assert_entries(
        -inner_block(frac.FractionalLaplacian(V, s, format="hierarchical"))[0], expected, 1e-6
    )


@pytest.mark.parametrize("order", [0.02, 0.7, 1.3, 1.98])
def test_1d_one_sided_entries_on_those_cells(order):
    nodes = TEN_DECADES["geometric"]
    with mpmath.workdps(80):
        expected = np.array(left_derivative(nodes, mpmath.mpf(order)).tolist(), dtype=float)
    assert_entries(
        inner_block(frac.RiemannLiouville(lagrange(line_through(nodes)), order))[0], expected, 1e-9
    )


def tensor_mesh(x, y):
    regular = mesh.create_rectangle(
        COMM, [[0, 0], [len(x) - 1, len(y) - 1]], [len(x) - 1, len(y) - 1]
    ).geometry
    i, j, _ = np.rint(regular.x).astype(int).T
    return np.column_stack([x[i], y[j]]), regular.dofmaps[0]


def by_lines(x, cells, inside, order):
    """Return Riesz along x for vertices at y = 0, 1, 2, by integrating the 1D matrix in y."""
    nodes, total = np.unique(x[:, 0]), 0
    for y in (0, 1):

        def on_line(height, y=y):
            # The line meets each vertical edge, and between them a diagonal.
            points = np.sort([*nodes, *(nodes[:-1] + height * np.diff(nodes))])
            values = np.zeros((len(points), len(nodes)))
            values[::2] = np.eye(len(nodes)) * (1 - height if y else height)
            values[1::2] = (
                np.eye(len(nodes))[:-1] * (1 - height) if y else np.eye(len(nodes))[1:] * height
            )
            return values[1:-1, 1:-1].T @ riesz(points, order) @ values[1:-1, 1:-1]

        # The map flattens the integrand's weak singularities at both ends.
        points, weights = np.polynomial.legendre.leggauss(24)
        t = (points + 1) / 2
        heights, slopes = t**3 * (10 - 15 * t + 6 * t**2), 15 * t**2 * (1 - t) ** 2 * weights
        total = total + sum(
            slope * on_line(height) for height, slope in zip(heights, slopes, strict=True)
        )
    ranks = np.argsort(np.argsort(x[inside, 0]))
    return total[np.ix_(ranks, ranks)]


@pytest.mark.parametrize("order", [0.1, 1, 1.9])
def test_2d_directional_entries_with_tiny_cells_far_apart(order):
    half = np.array([0, 1e-5, 2e-5, 1.5e-4, 1e-3, 1e-2, 0.1])
    x, cells = tensor_mesh(np.concatenate([half, 1 - half[::-1]]), np.arange(3.0))
    computed, inside = inner_block(frac.Riesz(lagrange(mesh_from(x, cells)), order, axis=0))
    expected = by_lines(x, cells, inside, order)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    errors, thin = np.abs(computed - expected) / scale, np.abs(x[inside, 0] - 0.5) > 0.4999
    # Across five decades rounding leaves 2e-8, but not in the entries that would cancel most.
    assert errors.max() < 1e-7
    assert errors[np.ix_(thin, thin)].max() < 1e-9


@pytest.mark.parametrize("s", [0.01, 0.5, 0.5 + 1e-9, 0.99])
def test_the_2d_laplacian_is_the_mean_of_riesz_over_all_directions(s):
    """|ξ|^2s is a multiple of the mean of |ξ · e|^2s, and the two share no quadrature."""
    x, cells = tensor_mesh(np.array([0, 1, 2, 3, 4.0]), np.arange(4.0))
    V = lagrange(mesh_from(x, cells))
    computed, original = inner_block(frac.FractionalLaplacian(V, s))[0], V.mesh.geometry.x.copy()
    # The integrand has a kink wherever the direction joins two vertices.
    kinks = np.unique(np.round([np.arctan2(j, i) for i in range(-4, 5) for j in range(4)], 14))
    points, weights = np.polynomial.legendre.leggauss(8)
    t = (points + 1) / 2
    total = 0
    for low, high in itertools.pairwise(kinks):
        for angle, weight in zip(
            low + (high - low) * t**2 * (3 - 2 * t), 3 * t * (1 - t) * weights, strict=True
        ):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            V.mesh.geometry.x[:, :2] = original[:, :2] @ turn
            total = total - (high - low) * weight * inner_block(frac.Riesz(V, 2 * s, axis=0))[0]
    assert_entries(computed, total * gamma(s + 1) / (np.sqrt(np.pi) * gamma(s + 0.5)), 1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_limits_are_the_mass_and_the_stiffness_matrix(dim):
    V = lagrange(mesh_from(*random_mesh(dim, 0)))
    mass, stiffness = (
        inner_block(frac.MatrixOperator(V, m(V)))[0] for m in (mass_matrix, stiffness_matrix)
    )
    tol = 1e-4 if dim == 3 else 1e-6
    assert_entries(inner_block(frac.FractionalLaplacian(V, 1e-9))[0], mass, tol)
    for s in (1 - 1e-9, 1):
        assert_entries(inner_block(frac.FractionalLaplacian(V, s))[0], stiffness, tol)
        assert_entries(-inner_block(frac.Riesz(V, 2 * s))[0], stiffness, 1e-6)
    assert_entries(inner_block(frac.RiemannLiouville(V, 1e-9))[0], mass, 1e-6)


@pytest.mark.parametrize("side", ["left", "right"])
def test_order_one_is_the_limit_from_both_sides(side):
    at_one, *near = (
        inner_block(frac.RiemannLiouville(square(4), a, side=side))[0]
        for a in (1, 1 - 1e-9, 1 + 1e-9)
    )
    assert np.abs(near - at_one).max() < 1e-8


def test_in_1d_riesz_is_minus_the_laplacian_on_all_dofs():
    V = lagrange(line_through(TEN_DECADES["geometric"][9:]), 3)
    for s in (0.2, 0.8):
        R, A = frac.Riesz(V, 2 * s), frac.FractionalLaplacian(V, s, format="hierarchical", tol=1e-9)
        assert (
            np.abs(dense(R.matrix) + dense(A.matrix)).max() < 1e-9 * np.abs(dense(R.matrix)).max()
        )
