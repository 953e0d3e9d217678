"""What a solve needs to know of the time operators."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ..common.arrays import Floats
from ..language.history_variables import HistoryGroup


class SampledStep(NamedTuple):
    """Writes each operator of a sampled operand as weight · increment + known.

    Attributes:
        previous: What the increment counts from.
        weights: One for each operator: an array if its order varies in space.
        known: A row for each operator.
    """

    previous: Floats
    weights: list[Floats | float]
    known: Floats

    def results(self, values: Floats) -> list[Floats]:
        """Return the operators' results, if the operand has these values after the step."""
        increment = values - self.previous
        return [w * increment + known for w, known in zip(self.weights, self.known, strict=True)]


class Substitution(Protocol):
    """Writes each operator, u itself first, as weight δ + known, with δ the increment of u."""

    @property
    def weights(self) -> Floats:
        """One for each operator."""

    @property
    def pointwise(self) -> Mapping[HistoryGroup, SampledStep]:
        """The same for each operand that is sampled."""

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] to the sum over the operators of mixtures[b, k] times their known part."""


class StartingFrom:
    """The substitution u = start + δ, for an equation without time."""

    def __init__(self, start: Floats) -> None:
        self.weights, self._start = np.ones(1), start
        self.pointwise: dict[HistoryGroup, SampledStep] = {}

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its multiple of the start."""
        out[:] = mixtures * self._start


class OnlyKnown:
    """Given values for the operators of each family, that of u first, whatever the increment."""

    def __init__(self, rows: Mapping[HistoryGroup, Floats]) -> None:
        (_, self._of_u), *others = rows.items()
        self.weights = np.zeros(len(self._of_u))
        self.pointwise = {
            group: SampledStep(np.zeros(own.shape[1]), [0.0] * len(own), own)
            for group, own in others
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its mixture of the values."""
        out[:] = mixtures @ self._of_u


class Displaced:
    """Another substitution's weights, after a past in which u and the operands stood still.

    `gains` has what the operators of each family, that of u first, then make of a unit.
    """

    def __init__(
        self,
        substitution: Substitution,
        gains: Mapping[HistoryGroup, Floats],
        u: Floats,
        operands: Mapping[HistoryGroup, Floats],
    ) -> None:
        self.weights, self._gains, self._u = substitution.weights, next(iter(gains.values())), u
        self.pointwise = {}
        for group, step in substitution.pointwise.items():
            value = operands.get(group, 0 * step.previous)
            self.pointwise[group] = SampledStep(value, step.weights, np.outer(gains[group], value))

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its multiple of u."""
        out[:] = np.outer(mixtures.dot(self._gains), self._u)


class WithoutPast:
    """Another substitution's weights, with nothing known: what an increment alone does.

    The sampled operands then start from this `part` of their values.
    """

    def __init__(self, substitution: Substitution, part: float = 0.0) -> None:
        self.weights = substitution.weights
        self.pointwise = {
            group: SampledStep(part * step.previous, step.weights, 0 * step.known)
            for group, step in substitution.pointwise.items()
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set `out` to zero."""
        out.fill(0.0)


class Perturbed:
    """A substitution whose operators gain a `part` of another's, at that one's increment."""

    def __init__(self, own: Substitution, other: Substitution, delta: Floats, part: float) -> None:
        self.weights, self._own = own.weights, own
        self._gains = np.empty((len(other.weights), len(delta)))
        other.known(np.eye(len(other.weights)), self._gains)
        self._gains = part * (self._gains + np.outer(other.weights, delta))
        self.pointwise = {
            group: SampledStep(
                step.previous + part * other.pointwise[group].previous,
                step.weights,
                step.known + part * other.pointwise[group].known,
            )
            for group, step in own.pointwise.items()
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its mixture of the known parts and their gains."""
        self._own.known(mixtures, out)
        out += mixtures @ self._gains
