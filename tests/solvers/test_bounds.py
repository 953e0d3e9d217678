import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    COMM,
    diffusion,
    interval,
    lagrange,
    mittag_leffler,
    mixed,
    square,
    unknowns,
)
from pytest import approx
from scipy.optimize import lsq_linear

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Dt
from ufl import dx

pytestmark = pytest.mark.mpi


def positive(z):
    return ufl.max_value(z, 0)


@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_the_obstacle_problem_for_the_half_laplacian(format):
    V = lagrange(frac.meshes.graded(mesh.create_interval(COMM, 4, [-1, 1]), 0.01))
    (u, v, _), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)[0]
    exact, load = ufl.sqrt(positive(1 - x**2)), 1 - 10 * positive(0.3 - abs(x))
    F = frac.FractionalLaplacian(V, 0.5, format=format)(u, v) - load * v * dx
    obstacle = exact - 3 * positive(abs(x) - 0.3) ** 2
    frac.solve(F, u, bcs=[frac.zero_boundary(V)], bounds=(obstacle, None))
    assert frac.errornorm(u, exact) < 1e-4


def test_the_american_put():
    V = lagrange(mesh.create_interval(COMM, 600, [-0.6, 0.6]))
    u, v, t = unknowns(V, lambda x: np.maximum(100 - 100 * np.exp(x[0]), 0))
    payoff, rate, variance = u.copy(), 0.1, 0.2**2
    F = (Dt(u) - (rate - variance / 2) * u.dx(0) + rate * u) * v * dx + variance / 2 * diffusion(
        u, v
    )
    ends = fem.dirichletbc(payoff, frac.zero_boundary(V).dof_indices()[0])
    frac.TimeStepper(F, u, t, bcs=[ends], bounds=(payoff, None)).run([0.25], rtol=1e-5)
    at_the_money = np.abs(V.tabulate_dof_coordinates()[:, 0]) < 1e-9
    assert u.x.array[at_the_money] == approx(3.0701, abs=1e-3)
    assert (u.x.array >= payoff.x.array).all()


@pytest.mark.serial
@settings(max_examples=25)
@given(st.integers(0, 2**30), st.sampled_from([1e-14, -1, 1e16]), st.sampled_from([1e-9, 1, 1e16]))
def test_any_definite_matrix_agrees_with_bounded_least_squares(seed, factor, unit):
    rng, (u, v, _) = np.random.default_rng(seed), unknowns(V := square(4))
    root, target = rng.standard_normal((26, 25)), rng.standard_normal(25)
    lower, upper = np.sort(rng.standard_normal((2, 25)), axis=0)
    lower[::3], upper[::4] = -np.inf, np.inf
    A = frac.MatrixOperator(V, factor * root.T @ root)
    goal, *bounds = (unknowns(V, unit * values)[0] for values in (target, lower, upper))
    frac.solve(A(u, v) - A(goal, v), u, bounds=bounds)
    expected = lsq_linear(root, root @ target, (lower, upper), "bvls", tol=1e-14).x
    assert u.x.array / unit == approx(expected, abs=1e-8)
    assert (u.x.array == np.clip(u.x.array, unit * lower, unit * upper)).all()


@pytest.mark.parametrize("is_held", [True, False])
def test_a_string_that_lies_on_a_table_takes_few_iterations(is_held):
    u, v, t = unknowns(V := interval(20_000))
    bcs = [frac.zero_boundary(V)] * is_held
    stepper = frac.TimeStepper(diffusion(u, v) + 2 * v * dx, u, t, bcs=bcs, bounds=(-0.04, None))
    stepper.step(1)
    x = V.tabulate_dof_coordinates()[:, 0]
    expected = is_held * np.maximum(np.abs(x - 0.5) - 0.3, 0) ** 2 - 0.04
    assert u.x.array == approx(expected, abs=1e-8)
    assert stepper.statistics.factorizations < 100


def test_a_floating_string_comes_to_rest_on_a_parabola():
    u, v, _ = unknowns(V := interval(200))
    x = ufl.SpatialCoordinate(V.mesh)[0] - 0.5
    frac.solve(diffusion(u, v) + 2 * v * dx, u, bounds=(-4 * x**2, None))
    exact = ufl.conditional(abs(x) < 0.1, -4 * x**2, (abs(x) - 0.5) ** 2 - 0.2)
    assert frac.errornorm(u, exact) < 3e-5


@pytest.mark.parametrize("order", [0.6, 1])
def test_the_memory_holds_what_the_bound_has_allowed(order):
    """The bound t leads at first. Then the load wins, but the past stays that of the bound."""
    (u, v, t), gamma = unknowns(interval(4)), float(1 / mittag_leffler(0, order, 2 - order))
    pushed = ufl.conditional(t < 1, -1, t ** (1 - order) / gamma + positive(t - 1))
    stepper = frac.TimeStepper((Dt(u, order) - pushed) * v * dx, u, t, bounds=(t, None))
    for now in stepper.steps([0.3, 0.7], rtol=1e-5):
        assert (u.x.array == now).all()
    stepper.run([2], rtol=1e-5)
    assert u.x.array == approx(2 + mittag_leffler(0, order, 2 + order), rel=3e-5)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_ball_does_not_bounce_off_the_ceiling(degree):
    u, v, t = unknowns(interval(2))
    options = {"velocity": lambda x: 1.0, "scheme": frac.BackwardInterpolation(degree)}
    stepper = frac.TimeStepper((Dt(u, 2) + 1) * v * dx, u, t, bounds=(None, 0.3), **options)
    stepper.run(np.linspace(0, 1, 401))
    assert u.x.array == approx(0.1, abs=5e-3)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("start", [0.3137, 0.5])
