"""Notice when rounding in the velocity of a jump has carried u away."""

import warnings

import numpy as np

from ..common.arrays import Ints
from ..common.errors import AccuracyWarning
from ..spaces.fields import Fields
from ..temporal.control.controller import ControlState
from ..temporal.memory import Memory

_LEFT_OVER = 3e-17
"""The part of a velocity that typically survives when the next step cancels it."""
_WITHOUT_RTOL, _WARN_AT = 1e-3, 3.0


class Drift:
    """Follows the velocity that rounding leaves of a jump within a very short step."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._sizes = fields, np.zeros(len(fields))

    def note(self, control: ControlState, memory: Memory, without_inertia: Ints) -> None:
        """Take in a step that may have been a jump. Collective."""
        velocity = memory["velocity"].value.copy()
        velocity[without_inertia] = 0.0
        speeds, sizes = self._fields.maxima(velocity, memory["u"].value)
        self._sizes = np.maximum(self._sizes, sizes)
        control.drift = np.maximum(_LEFT_OVER * speeds, control.drift or 0.0).tolist()

    def check(self, control: ControlState, memory: Memory, rtol: float | None) -> None:
        """Warn, once, if it has added up to more than the tolerance. Collective."""
        reach = memory.elapsed / (_WARN_AT * (rtol or _WITHOUT_RTOL))
        if all(
            reach * speed <= size for speed, size in zip(control.drift, self._sizes, strict=True)
        ):
            return
        self._sizes = np.maximum(self._sizes, self._fields.maxima(memory["u"].value)[0])
        if (reach * np.array(control.drift) > self._sizes).any():
            control.drift = []
            warnings.warn(
                "u has jumped within a very short step, under an order above 1, and rounding in "
                "that velocity spoils the result. Let u start with its boundary values, or let "
                "the data rise over a short time.",
                AccuracyWarning,
                stacklevel=4,
            )
