"""Keep long steps from damping an instability in a field that has come to rest.

Its motion is below the tolerance, so no local error counts. If it grows again, the steps must
follow: then the global error grows with it, and tells what the rest has cost.
"""

import numpy as np

from ....assembly.substitution import Displaced
from ....common.arrays import Floats
from ....solvers.system import System
from ...attempt import Trial
from ...state import State
from ..measurement import Measurement

_UNSEEN, _RESTING = 100.0, 0.01
"""A field rests if it moves by fewer tolerances, and by this part of its mean speed so far."""
_STABLE, _SOLVE_RTOL = (-1e-3, 1.3), 1e-4
"""A step multiplies a mode that grows at the rate λ by about 1 / (1 - λ dt)."""


def hides_growth(state: State, system: System, trial: Trial, measured: Measurement) -> bool:
    """Return whether a trial is too long for a field that rests and is unstable. Collective."""
    fields, part = system.fields, trial.plan.dt / (state.memory.elapsed + trial.plan.dt)
    moves = measured.increments.tolist(), state.control.travelled, measured.allowed.tolist()
    for field, (increment, travelled, allowed) in enumerate(zip(*moves, strict=False)):
        if 0 < increment < min(_RESTING * part * travelled, _UNSEEN * allowed) and allowed < np.inf:
            is_probed = (fields.labels == field) & ~system.constraints.fixed
            probe = np.where(is_probed, trial.delta, 0.0) / increment
            after = probe + _response(state, system, trial, probe)
            product, square = (fields.sums(probe * own)[field] for own in (after, probe))
            if product < _STABLE[0] * square or product > _STABLE[1] * square:
                return True
    return False


def _response(state: State, system: System, trial: Trial, probe: Floats) -> Floats:
    """Return the increment of the linearised step, from rest at `probe`."""
    joint, linearised = trial.joint, system.linearised
    gains = state.nesting.gains_at_rest(trial.step_orders)
    # An integral takes the displacement in within the step, or its weight would act on δ alone.
    for group, own in gains.items():
        weights = joint.pointwise[group].weights if group in joint.pointwise else joint.weights
        for k, operator in enumerate(group.outputs):
            if operator.nominal < 0 and not (own[k] or np.ndim(weights[k])):
                own[k] = weights[k]
    operands = linearised.operand_changes(Displaced(joint, gains, probe, {}), 0 * probe)
    displaced = Displaced(joint, gains, probe, operands)
    return linearised.solve(displaced, _SOLVE_RTOL, np.zeros_like(probe))