def test_a_piston_gives_a_mass_its_own_velocity(start, rtol):
    u, v, t = unknowns(interval(2), start)
    frac.TimeStepper(Dt(u, 2) * v * dx, u, t, bounds=(t, None)).run([1], rtol=rtol)
    assert u.x.array == approx(1, rel=rtol)


def test_newton_stays_where_a_root_is_defined():
    u, v, t = unknowns(interval(4), 1.0)
    F = (Dt(u) + 1 + u**1.5) * v * dx + diffusion(u, v)
    frac.TimeStepper(F, u, t, bounds=(0, None)).run([2], rtol=1e-4)
    assert (u.x.array == 0).all()


def test_newton_converges_quadratically_with_bounds():
    (u, v, t), norms = unknowns(V := interval(50)), []
    F = frac.FractionalLaplacian(V, 0.6)(u, v) + (ufl.exp(u) - 8) * v * dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], bounds=(None, 1.3))
    stepper.solver.setMonitor(lambda _, __, norm: norms.append(norm))
    stepper.step(1)
    assert 5 < COMM.allreduce((u.x.array == 1.3).sum()) < 45
    assert len(norms) < 7
    assert norms[-1] < 1e-13


def test_each_field_of_a_mixed_space_has_its_own_bounds():
    u, v, _ = unknowns(W := mixed(square(3).mesh, ("P", 3), ("RT", 1), ("DG", 0)))
    x, inf = ufl.SpatialCoordinate(W.mesh), np.inf
    F = ((u[0] - 5) * v[0] + u[1] * v[1] + u[2] * v[2] - (u[3] + 1) * v[3]) * dx
    upper, lower = ufl.as_vector([x[0] ** 3, inf, inf, inf]), ufl.as_vector([-inf, -inf, -inf, 2])
    frac.solve(F, u, bounds=(lower, upper))
    assert frac.errornorm(u, ufl.as_vector([x[0] ** 3, 0, 0, 2])) < 1e-13


def test_a_run_with_bounds_continues_from_a_file(tmp_path):
    u, v, t = unknowns(V := interval(8))
    F = (Dt(u, 0.7) - 5 * ufl.cos(3 * t)) * v * dx + diffusion(u, v)
    bounds, path = (None, ufl.SpatialCoordinate(V.mesh)[0] + t), COMM.bcast(tmp_path) / "run"
    stepper, other = (frac.TimeStepper(F, u, t, bounds=bounds) for _ in range(2))
    stepper.run([0.3], rtol=1e-3)
    stepper.save(path)
    stepper.run([1], rtol=1e-3)
    expected = u.x.array.copy()
    other.load(path)
    other.run([1], rtol=1e-3)
    assert u.x.array == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (lambda u, x: (1, 0), "cross"),
        (lambda u, x: (x - 0.5, x * (1 - x) + 0.1), "cross"),
        (lambda u, x: (0.1, None), "Dirichlet"),
        (lambda u, x: (np.nan, None), "NaN"),
        (lambda u, x: (-ufl.sqrt(x - 0.5), None), "NaN"),
        (lambda u, x: (u, None), "x, t and data"),
        (lambda u, x: (ufl.as_vector([x, x]), None), "shape"),
        (lambda u, x: (np.sin, None), "callable"),
        (lambda u, x: 0, "pair"),
        (lambda u, x: (fem.Function(interval(3)), None), "another mesh"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    u, v, _ = unknowns(V := interval(8))
    given = bounds(u, ufl.SpatialCoordinate(V.mesh)[0])
    with pytest.raises((ValueError, TypeError), match=message):
        frac.solve(diffusion(u, v), u, bcs=[frac.zero_boundary(V)], bounds=given)


def test_each_entry_of_a_symmetric_tensor_has_its_own_bound():
    element = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    u, v, _ = unknowns(fem.functionspace(square(2).mesh, element))
    F = ufl.inner(u - ufl.as_matrix([[9, 9], [9, 9]]), v) * ufl.dx
    frac.solve(F, u, bounds=(None, ufl.as_matrix([[1, 2], [2, 3]])))
    assert np.allclose(u.x.array.reshape(-1, 3), [1, 2, 3])


def test_so_has_each_of_a_vector_at_quadrature_points():
    element = basix.ufl.quadrature_element("triangle", value_shape=(2,), degree=2)
    u, v, _ = unknowns(fem.functionspace(square(2).mesh, element))
    frac.solve(ufl.inner(u, v) * dx(degree=2), u, bounds=(ufl.as_vector([1, 2]), None))
    assert np.allclose(u.x.array.reshape(-1, 2), [1, 2])


def test_a_bound_may_be_infinite_in_a_part_of_the_domain():
    u, v, _ = unknowns(V := fem.functionspace(interval(4).mesh, ("DG", 0)))
    lower = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 1, -np.inf)
    frac.solve((u + 2) * v * ufl.dx, u, bounds=(lower, None))
    assert np.allclose(u.x.array, np.where(V.tabulate_dof_coordinates()[:, 0] < 0.5, 1, -2))
