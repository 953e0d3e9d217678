"""What a solve needs to know of the time operators."""

from typing import Protocol

import numpy as np

from ..common.arrays import Floats


class Substitution(Protocol):
    """Writes each operator, u itself first, as weight δ + known, with δ the increment of u."""

    weights: Floats

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] to the sum over the operators of mixtures[b, k] times their known part."""


class StartingFrom:
    """The substitution u = start + δ, for an equation without time."""

    def __init__(self, start: Floats) -> None:
        self.weights, self._start = np.ones(1), start

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its multiple of the start."""
        out[:] = mixtures * self._start
