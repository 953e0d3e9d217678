"""Newton's method, damped by the size of each field's correction (Deuflhard, 2004).

PETSc's line searches use one norm over all fields. A poor guess, a penalty term or one equation
with large values can dominate that norm and hide the other equations. Even PETSc's `nleqerr` line
search fails on 5 of 15 hard test problems that this method solves.
"""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ConvergenceError, NonFiniteDataError
from ...spaces.fields import Fields
from .balance import balancing_shift
from .convergence import SMALL_CORRECTION, ConvergenceTest, Reason
from .problem import NonlinearProblem

_DAMPING_FACTORS = (1.0, 0.5, 0.25, *(10.0**-power for power in range(1, 17)))
"""The damping factors that the line search tries in turn. They reach so low because a full Newton
step on an exponential term may overshoot by many decades."""
_DAMPING_RTOL = 0.05
"""The tolerance of the line search's linear solves, which only test whether the next Newton
correction would be smaller than the current one."""
_MAX_FAILED_SEARCHES = 3
"""After more than this many line searches without progress, the damped iteration is abandoned. A
discontinuous F may jump over zero, so that no damping reduces the residual."""
_CREEPING = 1e-3
"""With adaptive time steps, a line search that needs a damping factor below this counts as failed,
because retrying with a shorter time step is cheaper."""


