"""Jumps and steep ramps under a derivative, and contacts between the ends of a step."""

import numpy as np
import pytest
from everywhere import talbot
from problems import diffusion, interval, mittag_leffler, point, unknowns
from pytest import approx
from scipy.special import ellipk

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from ufl import dx

EQUAL, GRADED = np.linspace(0, 1, 201), frac.graded_times(1, 200, 3)


def maxwell(order, strain, of_strain=1, **options):
    """Return the stress and a stepper for D^order s + s = D^of_strain strain(t)."""
    s, v, t = unknowns(point(), 0.0)
    F = (Dt(s, order) + s - Dt(strain(t), of_strain)) * v * dx
    return s, frac.TimeStepper(F, s, t, **options)


def relaxation(order, of_strain=1):
    """Return that stress, one unit of time after a unit step."""
    return mittag_leffler(-1.0, order, 1 + order - of_strain)


def step_at(start):
    return lambda t: ufl.conditional(t > start, 1.0, 0.0)


def ramp(width):
    return lambda t: ufl.min_value(ufl.max_value((t - 1) / width, 0.0), 1.0)


@pytest.mark.parametrize(("order", "of_strain"), [(0.5, 1), (1.5, 1), (2, 1.5)])
def test_an_impulse_is_right_on_equal_steps_and_warns_on_others(order, of_strain):
    s, stepper = maxwell(order, step_at(1), of_strain)
    stepper.run([*EQUAL, *(1 + EQUAL[1:])])
    assert s.x.array == approx(relaxation(order, of_strain), rel=5e-3)
    s, stepper = maxwell(order, step_at(1), of_strain)
    with pytest.warns(frac.AccuracyWarning, match="After t = 1 the operand of a Dt jumps"):
        stepper.run([*EQUAL, *(1 + GRADED[1:])])


def test_an_impulse_in_the_first_step_needs_l1():
    with pytest.warns(frac.AccuracyWarning, match="with L1"):
        maxwell(0.5, step_at(0))[1].run(EQUAL)
    s, stepper = maxwell(0.5, step_at(0), scheme=frac.L1())
    stepper.run(np.linspace(0, 1, 401))
    assert s.x.array == approx(relaxation(0.5), rel=5e-3)


def test_an_impulse_from_another_field_warns():
    u, v, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (2,))), (0.0, 0.0))
    F = ((Dt(u[0], 0.5) + u[0] - Dt(u[1])) * v[0] + (u[1] - 1) * v[1]) * dx
    with pytest.warns(frac.AccuracyWarning, match="jumps within one step"):
        frac.TimeStepper(F, u, t).run(GRADED)


@pytest.mark.parametrize("order", [0.9, 1.5])
def test_a_jump_that_its_own_order_takes_up_does_not_warn(order):
    s, stepper = maxwell(order, step_at(1), order)
    stepper.run([*EQUAL, *(1 + GRADED[1:])])
    assert s.x.array == approx(relaxation(order, order), rel=1e-3)


@pytest.mark.parametrize("order", [0.5, 1.5])
@pytest.mark.parametrize("diffusivity", [1e-3, 1, 1e9])
def test_a_jump_on_the_boundary_is_no_impulse(order, diffusivity):
    u, v, t = unknowns(V := interval(8), 1.0)
    F = (Dt(u) + Dt(u, order)) * v * dx + diffusivity * diffusion(u, v)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run(frac.graded_times(1, 30, 2))
    assert np.abs(u.x.array).max() < 1.5


@pytest.mark.parametrize("order", [0.5, 1.5])
def test_rtol_refuses_an_impulse_that_it_cannot_resolve(order):
    stepper = maxwell(order, step_at(1))[1]
    with pytest.raises(frac.ConvergenceError, match="let them rise"):
        stepper.run([1, 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("order", "of_strain", "width"), [(0.5, 1, 1e-5), (1.5, 1, 1e-5), (1, 1, 1e-7), (1, 0.9, 1e-6)]
)
def test_a_steep_ramp_meets_the_tolerance(order, of_strain, width):
    s, stepper = maxwell(order, ramp(width), of_strain)
    stepper.run([1, 2 + width / 2], rtol=1e-5)
    assert s.x.array == approx(relaxation(order, of_strain), rel=2e-5)


def test_a_kink_under_a_second_derivative_is_a_kick():
    s, stepper = maxwell(2, lambda t: ufl.max_value(t - 1, 0.0), 2)
    stepper.run([2], rtol=1e-4)
    assert s.x.array == approx(np.sin(1), rel=1e-4)


def constrained(a_and_b, total):
    """Return u and a stepper for two equations, whose multiplier holds a + b to total(t)."""
    u, v, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (3,))))
    (a, b, p), sides = u, a_and_b(u[0], u[1])
    F = ufl.inner(ufl.as_vector([sides[0] - p, sides[1] - p, a + b - total(t)]), v) * dx
    return u, frac.TimeStepper(F, u, t)


