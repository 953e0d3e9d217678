"""The part of a velocity's error that a constraint leaves free.

Where a multiplier holds u, the velocity is only a difference of given values, with their rounding
and with a kink wherever a step changes. Nothing integrates that part, and no step would lower it.
"""

import numpy as np

from ...assembly.substitution import Displaced
from ...common.arrays import Floats, Mask
from ...solvers.system import System
from ..attempt import Trial

_SOLVE_RTOL = 1e-6
"""The part that is held can be far larger than the free one."""


def has_multiplier(system: System, has_operators: Mask) -> bool:
    """Return whether a field has no time operator and is not in its own equation. Collective."""
    fields = system.fields
    for field in np.flatnonzero(~has_operators):
        probe = fields.random[0] * (fields.labels == field) * ~system.constraints.dirichlet
        if not fields.maxima(system.linear.matrix.product(probe))[0, field]:
            return True
    return False


def free_parts(system: System, trial: Trial, with_inertia: list[int], rows: Floats) -> Floats:
    """Return what the step's equation makes of the momentum of each row. Collective."""
    joint, parts = trial.joint, np.empty_like(rows)
    gains = {group: np.zeros(len(group.outputs)) for group in joint.groups}
    gains[joint.groups[0]][with_inertia] = -joint.weights[with_inertia]
    for part, row in zip(parts, np.where(system.constraints.dirichlet, 0.0, rows), strict=True):
        pushed = Displaced(joint, gains, row, {})
        part[:] = system.linearised.solve(pushed, _SOLVE_RTOL, np.zeros_like(row))
    return parts
