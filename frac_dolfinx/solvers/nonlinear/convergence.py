"""Decide when Newton's method has converged, field by field and in any units."""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats, Mask
from ...spaces.fields import Fields
from ..linear.check import SINGULAR_ERROR
from ..linear.condition import EPSILON
from .problem import NonlinearProblem

Reason = PETSc.SNES.ConvergedReason

SMALL_CORRECTION = 1e-8
"""A correction below this fraction of a field may be rounding, if it has stopped shrinking."""
_STAGNATION = 0.9
"""A correction has stopped shrinking if it exceeds this fraction of the one before."""
_FAST_CONTRACTION = 0.01
"""Newton's method converges fast if a correction is below this fraction of the one before."""
_DIVERGENCE = 4.0
"""Corrections that grow by this factor are leaving a point with a nearly infinite derivative."""
_LONG_STEP = 1e3
"""To test a Jacobian, a step of at least this many negligible corrections is tried."""
_OVERSHOOT = 30.0
"""If the Jacobian holds over that long step, the step raises the residual by at least this."""
_MAX_ESCAPES = 10
"""A negligible correction is distrusted at most this many times in one solve."""
_OF_LOCAL_ERROR = 1e-4
"""The first correction of a step is about its local error, of which this fraction may be left."""
_ROUGH_RTOL = 0.3
"""The tolerance of a solve that only gives the size of the next correction."""
_TINY = float(np.finfo(float).tiny)
"""The smallest positive number, which keeps a division from failing."""


def is_unfinished(
    fields: Fields, problem: NonlinearProblem, delta: Floats, correction: Floats, tol: float
) -> bool:
    """Return whether a further correction exceeds both noise and `tol` of a field's increment."""
    corrections, increments, sizes = fields.maxima(
        correction, problem.guess + delta, problem.base + delta
    )
    noise = np.maximum(SMALL_CORRECTION * sizes, problem.linear.scaling.noise(sizes))
    return bool((corrections > tol * increments + noise).any())


class ConvergenceTest:
    """Judges one nonlinear solve by the sizes of its successive corrections."""

    def __init__(self, fields: Fields, problem: NonlinearProblem) -> None:
        self._fields, self._problem = fields, problem
        self._initial_sizes = fields.maxima(problem.base - problem.guess)[0]
        self._last_correction: Floats | None = None
        self._escapes = 0

    def by_residual(
        self, delta: Floats, residual: Floats, norms: tuple[float, float], rtol: float, atol: float
    ) -> int:
        """Return PETSc's reason to stop, or 0, given the present and the first residual norm.

        A large field or a penalty may dominate the first norm. So `rtol` counts as met only if the
        next correction confirms it in each field, to within a factor of 10.
        """
        (norm, first_norm), problem = norms, self._problem
        if norm > max(atol, rtol * first_norm):
            return 0
        if norm <= rtol * first_norm:
            if not norm:
                return Reason.CONVERGED_FNORM_RELATIVE
            correction = problem.linear.estimate(
                problem.without_reactions(delta, residual), _ROUGH_RTOL
            )
            if not is_unfinished(self._fields, problem, delta, correction, 10 * rtol):
                return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.CONVERGED_FNORM_ABS if norm <= atol else 0

    def is_negligible(self, correction: Floats, delta: Floats, tol: float) -> bool:
        """Return whether the error that this correction leaves is below `tol`, or is rounding."""
        problem = self._problem
        latest, sizes = self._fields.maxima(correction, problem.base + delta)
        sizes = np.maximum(sizes, self._initial_sizes) + _TINY
        previous, self._last_correction = self._last_correction, latest
        relative = latest / np.maximum(sizes, latest)
        # A single small correction may only mean a huge derivative, unless it is in the last bits.
        is_done, contraction = relative <= 4 * EPSILON, np.zeros_like(latest)
        if previous is not None:
            contraction = latest / np.maximum(previous, _TINY + 1e-10 * latest)
            is_accurate = relative * np.clip(contraction, relative, 1) <= tol
            is_rounding = self._is_rounding(relative, contraction)
            is_done |= (is_accurate | is_rounding) & (contraction < _DIVERGENCE)
        if problem.operand_noise and (contraction[~is_done] > _FAST_CONTRACTION).any():
            is_done |= latest <= problem.operand_noise()
        if is_done.all() or not is_done.any():
            return bool(is_done.all())
        return bool((is_done | (latest <= problem.linear.scaling.noise(sizes))).all())

    def _is_rounding(self, relative: Floats, contraction: Floats) -> Mask:
        """Return which fields' corrections stagnate at a size that rounding explains."""
        stagnates, noise = contraction > _STAGNATION, SMALL_CORRECTION
        if (stagnates & (relative > noise)).any() and relative[stagnates].min() < SINGULAR_ERROR:
            noise = min(max(noise, self._problem.linear.rounding_error(noise)), SINGULAR_ERROR)
        return stagnates & (relative <= noise)

    def is_escaping(
        self, correction: Floats, delta: Floats, old_residual: Floats, new_residual: Floats
    ) -> bool:
        """Return whether a correction is negligible only because F is steep in a narrow range.

        A regularised sign function, as in friction, is like that. Where the Jacobian is reliable,
        either the correction has removed the residual, or a far longer step overshoots.
        """
        problem, fields = self._problem, self._fields

        def work(residual: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return np.abs(fields.inner(correction, problem.without_reactions(delta, residual)))

        old_work = work(old_residual)
        is_doubtful = work(new_residual) > _FAST_CONTRACTION * old_work
        if self._escapes >= _MAX_ESCAPES or not is_doubtful.any():
            return False
        corrections, sizes = fields.maxima(correction, problem.base + delta)
        smallest = np.min((corrections / np.maximum(sizes, corrections + _TINY))[is_doubtful])
        factor = max(SMALL_CORRECTION / max(smallest, EPSILON**2), _LONG_STEP)
        far_work = work(problem.residual(problem.moved(delta, factor * correction)))
        # This evaluation leaves the terms of F as they are at the solution.
        problem.residual(delta)
        is_escaping = bool((far_work < _OVERSHOOT * old_work)[is_doubtful].any())
        self._escapes += is_escaping
        return is_escaping

    def meets_step_tolerance(self, delta: Floats, correction: Floats, residual: Floats) -> bool:
        """Return whether a rough next correction shows that error control's accuracy is reached."""
        problem = self._problem
        if not (problem.rtol and problem.is_smooth) or problem.linear.null_space:
            return False
        latest, increments, sizes = self._fields.maxima(
            correction, problem.guess + delta, problem.base + delta
        )
        # Even quadratic convergence could not finish a larger correction, so spare the solve.
        if (latest > 10 * np.sqrt(problem.rtol) * sizes).any():
            return False
        following = self._fields.maxima(problem.linear.estimate(-residual, _ROUGH_RTOL))[0]
        allowed = np.maximum(_OF_LOCAL_ERROR * latest, problem.rtol * increments)
        allowed = np.minimum(allowed, np.minimum(_FAST_CONTRACTION * latest, problem.rtol * sizes))
        return bool((following <= allowed).all())
