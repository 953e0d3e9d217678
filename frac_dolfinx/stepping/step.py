"""A solved step, with its error estimate and its interpolant in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..assembly.bounds import Limits
from ..common import profiling
from ..common.arrays import Floats
from ..temporal.memory import Memory, Plan
from .clock import Instant
from .joint_plan import JointPlan
from .orders import StepOrders


class Interpolant(NamedTuple):
    """A polynomial in time, as a function of the fraction of a step: 0 at its start, 1 at its end.

    Attributes:
        start: The values at the start of the step.
        knots: The other fractions at which values are known. Earlier times are negative.
        changes: For each knot, the values there minus `start`.
    """

    start: Floats
    knots: list[float]
    changes: list[Floats]

    def __call__(self, fraction: Floats | float) -> Floats:
        """Return the values at a fraction of the step. An array of fractions is broadcast."""
        values, all_knots = self.start, [0.0, *self.knots]
        for knot, change in zip(self.knots, self.changes, strict=True):
            others = (other for other in all_knots if other != knot)
            values = values + change * math.prod((fraction - k) / (knot - k) for k in others)
        return values

    def mapped(self, linear_map: Callable[[Floats], Floats]) -> "Interpolant":
        """Return the interpolant of a linear function of the values, such as a selection."""
        return Interpolant(linear_map(self.start), self.knots, list(map(linear_map, self.changes)))


class Span(NamedTuple):
    """Where a step lies in its run. All times count from the start of the run.

    Attributes:
        dt: The size of the step.
        step_end: The end of the step.
        horizon: The next requested time.
        end: The last requested time.
    """

    dt: float
    step_end: float
    horizon: float
    end: float


class VariableError(NamedTuple):
    """The local error of one history variable: u, or another operand of a time operator.

    Attributes:
        by_degree: The local error for interpolation in time of degree 0, 1, ..., divided by the
            allowed error.
        power: The entry k of `by_degree` grows as dt^(k + power).
        worst: The history name and the field index that have the largest error at the highest
            degree.
        differences: For each history, the vectors of the local error, with a row for each degree.
        new_sizes: The largest absolute value at the end of the step, by history and field.
        sizes: The sizes that the errors are measured against, by history and field.
        orders: The derivative order in [0, 1] that governs the decay of a local error, by history
            and field. The nearer it is to 1, the more slowly the error decays.
        slowest_order: The highest of those orders.
    """

    by_degree: list[float]
    power: float
    worst: tuple[str, int]
    differences: dict[str, Floats]
    new_sizes: Floats
    sizes: Floats
    orders: Floats
    slowest_order: float


class ErrorEstimate(NamedTuple):
    """The local error of a step.

    Attributes:
        span: Where the step lies in its run.
        by_degree: The largest local error of all variables, divided by the allowed error, for
            interpolation in time of degree 0, 1, ...
        power: The entry k of `by_degree` grows as dt^(k + power).
        variables: The errors of u, and then of each other operand of a time operator.
        increments: The largest increment in each field of u.
        tolerances: The global error allowed in each field of u; infinite if it is not controlled.
        can_accumulate: Whether a derivative order is so near an integer that local errors add up
            over the steps instead of decaying.
    """

    span: Span
    by_degree: list[float]
    power: float
    variables: list[VariableError]
    increments: Floats
    tolerances: Floats
    can_accumulate: bool


class Step(NamedTuple):
    """A solved step. It changes nothing until `StepSolver.accept` is called with it.

    Attributes:
        start: The time before the step.
        end: The time after the step.
        memory: The histories that the step continues.
        orders: The orders of the time operators in this step.
        joint_plan: Each time operator as weight · δ + known, where δ is the increment of u.
        increments: The increments of u and of the other history variables.
        inner_results: The results of time operators nested in operands that are evaluated at
            quadrature points, by history name.
        boundary_values: The Dirichlet values at the end of the step.
        limits: The lower and upper bounds on u at the end of the step, or None. The two coincide at
            the dofs of the active set.
        is_impact: Whether a bound changes a velocity abruptly in this step.
        degree: The degree of backward interpolation, if error control has chosen it.
        corrections: The estimated local error that was removed by solving the following step and
            then repeating this one, by history name; None if the step was not repeated.
        error: The estimate of the local error, once error control has made it.
    """

    start: Instant
    end: Instant
    memory: Memory
    orders: StepOrders
    joint_plan: JointPlan
    increments: list[Floats]
    inner_results: dict[str, Floats]
    boundary_values: Floats
    limits: Limits | None
    is_impact: bool = False
    degree: int = 1
    corrections: dict[str, Floats] | None = None
    error: ErrorEstimate | None = None

    @property
    def plan(self) -> Plan:
        """The time operators that act directly on u, as weight · (increment of u) + known."""
        return self.joint_plan.of_u

    @property
    def dt(self) -> float:
        """The size of the step."""
        return self.joint_plan.of_u.dt

    @property
    def delta(self) -> Floats:
        """The increment of u."""
        return self.increments[0]

    def interpolant(self) -> Interpolant:
        """Return the polynomial in time that interpolates u within the step (dense output).

        The polynomial has the step's degree plus one, or less if it would use values from before a
        jump. Call this before the step is accepted, since accepting changes `memory`.
        """
        history = self.memory["u"]
        ratios = history.ratios(self.dt, min(self.degree, self.memory.smooth_steps))
        earlier = -np.cumsum(history.newest_increments(len(ratios))[::-1], axis=0)
        knots = [1.0, *(-np.cumsum(ratios)).tolist()]
        return Interpolant(history.value.copy(), knots, [self.delta, *earlier])

    def commit(self, memory: Memory) -> None:
        """Append this step's increments to the histories in `memory`."""
        with profiling.MEMORY:
            self.joint_plan.commit(memory, self.increments)
        for name, values in self.inner_results.items():
            memory[name].value[:] = values
