"""Compute the local error that one step is allowed.

In an equation of order a ≤ 1, an error e made in a step of size dt has decayed to
e (dt / s)^(1 - a) after a further time s. What remains of it at the next requested output time may
be the fraction dt / t of the tolerance. Errors made near an initial singularity have decayed by
then, so the first step need not be extremely short.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from ..numerics.jit import compiled
from ..stepping.nesting import ActingOrders
from ..stepping.step import Span
from ..temporal.schemes.backward_interpolation import DERIVATIVE_COUNT, auxiliary_orders
from .share import MinimumShare

ROUNDING = 1e-14
"""An error below this fraction of a field's magnitude, or a step below this fraction of t, is at
the level of floating-point rounding."""
_MAX_SHARE = 0.1
"""The upper limit on a step's proportional share dt / t of the tolerance, which would be close to 1
in the first steps."""
_MAX_SHARE_AFTER_MISS = 0.01
"""The upper limit on the proportional share, once the global error has been too large."""
_MIN_SIZE_FROM_U = {"u": 1.0, "velocity": 0.03, "integral": 1e-3, "second_integral": 1e-3}
"""Lower bounds on the reference magnitudes of u, its velocity and its time integrals. The bound for
the k-th derivative (k < 0 for integrals) is this factor times |u| / T^k, where T is the time to a
requested output."""
_TINY = 1e-200
"""An allowed error that stands in for zero, so that no division fails."""


@dataclass(frozen=True)
class Tolerance:
    """The error that the user asks for: `atol` plus `rtol` times the size of each field.

    `atol` is a number, or an array with one for each field.
    """

    rtol: float
    atol: Floats | float

    def allowed_errors(self, names: list[str], sizes: Floats, span: Span) -> Floats:
        """Return the tolerance atol + rtol · size, with a row per variable and a column per field.

        `names` lists the variables: "u", and then any velocity or time integrals of u. `sizes`
        holds their reference magnitudes. For the k-th time derivative (k < 0 for an integral), atol
        is divided by T^k, and the size is at least a fraction of (size of u) / T^k. T is the last
        requested time in `span` for the velocity, and the next one for an integral.
        """
        if len(names) == 1:
            return self.atol + self.rtol * sizes
        # An error in the velocity keeps adding to the error in u until the last requested time, so
        # the velocity's tolerance is scaled with that time.
        counts = [DERIVATIVE_COUNT[name] for name in names]
        per_u = np.array([[(span.end if k > 0 else span.horizon) ** -k] for k in counts])
        least = np.array([[_MIN_SIZE_FROM_U[name]] for name in names]) * per_u * sizes[0]
        return self.atol * per_u + self.rtol * np.maximum(sizes, least)

    def as_relative(self, sizes: Floats, fields: Mask) -> "Tolerance":
        """Return a purely relative tolerance as tight as this one on the chosen `fields`."""
        if not (fields.any() and (atol := np.broadcast_to(self.atol, sizes.shape)[fields]).all()):
            return Tolerance(self.rtol, 0.0)
        return Tolerance(self.rtol + float((atol / np.maximum(sizes[fields], atol)).min()), 0.0)


class Fading(NamedTuple):
    """How slowly local errors decay in a variable and in its stored velocity or time integrals.

    Attributes:
        orders: The order a in [0, 1] for which an error decays with time as t^(a - 1), by variable
            and field. It is NaN where the error is not controlled.
        slowest: The highest of the orders.
        uncontrolled: A term to add to each field's tolerance: infinity if the field's error is not
            controlled, and else almost 0.
    """

    orders: Floats
    slowest: float
    uncontrolled: Floats


@functools.lru_cache(maxsize=64)
def fading(
    names: tuple[str, ...], by_field: tuple[ActingOrders | None, ...], is_operand: bool = False
) -> Fading:
    """Return how local errors decay in the variables `names`, such as "u" and "velocity".

    `by_field` holds the orders of the time operators on each field. A field without a time operator
    is determined by the other fields, so its error is not controlled. Nor is the error in the value
    of an operand that occurs only inside time integrals.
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
    """The fraction of the tolerance that the local error of one step may use.

    Args:
        span: The step's size and end time, and the next and the last requested time.
        tolerance_factor: The factor, at most 1, on the local tolerance. It is lowered when the
            global error turns out too large.
        errors_accumulate: Whether local errors add up, as in an oscillation, so that the tolerance
            is spread evenly over the whole run.
        min_share: The fraction of the tolerance that the step may use, however short it is.
        start_power: The exponent p for which the solution may start like t^p. It determines how
            fast early errors decay relative to the solution.
        ratios: The sizes of the earlier steps divided by the size of this step, newest first.
    """

    def __init__(
        self,
        span: Span,
        tolerance_factor: float,
        errors_accumulate: bool,
        min_share: MinimumShare,
        start_power: float,
        ratios: tuple[float, ...],
    ) -> None:
        dt, now, horizon, end = span
        proportional = dt / (end if errors_accumulate else now)
        most = _MAX_SHARE if tolerance_factor == 1 else _MAX_SHARE_AFTER_MISS
        share = max(min(proportional, most), min_share.value)
        self._is_clipped = share != proportional
        steps_left = max(horizon - now + dt, dt) / dt
        fractions = dt / horizon, 1 / steps_left, min(now / horizon, 1.0)
        # A share above 1 relies on damping before the next output, which the last steps lack.
        factors = min(share, 1.0), tolerance_factor * max(min(share, steps_left), 1.0)
        self._arguments = *fractions, start_power, *factors, min_share.caution, np.array(ratios)

    def compare(
        self, errors: Floats, allowed: Floats, rounding: Floats, fading: Fading
    ) -> tuple[list[float], float, int, int]:
        """Divide a step's local errors by the errors that the step is allowed.

        Args:
            errors: The norms of the local errors, indexed by variable (u, its velocity or a time
                integral), polynomial degree and field.
            allowed: The whole run's tolerance, by variable and field. The step's limit follows from
                its share of this, and from how far its error decays before the next output.
            rounding: The rounding error, by variable and field, which is always allowed.
            fading: How slowly the errors decay in time.

        Returns:
            The largest ratio at each degree; the power p for which the ratio of degree k grows as
            dt^(k + p); and the variable and the field with the largest ratio at the highest degree.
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
    caution: float,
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
                # If the steps in the error stencil are on average more than twice as long as this
                # step, the stencil underestimates the error at the onset of a singularity, as after
                # a jump in the data.
                stencil_length += ratios[degree - 1] if degree else 0.0
                underestimate = max(stencil_length / (degree + 1) / 2, caution)
                surviving = early_fading * max(summed, underestimate * alone)
                limit = tolerance_factor * allowed[variable, field] / surviving
                ratio = errors[variable, degree, field] / max(
                    limit, rounding[variable, field], _TINY
                )
                if degree == len(worst) - 1 and ratio > worst[-1]:
                    where = variable, field
                worst[degree] = max(worst[degree], ratio)
    return worst, where[0], where[1]