class DampedNewton:
    """One nonlinear solve, which uses the tolerances, the monitors and the counts of a SNES."""

    def __init__(self, snes: PETSc.SNES, fields: Fields, problem: NonlinearProblem) -> None:
        self._snes, self._fields, self._problem = snes, fields, problem
        self._was_damped, self._failed_searches = False, 0

    def solve(self) -> tuple[Floats, int]:
        """Return the solution δ of F(δ) = 0, and the SNES converged reason."""
        try:
            delta, reason = self._iterate(damp=True)
            if reason > 0 or not self._was_damped:
                return delta, reason
        except ConvergenceError:
            if not self._was_damped:
                raise
        # Retry without damping. Where F has a discontinuous derivative, as in a penalty term, full
        # Newton steps can succeed while damped ones barely advance.
        return self._iterate(damp=False)

    def _iterate(self, damp: bool) -> tuple[Floats, int]:
        problem, null_space = self._problem, self._problem.linear.null_space
        rtol, atol, stol, max_it = self._snes.getTolerances()
        test, delta = ConvergenceTest(self._fields, problem), np.zeros_like(problem.base)
        residual = problem.residual(delta)
        norms = self._norms(delta, residual)
        if not np.isfinite(norms).all():
            raise NonFiniteDataError("The nonlinear terms of F give NaN or infinity at the old u.")
        first_norm = self._report(0, norms)
        for iteration in range(1, max_it + 1):
            problem.linearise(delta)
            if not first_norm:
                null_space.imbalances = np.zeros(len(null_space.singular_fields))
                return delta, Reason.CONVERGED_FNORM_RELATIVE
            correction = problem.correction(
                delta, residual, problem.guess + delta if damp else None
            )
            is_last = test.is_negligible(correction, delta + correction, stol)
            searched = self._line_search(delta, correction, norms, damp and not is_last)
            has_stalled = damp and self._was_damped and self._failed_searches > _MAX_FAILED_SEARCHES
            if searched is None or has_stalled:
                return delta, Reason.DIVERGED_LINE_SEARCH
            old_residual, (damping, residual, norms) = residual, searched
            delta = problem.moved(delta, damping * correction)
            fall = self._report(iteration, norms), first_norm
            if not null_space and (reason := test.by_residual(delta, residual, fall, rtol, atol)):
                return delta, reason
            if not is_last:
                if damping == 1 and test.meets_step_tolerance(delta, correction, residual):
                    return delta, Reason.CONVERGED_SNORM_RELATIVE
            elif (shift := self._shift_to_balance(delta, residual)) is not None:
                delta = problem.moved(delta, shift)
                norms = self._norms(delta, residual := problem.residual(delta))
            elif not test.is_escaping(correction, delta, old_residual, residual):
                return delta, Reason.CONVERGED_SNORM_RELATIVE
        return delta, Reason.DIVERGED_MAX_IT

    def _norms(self, delta: Floats, residual: Floats) -> Floats:
        """Return the Euclidean norm of each field's residual."""
        residual = self._problem.without_reactions(delta, residual)
        with np.errstate(over="ignore"):
            return np.sqrt(self._fields.inner(residual, residual))

    def _report(self, iteration: int, norms: Floats) -> float:
        """Show an iteration to the monitors of the SNES, and return the whole residual's norm."""
        norm = float(np.hypot.reduce(norms))
        self._snes.setIterationNumber(iteration)
        self._snes.setFunctionNorm(norm)
        self._snes.logConvergenceHistory(norm, self._snes.ksp.getIterationNumber())
        self._snes.monitor(iteration, norm)
        return norm

    def _line_search(
        self, delta: Floats, correction: Floats, norms: Floats, damp: bool
    ) -> tuple[float, Floats, Floats] | None:
        """Return a damping factor, with the residual and its norm per field after the damped step.

        Return None if the residual is not finite for any of the damping factors.
        """
        problem, first_finite = self._problem, None
        for damping in _DAMPING_FACTORS:
            residual = problem.residual(moved := problem.moved(delta, damping * correction))
            new_norms = self._norms(moved, residual)
            if not np.isfinite(new_norms).all():
                continue
            result = damping, residual, new_norms
            first_finite = first_finite or result
            has_fallen = (new_norms <= (1 - damping / 100) * norms).all()
            if not damp or has_fallen or self._contracts(delta, correction, damping, residual):
                self._was_damped = self._was_damped or result is not first_finite
                self._failed_searches += bool(problem.rtol) and damping < _CREEPING
                return result
        # No damping factor made progress, as happens if the residual is only rounding error or the
        # Jacobian is wrong. Take the longest step that gives a finite residual.
        self._failed_searches += 1
        return first_finite

    def _contracts(
        self, delta: Floats, correction: Floats, damping: float, residual: Floats
    ) -> bool:
        """Return whether the next correction, from the old Jacobian, is smaller than `correction`.

        This is the natural monotonicity test. `residual` is the residual after the damped step.
        """
        u = self._problem.base + delta
        following = self._problem.linear.estimate(-residual, _DAMPING_RTOL)
        new, old, *sizes_at_ends = self._fields.maxima(following, correction, u, u + correction)
        sizes = np.maximum(*sizes_at_ends)
        # Damping cures an overshoot. It cannot help a field that grows from almost zero, such as
        # the last product in a chain of reactions, and whose correction has fallen short.
        with np.errstate(all="ignore"):
            unit = correction / np.where(old > 0, old, 1.0)[self._fields.labels]
            falls_short = (old > sizes_at_ends[0]) & (self._fields.inner(unit, following) > 0)
        new = np.where(falls_short & np.isfinite(new), 0.0, new)
        if not (np.isfinite(new).all() and (has_size := sizes > 0).any()):
            return False
        with np.errstate(over="ignore"):
            new_ratio, old_ratio = ((x[has_size] / sizes[has_size]).max() for x in (new, old))
        return bool(new_ratio <= max((1 - damping / 100) * old_ratio, SMALL_CORRECTION))

    def _shift_to_balance(self, delta: Floats, residual: Floats) -> Floats | None:
        """Return a constant shift of a field that reduces the sum of its residuals, or None.

        Only fields whose constant is a null vector of the Jacobian are tried, since Newton
        corrections cannot reduce that sum for them.
        """
        problem = self._problem
        null_space = problem.linear.null_space
        for field in null_space.unbalanced_loads(problem.base, problem.base + delta):
            shift = balancing_shift(
                self._fields,
                field,
                lambda shift: problem.residual(delta + shift),
                residual,
                null_space.rounding_of_net_load(field),
            )
            if shift is not None:
                return shift
        return None
