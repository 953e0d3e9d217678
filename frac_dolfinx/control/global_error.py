"""Estimate a run's global error by solving the linearised equation, forced by the local errors.

The error is advanced in time alongside u by backward interpolation, with each step's
truncation-error term added to each time operator. This deferred correction costs one low-accuracy
linear solve per step.
"""

from dataclasses import dataclass, field

import numpy as np

from ..assembly.remainder import Response
from ..assembly.substitution import Perturbed
from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..solvers.system import System
from ..stepping.joint_plan import JointPlan
from ..stepping.step import Step
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Orders
from ..temporal.schemes.backward_interpolation import predicted, stencil_ratios
from .truncation import plan_with_error_terms

LINEAR_LIMIT = 0.2
"""The global error estimate comes from the linearised equation, so it is trusted only while the
relative error is below this value."""
_DEGREE = 2
"""The polynomial degree of the scheme that advances the global error estimate. It is the highest
A-stable degree, because no step-size control guards the stability of this estimate."""
_SOLVE_RTOL = 1e-2
"""The relative tolerance of the linear solve for each step of the global error estimate."""
_SIDE_WIDTH = 0.1
"""To detect a jump of F between u and u + e, where e is the global error, the slopes of F just
outside that interval are taken as finite differences over this fraction of e."""
_ROUNDING = 1e-13
"""A change in a residual entry below this fraction of the entry counts as rounding error, not as a
discontinuity of F."""


@dataclass
class ErrorExtremes:
    """The largest global errors of a nonlinear run so far.

    They tell whether the error estimate, which relies on linearisation, is still valid.

    Attributes:
        worst_relative: The largest relative error of any field so far, at most 1.
        by_field: Three rows, with a column per field: the field's largest magnitude, its largest
            error, and its largest relative error at times when the field was below half of its
            largest magnitude.
    """

    worst_relative: float = 0.0
    by_field: list[list[float]] = field(default_factory=list)

    def update(self, errors: Floats, reference_sizes: Floats, new_sizes: Floats) -> None:
        """Record each field's global error, its reference magnitude and its current magnitude.

        A field that starts to grow from zero slightly too late has a relative error near 1 at
        first. So the error of a field that grows beyond all its earlier values is measured against
        the magnitude that the field reaches.
        """
        sizes, largest_errors, relative = self.by_field or np.zeros((3, len(new_sizes)))
        sizes, largest_errors = np.maximum(sizes, new_sizes), np.fmax(largest_errors, errors)
        with np.errstate(all="ignore"):
            relative = np.fmax(
                relative, np.where(new_sizes < sizes / 2, errors / reference_sizes, 0)
            )
            worst = np.fmax(relative, largest_errors / np.maximum(sizes, reference_sizes)).max()
        self.by_field = [sizes.tolist(), largest_errors.tolist(), relative.clip(max=1).tolist()]
        self.worst_relative = min(float(worst), 1.0)


