"""`solve_ivp` against closed forms and published values, and its errors."""

import math

import numpy as np
import pytest
import scipy.linalg
from control import PROBLEMS, measure
from hypothesis import given
from hypothesis import strategies as st
from problems import mittag_leffler
from pytest import approx
from scipy.special import gamma, wofz

import frac_dolfinx as frac


def decay(t, y):
    return -y


@given(st.floats(0.15, 2), st.floats(-3, 3), st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_relaxation_meets_the_tolerance_at_every_time_in_any_units(order, decades, rtol):
    unit = 10**decades
    result = frac.solve_ivp(
        lambda t, y: -y / unit**order, (0, 5 * unit), [1 / unit], order, rtol=rtol
    )
    between = np.linspace(0, 5 * unit, 101)
    for times, values in ((result.t, result.y), (between, result.sol(between))):
        exact = mittag_leffler(-((times / unit) ** order), order)
        assert unit * values[0] == approx(exact, abs=rtol)


def test_the_result_has_the_shapes_of_scipy():
    calls = []
    result = frac.solve_ivp(lambda t, y: calls.append(t) or -y, (1, 3), [1, 2], 1, t_eval=[1, 2, 2])
    assert result.t.tolist() == [1, 2, 2] and result.nfev == len(calls)
    assert result.y == approx(np.outer([1, 2], np.exp([0, -1, -1])))
    assert result.sol(3).shape == (2,) and result.sol([1.5, 2, 3]).shape == (2, 3)
    assert min(calls) >= 1 and max(calls) <= 3


def test_a_long_algebraic_tail_keeps_its_digits_in_few_steps():
    result = frac.solve_ivp(decay, (0, 1e6), [1.0], 1.5)
    assert result.y[0, -1] == approx(1e-9 / gamma(-0.5) + 1e-27 / gamma(-3.5), rel=1e-6)
    assert len(result.t) < 100


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_the_brusselator_with_two_orders(has_jacobian):

    def fun(t, y):
        return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]

    def jac(t, y):
        return [[2 * y[0] * y[1] - 4, y[0] ** 2], [3 - 2 * y[0] * y[1], -(y[0] ** 2)]]

    result = frac.solve_ivp(
        fun, (0, 100), [1.2, 2.8], [0.8, 0.7], jac=jac if has_jacobian else None
    )
    assert result.y[:, -1] == approx([1.70650217, 1.94041406], rel=1e-6)


@pytest.mark.parametrize("a", [0.3, 0.7, 1.5])
def test_the_nonlinear_equation_of_diethelm_ford_and_freed(a):
    """The example is from their paper of 2004."""

    def fun(t, y):
        source = 40320 * t ** (8 - a) / gamma(9 - a) + 9 * gamma(a + 1) / 4
        source -= 3 * gamma(5 + a / 2) * t ** (4 - a / 2) / gamma(5 - a / 2)
        return source + (1.5 * t ** (a / 2) - t**4) ** 3 - y**1.5

    t = np.linspace(0, 1, 11)
    y = frac.solve_ivp(fun, (0, 1), [0], a, t_eval=t).y[0]
    assert y == approx(t**8 - 3 * t ** (4 + a / 2) + 9 * t**a / 4, rel=1e-6)


def test_a_velocity_counts_only_for_orders_above_1():
    result = frac.solve_ivp(decay, (0, 3), [1, 1, 0], [0.5, 1.5, 2], velocity=[7, 2, 1])
    wave = mittag_leffler(-(3**1.5), 1.5) + 6 * mittag_leffler(-(3**1.5), 1.5, 2)
    assert result.y[:, -1] == approx([mittag_leffler(-(3**0.5), 0.5), wave, np.sin(3)], rel=1e-6)


@pytest.mark.parametrize("jac", [None, [[1j]]])
def test_a_complex_equation(jac):
    result = frac.solve_ivp(lambda t, y: 1j * y, (0, 1), [1 + 0j], 0.5, jac=jac)
    assert result.y[0] == approx(wofz(np.sqrt(result.t)), abs=1e-6)


def test_a_complex_equation_need_not_be_holomorphic():
    result = frac.solve_ivp(lambda t, y: 1j * abs(y) ** 2 * y, (0, 3), [2 + 0j], 1)
    assert result.sol(3)[0] == approx(2 * np.exp(12j), rel=1e-6)


