"""At small s the operator is nearly a mass matrix, and its sums over facets cancel the most."""

import numpy as np
import pytest
from problems import COMM, lagrange, mesh_from, steady, unknowns
from scipy.spatial import Delaunay

import frac_dolfinx as frac
import ufl
from dolfinx import mesh


def error_of_identity(V):
    """Return how far the solution at s = 1e-12 is from the L² projection, which is its limit."""
    u = steady(frac.FractionalLaplacian(V, 1e-12)).x.array
    w, v, _ = unknowns(V)
    expected = frac.solve((w - 1) * v * ufl.dx, w, bcs=[frac.zero_boundary(V)])
    return np.abs(u - expected.x.array).max() / u.max()


def strip(stretch):
    return lagrange(mesh.create_rectangle(COMM, [[0, 0], [1, 1 / stretch]], [4, 4]))


def funnel(decades):
    radii, turns = np.meshgrid(0.5 ** np.arange(3.3 * decades), np.arange(9) / 9)
    points = np.append(radii * np.exp(2j * np.pi * (turns + np.log2(radii) / 18)), 0)
    x = np.column_stack([points.real, points.imag])
    return lagrange(mesh_from(x, Delaunay(x).simplices))


@pytest.mark.parametrize("stretch", [30, 300])
def test_thin_cells_get_finer_rules(stretch):
    assert error_of_identity(strip(stretch)) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_so_do_the_slivers_between_random_points(seed):
    x = np.vstack([np.random.default_rng(seed).random((40, 2)), [[0, 0], [1, 0], [0, 1], [1, 1]]])
    assert error_of_identity(lagrange(mesh_from(x, Delaunay(x).simplices))) < 1e-5


def test_refinement_over_three_decades_keeps_the_tolerance():
    assert error_of_identity(funnel(3)) < 1e-5


@pytest.mark.parametrize("build", [lambda: strip(1000), lambda: funnel(5)])
def test_a_mesh_on_which_rounding_takes_over_warns(build):
    with pytest.warns(frac.AccuracyWarning, match="more even mesh"):
        frac.FractionalLaplacian(build(), 0.01)