@pytest.mark.parametrize(("start", "rtol"), [(0, 1e-8), (1, 1e-6), (0, 1e-4), (1, 1e-8)])
@pytest.mark.usefixtures("both_routes")
def test_the_impulse_of_a_multiplier_does_not_loosen_the_tolerance(start, rtol):
    u, stepper = constrained(lambda a, b: (Dt(a) + a, Dt(b) + 3 * b), step_at(start))
    stepper.run([start + 1.0], rtol=rtol)
    assert u.x.array[0] == approx(0.75 - 0.25 * np.exp(-2), rel=2 * rtol)


@pytest.mark.parametrize("order", [0.8, 0.5])
@pytest.mark.usefixtures("both_routes")
def test_a_start_may_disagree_with_a_constraint_beside_a_fractional_order(order):
    u, stepper = constrained(lambda a, b: (Dt(a) + a, Dt(b) + 3 * Dt(b, order)), lambda t: 1)
    stepper.run([1.0], rtol=1e-4)
    expected = talbot(lambda z: (z + 3 * z**order) / (2 * z + 1 + 3 * z**order) / z, 1.0)
    assert u.x.array[0] == approx(expected, rel=2e-4)


def test_the_impulse_of_a_multiplier_is_no_velocity_that_drifts():
    u, stepper = constrained(lambda a, b: (Dt(a, 2) + a, Dt(b, 2) + b), lambda t: t)
    stepper.run([1.0], rtol=1e-3)
    assert u.x.array[:2] == approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("total", "rtol"),
    [(ufl.sin, 1e-4), (lambda t: 1 - ufl.cos(t), 1e-6), (lambda t: t**3, 1e-3)],
    ids=["kick", "rounded", "smooth"],
)
@pytest.mark.usefixtures("both_routes")
def test_a_moving_constraint_on_inertia_does_not_stall_the_steps(total, rtol):
    u, stepper = constrained(lambda a, b: (Dt(a, 2) + a, Dt(b, 2) + b), total)
    u.x.array[:2] = 1, -1
    stepper.run([1.0], rtol=rtol)
    assert u.x.array[0] == approx(float(total(1.0)) / 2 + np.cos(1), rel=rtol)
    assert stepper.statistics.steps < 300


def test_a_pendulum_on_a_rod_reaches_the_bottom_in_a_quarter_period():
    u, v, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (3,))))
    (x, y, p), u.x.array[0] = u, 1
    rows = ufl.as_vector([Dt(x, 2) + p * x, Dt(y, 2) + p * y + 1, x**2 + y**2 - 1])
    frac.TimeStepper(ufl.inner(rows, v) * dx, u, t).run([ellipk(0.5)], rtol=1e-4)
    assert u.x.array[:2] == approx([0, -1], abs=2e-4)


@pytest.mark.parametrize(("cycles", "rtol"), [(37, 1e-3), (40, 1e-4)])
def test_the_last_dip_of_a_moving_bound_is_met(cycles, rtol):
    u, v, t = unknowns(point(), 0.0)
    upper = 1 + ufl.cos(2 * np.pi * cycles * t)
    frac.TimeStepper((Dt(u) - 1) * v * dx, u, t, bounds=(None, upper)).run([1], rtol=rtol)
    times = np.linspace(0, 1, 2_000_001)
    assert u.x.array == approx(np.min(2 + np.cos(2 * np.pi * cycles * times) - times), rel=rtol)


TIPS = {
    "parabola": lambda z: 1 - z**2,
    "bell": lambda z: 100 * ufl.exp(-((z / 10) ** 2)) - 99,
    "needle": lambda z: 100 * ufl.exp(-((z * 1e3) ** 2)) - 99,
    "cosine": lambda z: 1 - 2e6 * (1 - ufl.cos(z / 1000)),
}


@pytest.mark.parametrize("when", [37.0, 41.3, 88.9])
@pytest.mark.parametrize("tip", TIPS)
def test_a_brief_tap_leaves_its_dent(tip, when):
    u, v, t = unknowns(point())
    lower = TIPS[tip]((t - fem.Constant(t.ufl_domain(), when)) / 0.02)
    frac.TimeStepper((100 * Dt(u) + u) * v * dx, u, t, bounds=(lower, None)).run([100], rtol=1e-4)
    assert u.x.array == approx(np.exp(when / 100 - 1), rel=2e-4)


@pytest.mark.parametrize("top", np.linspace(0.6, 0.7, 5).tolist())
def test_a_graze_of_a_fixed_bound_is_met(top):
    u, v, t = unknowns(point(), 1 - top**2)
    F = (Dt(u) - 2 * (top - t)) * v * dx
    frac.TimeStepper(F, u, t, bounds=(None, 1 - 5e-5)).run([1], rtol=1e-6)
    assert u.x.array == approx(1 - 5e-5 - (1 - top) ** 2, rel=2e-6)
