"""How much error one step may leave.

In an equation of order a ≤ 1, an error e made in a step dt has faded to e (dt / age)^(1 - a) at a
later time. Each step may leave the share dt / t of the tolerance at the next requested time. Errors
at a singular start have faded by then, so the first step need not be absurdly short.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from ..stepping.nesting import ActingOrders
from ..stepping.step import Span
from ..temporal.schemes.backward_interpolation import DERIVATIVE_COUNT, auxiliary_orders

ROUNDING = 1e-14
"""An error below this fraction of a field, or a step below this fraction of t, is rounding."""
_MIN_SHARE = 1e-4
"""Any step may spend this fraction of the tolerance, or no step could cross a kink in the data."""
_MIN_ACCUMULATING_SHARE = 3e-5
"""The fraction of the tolerance that any step may spend, if errors are known to add up."""
_MAX_SHARE = 0.1
"""No step may spend more of the tolerance. The first steps are nearly as long as t itself."""
_MAX_SHARE_AFTER_MISS = 0.01
"""The largest share of the tolerance for one step, once the global error has been too large."""
_MIN_SIZE_FROM_U = {"u": 1.0, "velocity": 0.03, "integral": 1e-3, "second_integral": 1e-3}
"""The size of an auxiliary variable is at least this fraction of the size that u implies for it."""
_TINY = 1e-200
"""An allowed error that stands in for zero, so that no division fails."""


@dataclass(frozen=True)
class Tolerance:
    """The error that the user asks for: `atol` plus `rtol` times the size of each field."""

    rtol: float
    atol: float

    def allowed_errors(self, names: list[str], sizes: Floats, span: Span) -> Floats:
        """Return the tolerance of u and of its auxiliary variables, by variable and field."""
        if len(names) == 1:
            return self.atol + self.rtol * sizes
        # An error in the velocity goes on adding to u, up to the last requested time.
        counts = [DERIVATIVE_COUNT[name] for name in names]
        per_u = np.array([[(span.end if k > 0 else span.horizon) ** -k] for k in counts])
        least = np.array([[_MIN_SIZE_FROM_U[name]] for name in names]) * per_u * sizes[0]
        return self.atol * per_u + self.rtol * np.maximum(sizes, least)

    def as_relative(self, sizes: Floats) -> "Tolerance":
        """Return a purely relative tolerance that equals this one on fields of these sizes."""
        if not (self.atol and len(sizes)):
            return Tolerance(self.rtol, 0.0)
        return Tolerance(self.rtol + self.atol / max(sizes.max(), self.atol), 0.0)


class Fading(NamedTuple):
    """How slowly errors fade, for a history variable and its auxiliary variables.

    Attributes:
        orders: The order in [0, 1] that governs an error, by variable and field; NaN if unused.
        slowest: The highest of the orders.
        uncontrolled: For each field, infinity if its error is not controlled, and else almost 0.
    """

    orders: Floats
    slowest: float
    uncontrolled: Floats


@functools.lru_cache(maxsize=64)
def fading(
    names: tuple[str, ...], by_field: tuple[ActingOrders | None, ...], is_operand: bool = False
) -> Fading:
    """Return how errors fade in the auxiliary variables `names`, given the orders on each field.

    A field without a time operator follows from the others, and is not controlled. Nor is the value
    of an operand that is only integrated.
    """
    table = np.full((len(names), len(by_field)), np.nan)
    for field, acting in enumerate(by_field):
        if acting or not any(by_field):
            direct, total = acting or ActingOrders((), 0.0)
            *lower, top = sorted(auxiliary_orders((0.0, *direct)), key=DERIVATIVE_COUNT.__getitem__)
            table[[names.index(name) for name in lower], field] = 1.0
            if not is_operand or max(direct) > 0:
                table[names.index(top), field] = min(max(total - DERIVATIVE_COUNT[top], 0.0), 1.0)
    return Fading(table, float(np.nanmax(table)), np.where(np.isnan(table[0]), np.inf, _TINY))


class StepBudget:
    """The share of the tolerance that one step may spend.

    Args:
        span: Where the step lies.
        tolerance_factor: The factor by which the global error has tightened the tolerance.
        errors_accumulate: Whether all times share the tolerance evenly, as in an oscillation.
        start_power: The solution may start like t to this power, and early errors fade with it.
        ratios: The earlier steps over this one, newest first.
    """

    def __init__(
        self,
        span: Span,
        tolerance_factor: float,
        errors_accumulate: bool,
        start_power: float,
        ratios: tuple[float, ...],
    ) -> None:
        dt, now, horizon, end = span
        proportional = dt / (end if errors_accumulate else now)
        most = _MAX_SHARE if tolerance_factor == 1 else _MAX_SHARE_AFTER_MISS
        least = _MIN_ACCUMULATING_SHARE if errors_accumulate else _MIN_SHARE
        share = min(max(proportional, least), most)
        self._is_clipped = share != proportional
        fractions = dt / horizon, dt / max(horizon - now + dt, dt), min(now / horizon, 1.0)
        self._arguments = *fractions, start_power, share, tolerance_factor, np.array(ratios)

    def compare(
        self, errors: Floats, allowed: Floats, rounding: Floats, fading: Fading
    ) -> tuple[list[float], float, int, int]:
        """Compare errors, by variable, degree and field, with what the step may leave.

        Returns:
            The worst ratio at each degree; the power p for which that of degree k grows as
            dt^(k + p); and the variable and the field that are worst at the top degree.
        """
        worst, variable, field = _worst(errors, allowed, rounding, fading.orders, *self._arguments)
        return worst.tolist(), 1 - fading.slowest + self._is_clipped, variable, field


@compiled
def _worst(
    errors: Floats,
    allowed: Floats,
    rounding: Floats,
    orders: Floats,
    dt_over_horizon: float,
    dt_over_remaining: float,
    progress: float,
    start_power: float,
    share: float,
    tolerance_factor: float,
    ratios: Floats,
) -> tuple[Floats, int, int]:
    worst, where = np.zeros(errors.shape[1]), (0, 0)
    for variable in range(orders.shape[0]):
        for field in range(orders.shape[1]):
            order = orders[variable, field]
            if np.isnan(order):
                continue
            early_fading = progress ** max(order - start_power, 0.0)
            summed, alone = dt_over_horizon ** (1 - order) / share, dt_over_remaining ** (1 - order)
            stencil_length = 1.0
            for degree in range(len(worst)):
                # A stencil whose steps average more than twice this one underestimates the error
                # of a singular onset, as after a jump in the data.
                stencil_length += ratios[degree - 1] if degree else 0.0
                underestimate = max(stencil_length / (degree + 1) / 2, 1.0)
                surviving = early_fading * max(summed, underestimate * alone)
                limit = tolerance_factor * allowed[variable, field] / surviving
                ratio = errors[variable, degree, field] / max(
                    limit, rounding[variable, field], _TINY
                )
                if degree == len(worst) - 1 and ratio > worst[-1]:
                    where = variable, field
                worst[degree] = max(worst[degree], ratio)
    return worst, where[0], where[1]
