"""Under rtol, a switch in u is neither grazed unseen nor crossed at the wrong time."""

import numpy as np
import pytest
from problems import interval, pair, point, unknowns
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.special import gamma

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt, Jt
from ufl import dx


def step(gap):
    return ufl.conditional(gap > 0, 1.0, 0.0)


@pytest.mark.parametrize(("gap", "end", "rtol"), [(0.998, 4.7, 1e-3), (0.9995, 5.5, 1e-4)])
@pytest.mark.mpi
def test_a_mass_that_just_reaches_a_stiff_stop_bounces(gap, end, rtol):
    u, v, t = unknowns(V := interval(3), 1.0)
    stop = 1e4 * ufl.max_value(-u - fem.Constant(V.mesh, gap), 0)
    frac.TimeStepper((Dt(u, 2) + u - stop) * v * dx, u, t).run([end], rtol=rtol)
    hit, frequency = np.arccos(-gap), np.sqrt(1 + 1e4)
    contact = 2 / frequency * np.arctan2(np.sin(hit) * frequency, gap)
    assert u.x.array == approx(np.cos(2 * hit + contact - end), abs=5 * rtol)


@pytest.mark.parametrize("watched", [lambda u: -u, Dt], ids=["value", "velocity"])
def test_the_time_of_a_brief_overload_is_counted(watched):
    u, v, t = pair(1, 0)
    F = ((Dt(u[0], 2) + u[0]) * v[0] + (Dt(u[1]) - step(watched(u[0]) - 0.999)) * v[1]) * dx
    frac.TimeStepper(F, u, t).run([6.0], rtol=1e-3)
    assert u.x.array[1::2] == approx(2 * np.arccos(0.999), rel=3e-3)


@pytest.mark.parametrize(("level", "end"), [(0.999, 5.0), (0.99, 5.0), (0.998, 6.0), (0.9995, 5.0)])
def test_a_counter_that_starts_from_zero_neither_misses_nor_warns(level, end):
    u, v, t = pair(1, 0)
    overload = step(-u[0] - fem.Constant(u.function_space.mesh, level))
    F = ((Dt(u[0], 2) + u[0]) * v[0] + (Dt(u[1]) - overload) * v[1]) * dx
    frac.TimeStepper(F, u, t).run([end], rtol=1e-3)
    assert u.x.array[1::2] == approx(2 * np.arccos(level), rel=1e-3)


SWITCHES = {
    "conditional": (step, 1),
    "steep tanh": (lambda gap: (1 + ufl.tanh(1e9 * gap)) / 2, 1),
    "in an operand": (lambda gap: Jt(step(gap), 0.5), 1.5),
}


@pytest.mark.parametrize(("sign", "rtol"), [(1, 1e-4), (-1, 1e-5)])
@pytest.mark.parametrize("name", SWITCHES)
def test_a_slow_approach_to_a_threshold_is_timed_to_the_tolerance(name, sign, rtol):
    (switch, power), (u, v, t) = SWITCHES[name], pair(400 - sign * 107, 0)
    gap = 0.1 + fem.Constant(u.function_space.mesh, float(sign)) * (u[0] - 400)
    F = ((Dt(u[0]) + u[0] - 400) * v[0] + (Dt(u[1]) - switch(gap)) * v[1]) * dx
    frac.TimeStepper(F, u, t).run([np.log(1070) + 2], rtol=rtol)
    assert u.x.array[1::2] == approx(2**power / gamma(1 + power), rel=2 * rtol)


@pytest.mark.parametrize(("level", "rtol"), [(399.9, 1e-6), (399.98, 1e-5), (399.5, 1e-7)])
@pytest.mark.mpi
def test_a_heater_that_switches_itself_on_is_timed_to_the_tolerance(level, rtol):
    u, v, t = unknowns(V := interval(3), 293.0)
    F = (Dt(u) + u - 400 - 300 * step(u - fem.Constant(V.mesh, level))) * v * dx
    frac.TimeStepper(F, u, t).run([np.log(107 / (400 - level)) + 0.5], rtol=rtol)
    assert u.x.array == approx(700 - (700 - level) * np.exp(-0.5), rel=2 * rtol)


