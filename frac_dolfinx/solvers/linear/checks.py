"""Tests of a linear solve, each equation and each field against its own size."""

import math
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats, Mask
from ...spaces.fields import Fields
from .rounding import Rounding

SINGULAR = -100
"""A reason for failure, beside PETSc's: the solver was content, and the checks were not."""
DOUBTFUL = 1e-3
"""With this relative error from rounding alone, a matrix is as good as singular."""
_ACCURATE = 1e-10
"""The relative error that the Krylov methods leave, too."""
_STABLE = 1e-12
"""A sound factorisation leaves a residual below this share of the equation's terms."""
_LARGEST_RESIDUAL = 1e-2
"""With more of the load left over, a solve has failed, however badly conditioned it is."""
_NO_DIGIT, _IN_RANGE = 0.1, 1e-6
"""If rounding leaves no digit, only a load in the matrix's range has a solution to speak of."""


class Checks:
    """Judges solutions of one matrix, which is given by its product."""

    def __init__(
        self, fields: Fields, product: Callable[[Floats], Floats], rounding: Rounding
    ) -> None:
        self._fields, self._product, self._rounding = fields, product, rounding

    def _terms(self, x: Floats) -> Floats:
        """Return how large each equation's terms are before they cancel."""
        return self._fields.maxima(self._product(x * self._fields.rough[0]))[0]

    def is_stable(self, load: Floats, x: Floats, residual: Floats, tol: float = _STABLE) -> bool:
        """Return whether `x` solves a problem that is within `tol` of this one."""
        left, right = self._fields.maxima(residual, load).tolist()
        if all(r <= tol * b for r, b in zip(left, right, strict=True)) or tol == math.inf:
            return math.isfinite(sum(left))
        return bool((left <= tol * (right + self._terms(x))).all())

    def has_converged(
        self, load: Floats, x: Floats, tol: float, inverse: Callable[[Floats], Floats]
    ) -> bool:
        """Return whether a Krylov method has lowered the true residual, in either of its norms.

        On a singular matrix, the method's own record of the residual means nothing.
        """
        if tol == math.inf:
            return True
        tol, residual = max(tol, _LARGEST_RESIDUAL), load - self._product(x)
        return self._is_lower(residual, load, tol) or self._is_lower(
            inverse(residual), inverse(load), tol
        )

    def _is_lower(self, residual: Floats, load: Floats, tol: float) -> bool:
        left, right = self._fields.maxima(residual, load)
        return bool(left.max() <= tol * right.max())

    def is_solved(self, load: Floats, x: Floats, error: float) -> bool:
        """Return whether `x` solves the equation, although rounding leaves it this error.

        A singular matrix answers a load outside its range with an `x` so large that the load is
        rounding beside its terms. So here the residual is compared with the load.
        """
        tol = _LARGEST_RESIDUAL if error < _NO_DIGIT else _IN_RANGE
        left, right = self._fields.maxima(load - self._product(x), load)
        if not np.isfinite(left).all():
            return False
        # An equation without a load of its own is driven by the other fields.
        terms = self._terms(x)
        share = np.divide(right, terms, out=np.zeros_like(terms), where=terms > 0).max()
        return bool((left <= tol * np.maximum(right, min(share, 1) * terms)).all())

    def has_full_rank(self, inverse: Callable[[Floats], Floats], fixed: Mask) -> bool:
        """Return whether a random load on any one field has a solution.

        A multiplier has no terms of its own, so rounding hides that its constraints are dependent.
        """
        for field in range(len(self._fields)):
            residual = self._fields.rough[0] * ((self._fields.labels == field) & ~fixed)
            for _ in range(2):
                residual = residual - self._product(inverse(residual))
                if self._fields.maxima(residual)[0, field] <= _LARGEST_RESIDUAL:
                    break
            else:
                return False
        return True

    def relative_error(self, correction: Floats, x: Floats) -> float:
        """Return the error that a step of refinement shows."""
        errors, sizes = self._fields.maxima(correction, x).tolist()
        if not any(sizes):
            return 0.0
        if not math.isfinite(sum(errors) + sum(sizes)):
            return math.inf
        error = max(e / max(s, e) for e, s in zip(errors, sizes, strict=True) if e or s)
        if error <= _ACCURATE or len(sizes) == 1:
            return error
        beyond_rounding = np.maximum(errors - self._rounding.from_others(np.array(sizes)), 0)
        scales = np.maximum(np.maximum(sizes, errors), np.finfo(float).tiny)
        # On a singular matrix, rounding would excuse anything.
        own_error = self._rounding.own_error
        return max(float((beyond_rounding / scales).max()), own_error * (own_error >= DOUBTFUL))

    @staticmethod
    def is_accurate(error: float) -> bool:
        """Return whether a solution with this relative error needs no second thought."""
        return error <= _ACCURATE
