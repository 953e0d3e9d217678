"""Write each discrete time operator as weight · δ + known, where δ is the step's increment of u.

The known part is the contribution of earlier steps. Such a set of formulas is called a
substitution, since inserting it into the residual leaves δ as the only unknown.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ..common.arrays import Floats
from ..language.history_variables import HistoryGroup


class PointwiseSubstitution(NamedTuple):
    """Writes the time operators on an operand at quadrature points as weight · increment + known.

    The increment is the change of the operand, such as u**2 in Dt(u**2, α), during the step.

    Attributes:
        previous: The operand's values before the step, from which its increment is measured.
        weights: The factor on the increment in each time operator: a number, or an array over the
            points if the operator's order varies in space.
        known: The part of each time operator that does not depend on the increment, one row each.
    """

    previous: Floats
    weights: list[Floats | float]
    known: Floats

    def results(self, values: Floats) -> list[Floats]:
        """Return each time operator's result, given the operand's `values` after the step."""
        increment = values - self.previous
        return [
            weight * increment + known
            for weight, known in zip(self.weights, self.known, strict=True)
        ]


class Substitution(Protocol):
    """Writes each time operator of u as weight · δ + known, where δ is the increment of u.

    Operator 0 is u itself.
    """

    @property
    def weights(self) -> Floats:
        """The factor on the increment δ in each time operator of u."""

    @property
    def pointwise(self) -> Mapping[HistoryGroup, PointwiseSubstitution]:
        """The formulas weight · increment + known, for each operand at quadrature points."""

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (the known part of time operator k)."""


class StartingFrom:
    """The substitution u = start + δ, for an equation without time."""

    def __init__(self, start: Floats) -> None:
        self.weights, self._start = np.ones(1), start
        self.pointwise: dict[HistoryGroup, PointwiseSubstitution] = {}

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = mixtures[b, 0] · start, since the known part of u = start + δ is start."""
        out[:] = mixtures * self._start


class PrescribedValues:
    """A `Substitution` that gives each time operator a prescribed value, whatever u's increment is.

    Args:
        rows: For each group of history variables, u's first, a row of values per time operator.
    """

    def __init__(self, rows: Mapping[HistoryGroup, Floats]) -> None:
        (_, self._values), *others = rows.items()
        self.weights = np.zeros(len(self._values))
        self.pointwise = {
            group: PointwiseSubstitution(np.zeros(values.shape[1]), [0.0] * len(values), values)
            for group, values in others
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (the prescribed value of time operator k)."""
        out[:] = mixtures @ self._values


class ConstantPast:
    """The time operators of a step that follows a history in which u was constant in time.

    Each time operator is weight · δ + gain · u, where δ is the step's increment of u.

    Args:
        substitution: The substitution whose weights are kept.
        gains: For each group of history variables, u's first, the result of each time operator on a
            history that is constantly 1.
        u: The constant past value of the unknown.
        operands: The constant past value of each operand at quadrature points. An operand that is
            not in the mapping has the past value 0.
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
            self.pointwise[group] = PointwiseSubstitution(
                value, step.weights, np.outer(gains[group], value)
            )

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (time operator k applied to the constant past of u)."""
        out[:] = np.outer(mixtures.dot(self._gains), self._u)


class WithoutPast:
    """A `Substitution` that drops the history, so each time operator is weight · (increment of u).

    Args:
        substitution: The substitution whose weights are kept.
        fraction: For operands at quadrature points, the increment is measured from this fraction of
            their values before the step. A tiny fraction models rounding error in those values.
    """

    def __init__(self, substitution: Substitution, fraction: float = 0.0) -> None:
        self.weights = substitution.weights
        self.pointwise = {
            group: PointwiseSubstitution(fraction * step.previous, step.weights, 0 * step.known)
            for group, step in substitution.pointwise.items()
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set `out` to zero, since without a history the time operators have no known part."""
        out.fill(0.0)


class Perturbed:
    """A substitution in which a fixed perturbation is added to each time operator of `base`.

    The perturbation is `fraction` times the operator's value under `other` at the increment
    `delta`.
    """

    def __init__(
        self, base: Substitution, other: Substitution, delta: Floats, fraction: float
    ) -> None:
        self.weights, self._base = base.weights, base
        self._shifts = np.empty((len(other.weights), len(delta)), delta.dtype)
        other.known(np.eye(len(other.weights)), self._shifts)
        self._shifts = fraction * (self._shifts + np.outer(other.weights, delta))
        self.pointwise = {
            group: PointwiseSubstitution(
                step.previous + fraction * other.pointwise[group].previous,
                step.weights,
                step.known + fraction * other.pointwise[group].known,
            )
            for group, step in base.pointwise.items()
        }

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (known part plus perturbation of time operator k)."""
        self._base.known(mixtures, out)
        out += mixtures @ self._shifts
