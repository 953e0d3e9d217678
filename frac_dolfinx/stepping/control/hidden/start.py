"""Tell a jump at the start from a motion that is faster than the shortest step.

No step meets the tolerance in either. But a jump is the same in a far shorter step, and a motion
is not: then the first steps have to be shorter still.
"""

import warnings

import numpy as np

from ....common.arrays import Floats
from ....common.errors import AccuracyWarning
from ....spaces.fields import Fields
from ....temporal.control.controller import FIRST_STEP_CAUTION, ControlState
from ....temporal.control.local_error import Span
from ...attempt import Trial
from ..measurement import Measurement
from ..operand_errors import VariableErrors

SHORTER = 1e-6
"""The far shorter step is this part of the shortest."""
_LEAST, _LEAST_WITH_VELOCITY = 1e-100, 1e-50
"""Beyond these parts of the time, the squares of a step's weights may overflow."""
_OF_TOLERANCE = 0.01
"""A motion counts from here on. It is only what a slow power of t gains between the two steps."""
_MOSTLY = 0.9
"""An increment is no jump if the far shorter step lacks this part of it."""


def _motions(fields: Fields, trials: tuple[Trial, Trial], name: str) -> Floats:
    """Return how far a link moves between the ends of both steps."""
    later, sooner = (own.plan.updates[name].increment(own.delta) for own in trials)
    between, far, near = fields.maxima(later - sooner, later, sooner)
    # A jump in u makes a velocity that grows as the step shrinks.
    return between if name == "u" else between * (near < far)


def _misses_in_motion(fields: Fields, trials: tuple[Trial, Trial], own: VariableErrors) -> bool:
    """Return whether a first step misses its share of the tolerance where nothing jumps."""
    errors, _, link, field = own.weighed
    name, later = list(own.vectors)[link], trials[0]
    whole = fields.maxima(later.plan.updates[name].increment(later.delta))[0]
    is_motion = _motions(fields, trials, name)[field] > _MOSTLY * whole[field]
    return bool(is_motion and FIRST_STEP_CAUTION * errors[0] > 1)


def lower_shortest(
    control: ControlState,
    fields: Fields,
    trials: tuple[Trial, Trial],
    measured: Measurement,
    span: Span,
) -> None:
    """Allow shorter steps if the motion between a trial and a shorter one matters. Collective."""
    own, worst = measured.variables[0], 0.0
    for name, orders, sizes in zip(own.vectors, own.fading.orders, own.sizes, strict=True):
        if name in ("u", "velocity"):
            lasting = np.nan_to_num((span.dt / span.horizon) ** (1 - orders))
            to_u = np.divide(own.sizes[0], sizes, out=np.ones_like(sizes), where=sizes > 0)
            errors = lasting * to_u * _motions(fields, trials, name) / measured.allowed
            worst = max(worst, float(errors.max()))
    if not (worst > _OF_TOLERANCE * control.tightening or _misses_in_motion(fields, trials, own)):
        return
    if control.shortest > (_LEAST_WITH_VELOCITY if "velocity" in own.vectors else _LEAST):
        control.shortest *= SHORTER
    elif worst > 1:
        warnings.warn(
            f"u moves by more than the tolerance within the first {control.shortest:.0e} of the "
            "time, so rtol may be missed. Start from a little later, or change the variable t.",
            AccuracyWarning,
            stacklevel=8,
        )
