"""Under rtol, a start that is faster than the usual shortest step is resolved, or warns."""

import math

import numpy as np
import pytest
from everywhere import talbot
from problems import diffusion, interval, pair, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from ufl import dx


def creep(order, rate):
    """Return the strain of a Kelvin-Voigt body, and the work on its spring."""
    u, v, t = pair(0, 0)
    F = (Dt(u[0], order) + rate * (u[0] - 1)) * v[0] + (Dt(u[1]) - u[0] * Dt(u[0])) * v[1]
    frac.TimeStepper(F * dx, u, t).run([1.0], rtol=1e-3)
    return u.x.array[::2], u.x.array[1::2]


@pytest.mark.parametrize(("order", "rate"), [(0.3, 1e4), (0.1, 10.0)])
def test_the_work_in_a_fast_creep_is_the_springs_energy(order, rate):
    strain, work = creep(order, rate)
    assert work == approx(strain**2 / 2, rel=2e-3)


def test_a_creep_that_no_step_resolves_warns():
    with pytest.warns(frac.AccuracyWarning, match="within the first"):
        creep(0.01, 1.0)


@pytest.mark.parametrize("power", [0.2, 0.1])
@pytest.mark.mpi
def test_a_rate_may_be_singular_at_the_start(power):
    u, v, t = unknowns(interval(3), 1.0)
    frac.TimeStepper((Dt(u) + power * t ** (power - 1) * u) * v * dx, u, t).run([1.0], rtol=1e-4)
    assert u.x.array == approx(np.exp(-1), rel=2e-4)


def test_a_force_may_be_singular_at_the_start():
    u, v, t = unknowns(interval(3))
    frac.TimeStepper((Dt(u, 2) - 0.24 * t**-0.8) * v * dx, u, t).run([1.0], rtol=1e-4)
    assert u.x.array == approx(1, rel=2e-4)


@pytest.mark.parametrize("rate", [1e15, 1e30, 1e33, 1e36, 1e45])
def test_a_reaction_that_is_over_within_the_shortest_step_has_its_yield(rate):
    u, v, t = pair(1, 0)
    k = fem.Constant(u.function_space.mesh, rate)
    F = (Dt(u[0]) + k * u[0] ** 2) * v[0] + (Dt(u[1]) - k * u[0] ** 3) * v[1]
    frac.TimeStepper(F * dx, u, t).run([1.0], rtol=1e-3)
    assert u.x.array[1::2] == approx(0.5, rel=2e-3)
    assert u.x.array[::2] == approx(1 / (1 + rate), rel=1e-3, abs=0)


@pytest.mark.parametrize("rate", [1e24, 1e12])
def test_an_intermediate_that_rises_and_falls_within_the_first_trial_is_followed(rate):
    u, v, t = pair(1, 0)
    k = fem.Constant(u.function_space.mesh, rate)
    F = (Dt(u[0]) + k * u[0] ** 2) * v[0] + (Dt(u[1]) - k * u[0] * (u[0] - u[1])) * v[1]
    stepper = frac.TimeStepper(F * dx, u, t)
    stepper.run([1.0], rtol=1e-3)
    assert u.x.array[1::2] == approx(np.log1p(rate) / (1 + rate), rel=1e-3, abs=0)
    assert stepper.statistics.rejected_steps < stepper.statistics.steps / 10


@pytest.mark.usefixtures("both_routes")
def test_a_long_run_whose_start_needs_steps_below_the_usual_shortest_reaches_its_tail():
    u, v, t = unknowns(interval(3), 1.0)
    frac.TimeStepper((Dt(u, 1.8) + u) * v * dx, u, t).run([1e4], rtol=1e-4)
    assert u.x.array == approx(1e4**-1.8 / math.gamma(-0.8), rel=1e-4, abs=0)


def test_a_jump_at_the_start_gets_no_shorter_steps():
    (u, v, t), times = unknowns(V := interval(8), 1.0), []
    F = Dt(u) * v * dx + diffusion(u, v)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], on_step=times.append).run([1], rtol=1e-3)
    assert times[0] > 1e-15


@pytest.mark.parametrize("rate", [1e6, 1e10])
def test_the_large_values_of_a_brief_start_do_not_set_the_tolerance_later(rate):
    u, v, t = unknowns(V := interval(3), 1.0)
    F = (Dt(u) + fem.Constant(V.mesh, rate) * u**2) * v * dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-3)
    assert u.x.array == approx(1 / (1 + rate), rel=1e-3, abs=0)


@pytest.mark.parametrize(("order", "rate"), [(1, 1e6), (0.5, 1e10), (0.2, 1e10), (1, 1e4)])
@pytest.mark.mpi
@pytest.mark.usefixtures("both_routes")
def test_a_flash_at_the_start_is_not_stepped_over(order, rate):
    u, v, t = unknowns(V := interval(3), 1.0)
    k = fem.Constant(V.mesh, rate)
    F = (Dt(u, order) + u - 1 - k * ufl.exp(-k * t)) * v * dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-4)
    expected = 1 + talbot(lambda z: rate / (z + rate) / (z**order + 1), 1.0).item()
    assert u.x.array == approx(expected, rel=2e-4)
