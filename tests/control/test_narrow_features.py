"""Pulses and peaks that are far lower or far narrower than the rest of their function."""

import math

import numpy as np
import pytest
from problems import diffusion, interval, mittag_leffler, pair, point, unknowns
from pytest import approx
from scipy.special import gamma

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from ufl import dx

ROOT_PI = math.sqrt(math.pi)


def constant(value):
    return fem.Constant(point().mesh, value)


def bell(z, width):
    """Return a pulse with the area 1."""
    return ufl.exp(-((z / width) ** 2)) / width / ROOT_PI


def on(condition, value):
    return ufl.conditional(condition, value, 0)


PULSES = {
    "bell": bell,
    "window": lambda z, w: on(ufl.And(z > 0, z < w), 1 / w),
    "distance": lambda z, w: on(abs(z) < w, 0.5 / w),
    "hat": lambda z, w: ufl.max_value(1 - abs(z / w), 0) / w,
    "lorentz": lambda z, w: 2 / np.pi * w**3 / (z * z + w * w) ** 2,
    "soft": lambda z, w: (ufl.tanh(z / w + 3) - ufl.tanh(z / w - 3)) / (12 * w),
    "onset": lambda z, w: on(z > 0, ufl.exp(-abs(z) / w) / w),
}


@pytest.mark.parametrize("width", [1e-4, 1e-7])
@pytest.mark.parametrize("name", PULSES)
@pytest.mark.usefixtures("both_routes")
def test_a_pulse_between_the_points_of_the_scan_is_found(name, width):
    u, v, t = unknowns(point(), 1.0)
    F = (Dt(u) - PULSES[name](t - 61.7, constant(width))) * v * dx
    frac.TimeStepper(F, u, t).run([100], rtol=1e-4)
    assert u.x.array == approx(2, rel=3e-4)


# These peaks magnify errors up to 50,000 times, and rounding decides whether the stepper warns.
MAY_WARN = dict.fromkeys(
    ["hat", "onset"], pytest.mark.filterwarnings("ignore::frac_dolfinx.AccuracyWarning")
)


@pytest.mark.parametrize("name", [pytest.param(n, marks=MAY_WARN.get(n, ())) for n in PULSES])
def test_a_peak_in_u_between_the_points_of_the_scan_is_found(name):
    u, v, t = unknowns(point(), 250.0)
    capacity = 1 + 100 * PULSES[name](u - 273.15, constant(2e-3))
    frac.TimeStepper((capacity * Dt(u) - 1) * v * dx, u, t).run([600], rtol=1e-4)
    assert u.x.array == approx(750, rel=10 * 1e-4)


def test_no_step_rests_on_the_slope_from_the_other_side_of_a_jump():
    u, v, t = unknowns(point(), 250.0)
    capacity = 1 + 100 * PULSES["window"](u - 273.15, constant(1e-3))
    (stepper := frac.TimeStepper((capacity * Dt(u) - 1) * v * dx, u, t)).run([600], rtol=1e-2)
    assert u.x.array == approx(750, rel=1e-2)
    assert stepper.statistics.steps < 200


@pytest.mark.usefixtures("both_routes")
def test_a_brief_window_whose_ends_stand_in_two_integrals_is_found():
    u, v, t = unknowns(V := interval(4), 1.0)
    F = (Dt(u) - on(t > 63, 2e6)) * v * dx + on(t > 63 + 1e-6, 1e6) * v * ufl.ds
    frac.TimeStepper(F + 1e-9 * diffusion(u, v), u, t).run([63.001], rtol=1e-4)
    assert V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * dx))) == approx(3, rel=1e-2)


@pytest.mark.usefixtures("both_routes")
def test_each_flash_of_a_train_is_remembered():
    u, v, t = unknowns(point())
    F = (Dt(u, 0.6) - bell(ufl.sin(np.pi * (t - 0.4)) / np.pi, 1e-6)) * v * dx
    frac.TimeStepper(F, u, t).run([3], rtol=1e-4)
    assert u.x.array == approx(sum((2.6 - np.arange(3)) ** -0.4) / gamma(0.6), rel=3e-4)


@pytest.mark.parametrize("share", [5e-4, 1e-6])
@pytest.mark.parametrize("first", [lambda t: bell(t - 1, 0.1), lambda t: ufl.exp(-t)])
@pytest.mark.usefixtures("both_routes")
def test_a_weak_pulse_long_after_a_strong_source_is_found(first, share):
    u, v, t = unknowns(point())
    F = (Dt(u) + u - first(t) - constant(share) * bell(t - 47.3, 0.1)) * v * dx
    frac.TimeStepper(F, u, t).run([50], rtol=1e-6)
    assert u.x.array == approx(share * np.exp(0.0025 - 2.7), rel=1e-3)


