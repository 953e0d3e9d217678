"""Solutions against closed forms."""

import math

import numpy as np
import pytest
from problems import COMM, interval, lagrange, rate, square, steady, unknowns
from support import exact

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh


def unit_box(dim, n):
    return (
        lagrange(mesh.create_unit_cube(COMM, n, n, n))
        if dim == 3
        else (interval, square)[dim - 1](n)
    )


def unit_ball(dim, n, grading=1):
    return lagrange((frac.meshes.disc, frac.meshes.ball)[dim - 2](COMM, n, grading))


@pytest.mark.parametrize(("s", "error"), [(0.25, 0.09611), (0.75, 0.04184)])
def test_the_energy_error_on_an_interval(s, error):
    u = steady(frac.FractionalLaplacian(lagrange(mesh.create_interval(COMM, 128, [-1, 1])), s))
    assert exact.ball_energy_error(u, s) == pytest.approx(error, abs=6e-6)


@pytest.mark.parametrize(
    ("dim", "sizes", "grading", "s", "proven"),
    [
        (2, (16, 32), 1, 0.25, 0.5),
        (2, (16, 32), 1, 0.75, 0.5),
        (2, (8, 16), 2, 0.25, 1),
        (2, (8, 16), 2, 0.75, 1),
        (3, (2, 4), 1, 0.5, 0.5),
    ],
)
def test_the_laplacian_converges_on_the_ball(dim, sizes, grading, s, proven):
    solutions = (steady(frac.FractionalLaplacian(unit_ball(dim, n, grading), s)) for n in sizes)
    # The graded rate holds up to a logarithm.
    assert proven - 0.12 < rate([exact.ball_energy_error(u, s) for u in solutions]) < proven + 0.15


@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 32)), (3, (3, 6))])
@pytest.mark.parametrize("order", [0.6, 1, 1.5])
def test_riesz_converges_on_the_ball(dim, sizes, order):
    """Each axis maps (1 - |x|²)^(a/2) to -Γ(1 + a)."""
    total = np.pi ** (dim / 2) * math.gamma(order / 2 + 1) / math.gamma(order / 2 + 1 + dim / 2)
    solutions = (
        steady(frac.Riesz(unit_ball(dim, n), order), dim * math.gamma(1 + order), -1) for n in sizes
    )
    assert rate([math.sqrt(total - exact.integral(u * ufl.dx)) for u in solutions]) > 0.5


@pytest.mark.parametrize(("dim", "sizes"), [(1, (32, 64)), (2, (12, 24)), (3, (6, 12))])
@pytest.mark.parametrize(("order", "side"), [(0.5, "left"), (1.6, "right")])
def test_one_sided_derivatives_converge_with_nonzero_boundary_values(dim, sizes, order, side):
    errors = []
    for n in sizes:
        V = unit_box(dim, n)
        u, v, _ = unknowns(V)
        *across, along = ufl.SpatialCoordinate(V.mesh)
        depth, profile = along if side == "left" else 1 - along, math.prod(1 + x**2 for x in across)
        solution = profile * depth**3
        values = fem.Function(V)
        values.interpolate(fem.Expression(solution, V.element.interpolation_points))
        # Only the boundary that the axis crosses needs a condition.
        ends = fem.locate_dofs_geometrical(
            V, lambda x: np.isclose(x[dim - 1] * (1 - x[dim - 1]), 0)
        )
        D = frac.RiemannLiouville(V, order, side=side, axis=dim - 1)
        F = D(u, v) - profile * exact.derivative({3: 1}, order, depth) * v * ufl.dx(degree=6)
        errors.append(
            frac.errornorm(frac.solve(F, u, bcs=[fem.dirichletbc(values, ends)]), solution)
        )
    assert rate(errors) > 1.75


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("order", [0.5, 1, 1.5])
def test_the_columns_of_boundary_dofs_give_the_derivative_of_a_constant(dim, order):
    V = unit_box(dim, 4)
    x = V.tabulate_dof_coordinates()
    row = np.abs(x[:, :dim] - 0.5).sum(axis=1).argmin()
    v, depth = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    v.x.array[row] = 1
    # With w = 0 outside, R^a 1 = -Γ(a) sin(πa/2) (x^-a + (1 - x)^-a) / π.
    factor = -math.gamma(order) * math.sin(np.pi * order / 2) / np.pi
    expected = factor * exact.integral(
        (depth**-order + (1 - depth) ** -order) * v * ufl.dx(degree=14)
    )
    assert frac.Riesz(V, order, axis=0).matrix.getRowSum()[row] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", ["riesz", "laplacian", "left"])
def test_higher_degrees_show_their_rates_in_1d(name, degree):
    powers, errors = {5 + k: (-1) ** k * math.comb(5, k) for k in range(6)}, []
    for n in (16, 32):
        V = interval(n, degree)
        x = ufl.SpatialCoordinate(V.mesh)[0]
        if name == "left":
            u = steady(frac.RiemannLiouville(V, 1.6), exact.derivative(powers, 1.6, x))
        elif name == "riesz":
            u = steady(frac.Riesz(V, 1.4), exact.riesz(powers, 1.4, x))
        else:
            u = steady(frac.FractionalLaplacian(V, 0.3), -exact.riesz(powers, 0.6, x))
        errors.append(frac.errornorm(u, x**5 * (1 - x) ** 5))
    assert rate(errors) > degree + 0.8


@pytest.mark.parametrize(("dim", "sizes"), [(1, (24, 48)), (2, (9, 18)), (3, (3, 5))])
def test_exterior_data_on_a_collar_give_no_more_error_than_interpolation(dim, sizes):
    s = 0.6
    for n in sizes:
        V = lagrange(mesh.create_interval(COMM, n, [-1, 1])) if dim == 1 else unit_ball(dim, n)
        u, v, _ = unknowns(V)
        solution, f = exact.ball_solution(ufl.SpatialCoordinate(V.mesh), s)
        data = fem.Function(V)
        data.interpolate(fem.Expression(solution, V.element.interpolation_points))
        collar = fem.locate_dofs_geometrical(V, lambda x: np.linalg.norm(x, axis=0) > 2 / 3 - 1e-9)
        frac.solve(
            frac.FractionalLaplacian(V, s)(u, v) - f * v * ufl.dx,
            u,
            bcs=[fem.dirichletbc(data, collar)],
        )
        assert frac.errornorm(u, solution) < 1.1 * frac.errornorm(data, solution)


@pytest.mark.parametrize(
    "build",
    [
        lambda V: frac.FractionalLaplacian(V, 0.7),
        lambda V: frac.FractionalLaplacian(V, 0.3, format="hierarchical"),
        lambda V: frac.Riesz(V, 1.2),
        lambda V: frac.RiemannLiouville(V, 1.7, axis=1),
        lambda V: frac.SpectralLaplacian(V, 1.3, bcs=[frac.zero_boundary(V)]),
    ],
)
def test_apply_undoes_solve(build):
    A = build(square(12))
    f = unknowns(A.V, lambda x: x[0] * (1 - x[0]) * np.sin(2 * np.pi * x[1]))[0]
    assert np.abs(A.apply(steady(A, f)).x.array - f.x.array).max() < 1e-8
