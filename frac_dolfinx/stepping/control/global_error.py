"""The error of a whole run, from the linearised equation with the steps' errors as its source.

The error at the steps follows backward interpolation, with each operator's value on the bubbles of
u added: a deferred correction. So it costs one rough solve, with the step's own preconditioner.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...solvers.system import System
from ...temporal.control.bubbles import plan_with_bubbles
from ...temporal.memory import Memory, Plan
from ...temporal.scheme import Orders
from ...temporal.schemes.backward_interpolation import predicted, stencil_ratios
from ..attempt import Trial
from ..joint_plan import JointPlan
from .hidden.crossings import jumps_across

LINEAR_UP_TO = 0.2
"""A relative error that the linearised equation can still follow."""
_DEGREE = 2
"""The highest that is A-stable. No control keeps an instability of the estimate in check."""
_SOLVE_RTOL = 1e-2
"""The accuracy of an increment of the error. Its extrapolation is often better already."""


class Estimate(NamedTuple):
    """The exact u less the computed one, and the jumps of the residual between the two, if any."""

    error: Floats
    jumps: Floats | None


def advance_error(
    error: Memory,
    system: System,
    trial: Trial,
    degree: int,
    local_errors: dict[str, Floats],
    allowed_for: dict[str, Floats],
    may_jump: bool,
    jumps: Floats | None,
) -> Estimate:
    """Take the step that `system` has just solved.

    Args:
        error: The memory of the error, with the same steps as that of u.
        system: The equation.
        trial: The step of u.
        degree: Its degree.
        local_errors: By history, a row for each degree as far as it can be trusted.
        allowed_for: By history, the part of the local error that the step has made up for.
        may_jump: Whether to look for jumps in F.
        jumps: Those of the last estimate.
    """
    dt, held, history, shifts = trial.plan.dt, system.constraints.fixed, error["u"], []

    def with_sources(own: Memory, orders: Orders, dt: float) -> Plan:
        ratios, sources = stencil_ratios(own, dt, degree), {}
        for link, spanned in ratios.items():
            rows = local_errors.get(name := own.prefix + link, ())
            if (row := len(spanned) + 1) < len(rows):
                sources[link] = rows[row] - allowed_for[name] if name in allowed_for else rows[row]
        plan, shift = plan_with_bubbles(own, orders, dt, ratios, sources, _DEGREE)
        shifts.append(shift)
        return plan

    joint = JointPlan(with_sources, trial.joint.groups, error, trial.step_orders, dt)
    if (guess := predicted(error, dt, _DEGREE)) is None:
        guess = np.zeros_like(trial.delta)
    np.subtract(shifts[0], history.value, guess, where=held)
    linearised = system.linearised
    # In a chaotic problem the estimate may overflow, which then says enough.
    with np.errstate(all="ignore"):
        delta = linearised.solve(joint, _SOLVE_RTOL, guess, jumps)
        found = jumps_across(system, trial, joint, delta) if may_jump else None
        if found or jumps is not None:
            # Steps grow and shrink fast around a jump, so either end alone would misjudge its time.
            ends = [own for own in (jumps, found and found.residual) if own is not None]
            mean = np.sum(ends, axis=0) / 2
            delta = linearised.solve(joint, _SOLVE_RTOL, delta, mean)
        operands = linearised.operand_changes(joint, delta)
        if found:
            operands = {group: own + found.operands[group] for group, own in operands.items()}
        joint.commit(error, joint.increments(delta, operands))
        return Estimate(history.value - shifts[0], found.residual if found else None)
