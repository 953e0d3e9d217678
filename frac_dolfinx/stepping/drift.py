"""Warn when rounding in the velocity of a jump has carried u away.

Under an order above 1, a jump within a step dt gives the velocity jump / dt, which the next step
has to cancel. The rounding error of that cancellation stays, as a constant drift.
"""

import warnings

import numpy as np

from ..common.arrays import Ints
from ..common.errors import AccuracyWarning
from ..spaces.fields import Fields
from ..temporal.memory import Memory

_CANCELLATION_ERROR = 3e-17
"""The fraction of a velocity that typically survives when the next step cancels it."""


class Drift:
    """Follows the velocity that rounding has left of jumps.

    Attributes:
        velocities: The drift velocity of each field, or an empty list if there is none to follow.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._sizes = fields, np.zeros(len(fields))
        self.velocities: list[float] = []

    def note_jump(self, memory: Memory, dofs_without_inertia: Ints) -> None:
        """Record the newest step of a memory, which may have been a jump. Collective."""
        velocity = memory["velocity"].value.copy()
        velocity[dofs_without_inertia] = 0.0
        speeds, sizes = self._fields.maxima(velocity, memory["u"].value)
        self._sizes = np.maximum(self._sizes, sizes)
        self.velocities = np.maximum(_CANCELLATION_ERROR * speeds, self.velocities or 0.0).tolist()

    def check(self, memory: Memory, tolerance: float) -> None:
        """Warn, once, if the drift has added up to this fraction of a field's size. Collective."""
        if not self.velocities or not self._exceeds(tolerance / memory.elapsed):
            return
        self._sizes = np.maximum(self._sizes, self._fields.maxima(memory["u"].value)[0])
        if self._exceeds(tolerance / memory.elapsed):
            self.velocities = []
            warnings.warn(
                "u has jumped within a very short step, under an order above 1, and rounding in "
                "that velocity spoils the result. Let u start with its boundary values, or let "
                "the data rise over a short time.",
                AccuracyWarning,
                stacklevel=4,
            )

    def _exceeds(self, rate: float) -> bool:
        return any(v > rate * size for v, size in zip(self.velocities, self._sizes, strict=True))
