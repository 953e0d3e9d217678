"""A-stable schemes of degree 3 and 4 for waves, which use a trial of the following step.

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
"""For each degree, the weights with which the local errors of a step and of the following trial
step are combined into a correction. They are the most accurate choice that is A-stable."""
ERROR_LEFT = 0.25
"""The local error of a step with the look-ahead correction is at most this fraction of the error of
an uncorrected step of the same degree."""


@dataclass(frozen=True)
class CorrectedScheme(BackwardInterpolation):
    """Backward interpolation plus a known truncation-error term for each history variable.

    `corrections` maps the name of each variable to the local error that scales its term.
    """

    corrections: dict[str, Floats] = field(default_factory=dict)

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Discretise each time operator as weight · δ + known part, for the next increment δ."""
        ratios = stencil_ratios(memory, dt, self.degree)
        errors = {name: self.corrections[memory.prefix + name] for name in ratios}
        return plan_with_error_terms(memory, orders, dt, ratios, errors)[0]


def corrected_scheme(degree: int, first: Step, second: Step) -> CorrectedScheme:
    """Return the scheme that repeats the step `first`, corrected by its estimated local error.

    The correction combines the local errors of `first` and of the following trial step `second`.
    """
    first_weight, second_weight = WEIGHTS[degree]
    first_errors, second_errors = _local_errors(first, degree), _local_errors(second, degree)
    corrections = {
        name: first_weight * error + second_weight * second_errors[name]
        for name, error in first_errors.items()
    }
    return CorrectedScheme(degree, corrections)


def _local_errors(step: Step, degree: int) -> dict[str, Floats]:
    """Return the step's local error estimate of this degree for each history variable, by name."""
    stencil, errors = error_stencils(step.memory["u"].ratios(step.dt, degree))[degree], {}
    for part, increment in zip(step.joint_plan.steps, step.increments, strict=True):
        for auxiliary, update in part.plan.updates.items():
            earlier = step.memory[name := part.variable.prefix + auxiliary].newest_increments(
                degree
            )
            errors[name] = stencil[0] * update.increment(increment) + stencil[:0:-1].dot(earlier)
    return errors
