"""How much of each field is rounding: a measure of "negligible" that needs no units."""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...spaces.fields import Fields

EPSILON = float(np.finfo(float).eps)
_SAFETY = 30.0
"""Terms round several times each, and one random probe may come out small."""


class Rounding:
    """Measures how far rounding in the terms of one field moves the solution in another.

    A pressure or a displacement that should vanish is only what is left when other fields' terms
    cancel. No solver can give it to a relative accuracy, and none should try.

    Args:
        fields: The fields.
        product: Multiplies by the matrix.
        inverse: Solves with it, roughly.
    """

    def __init__(
        self,
        fields: Fields,
        product: Callable[[Floats], Floats],
        inverse: Callable[[Floats], Floats],
    ) -> None:
        self._fields, self._product, self._inverse = fields, product, inverse
        self._gains: Floats | None = None
        self._others = 1 - np.eye(len(fields))

    def forget(self) -> None:
        """Measure again when next asked."""
        self._gains = None

    @property
    def is_measured(self) -> bool:
        """Whether the next answer needs no products."""
        return self._gains is not None

    def _measured_gains(self) -> Floats:
        """Return [f, j]: the size of field f, if the terms of a unit field j had random signs."""
        if self._gains is None:
            values, signs = self._fields.rough
            responses = [
                self._inverse(signs * self._product(values * (self._fields.labels == field)))
                for field in range(len(self._fields))
            ]
            gains = self._fields.maxima(*responses).T
            # A failed factorisation excuses nothing.
            self._gains = np.where(np.isfinite(gains), gains, 0.0)
        return self._gains

    @property
    def own_error(self) -> float:
        """The largest relative error that a field gets from the rounding of its own terms."""
        return float(EPSILON * self._measured_gains().diagonal().max())

    def from_all(self, sizes: Floats) -> Floats:
        """Return the rounding in each field, if the fields have these sizes."""
        return _SAFETY * EPSILON * self._measured_gains().dot(sizes)

    def from_others(self, sizes: Floats) -> Floats:
        """Return the rounding that each field gets from the others, if they have these sizes."""
        if len(sizes) == 1:
            return np.zeros(1)
        return _SAFETY * EPSILON * (self._measured_gains() * self._others).dot(sizes)
