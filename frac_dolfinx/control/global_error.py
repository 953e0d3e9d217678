"""Estimate the error of a run, by the linearised equation with the local errors as its source.

The error is stepped beside u by backward interpolation, with the truncation-error term of each step
added to each time operator. This deferred correction costs one rough solve for each step.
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
"""The linearised equation can follow a relative error up to this size."""
_DEGREE = 2
"""The degree of the error's own steps: the highest A-stable one, as nothing controls them."""
_SOLVE_RTOL = 1e-2
"""The relative accuracy of each increment of the error."""
_SIDE_WIDTH = 0.1
"""The derivatives on both sides of a jump are differences over this fraction of the error."""
_ROUNDING = 1e-13
"""A change below this fraction of a residual is rounding, and no jump."""


@dataclass
class ErrorExtremes:
    """The largest global errors of a nonlinear run, which tell whether its estimate still holds.

    Attributes:
        worst_relative: The largest relative error of any field so far, at most 1.
        by_field: Three rows: each field's largest size, its largest error, and its largest relative
            error while it was below half of that size.
    """

    worst_relative: float = 0.0
    by_field: list[list[float]] = field(default_factory=list)

    def update(self, errors: Floats, reference_sizes: Floats, new_sizes: Floats) -> None:
        """Record each field's error, the size that it is measured against, and its present size.

        A field that is switched on a little late is all error at first. So a field that grows
        beyond all its earlier values is judged by the size that it reaches.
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
    """Steps the estimate of the exact solution minus the computed one.

    Attributes:
        values: The estimate after the last step, at the owned dofs.
    """

    def __init__(self, system: System) -> None:
        self._system, self.values = system, system.fields.zeros()
        self._tolerances = np.ones(1)
        self._jumps: dict[float, Floats] = {}

    @property
    def is_at_jump(self) -> bool:
        """Whether F jumps between the computed and the exact solution after the last step."""
        return bool(self._jumps)

    def in_tolerances(self) -> float:
        """Return the largest ratio of a field's error to its tolerance. Collective."""
        with np.errstate(all="ignore"):
            ratios = self._system.fields.maxima(self.values)[0] / self._tolerances
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    def advance(self, memory: Memory, step: Step, is_smooth: bool, may_jump: bool) -> None:
        """Take the error through the step that the system has just solved. Collective.

        Args:
            memory: The histories of the error, which have the same steps as those of u.
            step: The step of u, with its local error.
            is_smooth: False if u jumps in the step, so that its differences are no errors.
            may_jump: Whether F may jump as a function of u.
        """
        assert step.error is not None
        linearised, history, self._tolerances = (
            self._system.linearised,
            memory["u"],
            step.error.tolerances,
        )
        plan, offset = self._plan(memory, step, step.memory.smooth_steps + 1 if is_smooth else 0)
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
                # Steps change size fast near a jump, so use the mean of the sources at both ends.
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
        """Return the error's step, and the amount by which its stored value will exceed the error.

        Only the first `valid_rows` differences of the step lie on this side of the last jump.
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
        """Return the jumps of the residual and the operands between u and u plus its error.

        No Jacobian shows such a jump. The exact solution passes it a little sooner or later than
        the computed one, and in between the error grows by the jump's whole height.
        """
        remainder, constraints = self._system.remainder, self._system.constraints
        assert remainder is not None
        # The last evaluation, without any error, leaves the terms as the step had them.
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
    """Return the part of end - start that the derivatives on both sides leave unexplained."""
    rise, left, right = end - start, (start - before) / _SIDE_WIDTH, (after - end) / _SIDE_WIDTH
    jump = rise - rise.clip(np.minimum(left, right), np.maximum(left, right))
    return np.where(np.isfinite(jump) & (np.abs(jump) > _ROUNDING * np.abs(start)), jump, 0.0)
