"""Newton's method, with a damping that does not depend on units.

It looks at corrections, field by field (Deuflhard, 2004). The norm of the residual will not do:
a poor guess, a penalty term or one large equation hides all the rest.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ConvergenceError, NonFiniteDataError
from ...spaces.fields import Fields
from .balance import balancing_shift
from .problem import NonlinearProblem
from .stopping import STALLED_SIZE, Corrections, Reason

_DAMPING_RTOL = 0.05
"""The accuracy of a solve that only has to tell progress from none."""
_BLIND_STEPS, _CYCLE = 3, 1e-13
"""Across a jump in F there may be no solution. Searches then fail, and full steps go to and fro."""
_CREEPING = 1e-3
"""Such fractions only creep towards the jump. Error control can try a shorter step instead."""


class DampedNewton:
    """One solve, with the tolerances, the monitors and the counts of a SNES."""

    def __init__(self, snes: PETSc.SNES, fields: Fields, problem: NonlinearProblem) -> None:
        self._snes, self._fields, self._problem = snes, fields, problem
        self._was_damped, self._blind_steps = False, 0

    def solve(self) -> tuple[Floats, int]:
        """Return δ and PETSc's reason for stopping."""
        try:
            delta, reason = self._iterate(damp=True)
            if reason > 0 or not self._was_damped:
                return delta, reason
        except ConvergenceError:
            if not self._was_damped:
                raise
        # At a kink, as in a penalty term, full steps succeed where careful ones creep.
        return self._iterate(damp=False)

    def _iterate(self, damp: bool) -> tuple[Floats, int]:
        snes, problem = self._snes, self._problem
        rtol, atol, stol, max_it = snes.getTolerances()
        corrections, delta = Corrections(self._fields, problem), np.zeros_like(problem.base)
        residual = problem.residual(delta)
        norms = self._norms(delta, residual)
        if not np.isfinite(norms).all():
            raise NonFiniteDataError("The nonlinear terms of F give NaN or infinity at the old u.")
        first_norm = float(np.hypot.reduce(norms))
        self._report(0, norms)
        earlier = delta
        for iteration in range(1, max_it + 1):
            problem.linearise(delta)
            if not first_norm:
                problem.linear.null_space.imbalances = np.zeros(
                    len(problem.linear.null_space.singular_fields)
                )
                return delta, Reason.CONVERGED_FNORM_RELATIVE
            beside = problem.beside + delta if damp else None
            correction = problem.correction(delta, residual, beside)
            is_last = corrections.are_negligible(correction, delta + correction, stol)
            found = self._search(delta, correction, norms, damp and not is_last)
            if found is None or (damp and self._was_damped and self._blind_steps > _BLIND_STEPS):
                return delta, Reason.DIVERGED_LINE_SEARCH
            old, (fraction, residual, norms) = residual, found
            before, earlier, delta = earlier, delta, problem.moved(delta, fraction * correction)
            self._report(iteration, norms)
            if not problem.linear.null_space:
                fall = float(np.hypot.reduce(norms)), first_norm
                if reason := corrections.by_residual(delta, residual, fall, rtol, atol):
                    return delta, reason
            is_last = is_last and (fraction == 1 or self._is_small(correction, delta, stol))
            # After the first correction, rounding in δ would hide that a constant was free.
            shift = self._shift_to_balance(delta, residual) if is_last or iteration == 1 else None
            if shift is not None:
                delta = problem.moved(delta, shift)
                norms = self._norms(delta, residual := problem.residual(delta))
            elif is_last:
                if not corrections.are_escaping(correction, delta, old, residual):
                    return delta, Reason.CONVERGED_SNORM_RELATIVE
            elif fraction == 1 and corrections.are_enough(delta, correction, residual):
                return delta, Reason.CONVERGED_SNORM_RELATIVE
            elif not damp and self._is_cycle(delta - before, correction):
                return delta, Reason.DIVERGED_LINE_SEARCH
        return delta, Reason.DIVERGED_MAX_IT

    def _norms(self, delta: Floats, residual: Floats) -> Floats:
        residual = self._problem.unexplained(delta, residual)
        with np.errstate(over="ignore"):
            return np.sqrt(self._fields.sums(residual * residual))

    def _report(self, iteration: int, norms: Floats) -> None:
        norm = float(np.hypot.reduce(norms))
        self._snes.setIterationNumber(iteration)
        self._snes.setFunctionNorm(norm)
        self._snes.logConvergenceHistory(norm, self._snes.ksp.getIterationNumber())
        self._snes.monitor(iteration, norm)

    def _is_small(self, correction: Floats, delta: Floats, tol: float) -> bool:
        latest, sizes = self._fields.maxima(correction, self._problem.base + delta)
        return bool((latest <= tol * sizes).all())

    def _is_cycle(self, two_steps: Floats, correction: Floats) -> bool:
        net, latest = self._fields.maxima(two_steps, correction)
        return bool((net <= _CYCLE * latest).all())

    def _search(
        self, delta: Floats, correction: Floats, norms: Floats, damp: bool
    ) -> tuple[float, Floats, Floats] | None:
        """Return the fraction of the correction to take, with the residual and its norms there."""
        first_finite = None
        for fraction in _fractions():
            residual = self._problem.residual(
                moved := self._problem.moved(delta, fraction * correction)
            )
            new_norms = self._norms(moved, residual)
            if not np.isfinite(new_norms).all():
                continue
            found = fraction, residual, new_norms
            first_finite = first_finite or found
            falls = (new_norms <= (1 - fraction / 100) * norms).all()
            if not damp or falls or self._contracts(delta, correction, fraction, residual):
                self._was_damped = self._was_damped or found is not first_finite
                self._blind_steps += bool(self._problem.rtol) and fraction < _CREEPING
                return found
        # Where rounding fills the residual, or the slope is wrong, no fraction can lower it.
        self._blind_steps += 1
        return first_finite

    def _contracts(
        self, delta: Floats, correction: Floats, fraction: float, residual: Floats
    ) -> bool:
        """Return whether the same Jacobian would ask for less at the new point."""
        linear, start = self._problem.linear, self._problem.base + delta
        following = linear.estimate(-residual, _DAMPING_RTOL)
        after, before, *sizes = self._fields.maxima(
            following, correction, start, start + correction
        )
        scales = np.maximum(*sizes)
        if not (np.isfinite(after).all() and scales.any()):
            return False
        for _ in range(2):
            known = scales > 0
            with np.errstate(over="ignore"):
                left, right = ((values[known] / scales[known]).max() for values in (after, before))
            if left <= (1 - fraction / 100) * right or left <= STALLED_SIZE:
                return True
            # A field that should vanish is not to hold up the others.
            scales = np.maximum(scales, linear.scaling.noise(scales) / STALLED_SIZE)
        return False

    def _shift_to_balance(self, delta: Floats, residual: Floats) -> Floats | None:
        problem = self._problem
        constants, base = problem.linear.null_space, problem.base
        for field in constants.unbalanced_loads(base, base + delta):
            shift = balancing_shift(
                self._fields,
                field,
                lambda shift: problem.residual(delta + shift),
                residual,
                constants.rounding_of_net_load(field),
            )
            if shift is not None:
                return shift
        return None


def _fractions() -> Iterator[float]:
    """Yield ever smaller parts of a correction: an exponential may overshoot by many decades."""
    yield from (1.0, 0.5, 0.25)
    yield from (10.0**-power for power in range(1, 17))
