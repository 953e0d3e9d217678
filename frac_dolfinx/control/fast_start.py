"""Distinguish an initial jump in u from a transient that is faster than the minimum step size.

In both cases even the shortest step misses the tolerance. But a jump gives the same increment in a
far shorter trial step, and a transient does not. For a transient, the minimum size of the first
steps is lowered.
"""

import contextlib
import warnings

import numpy as np

from ..common.errors import AccuracyWarning, ConvergenceError
from ..spaces.fields import Fields
from ..stepping.step import ErrorEstimate, Step
from .controller import Controller
from .variable_degree import VariableDegreeSolver

_SHORTER = 1e-6
"""The trial step that distinguishes an initial jump from a fast transient is this fraction of the
minimum step size."""
_MIN_FIRST_STEP = 1e-100
"""The minimum step size is not lowered further once it is below this fraction of the time to the
next requested output, since the squares of the time operators' weights might overflow."""
_NEGLIGIBLE_MOTION = 0.01
"""The shortest first step and a far shorter trial step count as giving the same result if they
differ by less than this fraction of the tolerance."""


def far_shorter_step(solver: VariableDegreeSolver, dt: float) -> Step | None:
    """Return a first step that is far shorter than `dt`, or None if its solve fails."""
    with contextlib.suppress(ConvergenceError), warnings.catch_warnings(action="ignore"):
        return solver.solve_first_order(_SHORTER * dt)
    return None


def resolve_motion(
    controller: Controller, fields: Fields, step: Step, shorter: Step, error: ErrorEstimate
) -> None:
    """Lower the minimum step size if u or its velocity differs between `step` and `shorter`.

    Both are first steps from the initial state, so a difference reveals an unresolved transient.
    """
    of_u, span, motion = error.variables[0], error.span, 0.0
    for name, orders, sizes in zip(of_u.differences, of_u.orders, of_u.sizes, strict=True):
        if name in ("u", "velocity"):
            later, sooner = (x.plan.updates[name].increment(x.delta) for x in (step, shorter))
            changes, later_sizes, sooner_sizes = fields.maxima(later - sooner, later, sooner)
            if name == "velocity":
                # A jump in u gives a velocity jump / dt, which grows as the step shrinks. Do not
                # count that as a transient.
                changes *= sooner_sizes < later_sizes
            surviving = np.nan_to_num((span.dt / span.horizon) ** (1 - orders))
            in_units_of_u = np.divide(
                of_u.sizes[0], sizes, out=np.ones_like(sizes), where=sizes > 0
            )
            motion = max(
                motion, float((surviving * in_units_of_u * changes / error.tolerances).max())
            )
    if motion <= _NEGLIGIBLE_MOTION * controller.tolerance_factor:
        return
    # The weights of a second derivative grow as 1 / dt², not 1 / dt, so they may overflow already
    # at the square root of `_MIN_FIRST_STEP`.
    limit = _MIN_FIRST_STEP**0.5 if "velocity" in of_u.differences else _MIN_FIRST_STEP
    if controller.min_step_fraction > limit:
        controller.allow_shorter_start(_SHORTER)
    elif motion > 1:
        warnings.warn(
            "u moves by more than the tolerance within the first "
            f"{controller.min_step_fraction:.0e} of the time, so rtol may be missed. Start from a "
            "little later, or change the variable t.",
            AccuracyWarning,
            stacklevel=7,
        )
