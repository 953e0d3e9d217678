"""Estimate the error that rounding in the terms of a matrix causes, however well it is solved.

Each estimate is ε |A⁻¹ (|A| x)| for x = 1 in one field, which is ε times Skeel's condition number.
A residual cannot show this error, since the lost digits are already missing from the matrix.
"""

from collections.abc import Callable

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats
from ...spaces.fields import Fields
from .matrix import Preconditioner, SystemMatrix
from .null_space import NullSpace

EPSILON = float(np.finfo(float).eps)
"""The machine precision."""
NOISE_FACTOR = 30.0
"""Rounding errors stay below this multiple of their estimate from one random probe."""
_COMMON_ROUNDING = 0.5
"""All rows of a regular mesh may share a rounding error of this many ε, with the same sign."""

type Solve = Callable[[Floats], Floats]


class ConditionEstimate:
    """Measures how rounding in the rows of the system matrix moves the solution."""

    def __init__(
        self, fields: Fields, matrix: SystemMatrix, inverse: Preconditioner, null_space: NullSpace
    ) -> None:
        self._null_space = null_space
        self._fields, self._matrix, self._inverse = fields, matrix, inverse
        self.forget()

    def forget(self) -> None:
        """Drop the cached estimates, because the preconditioner is new."""
        self._noise_gains: Floats | None = None
        self._load_noise_gains: Floats | None = None

    def noise_gains(self) -> Floats:
        """Return [i, j]: the random error of a solve in field i, if field j has the size 1."""
        if self._noise_gains is None:
            self._noise_gains = NOISE_FACTOR * self._gains(self._inverse.rough_solution)
        return self._noise_gains

    def load_noise_gains(self, factors: Callable[[], Floats]) -> Floats:
        """Return [i, j]: the random error in field i from a load Σ factor · block · (field j)."""
        if self._load_noise_gains is None:
            with self._matrix.with_factors(factors()):
                gains = self._gains(self._inverse.rough_solution)
            self._load_noise_gains = NOISE_FACTOR * gains
        return self._load_noise_gains

    def error(self, solve: Solve) -> float:
        """Return the largest relative error that a field gets from rounding in its own terms."""
        return float(self._gains(solve, with_common=True).diagonal().max())

    def error_of_mean(self, field: int) -> float:
        """Return the relative error in the mean of a field, if only its own terms determine it.

        This estimate needs no solve, so it also holds where a preconditioner misses the mean.
        """
        fields, constant = self._fields, self._fields.constant(field)
        stiffness = abs(fields.inner(constant, self._matrix.product(constant))[field])
        row_errors = self._common_errors(field, self._term_sizes(constant))
        error = abs(fields.inner(abs(constant), row_errors)[field])
        return float(error / max(stiffness, error)) if error else 0.0

    def _gains(self, solve: Solve, with_common: bool = False) -> Floats:
        """Return [i, j]: the response of field i to rounding in the terms of a unit field j.

        Each row gets a random error of about ε times its terms. `with_common` adds errors of one
        sign, which add up far faster in a slowly decaying mode.
        """
        fields, constraints, responses = self._fields, self._matrix.constraints, []
        for field in range(len(fields)):
            unit = constraints.free_part(1.0 * (fields.labels == field))
            term_sizes = self._term_sizes(unit)
            load = EPSILON * term_sizes * fields.random[1]
            if with_common:
                load += unit * self._common_errors(field, term_sizes)
            responses.append(solve(constraints.free_part(load)))
        gains = fields.maxima(*responses).T
        # A failed factorisation must not excuse any error.
        return np.where(np.isfinite(gains), gains, 0.0)

    def _common_errors(self, field: int, term_sizes: Floats) -> Floats:
        """Return the error that all rows may share, in a product with the constant of a field."""
        errors = _COMMON_ROUNDING * EPSILON * term_sizes
        # An operator whose product involves solves errs by more, and shows that on a constant.
        for factor, block in self._matrix.terms if field in self._null_space.unconstrained else ():
            if isinstance(block, OperatorBlock) and self._null_space.annihilates(block, field):
                errors += factor * self._matrix.block_product(block, self._fields.constant(field))
        return errors

    def _term_sizes(self, x: Floats) -> Floats:
        """Return about |A| |x|, the size of the terms that each row adds up, for a smooth `x`."""
        sizes, signed = np.zeros(len(x)), self._fields.random[0] * x
        for factor, block in self._matrix.terms:
            product = self._matrix.block_product(block, signed)
            sizes += abs(factor) * _smooth_share(block) * np.abs(product)
        return sizes


def _smooth_share(block: Block) -> float:
    """Return the fraction of a block's largest terms that a product with a smooth vector meets.

    A high spectral power is a chain of second-order factors, each applied to a smooth vector.
    """
    if not (isinstance(block, OperatorBlock) and block.traits.base):
        return 1.0
    (lowest, highest), (power,) = block.traits.base.wavenumbers, block.traits.symbol
    return float((lowest / highest) ** max(power.order - 2, 0))
