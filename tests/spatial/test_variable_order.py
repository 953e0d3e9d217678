"""Operators whose order varies in space."""

import numpy as np
import pytest
from problems import COMM, box, dense, integral, interval, lagrange, rate, steady, unknowns
from scipy.special import gamma, hyp2f1

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.spatial.variable_order import OrderInterpolation

pytestmark = pytest.mark.mpi


def bump_problem(msh, **options):
    """Return F, u and the conditions for the solution (1 - |x|²)³, with s from 0.2 to 0.8."""
    u, v, _ = unknowns(V := lagrange(msh))
    f, half_dim = fem.Function(lagrange(msh, 3)), msh.topology.dim / 2

    def load(x):
        s, squares = 0.5 + 0.3 * x[0], np.minimum((x**2).sum(axis=0), 1)
        factor = 6 * 4**s * gamma(half_dim + s) / (gamma(half_dim) * gamma(4 - s))
        return factor * hyp2f1(half_dim + s, s - 3, half_dim, squares)

    f.interpolate(load)
    A = frac.FractionalLaplacian(V, 0.5 + 0.3 * ufl.SpatialCoordinate(msh)[0], **options)
    return A(u, v) - f * v * ufl.dx, u, [frac.zero_boundary(V)]


def iterations(F, u, bcs, dt=1e9):
    t, v = fem.Constant(u.function_space.mesh, 0.0), ufl.TestFunction(u.function_space)
    stepper = frac.TimeStepper(frac.Dt(u) * v * ufl.dx + F, u, t, bcs=bcs)
    stepper.step(dt)
    return stepper.statistics.linear_iterations


@pytest.mark.parametrize(
    ("dim", "sizes", "options"),
    [
        (1, (64, 128), {}),
        (1, (1300, 2600), {"tol": 1e-8}),
        (1, (128, 256), {"format": "hierarchical", "tol": 1e-7}),
        (2, (8, 16), {}),
        (2, (12, 24), {"format": "hierarchical"}),
    ],
)
def test_a_smooth_solution_converges_at_second_order(dim, sizes, options):
    errors = []
    for n in sizes:
        msh = mesh.create_interval(COMM, n, [-1, 1]) if dim == 1 else frac.meshes.disc(COMM, n)
        F, u, bcs = bump_problem(msh, **options)
        assert iterations(F, u, bcs) <= 30
        errors.append(frac.errornorm(u, lambda x: (1 - (x**2).sum(axis=0)) ** 3))
    assert rate(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.serial
@pytest.mark.parametrize("length", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("kind", [frac.Riesz, frac.RiemannLiouville])
def test_each_row_is_that_of_its_own_order(kind, length):
    V = lagrange(mesh.create_interval(COMM, 30, [0, length]))
    matrix = dense(kind(V, 0.6 + 1.4 * ufl.SpatialCoordinate(V.mesh)[0] / length).matrix)
    x = V.tabulate_dof_coordinates()[:, 0] / length
    for row in np.flatnonzero((x > 0.01) & (x < 0.99))[::4]:
        expected = dense(kind(V, 0.6 + 1.4 * x[row]).matrix)[row]
        assert np.abs(matrix[row] - expected).max() < 1e-8 * np.abs(expected).max()


def test_a_tighter_tolerance_takes_more_orders():
    V = interval(1000)
    interpolation = OrderInterpolation(V, 0.4 + 1.2 * V.tabulate_dof_coordinates()[:, 0])
    counts = [interpolation.count(tol) for tol in (1e-2, 1e-5, 1e-8)]
    assert counts[0] < counts[1] < counts[2] < 25


@pytest.mark.parametrize(("dim", "n"), [(1, 1300), (2, 40)])
@pytest.mark.parametrize("kind", [frac.Riesz, frac.RiemannLiouville])
@pytest.mark.parametrize("dt", [1e-3, 1e9])
def test_directional_derivatives_take_few_iterations(dim, n, kind, dt):
    u, v, _ = unknowns(V := box(dim, n))
    order = 1.2 + 0.7 * ufl.SpatialCoordinate(V.mesh)[0]
    F = -sum(kind(V, order, axis=axis)(u, v) for axis in range(dim)) - v * ufl.dx
    assert 1 < iterations(F, u, [frac.zero_boundary(V)], dt) <= 30


def test_a_function_of_two_values_gives_the_result_of_its_expression():
    V = interval(21)
    s, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    s.x.array[:] = 0.5
    A = frac.FractionalLaplacian(V, s)
    assert integral(steady(A)) == pytest.approx(integral(steady(frac.FractionalLaplacian(V, 0.5))))
    s.interpolate(lambda x: np.where(x[0] < 0.5, 0.4, 1.0))
    expected = steady(frac.FractionalLaplacian(V, ufl.conditional(x < 0.5, 0.4, 1.0)))
    assert frac.errornorm(steady(A), expected) < 1e-12


@pytest.mark.parametrize("cells", [20, 1300])
def test_gradients_by_an_order_in_space_match_differences(cells):
    u, v, _ = unknowns(V := interval(cells))
    x, slope = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.4)
    base = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    base.x.array[:], bcs = 1.3, [frac.zero_boundary(V)]
    F = frac.RiemannLiouville(V, base + slope * x)(u, v) + v * ufl.dx
    by_slope, by_base = frac.gradient(u**2 * ufl.dx, [slope, base], F, u, bcs=bcs)[1]

    def difference(values):
        results = []
        for change in (-1e-4, 2e-4):
            values[...] += change
            results.append(integral(frac.solve(F, u, bcs=bcs) ** 2))
        values[...] -= 1e-4
        return (results[1] - results[0]) / 2e-4

    assert by_slope == pytest.approx(difference(slope.value), rel=1e-5)
    assert cells * integral(by_base) == pytest.approx(difference(base.x.array), rel=1e-5)


def test_an_order_out_of_range_or_without_a_meaning_is_refused():
    V = interval(8)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    with pytest.raises(ValueError, match=r"s must lie in \(0, 1\], got 1.2"):
        frac.FractionalLaplacian(V, 0.2 + x)
    with pytest.raises(ValueError, match="NaN or infinite"):
        frac.FractionalLaplacian(V, ufl.sqrt(x - 0.5))
    with pytest.raises(ValueError, match="would not conserve mass"):
        frac.Riesz(V, 1.2 + x / 2, boundary="natural")
    with pytest.raises(ValueError, match="takes no s that varies in space"):
        frac.SpectralLaplacian(V, 0.2 + x / 2)
