"""Riesz and one-sided derivatives with natural boundaries."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    COMM,
    box,
    integral,
    interval,
    lagrange,
    line_through,
    mesh_from,
    mittag_leffler,
    random_mesh,
    rate,
    square,
    steady,
    unknowns,
)

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.common.parallel import largest
from frac_dolfinx.linalg.matrices import product
from frac_dolfinx.spaces.dofs import owned

pytestmark = pytest.mark.mpi


def natural(V, order, side, **options):
    if side == "both":
        return frac.Riesz(V, order, boundary="natural", **options)
    return frac.RiemannLiouville(V, order, side=side, boundary="natural", **options)


def flux_of_square(x, order, side):
    """Return J^(2 - order) of the derivative of x², on (0, 1)."""
    left = 2 * abs(x) ** (3 - order) / math.gamma(4 - order)
    right = 2 * abs(1 - x) ** (2 - order) / math.gamma(3 - order)
    right -= 2 * abs(1 - x) ** (3 - order) / math.gamma(4 - order)
    both = (left + right) / (-2 * math.cos(math.pi * order / 2))
    return {"left": left, "right": right, "both": both}[side]


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.floats(1.01, 1.99), st.sampled_from(["left", "right", "both"]), st.integers(0, 99))
def test_constants_have_no_flux_and_mass_is_conserved(dim, order, side, seed):
    V = lagrange(mesh_from(*random_mesh(dim, seed)))
    matrix, ones = natural(V, order, side).matrix, np.ones(V.dofmap.index_map.size_local)
    size = largest(COMM, matrix.getDiagonal().array)
    assert largest(COMM, product(matrix, ones)) < 1e-11 * size
    assert largest(COMM, product(matrix, ones, transposed=True)) < 1e-11 * size


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("side", ["left", "right", "both"])
@pytest.mark.parametrize("order", [1.02, 1.6, 2.0])
def test_the_energy_of_a_linear_function_has_its_closed_form(dim, side, order):
    V = lagrange(mesh_from(*random_mesh(dim, 1)))
    w, _, _ = unknowns(V, lambda x: 3 + x[0])
    weight = -1 / math.cos(math.pi * order / 2) if side == "both" else 1
    expected = -weight / math.gamma(4 - order)
    assert natural(V, order, side).energy(w) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_higher_degrees_are_exact_for_a_parabola_on_a_graded_mesh(degree, side):
    V = lagrange(line_through(np.linspace(0, 1, 12) ** 4), degree)
    w, _, _ = unknowns(V, lambda x: x[0] ** 2)
    one_side = -4 / math.gamma(4 - 1.4) / (5 - 1.4)
    expected = one_side * (-1 / math.cos(0.7 * math.pi) if side == "both" else 1)
    assert natural(V, 1.4, side).energy(w) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_the_fft_gives_the_assembled_product(dim, side):
    V = box(dim, 5)
    w, _, _ = unknowns(V, lambda x: np.exp(x[0] - x[1] ** 2) + np.sin(5 * x[2] + 9 * x[0]))
    by_fft, assembled = (
        product(natural(V, 1.3, side, axis=dim - 1, format=format).matrix, owned(w))
        for format in ("fft", "auto")
    )
    assert largest(COMM, by_fft - assembled) < 1e-11 * largest(COMM, assembled)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("side", ["left", "both"])
def test_zero_boundary_values_give_the_absorbing_solution(dim, side):
    V = lagrange(mesh_from(*random_mesh(dim, 2)))
    absorbing = frac.Riesz(V, 1.5) if side == "both" else frac.RiemannLiouville(V, 1.5)
    expected = owned(steady(absorbing, sign=-1))
    difference = owned(steady(natural(V, 1.5, side), sign=-1)) - expected
    assert largest(COMM, difference) < 1e-10 * largest(COMM, expected)


@pytest.mark.parametrize(
    ("dim", "sizes", "options"),
    [
        (1, (32, 64), {}),
        (2, (16, 32), {}),
        (2, (16, 32), {"cell_type": mesh.CellType.quadrilateral}),
        (3, (12, 24), {}),
        (3, (6, 12), {"cell_type": mesh.CellType.hexahedron}),
    ],
)
@pytest.mark.parametrize("side", ["left", "both"])
def test_a_smooth_solution_converges_at_second_order(dim, sizes, options, side):
    errors = []
    for n in sizes:
        u, v, _ = unknowns(V := box(dim, n, **options))
        x, dx = ufl.SpatialCoordinate(V.mesh), ufl.dx(degree=6)
        exact = ufl.dot(x, x)
        F = (u - exact) * v * dx
        for axis in range(dim):
            F -= natural(V, 1.7, side, axis=axis)(u, v)
            F -= flux_of_square(x[axis], 1.7, side) * v.dx(axis) * dx
        errors.append(frac.errornorm(frac.solve(F, u), exact))
    assert rate(errors) == pytest.approx(2, abs=0.25)


def test_a_mode_between_two_walls_decays_at_its_known_rate():
    decay, errors = 9.456856889, []  # The first zero of E_(1.8, 2)(-λ).

    def mode(x):
        return mittag_leffler(-decay * x[0] ** 1.8, 1.8)

    for cells in (40, 80):
        u, v, t = unknowns(V := interval(cells), mode)
        F = frac.Dt(u) * v * ufl.dx - natural(V, 1.8, "left")(u, v)
        frac.TimeStepper(F, u, t).run([0.1], rtol=1e-7)
        errors.append(frac.errornorm(u, lambda x: math.exp(-0.1 * decay) * mode(x)))
    assert errors[1] < 1e-4
    assert rate(errors) > 1.8


def test_dirichlet_flux_robin_and_outflow_conditions_mix():
    errors = []
    for n in (16, 32):
        u, v, _ = unknowns(V := square(n))
        x, y = ufl.SpatialCoordinate(V.mesh)
        normal, exact = ufl.FacetNormal(V.mesh), 1 + x**2 + y**2
        right, bottom, top = (
            ufl.conditional(side > 0.5, 1, 0) for side in (normal[0], -normal[1], normal[1])
        )
        flux_x, flux_y = (flux_of_square(z, 1.6, "left") for z in (x, y))
        f = 2 * x - 2 * (x**0.4 + y**0.4) / math.gamma(1.4)
        F = -natural(V, 1.6, "left")(u, v) - natural(V, 1.6, "left", axis=1)(u, v)
        F += (-u * v.dx(0) - f * v) * ufl.dx(degree=8)
        F += right * (u - flux_x) * v * ufl.ds  # The flow leaves, beside a given flux.
        F += top * (2 * (u - exact) - flux_y) * v * ufl.ds + bottom * flux_y * v * ufl.ds
        inflow = fem.Function(V)
        inflow.interpolate(lambda x: 1 + x[1] ** 2)
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        errors.append(frac.errornorm(frac.solve(F, u, bcs=[fem.dirichletbc(inflow, dofs)]), exact))
    assert errors[1] < 1e-3
    assert rate(errors) > 1.7


def test_a_stationary_problem_between_walls_gets_zero_mean():
    u, v, _ = unknowns(V := interval(200))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    frac.solve(natural(V, 1.5, "left")(u, v) + flux_of_square(x, 1.5, "left") * v.dx(0) * ufl.dx, u)
    assert frac.errornorm(u, x**2 - 1 / 3) < 1e-4


@pytest.mark.parametrize(("dim", "n"), [(1, 5000), (2, 60), (3, 12)])
@pytest.mark.parametrize(("order", "side"), [(1.2, "left"), (1.8, "right"), (1.3, "both")])
@pytest.mark.parametrize("dt", [1e-3, 10.0])
def test_an_iterative_step_is_short_and_conserves_mass(dim, n, order, side, dt):
    u, v, t = unknowns(V := box(dim, n), lambda x: 1.0 * (x.sum(axis=0) < 0.4))
    F, mass = frac.Dt(u) * v * ufl.dx, integral(u)
    for axis in range(dim):
        F -= natural(V, order, side, axis=axis)(u, v)
    stepper = frac.TimeStepper(F, u, t)
    stepper.step(dt)
    assert 0 < stepper.statistics.linear_iterations <= 30
    assert integral(u) == pytest.approx(mass, rel=1e-10)


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("n", [12, 40])
def test_error_control_conserves_mass_far_below_its_tolerance(n):
    u, v, t = unknowns(V := box(2, n), lambda x: np.exp(-9 * (x**2).sum(axis=0)))
    F, mass = frac.Dt(u, 0.7) * v * ufl.dx - natural(V, 1.5, "left")(u, v), integral(u)
    frac.TimeStepper(F - natural(V, 1.7, "both", axis=1)(u, v), u, t).run([0.1, 1], rtol=1e-3)
    assert integral(u) == pytest.approx(mass, rel=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1.0}, r'order of \w+ with boundary="natural" must lie in \(1, 2\]'),
        ({"order": 0.5}, "A flux needs an order above 1"),
        ({"order": 1.5, "tempering": 2.0}, 'no tempering with boundary="natural"'),
        ({"order": 1.5, "boundary": "wall"}, '"absorbing" or "natural"'),
    ],
)
@pytest.mark.parametrize("kind", [frac.Riesz, frac.RiemannLiouville])
def test_what_has_no_natural_form_is_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(interval(8), **{"boundary": "natural"} | options)
