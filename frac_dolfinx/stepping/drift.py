"""Warn when the rounding error left by a jump in u makes the solution drift.

With a time derivative of order above 1, a jump in u within a step dt gives a velocity of size jump
/ dt, which the next step has to cancel. The rounding error of that cancellation remains as a
spurious constant velocity.
"""

import warnings

import numpy as np

from ..common.arrays import Ints
from ..common.errors import AccuracyWarning
from ..spaces.fields import Fields
from ..temporal.memory import Memory

_CANCELLATION_ERROR = 3e-17
"""A jump in u causes a spike in the velocity, which the next step cancels. Rounding typically
leaves this fraction of the spike."""


class Drift:
    """Estimates the spurious constant velocity that rounding errors leave after a jump in u.

    Attributes:
        velocities: The estimated spurious velocity of each field; empty if none is tracked.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._sizes = fields, np.zeros(len(fields))
        self.velocities: list[float] = []

    def note_jump(self, memory: Memory, dofs_without_inertia: Ints) -> None:
        """Update the spurious velocity after a step in which u may have jumped. Collective."""
        velocity = memory["velocity"].value.copy()
        velocity[dofs_without_inertia] = 0.0
        speeds, sizes = self._fields.maxima(velocity, memory["u"].value)
        self._sizes = np.maximum(self._sizes, sizes)
        self.velocities = np.maximum(_CANCELLATION_ERROR * speeds, self.velocities or 0.0).tolist()

    def check(self, memory: Memory, tolerance: float) -> None:
        """Warn, once, if the drift of a field exceeds `tolerance` times its size. Collective.

        The drift is the spurious velocity that rounding left after a jump, times the elapsed time.
        """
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
