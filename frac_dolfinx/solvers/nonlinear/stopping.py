"""When Newton's method has converged, judged field by field and in any units."""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats, Mask
from ...spaces.fields import Fields
from ..linear.check import SINGULAR_ERROR
from ..linear.condition import EPSILON
from .problem import NonlinearProblem

Reason = PETSc.SNES.ConvergedReason

_STALLED = 0.9
"""Corrections that shrink by less than this factor are rounding, if they are small."""
STALLED_SIZE = 1e-8
"""Small enough for that: half of the digits."""
_SLOW = 0.01
"""Corrections that shrink by less may be rounding, which is then worth measuring."""
_ESCAPING = 4.0
"""Corrections that grow faster are leaving a point where the slope is nearly infinite."""
_LAST_BITS = 4 * EPSILON
_FAR, _OVERSHOOT = 1e3, 30.0
"""The first multiple of a correction must raise the residual by the second, if the slope holds."""
_MOST_ESCAPES = 10
"""Corrections that are still negligible after so many iterations are not on their way out."""
_OF_CORRECTION, _CHECK_RTOL = 1e-4, 0.3
"""The correction to an extrapolation is about the local error. This part of it is no noise."""
_NEARLY = 10.0
"""Quadratic convergence cannot be expected to finish a correction that is this much too large."""
_TINY = float(np.finfo(float).tiny)


def is_unfinished(
    fields: Fields, problem: NonlinearProblem, delta: Floats, correction: Floats, tol: float
) -> bool:
    """Return whether a further correction exceeds this part of some field's change, and noise."""
    following, moves, sizes = fields.maxima(
        correction, problem.beside + delta, problem.base + delta
    )
    noise = np.maximum(STALLED_SIZE * sizes, problem.linear.scaling.noise(sizes))
    return bool((following > tol * moves + noise).any())


class Corrections:
    """Judges convergence by the size of successive corrections."""

    def __init__(self, fields: Fields, problem: NonlinearProblem) -> None:
        self._fields, self._problem = fields, problem
        self._start = fields.maxima(problem.base - problem.beside)[0]
        self._previous: Floats | None = None
        self._escapes = 0

    def by_residual(
        self, delta: Floats, residual: Floats, norms: tuple[float, float], rtol: float, atol: float
    ) -> int:
        """Return the reason to stop, given the present norm and the first, or 0.

        A large field or a penalty may fill the first norm. So a fall counts only if the next
        correction confirms it in each field.
        """
        (norm, first_norm), problem = norms, self._problem
        if norm > max(atol, rtol * first_norm):
            return 0
        if norm <= rtol * first_norm:
            if not norm:
                return Reason.CONVERGED_FNORM_RELATIVE
            following = problem.linear.estimate(problem.unexplained(delta, residual), _CHECK_RTOL)
            if not is_unfinished(self._fields, problem, delta, following, _NEARLY * rtol):
                return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.CONVERGED_FNORM_ABS if norm <= atol else 0

    def are_negligible(self, correction: Floats, delta: Floats, tol: float) -> bool:
        """Return whether the error that this correction leaves is below `tol`, or is rounding."""
        latest, sizes = self._fields.maxima(correction, self._problem.base + delta)
        sizes = np.maximum(sizes, self._start) + _TINY
        previous, self._previous = self._previous, latest
        relative = latest / np.maximum(sizes, latest)
        if previous is None:
            # One small correction may only mean a huge slope.
            done, contraction = relative <= _LAST_BITS, np.zeros_like(latest)
        else:
            contraction = latest / np.maximum(previous, _TINY + 1e-10 * latest)
            left = relative * np.clip(contraction, relative, 1)
            stalled = self._are_rounding(relative, contraction)
            done = ((left <= tol) | stalled) & (contraction < _ESCAPING) | (relative <= _LAST_BITS)
        if self._problem.operand_noise and (contraction[~done] > _SLOW).any():
            done |= latest <= self._problem.operand_noise()
        if done.all() or not done.any():
            return bool(done.all())
        may_vanish = (relative > 1e-3) | (contraction > _STALLED / 2)
        if not (done | may_vanish).all():
            return False
        return bool((done | (latest <= self._problem.linear.scaling.noise(sizes))).all())

    def are_escaping(self, correction: Floats, delta: Floats, old: Floats, new: Floats) -> bool:
        """Return whether a negligible correction only owes that to a slope which soon ends.

        That of a regularised sign does, as in friction. If the slope holds, either the correction
        has removed the `old` residual and left the `new`, or a far longer one overshoots.
        """
        problem, fields = self._problem, self._fields

        def work(residual: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return np.abs(fields.sums(correction * problem.unexplained(delta, residual)))

        before = work(old)
        if self._escapes >= _MOST_ESCAPES or not (doubtful := work(new) > _SLOW * before).any():
            return False
        latest, sizes = fields.maxima(correction, problem.base + delta)
        least = np.min((latest / np.maximum(sizes, latest + _TINY))[doubtful])
        factor = max(STALLED_SIZE / max(least, EPSILON**2), _FAR)
        beyond = work(problem.residual(problem.moved(delta, factor * correction)))
        # The terms are left as they are at the solution.
        problem.residual(delta)
        self._escapes += (is_escaping := bool((beyond < _OVERSHOOT * before)[doubtful].any()))
        return is_escaping

    def are_enough(self, delta: Floats, correction: Floats, residual: Floats) -> bool:
        """Return whether the old Jacobian shows that a step's accuracy has been reached."""
        problem = self._problem
        if not (problem.rtol and problem.is_smooth) or problem.linear.null_space:
            return False
        latest, increments, sizes = self._fields.maxima(
            correction, problem.beside + delta, problem.base + delta
        )
        if (latest > np.sqrt(problem.rtol) * _NEARLY * sizes).any():
            return False
        following = self._fields.maxima(problem.linear.estimate(-residual, _CHECK_RTOL))[0]
        allowed = np.maximum(_OF_CORRECTION * latest, problem.rtol * increments)
        allowed = np.minimum(allowed, np.minimum(_SLOW * latest, problem.rtol * sizes))
        return bool((following <= allowed).all())

    def _are_rounding(self, relative: Floats, contraction: Floats) -> Mask:
        """Return which corrections have stopped shrinking at a size that rounding explains."""
        stalls, noise = contraction > _STALLED, STALLED_SIZE
        if (stalls & (relative > noise)).any() and relative[stalls].min() < SINGULAR_ERROR:
            lost = self._problem.linear.rounding_error(noise)
            noise = min(max(noise, lost), SINGULAR_ERROR)
        return stalls & (relative <= noise)
