"""How much of each field is rounding: a measure of "negligible" that needs no units."""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...linalg.matrices import product
from ...spaces.fields import Fields
from .block_sum import BlockSum

EPSILON = float(np.finfo(float).eps)
_SAFETY = 30.0
"""Terms round several times each, and one random probe may come out small."""
_CANCELLED = 1e-13
"""A row sum that is this much below the row's entries should be zero."""
_BIAS = 0.15 * EPSILON
"""The mean rounding of such a row, as measured on well-mixed rods."""


def leakage(fields: Fields, matrix: BlockSum, inverse: Callable[[Floats], Floats]) -> float:
    """Return the relative error from row sums that should vanish, as those of a diffusion.

    On a regular mesh they all round the same way, so they add up far faster than random errors.
    """
    errors = []
    for field in range(len(fields)):
        constant, load = 1.0 * (fields.labels == field), np.zeros(len(fields.labels))
        for factor, block in matrix.terms:
            sums, sizes = (product(block.matrix, x) for x in (constant, constant * fields.rough[0]))
            load += factor * np.where(np.abs(sums) < _CANCELLED * np.abs(sizes), sums, 0.0)
        errors.append(fields.maxima(inverse(np.where(matrix.fixed, 0.0, load)))[0, field])
    return max(filter(np.isfinite, errors), default=0.0)


def bias(fields: Fields, matrix: BlockSum, inverse: Callable[[Floats], Floats], u: Floats) -> float:
    """Return the relative error from rows that cancel on u itself, as where u is uniform.

    What is left of those is rounding, alike in all rows and from step to step.
    """
    errors = []
    for field, size in enumerate(fields.maxima(u)[0]):
        own, load = u * (fields.labels == field), np.zeros(len(u))
        for factor, block in matrix.terms:
            left, sizes = (np.abs(product(block.matrix, x)) for x in (own, own * fields.rough[0]))
            load += factor * _BIAS * np.where(left < _CANCELLED * sizes, sizes, 0.0)
        error = fields.maxima(inverse(np.where(matrix.fixed, 0.0, load)))[0, field]
        errors.append(error / size if size else 0.0)
    return max(filter(np.isfinite, errors), default=0.0)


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
