"""Tell a jump at the start from a motion that is faster than the shortest step.

No step meets the tolerance in either case. But a jump is the same in a far shorter step, and a
motion is not. A motion needs first steps that are shorter still.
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
"""The step that tells a jump from a motion is this fraction of the shortest step."""
_MIN_FIRST_STEP = 1e-100
"""In a step below this fraction of the requested time, the squares of its weights may overflow."""
_NEGLIGIBLE_MOTION = 0.01
"""A motion between the ends of the two steps is ignored below this fraction of the tolerance."""


def far_shorter_step(solver: VariableDegreeSolver, dt: float) -> Step | None:
    """Return a first step that is far shorter than `dt`, or None if its solve fails."""
    with contextlib.suppress(ConvergenceError), warnings.catch_warnings(action="ignore"):
        return solver.solve_first_order(_SHORTER * dt)
    return None


def resolve_motion(
    controller: Controller, fields: Fields, step: Step, shorter: Step, error: ErrorEstimate
) -> None:
    """Allow shorter first steps if u or its velocity moves between the two steps' ends."""
    of_u, span, motion = error.variables[0], error.span, 0.0
    for name, orders, sizes in zip(of_u.differences, of_u.orders, of_u.sizes, strict=True):
        if name in ("u", "velocity"):
            later, sooner = (x.plan.updates[name].increment(x.delta) for x in (step, shorter))
            changes, later_sizes, sooner_sizes = fields.maxima(later - sooner, later, sooner)
            if name == "velocity":
                # A jump in u gives a velocity that grows as the step shrinks, which is no motion.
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
    # The weights of a second derivative are 1 / dt², so its limit is the root of the usual one.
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
