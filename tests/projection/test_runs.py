"""Projected runs against exact solutions in time, and against ordinary steps."""

import numpy as np
import pytest
from control import PROBLEMS, measure
from problems import COMM, diffusion, interval, mittag_leffler, mixed, sine, square, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt, Jt
from frac_dolfinx.linalg import capacity
from ufl import conditional, dx, inner

pytestmark = pytest.mark.mpi


def largest(values):
    return max(COMM.allgather(np.abs(values).max(initial=0.0)))


def step(x):
    return 1.0 * (abs(x[0] - 0.4) < 0.21)


def coordinate(u):
    return ufl.SpatialCoordinate(u.function_space.mesh)[0]


def strain(u):
    return ufl.sym(ufl.grad(u))


def vectors(n):
    return fem.functionspace(square(n).mesh, ("Lagrange", 1, (2,)))


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("order", [0.3, 1, 1.2])
def test_rough_data_follow_the_series_of_the_discrete_modes(order, rtol):
    cells, times = 200, np.array([1e-3, 0.03, 1])
    u, v, t = unknowns(V := interval(cells), step)
    F = Dt(u, order) * v * dx + 0.01 * diffusion(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    nodes, waves = np.arange(1, cells) / cells, np.pi * np.arange(1, cells)
    rates = 0.06 * cells**2 * (1 - np.cos(waves / cells)) / (2 + np.cos(waves / cells))
    amplitudes = 2 / cells * np.sin(np.outer(waves, nodes)) @ step([nodes])
    shapes = np.sin(np.outer(V.tabulate_dof_coordinates()[:, 0], waves))
    for time in stepper.steps(times, rtol=rtol):
        exact = shapes @ (amplitudes * mittag_leffler(-rates * time**order, order))
        assert largest(u.x.array - exact) < rtol * largest(exact)
    assert stepper.statistics.basis_vectors


def two_orders_and_advection(u, v, t):
    return (Dt(u, 0.8) + 0.5 * Dt(u, 0.3) + u.dx(0) - t) * v * dx + 0.05 * diffusion(u, v)


def an_order_for_each_material(u, v, t):
    left = conditional(coordinate(u) < 0.5, 1, 0)
    return (left * Dt(u, 0.8) + (1 - left) * Dt(u, 0.4)) * v * dx + diffusion(u, v)


def memory_in_the_flux(u, v, t):
    return Dt(u) * v * dx + 0.1 * diffusion(Jt(u, 0.5), v)


def a_nonlocal_operator(u, v, t):
    A = frac.FractionalLaplacian(u.function_space, 0.7, format="hierarchical")
    return (Dt(u, 0.6) - frac.TimeFunction(np.cos, t)) * v * dx + A(u, v)


def a_sum_of_sources(u, v, t):
    x = coordinate(u)
    source = x**2 * t - 2 * ufl.exp(-t) + conditional(t < 0.4, x, 0) + conditional(x < 0.3, t, 1)
    return (Dt(u, 0.7) - source / (1 + t)) * v * dx + diffusion(u, v)


def memory_in_the_strain(u, v, t):
    force = frac.TimeFunction(lambda time: [time, 1.0], t)
    return (inner(strain(u) + Dt(strain(u), 0.5), strain(v)) - inner(force, v)) * dx


def fields_in_different_units(u, v, t):
    exchange = u[0] - 1e-9 * u[1]
    F = (Dt(u[0], 0.6) + exchange - 1) * v[0] * dx + diffusion(u[0], v[0])
    return F - 1e5 * ((Dt(u[1]) - 1e9 * exchange) * v[1] * dx + 0.1 * diffusion(u[1], v[1]))


@pytest.mark.parametrize(
    ("equation", "space", "start"),
    [
        (two_orders_and_advection, lambda: square(14), step),
        (an_order_for_each_material, lambda: interval(200), step),
        (memory_in_the_flux, lambda: interval(200), sine),
        (a_nonlocal_operator, lambda: interval(200), sine),
        (a_sum_of_sources, lambda: interval(200), 0.0),
        (memory_in_the_strain, lambda: vectors(10), 0.0),
        (fields_in_different_units, lambda: mixed(interval(99).mesh, ("P", 1), ("P", 2)), 0.0),
    ],
    ids=lambda value: getattr(value, "__name__", "").strip("<>").removeprefix("lambda"),
)
def test_an_equation_that_qualifies_agrees_with_ordinary_steps(equation, space, start):
    V, runs = space(), []
    for on_time, rtol in ((None, 1e-4), (lambda _: None, 1e-5)):
        u, v, t = unknowns(V, start)
        stepper = frac.TimeStepper(
            equation(u, v, t), u, t, bcs=[frac.zero_boundary(V)], on_time=on_time
        )
        runs.append(np.array([u.x.array.copy() for _ in stepper.steps([0.2, 1], rtol=rtol)]))
        assert bool(stepper.statistics.basis_vectors) == (on_time is None)
    is_mixed = V.ufl_element().is_mixed
    for dofs in [V.sub(k).dofmap.list.ravel() for k in range(2)] if is_mixed else [slice(None)]:
        for result, expected in zip(*runs, strict=True):
            assert largest((result - expected)[dofs]) < 1e-4 * largest(expected[dofs])


@pytest.mark.serial
@pytest.mark.parametrize(
    "name", ["end-struck-2", "end-manufactured-1.5", "jumping-end-0.6", "quench-0.5", "abel-0.5"]
)
def test_a_problem_of_the_benchmark_meets_the_tolerance(name):
    record = measure(next(p for p in PROBLEMS if p.name == name), 1e-5, "projected")
    assert record.within(1) and not record.warned


@pytest.mark.parametrize(
    "term",
    [
        lambda u, x, t: u**3,
        lambda u, x, t: t * u,
        lambda u, x, t: ufl.sin(x - t),
        lambda u, x, t: Dt(u, 0.3 + 0.1 * t),
        lambda u, x, t: Dt(u, 0.3, tempering=1),
        lambda u, x, t: Dt((1 + t) * u, 0.3),
        lambda u, x, t: frac.TimeFunction(np.cos, t) * u,
    ],
)
def test_any_other_equation_takes_ordinary_steps(term):
    u, v, t = unknowns(interval(4), 1.0)
    stepper = frac.TimeStepper((Dt(u, 0.5) + term(u, coordinate(u), t)) * v * dx, u, t)
    stepper.run([0.1], rtol=1e-2)
    assert stepper.statistics.steps and not stepper.statistics.basis_vectors


def test_a_basis_that_does_not_converge_is_given_up():
    V, results = interval(400), []
    for on_time in (None, lambda _: None):
        u, v, t = unknowns(V, step)
        F = Dt(u, 2) * v * dx + diffusion(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], on_time=on_time)
        stepper.run([0.3], rtol=3e-2)
        results.append(u.x.array.copy())
        assert not stepper.statistics.basis_vectors
    assert largest(results[0] - results[1]) < 1e-6


@pytest.mark.parametrize(("vectors_that_fit", "is_projected"), [(40, True), (20, False)])
def test_the_basis_is_allocated_only_if_it_fits(vectors_that_fit, is_projected, monkeypatch):
    """Each vector is stored with its products with the mass and the stiffness matrix."""
    u, v, t = unknowns(V := interval(300), sine)
    F = Dt(u, 0.5) * v * dx + np.pi**-2 * diffusion(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    monkeypatch.setattr(capacity, "_free_on_node", lambda: vectors_that_fit * 3 * 301 * 8)
    stepper.run([1], rtol=1e-4)
    assert bool(stepper.statistics.basis_vectors) == is_projected
    assert largest(u.x.array) == approx(mittag_leffler(-1, 0.5), rel=1e-4)


def test_a_table_without_breakpoints_is_read_as_densely_as_the_outputs():
    u, v, t = unknowns(interval(4))
    rain = frac.TimeFunction(lambda time: float(137 < time <= 138), t)
    stepper = frac.TimeStepper((Dt(u) - rain) * v * dx, u, t)
    stepper.run(np.arange(366), rtol=1e-4)
    assert stepper.statistics.basis_vectors
    assert u.x.array == approx(1, rel=1e-4)