@pytest.mark.usefixtures("both_routes")
def test_a_weak_pulse_on_a_ramp_is_found():
    u, v, t = unknowns(point())
    frac.TimeStepper((Dt(u) - t / 50 - 4e-5 * bell(t - 27.3, 0.05)) * v * dx, u, t).run(
        [50], rtol=1e-7
    )
    assert u.x.array == approx(25 + 4e-5, rel=1e-7)


@pytest.mark.parametrize("order", [1.0, 0.5, 1.5])
@pytest.mark.parametrize("name", ["bell", "distance", "onset"])
@pytest.mark.usefixtures("both_routes")
def test_a_time_requested_within_a_pulse_does_not_loosen_the_tolerance(name, order):
    u, v, t = unknowns(point())
    F = (Dt(u, order) + u - PULSES[name](t - 1, constant(1e-7))) * v * dx
    frac.TimeStepper(F, u, t).run([1 + 1e-8, 2], rtol=1e-4)
    assert u.x.array == approx(mittag_leffler(-1, order, order), rel=3e-4)


def test_nor_does_a_pulse_that_is_switched_between_runs():
    u, v, t = unknowns(point())
    stepper = frac.TimeStepper((Dt(u, 0.3) + u - (source := constant(0.0))) * v * dx, u, t)
    for value, until in [(0, 1), (2.0**20, 1 + 2.0**-20), (0, 2)]:
        source.value = value
        stepper.run([until], rtol=1e-4)
    assert u.x.array == approx(mittag_leffler(-1, 0.3, 0.3), rel=3e-4)


def test_a_dose_is_found_after_its_time_has_changed_in_a_function():
    u, v, t = unknowns(V := interval(4), 1.0)
    when = unknowns(V, 2.0)[0]
    F = (Dt(u) - PULSES["window"](t - when, 0.01)) * v * dx + diffusion(u, v)
    for _ in frac.TimeStepper(F, u, t).steps([5, 10], rtol=1e-5):
        when.x.array[:] = 8.3
    assert u.x.array == approx(3, rel=3e-5)


@pytest.mark.parametrize("callback", ["on_time", "on_step"])
def test_a_pulse_is_found_whose_height_and_time_a_callback_sets(callback):
    (u, v, t), height, when = unknowns(point(), 1.0), constant(0.0), constant(-1.0)

    def set_data(time):
        height.value, when.value = time if callback == "on_time" else 8.3, 8.3 if time > 4 else -1

    F = (Dt(u) - height * bell(t - when, 0.01)) * v * dx
    frac.TimeStepper(F, u, t, **{callback: set_data}).run([10], rtol=1e-5)
    assert u.x.array == approx(9.3, rel=3e-5)


@pytest.mark.parametrize("name", ["bell", "distance"])
def test_a_pulse_is_found_in_vector_notation(name):
    u, v, t = unknowns(V := point(), 1.0)
    r = ufl.SpatialCoordinate(V.mesh) / 10 - ufl.as_vector([30 * (t - 6.137)])
    F = (Dt(u) - 30 * PULSES[name](ufl.sqrt(ufl.dot(r, r)), 1.0)) * v * dx(degree=1)
    frac.TimeStepper(F, u, t).run([10], rtol=1e-4)
    assert u.x.array == approx(2, rel=3e-4)


def test_so_is_a_peak_in_the_length_of_a_vector():
    u, v, t = pair(1.0, 0.0)
    drag = 1 + 5 * bell(ufl.sqrt(ufl.dot(u, u)) - 27.3, 0.05)
    frac.TimeStepper((drag * ufl.dot(Dt(u), v) - v[0]) * dx, u, t).run([100], rtol=1e-4)
    assert u.x.array[::2] == approx(96, rel=3e-4)


def test_a_removable_singularity_is_no_spike():
    u, v, t = unknowns(point(), -2.7)
    rate = u / (1 - ufl.exp(-u)) + u / (1 - ufl.exp(u)) - u + 1
    (stepper := frac.TimeStepper((Dt(u) - rate) * v * dx, u, t)).run([7], rtol=1e-5)
    assert u.x.array == approx(4.3, rel=1e-5)
    assert stepper.statistics.steps < 100
