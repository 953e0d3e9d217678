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
"""A Newton correction below this fraction of a field's magnitude may be put down to rounding, if
the corrections have stopped shrinking."""
_STAGNATION = 0.9
"""A correction has stopped shrinking if it exceeds this fraction of the one before."""
_FAST_CONTRACTION = 0.01
"""Newton's method converges fast if a correction is below this fraction of the one before."""
_DIVERGENCE = 4.0
"""If a Newton correction exceeds the previous one by this factor, its smallness does not show
convergence: the iterate is leaving a point where the derivative of F is nearly infinite."""
_LONG_STEP = 1e3
"""A tiny Newton correction may only mean that F is steep in a narrow range. To test that, the
residual is evaluated after a step of at least this many times the correction."""
_OVERSHOOT = 30.0
"""A tiny Newton correction is trusted if a far longer step in its direction multiplies the residual
along that direction by at least this factor, as it does if the Jacobian is reliable."""
_MAX_ESCAPES = 10
"""In one solve, Newton's method continues at most this many times after a negligible correction on
the suspicion that F is only steep in a narrow range."""
_OF_LOCAL_ERROR = 1e-4
"""Newton's method may leave an error of this fraction of its latest correction. The first
correction of a time step is about as large as that step's local truncation error."""
_ROUGH_RTOL = 0.3
"""The tolerance of a linear solve that only estimates the size of the next Newton correction."""
_TINY = float(np.finfo(float).tiny)
"""The smallest positive normal float, which is added to denominators to avoid division by zero."""


def is_unfinished(
    fields: Fields, problem: NonlinearProblem, delta: Floats, correction: Floats, tol: float
) -> bool:
    """Return whether the next Newton correction is still significant in any field.

    It is significant if it exceeds `tol` times the field's increment plus its rounding error.
    """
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
        """Return the SNES converged reason from the residual norm, or 0 to keep iterating.

        `norms` holds the current and the initial residual norm. A large field or a penalty term may
        dominate the initial norm. So `rtol` counts as met only if the next Newton correction is
        also below 10 `rtol` of the increment in each field.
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
        """Return whether a Newton correction leaves a relative error below `tol` or rounding."""
        problem = self._problem
        latest, sizes = self._fields.maxima(correction, problem.base + delta)
        sizes = np.maximum(sizes, self._initial_sizes) + _TINY
        previous, self._last_correction = self._last_correction, latest
        relative = latest / np.maximum(sizes, latest)
        # One small correction may only mean a huge Jacobian. So without a previous correction to
        # compare with, accept it only at the level of machine precision.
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
        """Return whether a Newton correction is tiny only because F is steep in a narrow range.

        A regularised sign function, as in friction, causes such false convergence. If the Jacobian
        is reliable instead, either the correction has removed the residual, or a far longer step in
        the same direction makes the residual much larger.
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
        # Evaluating the residual changes the state stored in F, so restore that state to `delta`.
        problem.residual(delta)
        is_escaping = bool((far_work < _OVERSHOOT * old_work)[is_doubtful].any())
        self._escapes += is_escaping
        return is_escaping

    def meets_step_tolerance(self, delta: Floats, correction: Floats, residual: Floats) -> bool:
        """Return whether Newton's method has reached the accuracy that time step control asks for.

        The remaining error is estimated by a rough solve for the next correction.
        """
        problem = self._problem
        if not (problem.rtol and problem.is_smooth) or problem.linear.null_space:
            return False
        latest, increments, sizes = self._fields.maxima(
            correction, problem.guess + delta, problem.base + delta
        )
        # After a correction this large, even quadratic convergence leaves an error above rtol. So
        # skip the linear solve that estimates the next correction.
        if (latest > 10 * np.sqrt(problem.rtol) * sizes).any():
            return False
        following = self._fields.maxima(problem.linear.estimate(-residual, _ROUGH_RTOL))[0]
        allowed = np.maximum(_OF_LOCAL_ERROR * latest, problem.rtol * increments)
        allowed = np.minimum(allowed, np.minimum(_FAST_CONTRACTION * latest, problem.rtol * sizes))
        return bool((following <= allowed).all())
