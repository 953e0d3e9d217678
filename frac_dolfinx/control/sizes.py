"""The size of each field over the recent past, which `rtol` is relative to."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Floats
from ..common.scalars import inner
from ..numerics.jit import compiled
from ..spaces.fields import Fields
from ..stepping.step import ErrorEstimate, Span, Step
from .tolerance import Tolerance

_FADING_POWER = 4
"""An earlier size counts with the weight (then / now)^4, which bridges the zeros of a solution."""
_GROWTH_RATE = 2.5 * _FADING_POWER
"""A size may grow at this rate in ln t, which keeps up with its fading and with low powers of t."""
_REJECTED_SHARE = 0.1
"""A solution that starts from zero borrows this fraction of the size of a rejected step."""
_OF_DISTANCE = 0.03
"""Errors stay below this fraction of the distance that a field has moved so far."""
_SMALLEST_MOTION = 1e-8
"""A motion below this fraction of a field's size is not resolved."""
_OSCILLATION_ANGLE = 6.0
"""A field oscillates once the direction of its increments has turned by this angle, in radians."""


@dataclass
class ReferenceSizes:
    """Remembers how large each field has been, and how far it has moved.

    Attributes:
        remembered: For each history, the faded size of each field.
        borrowed: For each history, a row for each rejected step that ends in the future. The row
            holds that end, and then the size that each field borrows until then.
        travelled: The sum of each field's largest increments.
        turned: The angle by which the direction of each field's increments has turned.
    """

    remembered: dict[str, list[float]] = field(default_factory=dict)
    borrowed: dict[str, list[list[float]]] = field(default_factory=dict)
    travelled: list[float] = field(default_factory=list)
    turned: list[float] = field(default_factory=list)

    def for_step(self, names: list[str], new_sizes: Floats, orders: Floats, span: Span) -> Floats:
        """Return the sizes, by history and field, that a step's errors are measured against."""
        sizes = self._faded(names, new_sizes, span)
        for row, name in enumerate(names) if self.borrowed else ():
            for end, *loans in self.borrowed.get(name, ()):
                if _lies_ahead(end, span):
                    sizes[row] = np.maximum(sizes[row], loans)
        return _grown(sizes, new_sizes, orders, _share_of_time(span))

    def _faded(self, names: list[str], new_sizes: Floats, span: Span) -> Floats:
        if names[0] not in self.remembered:
            return new_sizes.copy()
        weight = (1 - span.dt / span.step_end) ** _FADING_POWER
        return np.array([[weight * size for size in self.remembered[name]] for name in names])

    def limit_by_motion(
        self, allowed: Floats, sizes: Floats, increments: Floats, tolerance: Tolerance
    ) -> Floats:
        """Return the allowed error of each field of u, lowered so that it cannot hide the motion.

        Near an unstable state, long steps would damp a small motion that ought to grow.
        """
        travelled, turned = self.travelled or [0.0], self.turned or [0.0]
        oscillates = max(turned) >= _OSCILLATION_ANGLE
        if not oscillates and max(allowed.tolist()) <= _OF_DISTANCE * min(travelled):
            return allowed
        limit = _OF_DISTANCE * (increments + travelled)
        if oscillates:
            # A small oscillation is held to rtol of one swing, which turns it by about 3 radians.
            swing = increments + travelled / np.maximum(np.array(turned) / 3, 1)
            of_swing = np.minimum(limit, tolerance.rtol * swing)
            limit = np.where(np.array(turned) < _OSCILLATION_ANGLE, limit, of_swing)
        return np.minimum(allowed, tolerance.atol + np.maximum(limit, _SMALLEST_MOTION * sizes))

    def note_rejected(self, error: ErrorEstimate) -> None:
        """Learn from a rejected step how large the fields are about to be.

        The loan ends where that step did, or a brief large start would hide later errors.
        """
        pairs = self._with_travelled(error.increments)
        self.travelled = [max(old, _REJECTED_SHARE * increment) for old, increment in pairs]
        for variable in error.variables:
            new_sizes, share = _REJECTED_SHARE * variable.new_sizes, _share_of_time(error.span)
            loans = _grown(np.zeros_like(new_sizes), new_sizes, variable.orders, share)
            for name, row in zip(variable.differences, loans.tolist(), strict=True):
                self.borrowed.setdefault(name, []).append([error.span.step_end, *row])

    def note_accepted(self, step: Step, error: ErrorEstimate, fields: Fields, rtol: float) -> None:
        """Remember the sizes and the motion of a step that is about to be accepted. Collective."""
        span = error.span
        self.travelled = [old + new for old, new in self._with_travelled(error.increments)]
        self.turned = self.turned or [0.0] * len(fields)
        if error.can_accumulate and step.memory.last_step:
            rows = zip(self.travelled, error.tolerances.tolist(), strict=True)
            for number, (distance, tolerance) in enumerate(rows):
                if self.turned[number] >= _OSCILLATION_ANGLE or rtol * distance < tolerance / 2:
                    self.turned[number] += _turning_angle(step, fields, number)
        for variable in error.variables:
            names, new_sizes = list(variable.differences), variable.new_sizes
            faded = self._faded(names, new_sizes, span)
            sizes = _grown(faded, new_sizes, variable.orders, span.dt / span.step_end)
            self.remembered |= dict(zip(names, sizes.tolist(), strict=True))
            for name in names if self.borrowed else ():
                self._return_loans(name, span)

    def _with_travelled(self, increments: Floats) -> list[tuple[float, float]]:
        return list(zip(self.travelled or itertools.repeat(0.0), increments.tolist(), strict=False))

    def _return_loans(self, name: str, span: Span) -> None:
        """Drop the borrowed sizes that a field has reached, since it may fall far below them."""
        for end, *loans in self.borrowed.pop(name, ()):
            pairs = zip(loans, self.remembered[name], strict=True)
            kept = [loan if loan > size else 0.0 for loan, size in pairs]
            if any(kept) and _lies_ahead(end, span):
                self.borrowed.setdefault(name, []).append([end, *kept])

    def scale(self, factors: Floats) -> None:
        """Multiply the size of each field of u by the factor by which an edit has shrunk it."""
        if "u" in self.remembered:
            self.remembered["u"] = (factors * self.remembered["u"]).tolist()
        for row in self.borrowed.get("u", ()):
            row[1:] = (factors * row[1:]).tolist()