def test_a_conditional_without_a_jump_costs_no_more_than_its_kink():
    counts = []
    for positive in (lambda u: ufl.max_value(u, 0), lambda u: ufl.conditional(u > 0, u, 0)):
        u, v, t = unknowns(interval(8), lambda x: -x[0])
        F = (Dt(u) + 1e4 * positive(u) - ufl.sin(t)) * v * dx
        (stepper := frac.TimeStepper(F, u, t)).run([4.0], rtol=1e-3)
        counts.append(stepper.statistics.steps + stepper.statistics.rejected_steps)
    assert counts[1] == approx(counts[0], rel=0.3)


@pytest.mark.parametrize("of_time", [False, True])
@pytest.mark.usefixtures("both_routes")
def test_the_rounding_in_the_tail_of_a_tanh_is_no_edge(of_time):
    u, v, t = pair(0, 0)
    rate = (1 + ufl.tanh((t if of_time else u[0]) - 10)) / 2
    stepper = frac.TimeStepper(((Dt(u[0]) - 1) * v[0] + (Dt(u[1]) - rate) * v[1]) * dx, u, t)
    stepper.run([1e-6], rtol=1e-3)
    assert u.x.array[1::2] == approx(
        quad(lambda t: 1 / (1 + np.exp(20 - 2 * t)), 0, 1e-6)[0], rel=1e-3, abs=0
    )
    assert stepper.statistics.steps < 200


def test_newtons_method_does_not_creep_towards_a_jump():
    u, v, t = unknowns(V := interval(3), 0.0)
    storage = (1 + 9 * step(u - fem.Constant(V.mesh, 1.0))) * Dt(u)
    (stepper := frac.TimeStepper((storage - 1) * v * dx, u, t)).run([11.0], rtol=1e-4)
    assert u.x.array == approx(2, rel=3e-4)
    assert stepper.statistics.linear_iterations < 8000


@pytest.mark.parametrize(("start", "end", "rtol"), [(1.45, 60.5, 1e-4), (0.0, 60.0, 1e-5)])
def test_a_peak_detector_meets_every_crest(start, end, rtol):
    def rate(t, u, sin, most):
        return 10 * most((1 + t / 100) * sin(t) - u, 0)

    u, v, t = unknowns(interval(3), start)
    F = (Dt(u) - rate(t, u, ufl.sin, ufl.max_value)) * v * dx
    frac.TimeStepper(F, u, t).run([end], rtol=rtol)
    fine = {"args": (np.sin, np.maximum), "rtol": 1e-9, "atol": 1e-12, "max_step": 0.02}
    assert u.x.array == approx(solve_ivp(rate, [0, end], [start], **fine).y[0, -1], rel=3 * rtol)


def test_steps_may_be_too_short_for_a_late_clock_to_show():
    u, v, t = unknowns(interval(3), 1.0, 1.7e9)
    frac.TimeStepper((Dt(u) + abs(u)) * v * dx, u, t).run([1.7e9 + 1], rtol=1e-5)
    assert u.x.array == approx(np.exp(-1), rel=2e-5)


@pytest.mark.parametrize("penalty", [1e14, 1e10, 1e12])
def test_a_penalty_that_lets_go_leaves_no_trace_in_the_solver(penalty):
    u, v, t = pair(0, 0)
    k, push = fem.Constant(u.function_space.mesh, penalty), (t - 1) * ufl.sin(t)
    F = (Dt(u[0]) - push + k * ufl.min_value(u[0], 0)) * v[0] + (Dt(u[1]) - push) * v[1]
    frac.TimeStepper(F * dx, u, t).run([3], rtol=1e-4)
    assert u.x.array[::2] == approx(np.sin(3) - 2 * np.cos(3) - np.sin(1), rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_a_pendulum_that_has_come_to_rest_takes_long_steps(order):
    u, v, t = unknowns(point(), 1.0)
    F = (Dt(u) + (Dt(u, 2) if order == 2 else 0) - ufl.sin(u)) * v * dx
    (stepper := frac.TimeStepper(F, u, t)).run([100.0], rtol=1e-4)
    assert u.x.array == pytest.approx(np.pi, rel=1e-4)
    assert stepper.statistics.steps + stepper.statistics.rejected_steps < 500
