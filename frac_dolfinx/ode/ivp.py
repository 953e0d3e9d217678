"""`solve_ivp`: fractional ordinary differential equations for NumPy arrays."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..common.errors import AccuracyWarning, finite_numbers, number_in
from .adaptive import adaptive_pass
from .functions import FunctionSystem
from .system import Request
from .trajectory import Trajectory
from .verified import verified

_WARNING_ERROR = 3.0
"""A warning is issued if the estimated global error exceeds this multiple of the tolerance."""


@dataclass(frozen=True)
class IvpResult:
    """The solution that `solve_ivp` returns.

    Attributes:
        t: The times `t_eval`, or by default the start and the end of each step.
        y: The solution, with a row for each component and a column for each of `t`.
        sol: A function that gives the solution at any time in `t_span`. For an array of times it
            returns a column for each.
        nfev: How often `fun` was called.
    """

    t: Floats
    y: Floats
    sol: Callable[[Any], Floats]
    nfev: int


def solve_ivp(
    fun: Callable[[float, Floats], Any],
    t_span: Iterable[float],
    y0: Any,
    order: float | Iterable[float],
    *,
    velocity: Any = None,
    t_eval: Iterable[float] | None = None,
    rtol: float = 1e-6,
    atol: float | Iterable[float] = 0,
    jac: Any = None,
    breakpoints: Iterable[float] = (),
    max_step: float | None = None,
) -> IvpResult:
    r"""Solve a system of fractional ordinary differential equations, without a mesh.

    With the Caputo derivative :math:`D^a`, the system is

    .. math:: D^{a_i} y_i = f_i(t, y), \qquad y(t_0) = y_0.

    The call and its result follow `scipy.integrate.solve_ivp`. The method is implicit, so the
    system may be stiff. Its matrices are dense, which suits up to a few hundred components.

    The tolerance holds for the global error. At each of `t_eval` and at the end, the error of each
    component should be below `atol` plus `rtol` times that component's recent size. The function
    gives an `AccuracyWarning` if its error estimate stays above three times that tolerance.

    Args:
        fun: The right-hand side `fun(t, y)`, which returns an array with the shape of `y0`.
        t_span: The initial time, and a later final time.
        y0: The initial value: a flat sequence of real or complex numbers.
        order: The order of the derivative, in (0, 2]: one number, or one for each component.
        velocity: The initial value of :math:`y'`, by default zero. It counts only for the
            components whose order exceeds 1.
        t_eval: Times within `t_span` that do not decrease, at which the result holds the solution.
            By default these are the ends of the steps.
        rtol: The relative tolerance, in [1e-12, 1).
        atol: The absolute tolerance: one number, or one for each component.
        jac: The matrix of the derivatives of `fun` by `y`, or a function `jac(t, y)` that returns
            it. The default is finite differences.
        breakpoints: The times at which `fun` jumps or has a kink. A step ends at each of them.
        max_step: The longest step allowed. By default it is a tenth of `t_span`. Give it if `fun`
            has short pulses whose times you do not know.

    Returns:
        An `IvpResult`, with the attributes `t`, `y`, `sol` and `nfev`.

    Raises:
        ConvergenceError: The solution blows up, or `fun` gives NaN or infinity.

    Example:
        The solution of :math:`D^{1/2} y = -y` from 1 is :math:`e^t \, \mathrm{erfc} \sqrt{t}`.

        >>> result = frac.solve_ivp(lambda t, y: -y, (0, 4), [1.0], 0.5, t_eval=[1, 4])
        >>> print(result.y.round(5), result.sol(0.25).round(5))
        [[0.42758 0.2554 ]] [0.61569]
    """
    system = _checked_system(fun, y0, order, velocity, jac)
    start, end = _checked_span(t_span)
    times = None if t_eval is None else _checked_times("t_eval", t_eval, start, end)
    if times is not None and (np.diff(times) < 0).any():
        raise ValueError(f"t_eval must not decrease, got {times}.")
    outputs = np.unique(np.append(end, [] if times is None else times[times > start]))
    request = Request(
        start,
        outputs,
        number_in("rtol", rtol, 1e-12, 1, "[)"),
        _for_each_component("atol", atol, len(y0), lambda x: number_in("atol", x, 0, ends="[)")),
        np.unique(finite_numbers("breakpoints", breakpoints)),
        math.inf if max_step is None else number_in("max_step", max_step, 0, ends="(]"),
        is_dense=True,
    )
    trajectory, error, _ = verified(system, request, 1.0, adaptive_pass(system, request, 1.0))
    if error > _WARNING_ERROR:
        warnings.warn(
            f"The estimated error is {error:.3g} times the tolerance, with rtol={rtol:g}. Errors "
            "grow in this problem, as they do in a chaotic one. Use a shorter t_span.",
            AccuracyWarning,
            stacklevel=2,
        )
    solution = functools.partial(_solution_at, trajectory, system.as_given(system.value).dtype)
    times = trajectory.times if times is None else times
    return IvpResult(times, solution(times), solution, system.calls)


def _solution_at(trajectory: Trajectory, dtype: np.dtype[Any], t: Any) -> Floats:
    start, end = trajectory.times[[0, -1]].tolist()
    times = _checked_times("The argument of sol", np.atleast_1d(t), start, end)
    values = np.ascontiguousarray(trajectory(times)).view(dtype).T
    return values if np.ndim(t) else values[:, 0]


def _checked_span(t_span: Any) -> tuple[float, float]:
    span = finite_numbers("t_span", t_span)
    if len(span) != 2 or span[0] >= span[1]:
        raise ValueError(f"t_span must be an initial time and a later final time, got {span}.")
    return span.item(0), span.item(1)


def _checked_times(name: str, given: Any, start: float, end: float) -> Floats:
    """Return times that lie from `start` to `end` up to rounding, or raise `ValueError`."""
    times, rounding = finite_numbers(name, given), 1e-13 * max(abs(start), abs(end))
    for time in times[(times < start - rounding) | (times > end + rounding)][:1]:
        raise ValueError(f"{name} must lie within t_span, [{start:g}, {end:g}], got {time:g}.")
    return times.clip(start, end)


def _for_each_component(name: str, given: Any, size: int, check: Callable[[Any], float]) -> Floats:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given] * size
    if len(values) != size:
        raise ValueError(
            f"{name} must be one number, or one for each of the {size} components of y0, got "
            f"{len(values)}."
        )
    return np.array(list(map(check, values)))


def _checked_vector(name: str, given: Any) -> Floats:
    vector = np.array(given)
    is_flat = vector.ndim == 1 and vector.size and vector.dtype.kind in "fiuc"
    if not (is_flat and np.isfinite(vector).all()):
        raise ValueError(
            f"{name} must be a flat sequence of finite numbers, such as [1.0], got {given!r}."
        )
    return vector


def _checked_system(fun: Any, y0: Any, order: Any, velocity: Any, jac: Any) -> FunctionSystem:
    if not callable(fun):
        raise TypeError(f"fun must be a function of t and y, got {fun!r}.")
    value = _checked_vector("y0", y0)
    hint = "Write an equation of a higher order as a system."
    orders = _for_each_component(
        "order", order, len(value), lambda a: number_in("order", a, 0, 2, "(]", hint)
    )
    if velocity is not None and orders.max() <= 1:
        raise ValueError("velocity is for equations with an order above 1: leave it out.")
    slope = np.zeros(len(value)) if velocity is None else _checked_vector("velocity", velocity)
    if slope.shape != value.shape:
        raise ValueError(f"velocity must have the shape {value.shape} of y0, got {slope.shape}.")
    dtype = complex if "c" in (value.dtype.kind, slope.dtype.kind) else float
    jacobian = jac if jac is None or callable(jac) else lambda *_: jac
    return FunctionSystem(fun, jacobian, orders, value.astype(dtype), slope.astype(dtype))
