"""Estimate a step's local error at each degree by the next term of the Newton interpolant."""

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from ..temporal.memory import Memory, Plan
from ..temporal.stencils import error_stencils

_CACHED_DOFS = 1024
"""The error estimates of all degrees are computed for blocks of this many dofs at a time, so that
the data stay in the processor's cache."""


def errors_and_values(
    memory: Memory,
    plan: Plan,
    delta: Floats,
    top_degree: int,
    half_step: tuple[Plan, Floats] | None = None,
) -> Floats:
    """Return the local error estimates and the new values for a step with the increment `delta`.

    The array is indexed by variable (u, and its velocity or time integrals if they are stored), row
    and dof. The rows are the local errors of degree 0, 1, ... `top_degree`, as far as the history
    has enough steps. A last row holds the new values.

    `half_step` is the plan and the increment of a trial step of half the size. If it is given, the
    error of degree 1 comes from the parabola through both results, and not from the history.
    """
    stencils = error_stencils(memory["u"].ratios(plan.dt, top_degree))
    result = np.empty((len(plan.updates), len(stencils) + 1, len(delta)), delta.dtype)
    for rows, (name, update) in zip(result, plan.updates.items(), strict=True):
        earlier = memory[name].newest_increments(len(stencils) - 1)
        _fill(rows, stencils, update.increment(delta), earlier, memory[name].value)
        if half_step:
            half_plan, half_delta = half_step
            rows[1] = 2 * rows[0] - 4 * half_plan.updates[name].increment(half_delta)
    return result


@compiled
def _fill(rows: Floats, stencils: Floats, newest: Floats, earlier: Floats, value: Floats) -> None:
    """Set `rows[k]` to a variable's local error of degree k, and the last row to its new value.

    Args:
        rows: The output, with a column for each dof.
        stencils: The result of `error_stencils`. In the error of degree k, entry [k, m] multiplies
            the increment m steps before the new one.
        newest: The variable's increment in the new step.
        earlier: Its increments in the earlier steps, oldest first.
        value: Its value before the new step.
    """
    for start in range(0, len(value), _CACHED_DOFS):
        dofs = range(np.uint64(start), np.uint64(min(start + _CACHED_DOFS, len(value))))
        for degree in range(len(stencils)):
            for dof in dofs:
                rows[degree, dof] = stencils[degree, 0] * newest[dof]
            for lag in range(1, degree + 1):
                weight, increment = stencils[degree, lag], earlier[len(earlier) - lag]
                for dof in dofs:
                    rows[degree, dof] += weight * increment[dof]
        for dof in dofs:
            rows[-1, dof] = value[dof] + newest[dof]


def error_of_last_step(memory: Memory, name: str, degree: int) -> Floats | None:
    """Return the local error of this degree that the variable `name` had in its last step.

    Return None if the history has too few steps for that estimate.
    """
    ratios = memory["u"].ratios(memory.last_step or 1.0, degree + 1)[1:]
    if len(ratios) < degree:
        return None
    return error_stencils(ratios)[degree, ::-1].dot(memory[name].newest_increments(degree + 1))
