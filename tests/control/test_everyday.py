"""Everyday input costs few steps under `rtol`, and still meets the tolerance."""

import numpy as np
import pytest
from control import PROBLEMS, measure
from control.everyday import heated, held_response
from control.models import Rod
from control.references import mittag_leffler
from problems import diffusion, interval, point, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from ufl import dx

DAYS = np.arange(366.0)
DATA = 1 + 0.3 * np.random.default_rng(0).uniform(-1, 1, len(DAYS))


def attempts(stepper):
    return stepper.statistics.steps + stepper.statistics.rejected_steps


def response(order, power):
    """Return the solution of D^order u + u = t^power / power! from zero, at the end of each day."""
    days = DAYS[1:]
    return days ** (order + power) * mittag_leffler(-(days**order), order, order + power + 1)


@pytest.mark.parametrize("order", [0.5, 0.75, 1])
@pytest.mark.parametrize(("kind", "most"), [("kinks", 10), ("jumps", 20)])
@pytest.mark.usefixtures("both_routes")
def test_a_year_of_daily_data_costs_few_steps_a_day(kind, most, order):
    u, v, t = unknowns(point())
    if kind == "kinks":
        load = frac.TimeFunction(lambda time: np.interp(time, DAYS, DATA), t, breakpoints=DAYS)
        ramps = np.convolve(np.diff(np.diff(DATA), prepend=0), response(order, 1))
        expected = DATA[0] * response(order, 0) + ramps[:365]
    else:
        load = frac.TimeFunction(lambda time: DATA[int(time)], t, breakpoints=DAYS)
        expected = np.convolve(np.diff(DATA, prepend=0), response(order, 0))[:365]
    stepper = frac.TimeStepper((Dt(u, order) + u - load) * v * dx, u, t)
    assert stepper.record(u * dx, DAYS[1:], rtol=1e-3) == approx(expected, abs=1e-3)
    assert attempts(stepper) <= most * 365


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("constant-in-a-loop-0.7", 800),
        ("moving-source-0.7", 1000),
        ("many-species-1", 200),
    ],
)
def test_a_problem_of_the_benchmark_does_not_crawl(name, most):
    record = measure(next(problem for problem in PROBLEMS if problem.name == name), 1e-3)
    assert record.within(1.5)
    assert record.work <= most


@pytest.mark.mpi
@pytest.mark.usefixtures("both_routes")
def test_a_run_through_breakpoints_continues_alike_after_a_restart(shared_path):
    def build():
        u, v, t = unknowns(V := interval(8))
        load = frac.TimeFunction(lambda time: DATA[int(time)], t, breakpoints=DAYS)
        F = (Dt(u, 0.7) - load) * v * dx + diffusion(u, v)
        return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

    (expected, unbroken), (u, loaded) = build(), build()
    unbroken.run(DAYS[:6], rtol=1e-3)
    unbroken.save(shared_path / "run")
    loaded.load(shared_path / "run")
    for stepper in (unbroken, loaded):
        stepper.run(DAYS[6:9], rtol=1e-3)
    assert u.x.array == approx(expected.x.array, rel=1e-8)


def test_the_repetitions_of_a_chaotic_run_cost_at_most_three_first_passes():
    def cost(**options):
        w, z, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (3,))), 1.0)
        rates = [10 * (w[1] - w[0]), w[0] * (28 - w[2]) - w[1], w[0] * w[1] - 8 / 3 * w[2]]
        F = ufl.inner(Dt(w, 0.995) - ufl.as_vector(rates), z) * dx
        stepper = frac.TimeStepper(F, w, t, **options)
        with pytest.warns(frac.AccuracyWarning):
            stepper.run(np.linspace(0, 30, 301), rtol=1e-3)
        return attempts(stepper)

    # A stepper with `on_step` never repeats its run.
    assert cost() <= 4 * cost(on_step=lambda _: None)


def chain(count, orders, rate):
    """Return a stepper for a chain of reactions, of which only the first species is present."""
    u, v, t = unknowns(fem.functionspace(interval(10).mesh, ("P", 1, (count,))))
    u.x.array[::count] = 1
    gains = [0, *(rate(u[k]) for k in range(count - 1))]
    F = sum((Dt(u[k], orders[k]) + rate(u[k]) - gains[k]) * v[k] for k in range(count)) * dx
    return u, frac.TimeStepper(F + 0.01 * diffusion(u, v), u, t)


def test_products_that_start_from_zero_need_few_newton_iterations():
    (u, from_zero), (expected, seeded) = (chain(10, [0.8] * 10, lambda y: y**2) for _ in range(2))
    expected.x.array[expected.x.array == 0] = 1e-12
    for stepper in (from_zero, seeded):
        stepper.run(frac.graded_times(5, 50, 2)[:11])
    assert u.x.array == approx(expected.x.array, abs=1e-10)
    assert from_zero.statistics.factorizations <= 2 * seeded.statistics.factorizations


@pytest.mark.usefixtures("ordinary_steps")
def test_many_orders_need_few_linear_iterations():
    u, stepper = chain(30, 0.5 + np.arange(30) / 75, lambda y: y)
    stepper.run([5.0], rtol=1e-3)
    assert u.x.array[::30] == approx(mittag_leffler(-np.sqrt(5), 0.5).item(), rel=1e-3)
    assert stepper.statistics.linear_iterations <= 10 * attempts(stepper)


@pytest.mark.parametrize("order", [0.6, 1])
@pytest.mark.usefixtures("both_routes")
def test_undeclared_jumps_between_dense_outputs_meet_the_tolerance(order):
    starts = np.append(0, np.sort(np.random.default_rng(1).uniform(0, 3, 29)))
    rod, times = Rod(), np.linspace(0, 3, 301)[1:]
    load = frac.TimeFunction(lambda time: DATA[starts.searchsorted(time, "right") - 1], rod.t)
    stepper = frac.TimeStepper(heated(rod, order, load), rod.u, rod.t, bcs=rod.bcs)
    expected = held_response(rod, order, starts, DATA[:30], times)
    for _, values in zip(stepper.steps(times, rtol=1e-3), expected, strict=True):
        assert rod.u.x.array == approx(values, abs=1.5e-3 * values.max())
