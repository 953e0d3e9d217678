"""Track each field's reference size: its recent magnitude, to which `rtol` is relative."""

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
"""A field's magnitude at an earlier time τ enters its reference magnitude at the time t with the
weight (τ / t) to this power. The tolerance thus stays positive when the field crosses zero."""
_GROWTH_RATE = 2.5 * _FADING_POWER
"""Limits how fast a field's reference magnitude may grow, per unit of ln t. The rate is high enough
to offset the decay by `_FADING_POWER` and to follow a solution that grows as a low power of t."""
_REJECTED_SHARE = 0.1
"""This fraction of a field's magnitude in a rejected step serves as a temporary reference magnitude
for `rtol`. A solution that starts from zero has no other."""
_OF_DISTANCE = 0.03
"""A field's allowed error is at most this fraction of the sum of its increments' norms so far."""
_SMALLEST_MOTION = 1e-8
"""The limit that keeps a field's allowed error below its total change never falls below this
fraction of the field's magnitude. Smaller changes are not resolved."""
_OSCILLATION_ANGLE = 6.0
"""A field counts as oscillating once the angles between its consecutive increment vectors add up to
this value, in radians."""


@dataclass
class ReferenceSizes:
    """Tracks each field's recent magnitude, to which `rtol` is relative, and its total change.

    Attributes:
        remembered: For each history variable, each field's recent magnitude, in which older values
            count less.
        borrowed: For each history variable, temporary lower bounds on the magnitudes, taken from
            rejected steps. Each row holds the end time of a rejected step, and then the bound for
            each field until that time.
        travelled: For each field, the sum over the steps of the maximum norm of its increment.
        turned: For each field, the sum of the angles between its consecutive increment vectors.
    """

    remembered: dict[str, list[float]] = field(default_factory=dict)
    borrowed: dict[str, list[list[float]]] = field(default_factory=dict)
    travelled: list[float] = field(default_factory=list)
    turned: list[float] = field(default_factory=list)

    def for_step(self, names: list[str], new_sizes: Floats, orders: Floats, span: Span) -> Floats:
        """Return the magnitudes to which a step's errors are relative, by variable and field.

        Args:
            names: The variables, such as "u" and "velocity".
            new_sizes: Their maximum norms at the end of the step, by variable and field.
            orders: The order a for which an error decays as t^(a - 1), by variable and field.
            span: Where the step lies in the run.
        """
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
        """Return each field's allowed error, lowered to a fraction of the field's change so far.

        Near an unstable equilibrium, long steps would otherwise damp a small perturbation that
        ought to grow.

        Args:
            allowed: Each field's allowed error before this limit.
            sizes: Each field's reference magnitude.
            increments: The maximum norm of each field's change in the current step.
            tolerance: The user's `rtol` and `atol`.
        """
        travelled, turned = self.travelled or [0.0], self.turned or [0.0]
        oscillates = max(turned) >= _OSCILLATION_ANGLE
        if not oscillates and max(allowed.tolist()) <= _OF_DISTANCE * min(travelled):
            return allowed
        limit = _OF_DISTANCE * (increments + travelled)
        if oscillates:
            # Limit the error of a small oscillation to rtol times the distance covered in half a
            # period. In half a period the increment vector turns by about 3 radians.
            swing = increments + travelled / np.maximum(np.array(turned) / 3, 1)
            of_swing = np.minimum(limit, tolerance.rtol * swing)
            limit = np.where(np.array(turned) < _OSCILLATION_ANGLE, limit, of_swing)
        return np.minimum(allowed, tolerance.atol + np.maximum(limit, _SMALLEST_MOTION * sizes))

    def note_rejected(self, error: ErrorEstimate, trust: float = _REJECTED_SHARE) -> None:
        """Use the fields' magnitudes in a rejected step as temporary reference magnitudes.

        They are multiplied by `trust`, and expire at the end time of the rejected step. Otherwise a
        brief, large initial transient would loosen the tolerance for later steps.
        """
        pairs = self._with_travelled(error.increments)
        self.travelled = [max(old, trust * increment) for old, increment in pairs]
        for variable in error.variables:
            new_sizes, share = trust * variable.new_sizes, _share_of_time(error.span)
            loans = _grown(np.zeros_like(new_sizes), new_sizes, variable.orders, share)
            for name, row in zip(variable.differences, loans.tolist(), strict=True):
                self.borrowed.setdefault(name, []).append([error.span.step_end, *row])

    def note_accepted(self, step: Step, error: ErrorEstimate, fields: Fields, rtol: float) -> None:
        """Record the fields' magnitudes and increments in a step that is accepted. Collective."""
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
        """Drop the temporary reference magnitudes, taken from rejected steps, that a field reached.

        The field may later fall far below them, and the tolerance would then be too loose.
        """
        for end, *loans in self.borrowed.pop(name, ()):
            pairs = zip(loans, self.remembered[name], strict=True)
            kept = [loan if loan > size else 0.0 for loan, size in pairs]
            if any(kept) and _lies_ahead(end, span):
                self.borrowed.setdefault(name, []).append([end, *kept])

    def scale(self, factors: Floats) -> None:
        """Shrink each field's reference magnitude by its factor, after the user has edited u."""
        if "u" in self.remembered:
            self.remembered["u"] = (factors * self.remembered["u"]).tolist()
        for row in self.borrowed.get("u", ()):
            row[1:] = (factors * row[1:]).tolist()


def _lies_ahead(time: float, span: Span) -> bool:
    return time > span.step_end + span.dt / 2


def _share_of_time(span: Span) -> float:
    """Return dt divided by the elapsed time or the time to the next output, whichever is less."""
    return span.dt / min(span.step_end, max(span.horizon - span.step_end, 0.0) + span.dt)


def _turning_angle(step: Step, fields: Fields, number: int) -> float:
    """Return the angle between the increments of one field in this step and in the last."""
    pair = np.array([step.delta, step.memory["u"].newest_increments(1)[0]])
    pair = pair[:, fields.labels == number] if len(fields) > 1 else pair
    (new_square, product), (_, old_square) = inner(fields.comm, pair, pair).real.tolist()
    norms = math.sqrt(new_square) * math.sqrt(old_square)
    return math.acos(min(max(product / norms, -1.0), 1.0)) if norms > 0 else 0.0


@compiled
def _grown(old: Floats, new: Floats, orders: Floats, share_of_time: float) -> Floats:
    """Return the reference magnitudes `old`, raised towards the current magnitudes `new`.

    Where new > old, the result r has r^p = min(old^p + c p new^p, new^p). Here c is `_GROWTH_RATE`
    times `share_of_time`, the step size relative to the run's time scale, and p = 1 / (1 - a) for
    the entry a of `orders`. With this power, a brief spike in a field counts as little as an error
    of the same size, which decays as t^(a - 1). For a = 1 the result is `new`. An order NaN, as for
    a field without a time operator, gives p = 1.
    """
    result = np.maximum(old, new)
    for entry in np.ndindex(new.shape):
        exponent = 1.0 if np.isnan(orders[entry]) else 1 - orders[entry]
        if exponent > 0 and new[entry] > old[entry]:
            growth = _GROWTH_RATE * share_of_time / exponent
            mean = (old[entry] / new[entry]) ** (1 / exponent) + growth
            result[entry] = new[entry] * min(mean, 1.0) ** exponent
    return result
