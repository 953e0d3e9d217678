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
"""A field can be at rest only if it moves by fewer than this many tolerances in a step."""
_RESTING_SPEED = 0.01
"""A field can be at rest only if its speed is below this fraction of its mean speed so far."""
_STABLE_AMPLIFICATION = (-1e-3, 1.3)
"""A step multiplies a mode with growth rate λ by about 1 / (1 - λ dt), which must lie in here."""
_SOLVE_RTOL = 1e-4
"""The tolerance of the solve that measures the amplification of a step."""


class Instability(Event):
    """Measures how a step amplifies the motion of each field that is at rest."""

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return 0.3 if the step is too long for a resting field's growth rate, and else 1."""
        if not error.can_accumulate:
            return 1.0
        travelled, share_of_time = self.run.control.sizes.travelled, step.dt / error.span.step_end
        rows = zip(error.increments.tolist(), travelled, error.tolerances.tolist(), strict=False)
        for field, (increment, distance, tolerance) in enumerate(rows):
            limit = min(_RESTING_SPEED * share_of_time * distance, _RESTING_INCREMENT * tolerance)
            if 0 < increment < limit and tolerance < np.inf and self._grows(step, field, increment):
                return 0.3
        return 1.0

    def _grows(self, step: Step, field: int, increment: float) -> bool:
        fields, constraints = self.run.system.fields, self.run.system.constraints
        mode = constraints.free_part(step.delta * (fields.labels == field)) / increment
        after = mode + self._increment_from_rest(step, mode)
        product, square = (fields.inner(mode, other)[field] for other in (after, mode))
        lowest, highest = _STABLE_AMPLIFICATION
        return bool(product < lowest * square or product > highest * square)

    def _increment_from_rest(self, step: Step, displacement: Floats) -> Floats:
        """Return the increment of the linearised step, if u has rested at this displacement."""
        plan, linearised = step.joint_plan, self.run.system.linearised
        gains = self.run.state.nesting.gains_at_rest(step.orders)
        # An integral must see the displacement during the step, or its weight acts on δ alone.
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
