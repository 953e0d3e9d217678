"""What an error in u does at a jump in F, which no Jacobian shows.

The exact solution passes the jump a little sooner or later than the computed one. In between, the
error grows by the jump's whole height.
"""

import numpy as np

from ....assembly.remainder import Response
from ....assembly.substitution import Perturbed
from ....common.arrays import Floats
from ....common.parallel import on_any_rank
from ....solvers.system import System
from ...attempt import Trial
from ...joint_plan import JointPlan

_BESIDE = 0.1
"""The slopes on either side are taken over this part of the error."""
_ROUNDING = 1e-13


def _jump(before: Floats, start: Floats, end: Floats, after: Floats) -> Floats:
    """Return the part of end - start that neither slope explains: none at a bend or a kink."""
    rise, left, right = end - start, (start - before) / _BESIDE, (after - end) / _BESIDE
    jump = rise - rise.clip(np.minimum(left, right), np.maximum(left, right))
    return np.where(np.isfinite(jump) & (np.abs(jump) > _ROUNDING * np.abs(start)), jump, 0.0)


def jumps_across(system: System, trial: Trial, error: JointPlan, delta: Floats) -> Response | None:
    """Return those of the residual and the operands, between u and u plus its error. Collective.

    Args:
        system: The equation, which has just solved the trial.
        trial: The step of u.
        error: That of the error.
        delta: The error's increment.
    """
    remainder, found = system.remainder, []
    assert remainder is not None
    # The last leaves the terms as the trial has.
    for part in (-_BESIDE, 1.0, 1 + _BESIDE, 0.0):
        found.append(remainder.at(Perturbed(trial.joint, error, delta, part), trial.delta))
    before, end, after, start = found
    ordered = before, start, end, after
    residual = _jump(*(own.residual for own in ordered))
    residual[system.constraints.fixed] = 0.0
    operands = {name: _jump(*(own.operands[name] for own in ordered)) for name in start.operands}
    has_any = residual.any() or any(own.any() for own in operands.values())
    return Response(residual, operands) if on_any_rank(system.fields.comm, has_any) else None
