"""Check the result of a linear solve by its backward error and a condition estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...spaces.fields import Fields
from ..scaling import Scaling
from .condition import NOISE_FACTOR, ConditionEstimate
from .matrix import Preconditioner, SystemMatrix
from .null_space import NullSpace
from .settings import KRYLOV_RTOL

STABLE_BACKWARD_ERROR = 1e-12
"""A stable factorisation has a backward error below this."""
SINGULAR_ERROR = 1e-3
"""A matrix counts as singular if rounding alone causes this relative error in the solution."""
_MAX_REFINEMENTS = 4
"""The maximum number of steps of iterative refinement for one right-hand side."""
_LARGEST_RESIDUAL = 1e-2
"""A solve has failed if its residual exceeds this fraction of the right-hand side, whatever the
condition number."""
_RESIDUAL_IN_RANGE = 1e-6
"""A right-hand side counts as in the range of a singular matrix if the relative residual of the
solve is below this."""


class Verdict(NamedTuple):
    """The outcome of checking the solution of a linear system.

    Attributes:
        x: The solution, refined if that was needed, or None if the solve has failed.
        is_singular: Whether `x` solves the equation, but is one of many solutions.
    """

    x: Floats | None
    is_singular: bool = False


class SolveCheck:
    """Checks the accuracy of linear solves, separately for each field and its equation."""

    def __init__(
        self,
        fields: Fields,
        matrix: SystemMatrix,
        inverse: Preconditioner,
        null_space: NullSpace,
        scaling: Scaling,
        condition: ConditionEstimate,
    ) -> None:
        self._fields, self._matrix, self._inverse = fields, matrix, inverse
        self._null_space, self._scaling, self._condition = null_space, scaling, condition
        self._has_full_rank = len(fields) == 1
        self.forget()

    def forget(self) -> None:
        """Discard the results of earlier checks, because the preconditioner has been rebuilt."""
        self.has_passed = False
        self._is_stable_on_random_load: bool | None = None

    def __call__(
        self,
        load: Floats,
        x: Floats,
        tol: float,
        refine: Callable[[Floats, Floats], Floats] | None = None,
        may_refine: bool = True,
    ) -> Verdict:
        """Check a solution, and refine it if its backward error is too large. Collective.

        For the first solution with each preconditioner P, the forward error is estimated too, as
        |P⁻¹ residual| / |P⁻¹ load|. A large value reveals an ill-conditioned matrix.

        Args:
            load: The right-hand side.
            x: The solution.
            tol: The backward error that the solver should have reached.
            refine: Maps the residual and `x` to a correction. None means a direct solve, which
                is refined with its own factorisation.
            may_refine: False if the caller would rather try a safer factorisation.
        """
        residual, is_direct = self._residual(load, x), refine is None
        if self.has_passed and self._is_backward_stable(load, x, residual, tol):
            return Verdict(x)
        preconditioned_load = x if is_direct else self._inverse(load)
        for _ in range(_MAX_REFINEMENTS):
            correction = self._inverse(residual)
            error = self._relative_error(correction, preconditioned_load)
            is_stable = error <= max(tol, KRYLOV_RTOL) or self._is_backward_stable(
                load, x, residual, tol
            )
            if is_stable and error < max(tol, SINGULAR_ERROR):
                self.has_passed = on_any_rank(self._fields.comm, x.any())
                return Verdict(x + correction, not self._is_regular()) if is_direct else Verdict(x)
            if is_stable or not may_refine:
                break
            x = x + (correction if refine is None else refine(residual, x))
            residual = self._residual(load, x)
        # If x has no correct digit, the matrix is numerically singular. Then accept x only if a
        # tiny residual shows that the load is in the range of the matrix.
        allowed = max(_LARGEST_RESIDUAL if error < 0.1 else _RESIDUAL_IN_RANGE, tol)
        if may_refine and self._leaves_at_most(allowed, load, x, residual):
            return Verdict(x, is_direct and error >= SINGULAR_ERROR)
        return Verdict(None)

    def trusts_factorisation(self) -> bool:
        """Return whether the factorisation is stable for any load, so that solves need no check.

        A random right-hand side decides this for a single field. With several fields the answer is
        False, because the error that each field can tolerate depends on the right-hand side.
        """
        if self.has_passed and self._is_stable_on_random_load is None and len(self._fields) == 1:
            probe = self._matrix.constraints.free_part(self._fields.random[0])
            x = self._inverse(load := self._matrix.free_product(probe))
            self._is_stable_on_random_load = self._is_backward_stable(
                load, x, self._residual(load, x), STABLE_BACKWARD_ERROR
            )
        return bool(self._is_stable_on_random_load)

    def _residual(self, load: Floats, x: Floats) -> Floats:
        """Return load - A x, without the equations that a null space makes redundant."""
        residual = load - self._matrix.free_product(x)
        residual[self._null_space.pinned_dofs] = 0.0
        return residual

    def _term_sizes(self, x: Floats) -> Floats:
        """Estimate the largest entry of |A| |x| among the rows of each field."""
        return self._fields.maxima(self._matrix.free_product(x * self._fields.random[0]))[0]

    def _is_backward_stable(self, load: Floats, x: Floats, residual: Floats, tol: float) -> bool:
        """Return whether |residual| ≤ tol (|load| + |A| |x|) in the equation of each field."""
        residuals, loads = self._fields.maxima(residual, load).tolist()
        if all(r <= tol * b for r, b in zip(residuals, loads, strict=True)):
            return math.isfinite(sum(residuals))
        return bool((residuals <= tol * (loads + self._term_sizes(x))).all())

    def _relative_error(self, correction: Floats, x: Floats) -> float:
        errors, sizes = self._fields.maxima(correction, x)
        error = self._scaling.relative_error(errors, sizes, KRYLOV_RTOL)
        if len(sizes) > 1 and (errors > KRYLOV_RTOL * sizes).any():
            # `error` does not count what rounding explains, which for a singular matrix is any
            # error. In that case, report at least the estimated rounding error.
            own_noise = self._condition.noise_gains().diagonal().max() / NOISE_FACTOR
            return max(error, own_noise) if own_noise >= SINGULAR_ERROR else error
        return error

    def _leaves_at_most(self, fraction: float, load: Floats, x: Floats, residual: Floats) -> bool:
        """Return whether each field's residual is at most `fraction` of the right-hand side.

        The backward error cannot replace this test: for a right-hand side outside its range, a
        singular matrix gives an `x` so large that the backward error is still small.
        """
        residuals, loads = self._fields.maxima(residual, load)
        if not np.isfinite(residuals).all():
            return False
        # A field's equation may have no load and be driven by the other fields. So also compare its
        # residual with |A| |x|, times the largest ratio of load to |A| |x| in any field.
        terms = self._term_sizes(x)
        load_share = np.divide(loads, terms, out=np.zeros_like(terms), where=terms > 0).max()
        return bool((residuals <= fraction * np.maximum(loads, min(load_share, 1) * terms)).all())

    def _is_regular(self) -> bool:
        """Return whether the matrix has full rank, by solving for a random load on each field.

        This detects linearly dependent constraints. The estimate of rounding errors misses them,
        because the diagonal block of a Lagrange multiplier is zero.
        """
        fields = self._fields
        if not self._has_full_rank:
            self._has_full_rank = all(map(self._solves_random_load, range(len(fields))))
        return self._has_full_rank

    def _solves_random_load(self, field: int) -> bool:
        fields = self._fields
        residual = self._matrix.constraints.free_part(fields.random[0] * (fields.labels == field))
        for _ in range(2):
            residual = self._residual(residual, self._inverse(residual))
            if fields.maxima(residual)[0, field] <= _LARGEST_RESIDUAL:
                return True
        return False
