"""Estimate the error in a solution that comes from rounding in the entries of the matrix A.

Each estimate is ε |A⁻¹ (|A| x)| for x = 1 in one field, which is ε times Skeel's condition number.
Even an exact solver makes this error, and a residual cannot show it, since the lost digits are
already missing from the matrix.
"""

from collections.abc import Callable

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats
from ...common.scalars import inner
from ...spaces.fields import Fields
from .matrix import Preconditioner, SystemMatrix
from .null_space import NullSpace

EPSILON = float(np.finfo(float).eps)
"""The machine precision."""
NOISE_FACTOR = 30.0
"""The safety factor on an estimate of rounding errors, which uses only one random vector."""
_COMMON_ROUNDING = 0.5
"""On a uniform mesh, all rows of the matrix may have the same rounding error, with the same sign.
This is the assumed size of that error relative to |A| |x|, in units of the machine precision."""
_DRIFT = 5.0
"""The estimates cost a solve for each field, and only their order of magnitude matters. So they are
kept until a weight in the sum of matrices has changed by this factor."""

type Solve = Callable[[Floats], Floats]


class ConditionEstimate:
    """Measures how rounding in the rows of the system matrix moves the solution."""

    def __init__(
        self, fields: Fields, matrix: SystemMatrix, inverse: Preconditioner, null_space: NullSpace
    ) -> None:
        self._null_space = null_space
        self._fields, self._matrix, self._inverse = fields, matrix, inverse
        self.forget()

    def follow_weights(self) -> None:
        """Drop the cached estimates if a weight in the sum of matrices has changed much since."""
        pairs = zip(self._weights, self._matrix.terms, strict=True)
        if not all(abs(old) / _DRIFT <= abs(new) <= _DRIFT * abs(old) for old, (new, _) in pairs):
            self.forget()

    def forget(self) -> None:
        """Drop the cached estimates, because the matrix is new."""
        self._weights = [weight for weight, _ in self._matrix.terms]
        self._noise_gains: Floats | None = None
        self._load_noise_gains: Floats | None = None

    def noise_gains(self) -> Floats:
        """Return the table [i, j] of a solve's rounding error in field i, per unit of field j."""
        if self._noise_gains is None:
            self._noise_gains = NOISE_FACTOR * self._gains(self._inverse.rough_solution)
        return self._noise_gains

    def load_noise_gains(self, factors: Callable[[], Floats]) -> Floats:
        """Return the table [i, j] of the error in field i from rounding in the right-hand side.

        The right-hand side is Σ factor · block · x, with the given `factors`, for an x that has
        size 1 in field j and is zero elsewhere.
        """
        if self._load_noise_gains is None:
            with self._matrix.with_factors(factors()):
                gains = self._gains(self._inverse.rough_solution)
            self._load_noise_gains = NOISE_FACTOR * gains
        return self._load_noise_gains

    def error(self, solve: Solve) -> float:
        """Return the largest relative error of a field from rounding in its own matrix columns."""
        return float(self._gains(solve, with_common=True).diagonal().max())

    def error_of_mean(self, field: int) -> float:
        """Return the relative rounding error in a field's mean, ignoring coupling to other fields.

        This estimate needs no solve, so it also holds if the preconditioner is inaccurate for the
        constant mode.
        """
        fields, constant = self._fields, self._fields.constant(field)
        stiffness = abs(inner(fields.comm, constant, self._matrix.product(constant)))
        row_errors = self._common_errors(field, self._term_sizes(constant))
        error = abs(inner(fields.comm, abs(constant), row_errors))
        return float(error / max(stiffness, error)) if error else 0.0

    def _gains(self, solve: Solve, with_common: bool = False) -> Floats:
        """Return [i, j]: the solution's error in field i from rounding in A x, x = 1 in field j.

        Each row gets a random error of about ε |A| |x|. `with_common` adds errors that have the
        same sign in all rows. Those do not average out, so they excite a smooth mode with a small
        eigenvalue far more.
        """
        fields, constraints, responses = self._fields, self._matrix.constraints, []
        for field in range(len(fields)):
            unit = constraints.free_part(1.0 * (fields.labels == field))
            term_sizes = self._term_sizes(unit)
            load = EPSILON * term_sizes * fields.random[1]
            if with_common:
                load = load + unit * self._common_errors(field, term_sizes)
            responses.append(solve(constraints.free_part(load)))
        gains = fields.maxima(*responses).T
        # A failed factorisation gives NaN or infinity. Return zero in that case, because callers
        # tolerate errors up to these estimates.
        return np.where(np.isfinite(gains), gains, 0.0)

    def _common_errors(self, field: int, term_sizes: Floats) -> Floats:
        """Return the systematic (not random) error in each row of A x, for x = 1 in one field."""
        errors = _COMMON_ROUNDING * EPSILON * term_sizes
        # A nonlocal operator that is applied through inner solves has errors above machine
        # precision. If it should map a constant to zero, its product with a constant is that error.
        for factor, block in self._matrix.terms if field in self._null_space.unconstrained else ():
            if isinstance(block, OperatorBlock) and self._null_space.annihilates(block, field):
                constant = self._fields.constant(field)
                errors = errors + factor * self._matrix.block_product(block, constant)
        return errors

    def _term_sizes(self, x: Floats) -> Floats:
        """Estimate |A| |x|, the size of the summands in each row of A x, for a smooth `x`."""
        sizes, signed = np.zeros(len(x)), self._fields.random[0] * x
        for factor, block in self._matrix.terms:
            product = self._matrix.block_product(block, signed)
            sizes += abs(factor) * _smooth_share(block) * np.abs(product)
        return sizes


def _smooth_share(block: Block) -> float:
    """Return the factor, at most 1, that scales |B| |x| to the summands of B x for a smooth x.

    The factor is below 1 only if the block B is a spectral power of order above 2. Such a power is
    applied as a chain of second-order operators, each of which acts on a smooth vector.
    """
    if not (isinstance(block, OperatorBlock) and block.traits.base):
        return 1.0
    (lowest, highest), (power,) = block.traits.base.wavenumbers, block.traits.symbol
    return float((lowest / highest) ** max(power.order - 2, 0))
