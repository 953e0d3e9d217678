"""The next terms of Newton's interpolation formula, which estimate a step's error by degree."""

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from ..temporal.memory import Memory, Plan
from ..temporal.stencils import error_stencils

_CACHED_DOFS = 1024
"""All rows are filled for so many dofs at a time, which then stay in the processor's cache."""


def errors_and_values(memory: Memory, plan: Plan, delta: Floats, top_degree: int) -> Floats:
    """Return an array by auxiliary variable, row and dof, for a step with the increment `delta`.

    The rows are the local errors of degree 0, 1, ... `top_degree`, as far as the history goes.
    A last row holds the new values.
    """
    stencils = error_stencils(memory["u"].ratios(plan.dt, top_degree))
    result = np.empty((len(plan.updates), len(stencils) + 1, len(delta)), delta.dtype)
    for rows, (name, update) in zip(result, plan.updates.items(), strict=True):
        earlier = memory[name].newest_increments(len(stencils) - 1)
        _fill(rows, stencils, update.increment(delta), earlier, memory[name].value)
    return result


@compiled
def _fill(rows: Floats, stencils: Floats, newest: Floats, earlier: Floats, value: Floats) -> None:
    """Set one row to each stencil applied to the increments, and the last row to the new value."""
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
    """Return a history's local error of this degree in its last step, or None if it is too new."""
    ratios = memory["u"].ratios(memory.last_step or 1.0, degree + 1)[1:]
    if len(ratios) < degree:
        return None
    return error_stencils(ratios)[degree, ::-1].dot(memory[name].newest_increments(degree + 1))
