"""Keep long steps from damping an instability in a field that has come to rest.

The motion of such a field is below the tolerance, so its local error is too. But if the field
grows again, the steps must follow it, so that the estimate of the global error grows with it.
"""

import numpy as np

from ...assembly.substitution import ConstantPast
from ...common.arrays import Floats
from ...stepping.step import ErrorEstimate, Step
from .event import Event

_RESTING_INCREMENT = 100.0
"""A field counts as at rest only if its increment in a step is below this multiple of its
tolerance."""
_RESTING_SPEED = 0.01
"""A field can be at rest only if its speed is below this fraction of its mean speed so far."""
_STABLE_AMPLIFICATION = (-1e-3, 1.3)
"""The accepted range of a step's amplification factor, which is about 1 / (1 - λ dt) for a mode
with growth rate λ. Outside this range, the step is too long to follow the mode's growth."""
_SOLVE_RTOL = 1e-4
"""The relative tolerance of the linear solve that measures how a step amplifies a perturbation."""


class Instability(Event):
    """Detects a step that is too long to follow an instability of a nearly stationary field."""

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return 0.3, to shorten the step, if it is too long for an instability, and else 1.

        Only the fields that are nearly stationary are tested. Each test costs a linear solve, so
        those fields take turns from step to step.
        """
        if not error.can_accumulate:
            return 1.0
        travelled, share_of_time = self.run.control.sizes.travelled, step.dt / error.span.step_end
        rows = zip(error.increments.tolist(), travelled, error.tolerances.tolist(), strict=False)
        resting = []
        for field, (increment, distance, tolerance) in enumerate(rows):
            limit = min(_RESTING_SPEED * share_of_time * distance, _RESTING_INCREMENT * tolerance)
            if 0 < increment < limit and tolerance < np.inf:
                resting.append((field, increment))
        turn = self.run.system.statistics.steps
        return 0.3 if resting and self._grows(step, *resting[turn % len(resting)]) else 1.0

    def _grows(self, step: Step, field: int, increment: float) -> bool:
        fields, constraints = self.run.system.fields, self.run.system.constraints
        mode = constraints.free_part(step.delta * (fields.labels == field)) / increment
        after = mode + self._increment_from_rest(step, mode)
        product, square = (fields.inner(mode, other)[field] for other in (after, mode))
        lowest, highest = _STABLE_AMPLIFICATION
        return bool(product < lowest * square or product > highest * square)

    def _increment_from_rest(self, step: Step, displacement: Floats) -> Floats:
        """Return how one step of the linearised equation changes a perturbation of u.

        The perturbation is taken to have been constant, at `displacement`, for all earlier times.
        """
        plan, linearised = step.joint_plan, self.run.system.linearised
        gains = self.run.state.nesting.gains_at_rest(step.orders)
        # `gains_at_rest` gives 0 for a time integral, which would then act only on the step's
        # increment δ. Let the integral's weight for this step act on the displacement too.
        for group, group_gains in gains.items():
            weights = plan.pointwise[group].weights if group in plan.pointwise else plan.weights
            for k, operator in enumerate(group.outputs):
                if operator.nominal < 0 and not (group_gains[k] or np.ndim(weights[k])):
                    group_gains[k] = weights[k]
        zero = np.zeros_like(displacement)
        operands = linearised.operand_changes(ConstantPast(plan, gains, displacement, {}), zero)
        return linearised.solve(
            ConstantPast(plan, gains, displacement, operands), _SOLVE_RTOL, zero
        )
