"""One try at a linear solve with the present preconditioner, and its verdict."""

import math

from petsc4py import PETSc

from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...spaces.fields import Fields
from .checks import DOUBTFUL, SINGULAR, Checks
from .method import KRYLOV_RTOL, Settings
from .products import Products
from .rounding import Rounding
from .scaled_gmres import Outcome, Reason, ScaledGmres

_MAX_REFINEMENTS = 4
_RESIDUAL_PER_RTOL = 1e3
"""A preconditioner can make the residual that a KSP sees this much smaller than the true one."""
_RESIDUAL_AT_ATOL = 1e-6
"""An absolute tolerance that leaves more is too large for the equation's units."""


class CheckedSolves:
    """Solves directly or by iteration. An outcome that fails a check has the reason `SINGULAR`.

    Attributes:
        doubt: The relative error that rounding may have left in the last solution, if it is large.
    """

    def __init__(
        self, fields: Fields, settings: Settings, products: Products, rounding: Rounding
    ) -> None:
        self._fields, self._settings, self._ksp = fields, settings, settings.ksp
        self._products, self._checks = products, Checks(fields, products.matrix, rounding)
        self.gmres = ScaledGmres(fields, products.matrix, products.preconditioner, rounding)
        self._has_full_rank = len(fields) == 1
        self.forget()

    def forget(self) -> None:
        """Trust nothing, as the preconditioner is new."""
        self._is_certified, self.doubt = False, 0.0
        self._passes_probe: bool | None = None

    def iteratively(self, load: Floats, beside: Floats | None, rtol: float) -> Outcome:
        """Solve with the KSP, or in the fields' own units where its settings leave that open."""
        if not self._settings.is_tuned and (len(self._fields) > 1 or beside is not None):
            outcome = self.gmres.solve(load, rtol, beside)
            self._ksp.setIterationNumber(outcome.iterations)
            self._ksp.setConvergedReason(outcome.reason)
        else:
            outcome = self._products.solve(load)
            may_hide = len(self._fields) > 1 or outcome.reason == Reason.CONVERGED_ATOL
            if outcome.reason >= 0 and may_hide:
                outcome = self._finish_hidden_fields(load, outcome)
        if outcome.reason >= 0 and not self._is_certified and beside is None:
            tol, inverse = self._loosest_residual(), self._products.preconditioner
            if not self._checks.has_converged(load, outcome.x, tol, inverse):
                return outcome._replace(reason=SINGULAR)
            self._is_certified = True
        return outcome

    def _loosest_residual(self) -> float:
        """Return the relative residual that the KSP's own tolerances can explain."""
        rtol, atol, *_ = self._ksp.getTolerances()
        if self._ksp.getNormType() == PETSc.KSP.NormType.NONE:
            return math.inf
        return max(_RESIDUAL_PER_RTOL * rtol, _RESIDUAL_AT_ATOL if atol else 0.0)

    def _finish_hidden_fields(self, load: Floats, outcome: Outcome) -> Outcome:
        """Go on with the fields that their units have hidden from the user's stopping test."""
        residual = load - self._products.matrix(outcome.x)
        if self._checks.is_stable(load, outcome.x, residual, self._loosest_residual()):
            return outcome
        rest = self.gmres.solve(residual, self._ksp.getTolerances()[0] or KRYLOV_RTOL, outcome.x)
        return Outcome(outcome.x + rest.x, outcome.iterations + rest.iterations, rest.reason)

    def directly(self, load: Floats, has_fallback: bool) -> Outcome:
        """Check each solve by its residual, and each factorisation by a step of refinement."""
        outcome, checks = self._products.solve(load), self._checks
        x = outcome.x
        if outcome.reason < 0 or self._holds_for_any_load():
            return outcome
        residual = load - self._products.matrix(x)
        if self._is_certified and checks.is_stable(load, x, residual):
            return outcome
        for _ in range(_MAX_REFINEMENTS):
            correction = self._products.preconditioner(residual)
            error = checks.relative_error(correction, x)
            is_sound = checks.is_accurate(error) or checks.is_stable(load, x, residual)
            if is_sound and error < DOUBTFUL:
                self._is_certified = on_any_rank(self._fields.comm, x.any())
                if not self._has_full_rank:
                    inverse, fixed = self._products.preconditioner, self._products.sum.fixed
                    self._has_full_rank = checks.has_full_rank(inverse, fixed)
                self.doubt = 0.0 if self._has_full_rank else 1.0
                return outcome._replace(x=x + correction)
            if is_sound or has_fallback:
                break
            x = x + correction
            residual = load - self._products.matrix(x)
        if has_fallback or not checks.is_solved(load, x, error):
            return outcome._replace(reason=SINGULAR)
        self.doubt = error if error >= DOUBTFUL else 0.0
        return outcome._replace(x=x)

    def _holds_for_any_load(self) -> bool:
        """Return whether a factorisation that is used again has passed a random probe.

        With several fields, what counts as small depends on the load, so each solve is checked.
        """
        if self._is_certified and self._passes_probe is None and len(self._fields) == 1:
            load = self._products.of_any(self._fields.rough[0])
            x = self._products.preconditioner(load)
            self._passes_probe = self._checks.is_stable(load, x, load - self._products.matrix(x))
        return bool(self._passes_probe)
