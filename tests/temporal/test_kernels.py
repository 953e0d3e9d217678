"""Convolutions and tempering: their weights, their compression, and what they refuse."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import mittag_leffler, point, unknowns
from pytest import approx
from scipy.special import gammainc

import frac_dolfinx as frac
import ufl
from frac_dolfinx.temporal.history import History
from frac_dolfinx.temporal.kernels.kernel import KernelTable
from frac_dolfinx.temporal.order_fields import OrderField
from frac_dolfinx.temporal.stencils import derivative_stencil
from ufl import dx

LINEAR = derivative_stencil(())
ORDER = np.array([0.5])
KINKS = np.array([0, 0.02, 0.1, 0.3]), np.array([3, 1, 0.5, 0])


def integral_of_kinks(age):
    ages = np.append(KINKS[0][KINKS[0] < age], age)
    return np.trapezoid(np.interp(ages, *KINKS), ages)


# Each with its integral from 0.
KERNELS = {
    "power": (lambda s: s**-0.9, lambda s: 10 * s**0.1),
    "logarithm": (lambda s: -np.log(s), lambda s: s - s * np.log(s)),
    "tempered": (
        lambda s: np.exp(-3 * s) / np.sqrt(s),
        lambda s: gammainc(0.5, 3 * s) * (np.pi / 3) ** 0.5,
    ),
    "Mittag-Leffler": (
        lambda s: mittag_leffler(-2 * s**0.6, 0.6),
        lambda s: s * mittag_leffler(-2 * s**0.6, 0.6, 2),
    ),
    "fast": (lambda s: np.exp(-100 * s), lambda s: -np.expm1(-100 * s) / 100),
    "far faster than a step": (lambda s: np.exp(-1e12 * s), lambda s: -np.expm1(-1e12 * s) / 1e12),
    "damped cosine": (
        lambda s: np.exp(-s) * np.cos(s),
        lambda s: np.real(-np.expm1(-(1 + 1j) * s) / (1 + 1j)),
    ),
    "cosine": (lambda s: np.cos(5 * s), lambda s: np.sin(5 * s) / 5),
    "table": (lambda s: np.interp(s, *KINKS), np.vectorize(integral_of_kinks)),
    "window": (lambda s: 1.0 * (s < 0.7), lambda s: np.minimum(s, 0.7)),
    "late bump": (
        lambda s: 1 / (1 + (20 * (s - 6)) ** 2),
        lambda s: (np.arctan(20 * (s - 6)) + np.arctan(120)) / 20,
    ),
}
DECAYING = ["power", "tempered", "Mittag-Leffler", "fast", "damped cosine"]


def convolved(name, steps, increments):
    """Return the error of ∫ kernel du after one more step, and the most vectors on the way."""
    kernel, integral = KERNELS[name]
    history, most = History(np.zeros(1), 1e-9), 0
    history.kernels[0], history.has_powers = KernelTable(kernel, 1e-9), False
    history.weights(ORDER, steps.min(), LINEAR)
    for dt, increment in zip(steps[:-1].tolist(), increments[:-1, None], strict=True):
        history.append(dt, increment, LINEAR)
        most = max(most, len(history.rows))
    new, old = history.weights(ORDER, steps[-1], LINEAR)
    terms = np.diff(integral(np.cumsum(steps[::-1])), prepend=0)[::-1] * increments / steps
    error = (new * increments[-1] + old @ history.rows[:, 0]).item() - math.fsum(terms)
    return abs(error) / np.abs(terms).sum(), most


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_gives_the_exact_sum_on_uneven_steps(name):
    rng = np.random.default_rng(0)
    steps = 10 ** rng.uniform(-4, -1, 600)
    assert convolved(name, steps, steps * rng.uniform(-1, 2, 600))[0] < 1e-9


@pytest.mark.parametrize("dt", [1e-4, 1e-2])
@pytest.mark.parametrize("name", DECAYING)
def test_the_memory_stays_small_and_accurate_over_100000_steps(name, dt):
    error, most = convolved(name, np.full(100_000, dt), dt * (2 + np.sin(np.arange(100_000) / 700)))
    assert error < 1e-9
    assert most <= 140


def test_steps_are_folded_once_they_have_passed_the_last_kink():
    assert convolved("table", np.full(3000, 0.01), np.ones(3000))[1] <= 120


@given(st.integers(0, 1000), st.floats(0.01, 1), st.floats(-2, 4), st.sampled_from([0.0, 1e-11]))
def test_tempered_weights_match_high_precision_on_wild_steps(seed, order, log_rate, tol):
    rng, rate = np.random.default_rng(seed), 10**log_rate
    steps, increments = 10 ** rng.uniform(-8, 0, 71), rng.uniform(0, 1, 71)
    history = History(np.zeros(1), tol)
    history.tempering = rate
    for dt, increment in zip(steps[:-1], increments, strict=False):
        history.append(dt, np.array([increment]), LINEAR)
    new, old = history.weights(np.array([order]), steps[-1], LINEAR)
    with mpmath.workdps(40):
        power = 1 - mpmath.mpf(order) + 1e-30
        ends = [mpmath.gammainc(power, 0, rate * mpmath.fsum(steps[k:])) for k in range(72)]
        terms = [increments[k] * (ends[k] - ends[k + 1]) / steps[k] for k in range(71)]
        expected = float(mpmath.fsum(terms) / mpmath.gamma(power) / rate**power)
    assert (new * increments[-1] + old @ history.rows).item() == approx(expected, rel=1e-10)


@pytest.mark.parametrize("order", [0.4, 1.6])
def test_tempering_works_at_ten_thousand_times_its_scale(order):
    """In the end D^(a, λ) sin t is the imaginary part of (λ + i)^a e^(it)."""
    u, v, t = unknowns(point())
    F = (frac.Dt(u, order, tempering=1000) - 1000**order * ufl.sin(t)) * v * dx
    frac.TimeStepper(F, u, t).run([10], rtol=1e-6)
    assert u.x.array == approx(np.imag(np.exp(10j) / (1 + 1e-3j) ** order), abs=1e-6)


@given(st.floats(0.001, 1), st.floats(0, 1), st.floats(-12, 0))
def test_mixed_orders_give_each_order_and_its_slope(high, part, log_step):
    orders, dt = np.linspace(max(part * high, 1e-3), high, 7), 10**log_step
    field = OrderField(orders, orders[0], high, dt, 1.0)
    for age in (dt, 1 + dt):
        value, slope = (field.evaluate(field.to_series(n) @ age**-field.nodes) for n in (0, 1))
        assert value == approx(age**-orders, rel=1e-9)
        assert slope * age**orders == approx(np.full(7, -np.log(age)), abs=1e-6)


def run(kernel, end=1.0):
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper((frac.Dt(u) + frac.Convolution(u, kernel)) * v * dx, u, t)
    stepper.run(np.linspace(0, end, 101))
    return u.x.array[0]


def too_singular(age):
    return age**-1.2


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (too_singular, "too_singular of Convolution is not integrable"),
        (np.reciprocal, "reciprocal of Convolution is not integrable"),
        (lambda age: np.sqrt(0.5 - age), r"gives nan at the age 0\.5"),
        (lambda age: np.log(age - 1e-3), "gives nan"),
        (math.exp, "exp of Convolution fails on an array.*np.vectorize"),
        (lambda age: np.exp(1j * age), "real numbers"),
        (lambda age: np.ones(3), "same shape"),
    ],
)
def test_a_bad_kernel_is_refused_by_name(kernel, message):
    with pytest.raises(ValueError, match=message):
        run(kernel)


def test_a_kernel_need_not_exist_beyond_the_run():
    assert run(lambda age: np.where(age <= 1, 1.0, np.nan)) == approx(math.cos(1), abs=2e-4)
    assert run(lambda _: 1) == approx(math.cos(1), abs=2e-4)


def test_a_noisy_kernel_warns():
    with pytest.warns(frac.AccuracyWarning, match="noisy"):
        assert run(lambda age: np.exp(-age).astype(np.float32)) == approx(
            run(lambda age: np.exp(-age))
        )