class GlobalError:
    """Advances in time an estimate of the global error: the exact solution minus the computed one.

    Attributes:
        values: The estimate after the last step, at the owned dofs.
    """

    def __init__(self, system: System) -> None:
        self._system, self.values = system, system.fields.zeros()
        self._tolerances = np.ones(1)
        self._jumps: dict[float, Floats] = {}

    @property
    def is_at_jump(self) -> bool:
        """Whether F has a discontinuity between the computed u and the estimated exact u.

        Both are taken at the end of the last step.
        """
        return bool(self._jumps)

    def in_tolerances(self) -> float:
        """Return the largest ratio of a field's error to its tolerance. Collective."""
        with np.errstate(all="ignore"):
            ratios = self._system.fields.maxima(self.values)[0] / self._tolerances
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    def advance(self, memory: Memory, step: Step, is_smooth: bool, may_jump: bool) -> None:
        """Advance the global error estimate over the step of u that was just solved. Collective.

        Args:
            memory: The histories of the error, which have the same steps as those of u.
            step: The step of u, with its local error.
            is_smooth: False if u or its velocity jumps in the step, so that finite differences in
                time do not estimate the local error.
            may_jump: Whether F may jump as a function of u.
        """
        assert step.error is not None
        linearised, history, self._tolerances = (
            self._system.linearised,
            memory["u"],
            step.error.tolerances,
        )
        # Just after a breakpoint, the local error of degree 1 is known from a half step.
        valid_rows = max(step.memory.smooth_steps, 1) + 1 if is_smooth else 0
        plan, offset = self._plan(memory, step, valid_rows)
        if (guess := predicted(memory, step.dt, _DEGREE)) is None:
            guess = np.zeros_like(step.delta)
        # The error vanishes at the fixed dofs.
        np.subtract(offset, history.value, guess, where=self._system.constraints.fixed)
        earlier_jump = self._jumps.get(step.start.time)
        # In a chaotic problem the estimate may overflow, and infinity is then the right answer.
        with np.errstate(all="ignore"):
            delta = linearised.solve(plan, _SOLVE_RTOL, guess, earlier_jump)
            jump = self._jump_within_error(step, plan, delta) if may_jump else None
            if jump or earlier_jump is not None:
                # The step size changes fast near a discontinuity of F, so use the mean of the
                # residual's jumps at the two ends of the step as the source.
                sources = [x for x in (earlier_jump, jump and jump.residual) if x is not None]
                delta = linearised.solve(plan, _SOLVE_RTOL, delta, np.sum(sources, axis=0) / 2)
            operands = linearised.operand_changes(plan, delta)
            if jump:
                operands = {group: x + jump.operands[group] for group, x in operands.items()}
            plan.commit(memory, plan.increments(delta, operands))
            self.values = history.value - offset
        self._jumps = {step.end.time: jump.residual} if jump else {}

    def _plan(
        self, memory: Memory, step: Step, valid_rows: int
    ) -> tuple[JointPlan, Floats | float]:
        """Return the time operators' discretisation for a step of the global error, and an offset.

        The offset is the amount by which the value in the error's history will exceed the error
        itself. Only the local error estimates of degree below `valid_rows` are used, since the
        stencils of higher degrees reach back across the last jump in u.
        """
        assert step.error is not None
        differences = {
            name: x for part in step.error.variables for name, x in part.differences.items()
        }
        corrections, offsets = step.corrections or {}, []

        def plan_variable(histories: Memory, orders: Orders, dt: float) -> Plan:
            ratios, local_errors = stencil_ratios(histories, dt, step.degree), {}
            for auxiliary, earlier_steps in ratios.items():
                rows = differences.get(name := histories.prefix + auxiliary, ())[:valid_rows]
                if (degree := len(earlier_steps) + 1) < len(rows):
                    error = rows[degree]
                    local_errors[auxiliary] = error - corrections[name] if corrections else error
            plan, offset = plan_with_error_terms(
                histories, orders, dt, ratios, local_errors, _DEGREE
            )
            offsets.append(offset)
            return plan

        plan = JointPlan(plan_variable, step.joint_plan.groups, memory, step.orders, step.dt)
        return plan, offsets[0]

    def _jump_within_error(self, step: Step, plan: JointPlan, delta: Floats) -> Response | None:
        """Return how the residual and the time operators' operands jump between u and u + error.

        Return None if they are continuous there. The Jacobian does not show a discontinuity of F.
        The exact solution crosses it slightly earlier or later than the computed one, and in
        between the full height of the jump is a source in the equation for the error.
        """
        remainder, constraints = self._system.remainder, self._system.constraints
        assert remainder is not None
        # Evaluate the unperturbed state (fraction 0) last, so that the nonlinear terms are left
        # with the values that they had after the step of u.
        before, end, after, start = (
            remainder.at(Perturbed(step.joint_plan, plan, delta, fraction), step.delta)
            for fraction in (-_SIDE_WIDTH, 1.0, 1 + _SIDE_WIDTH, 0.0)
        )
        responses = before, start, end, after
        residual = constraints.free_part(_jump(*(response.residual for response in responses)))
        operands = {
            g: _jump(*(response.operands[g] for response in responses)) for g in start.operands
        }
        has_jump = residual.any() or any(values.any() for values in operands.values())
        return (
            Response(residual, operands)
            if on_any_rank(self._system.fields.comm, has_jump)
            else None
        )


def _jump(before: Floats, start: Floats, end: Floats, after: Floats) -> Floats:
    """Return the jump of a function f between 0 and 1: the change that its slopes do not explain.

    The arguments are f(-w), f(0), f(1) and f(1 + w), with w = `_SIDE_WIDTH`. A change f(1) - f(0)
    that lies between the slopes to the left of 0 and to the right of 1 counts as smooth.
    """
    rise, left, right = end - start, (start - before) / _SIDE_WIDTH, (after - end) / _SIDE_WIDTH
    jump = rise - rise.clip(np.minimum(left, right), np.maximum(left, right))
    return np.where(np.isfinite(jump) & (np.abs(jump) > _ROUNDING * np.abs(start)), jump, 0.0)