def _lies_ahead(time: float, span: Span) -> bool:
    return time > span.step_end + span.dt / 2


def _share_of_time(span: Span) -> float:
    """Return dt over the time from the start or to the next request, whichever is shorter."""
    return span.dt / min(span.step_end, max(span.horizon - span.step_end, 0.0) + span.dt)


def _turning_angle(step: Step, fields: Fields, number: int) -> float:
    """Return the angle between the increments of one field in this step and in the last."""
    pair = np.array([step.delta, step.memory["u"].newest_increments(1)[0]])
    pair = pair[:, fields.labels == number] if len(fields) > 1 else pair
    (new_square, product), (_, old_square) = inner(fields.comm, pair, pair).tolist()
    norms = math.sqrt(new_square) * math.sqrt(old_square)
    return math.acos(min(max(product / norms, -1.0), 1.0)) if norms > 0 else 0.0


@compiled
def _grown(old: Floats, new: Floats, orders: Floats, share_of_time: float) -> Floats:
    """Return the sizes `old`, grown towards `new` as far as this share of the time allows.

    Under an order a < 1, a brief spike fades as fast as an error of its size does. So it counts by
    the time average of its power 1 / (1 - a). A field without an order counts by its plain mean.
    """
    result = np.maximum(old, new)
    for entry in np.ndindex(new.shape):
        exponent = 1.0 if np.isnan(orders[entry]) else 1 - orders[entry]
        if exponent > 0 and new[entry] > old[entry]:
            growth = _GROWTH_RATE * share_of_time / exponent
            mean = (old[entry] / new[entry]) ** (1 / exponent) + growth
            result[entry] = new[entry] * min(mean, 1.0) ** exponent
    return result