def test_a_stiff_system_from_the_method_of_lines():
    """The middle node stays at zero, up to rounding."""
    x = np.linspace(0, 1, 41)[1:-1]
    matrix = 1600 * scipy.linalg.toeplitz(np.append([-2, 1], np.zeros(37)))
    result = frac.solve_ivp(lambda t, y: matrix @ y, (0, 1), np.sin(2 * np.pi * x), 0.8)
    amplitude = mittag_leffler(-6400 * np.sin(np.pi / 40) ** 2, 0.8)
    assert result.y[:, -1] == approx(amplitude * np.sin(2 * np.pi * x), abs=1e-6 * amplitude)
    assert len(result.t) < 100


@pytest.mark.parametrize("order", [0.5, 1, 1.5])
@pytest.mark.parametrize("declared", [{"breakpoints": [0.5, 0.501]}, {"max_step": 4e-3}])
def test_a_declared_pulse_is_found(order, declared):
    result = frac.solve_ivp(
        lambda t, y: 0.5 < t <= 0.501, (0, 1), [0], order, rtol=1e-4, **declared
    )
    assert result.y[0, -1] == approx((0.5**order - 0.499**order) / gamma(1 + order), rel=1e-4)


def test_a_perturbation_below_the_tolerance_grows_from_an_unstable_equilibrium():
    result = frac.solve_ivp(lambda t, y: (y - 1) * (2 - y), (0, 1e3), [1 + 1e-7], 1, rtol=1e-3)
    times = np.array([15, 17, 1e3])
    assert result.sol(times)[0] == approx(1 + 1 / (1 + 1e7 * np.exp(-times)), rel=1e-3)


def test_a_run_that_cannot_meet_the_tolerance_warns():
    """The solution is sin t, and errors grow as e^(50 t)."""
    with pytest.warns(frac.AccuracyWarning, match="estimated error"):
        frac.solve_ivp(lambda t, y: 50 * np.tanh(y - np.sin(t)) + np.cos(t), (0, 1), [0], 1)


@pytest.mark.parametrize("name", ["robertson-0.8", "kepler", "products-from-zero-1", "quench-0.5"])
def test_a_problem_of_the_benchmark_meets_the_tolerance(name):
    record = measure(next(p for p in PROBLEMS if p.name == name), 1e-4, "solve_ivp")
    assert record.within(1) and not record.warned


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"fun": lambda t, y: [1, 2, 3]}, ValueError, r"fun must return .* shape \(2,\)"),
        ({"fun": lambda t, y: 1.0}, ValueError, r"fun must return .* shape \(2,\)"),
        ({"fun": lambda t, y: None}, TypeError, "fun must return an array of numbers"),
        ({"fun": lambda t, y: 1j * y}, TypeError, "y0 must be complex"),
        ({"jac": np.eye(3)}, ValueError, r"jac must return .* shape \(2, 2\)"),
        ({"y0": 1.0}, ValueError, "y0 must be a flat sequence"),
        ({"y0": [1, np.nan]}, ValueError, "y0 must be a flat sequence of finite numbers"),
        ({"order": 0}, ValueError, r"order must lie in \(0, 2\]"),
        ({"order": [0.5, 2.5]}, ValueError, r"order must lie in \(0, 2\], got 2.5"),
        ({"order": [0.5] * 3}, ValueError, "one for each of the 2 components"),
        ({"velocity": [0, 0]}, ValueError, "velocity is for equations with an order above 1"),
        ({"velocity": [0], "order": 2}, ValueError, "velocity must have the shape"),
        ({"t_span": (1, 0)}, ValueError, "a later final time"),
        ({"t_eval": [0, 3]}, ValueError, "t_eval must lie within t_span"),
        ({"t_eval": [1, 0]}, ValueError, "t_eval must not decrease"),
        ({"rtol": 0}, ValueError, "rtol must lie in"),
        ({"fun": lambda t, y: y * np.nan}, frac.ConvergenceError, "NaN or infinity at t = 0,"),
        ({"fun": lambda t, y: y * np.sqrt(1 - t)}, ValueError, "NaN or infinity at t = 1,"),
        ({"fun": lambda t, y: y**2, "order": 1}, frac.ConvergenceError, "t = 1,.* may blow up"),
        ({"fun": lambda t, y: y**2}, frac.ConvergenceError, "t = 0.17.* may blow up"),
        ({"fun": lambda t, y: [math.exp(y[0]), 0]}, frac.ConvergenceError, "may blow up"),
    ],
)
def test_bad_input_gets_a_clear_error(change, kind, message):
    arguments = {"fun": decay, "t_span": (0, 2), "y0": [1.0, 1.0], "order": 0.5} | change
    with pytest.raises(kind, match=message):
        frac.solve_ivp(**arguments)


def test_the_solution_is_not_extrapolated():
    with pytest.raises(ValueError, match="must lie within t_span"):
        frac.solve_ivp(decay, (0, 1), [1.0], 1).sol(1.1)
