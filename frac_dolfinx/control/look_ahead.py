"""Degrees 3 and 4 for waves, made A-stable by a look at the following step.

Above degree 2, backward differences amplify any undamped mode that a step barely resolves, and a
fine mesh always has one. As in Cash's (1983) modified extended formulas, a step is taken, then the
next, and then the first again with a truncation-error term from the local errors of both.
"""

from dataclasses import dataclass, field

from ..common.arrays import Floats
from ..stepping.step import Step
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Orders
from ..temporal.schemes.backward_interpolation import BackwardInterpolation, stencil_ratios
from ..temporal.stencils import error_stencils
from .truncation import plan_with_error_terms

WEIGHTS = {3: (-0.06, 1.315), 4: (0.025, 1.505)}
"""By degree, the weights of the two steps' local errors: the most accurate that are A-stable."""
ERROR_LEFT = 0.25
"""A corrected step leaves at most this fraction of the error of a plain step."""


@dataclass(frozen=True)
class CorrectedScheme(BackwardInterpolation):
    """Backward interpolation with a given truncation-error term for each history, by name."""

    corrections: dict[str, Floats] = field(default_factory=dict)

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return each time operator of the next step as weight · δ + known."""
        ratios = stencil_ratios(memory, dt, self.degree)
        errors = {name: self.corrections[memory.prefix + name] for name in ratios}
        return plan_with_error_terms(memory, orders, dt, ratios, errors)[0]


def corrected_scheme(degree: int, first: Step, second: Step) -> CorrectedScheme:
    """Return the scheme that takes the step `first` again, given the step `second` after it."""
    first_weight, second_weight = WEIGHTS[degree]
    first_errors, second_errors = _local_errors(first, degree), _local_errors(second, degree)
    corrections = {
        name: first_weight * error + second_weight * second_errors[name]
        for name, error in first_errors.items()
    }
    return CorrectedScheme(degree, corrections)


def _local_errors(step: Step, degree: int) -> dict[str, Floats]:
    """Return the local error of this degree in each history, by name."""
    stencil, errors = error_stencils(step.memory["u"].ratios(step.dt, degree))[degree], {}
    for part, increment in zip(step.joint_plan.steps, step.increments, strict=True):
        for auxiliary, update in part.plan.updates.items():
            earlier = step.memory[name := part.variable.prefix + auxiliary].newest_increments(
                degree
            )
            errors[name] = stencil[0] * update.increment(increment) + stencil[:0:-1].dot(earlier)
    return errors
