"""Tempered derivatives along an axis."""

import mpmath as mp
import numpy as np
import pytest
from problems import COMM, dense, inner_block, interval, lagrange, mesh_from, random_mesh

import frac_dolfinx as frac
from dolfinx import mesh
from frac_dolfinx.extend import mass_matrix


def entry(order, tempering, offset):
    """Return that of the left derivative on the integers: a fourth difference, in 40 digits."""
    a, rate = mp.mpf(order), mp.mpf(tempering)

    def fourth(z):
        """The inverse Laplace transform of ((λ + p)^a - λ^a) / p⁴."""
        series = mp.hyp1f1(-a, 4 - a, -rate * z) * mp.rgamma(4 - a)
        return mp.mpf(z) ** (3 - a) * series - rate**a * z**3 / 6 if z > 0 else 0

    return sum(w * fourth(offset + k - 2) for k, w in enumerate([1, -4, 6, -4, 1]))


def summed_column(A):
    """Return the entries with the dof at (4, 2, 2), summed over each plane x = const."""
    x = A.V.tabulate_dof_coordinates()
    centre = np.array([4, 2, 2]) * (np.arange(3) < A.V.mesh.topology.dim)
    column = dense(A.matrix)[:, np.abs(x - centre).sum(axis=1).argmin()]
    return np.bincount(np.rint(x[:, 0]).astype(int), column)[1:-1]


def lattice(dim):
    if dim == 1:
        return lagrange(mesh.create_interval(COMM, 20, [0, 20]))
    if dim == 2:
        return lagrange(mesh.create_rectangle(COMM, [[0, 0], [20, 4]], [20, 4]))
    return lagrange(mesh.create_box(COMM, [[0, 0, 0], [20, 4, 4]], [20, 4, 4]))


@pytest.mark.parametrize("tempering", [0.5, 1e-6, 30.0, 1e4])
@pytest.mark.parametrize("order", [1.6, 0.4, 0.02, 1 - 1e-7, 1.0, 1.01, 1.99, 2.0])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_entries_match_the_inverse_of_the_symbol(dim, order, tempering):
    V, offsets = lattice(dim), np.arange(-3, 16).tolist()
    with mp.workdps(60):
        a = mp.mpf(order) - mp.mpf(10) ** -25
        left, right = ([entry(a, tempering, sign * k) for k in offsets] for sign in (1, -1))
        both = [-(p + q) / (2 * mp.cos(mp.pi * a / 2)) for p, q in zip(left, right, strict=True)]
    for A, expected in (
        (frac.RiemannLiouville(V, order, tempering=tempering), left),
        (frac.RiemannLiouville(V, order, side="right", tempering=tempering), right),
        (frac.Riesz(V, order, axis=0, tempering=tempering), both),
    ):
        expected = np.array(expected, dtype=float)
        assert np.abs(summed_column(A) - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize("order", [0.6, 1.5])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_weak_tempering_only_takes_mass_away(dim, order):
    V = lagrange(mesh_from(*random_mesh(dim, 2)))
    plain, weak = (dense(frac.RiemannLiouville(V, order, tempering=t).matrix) for t in (0, 1e-8))
    expected = plain - 1e-8**order * dense(mass_matrix(V)) * (plain != 0)
    assert np.abs(weak - expected).max() < 1e-7 * np.abs(plain).max()


@pytest.mark.parametrize("order", [0.5, 1.0, 1.7])
def test_in_1d_riesz_is_the_laplacian_with_the_same_tempering(order):
    V = interval(30, 2)
    riesz = inner_block(frac.Riesz(V, order, tempering=4))[0]
    laplacian = inner_block(frac.FractionalLaplacian(V, order / 2, tempering=4))[0]
    assert np.abs(riesz + laplacian).max() < 1e-10 * laplacian.max()


def test_distant_entries_on_a_graded_mesh_lose_no_digits():
    strip = mesh.create_unit_square(COMM, 40, 2)
    strip.geometry.x[:, 0] = (
        1 - np.cos(np.pi * (1 - np.cos(np.pi * strip.geometry.x[:, 0])) / 2)
    ) / 2
    V, nodes = lagrange(strip), np.unique(strip.geometry.x[:, 0].round(14))
    W = lagrange(mesh_from(nodes, np.column_stack([np.arange(40), np.arange(1, 41)])))
    same_x = (
        np.abs(V.tabulate_dof_coordinates()[:, :1] - W.tabulate_dof_coordinates()[:, 0]) < 1e-13
    )
    plane, line = (dense(frac.RiemannLiouville(own, 0.3, tempering=2).matrix) for own in (V, W))
    inside = np.abs(W.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.5 - 1e-12
    roots = np.sqrt(np.abs(line.diagonal()[inside]))
    errors = (same_x.T @ plane @ same_x - line)[np.ix_(inside, inside)]
    assert np.abs(errors / np.outer(roots, roots)).max() < 1e-6
