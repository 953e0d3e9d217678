"""Problems with independent answers, on which error control is measured."""

from . import (
    constraints,
    decay,
    epidemics,
    everyday,
    fluids,
    growth,
    ignition,
    jumps,
    moving_ends,
    nonlocal_operators,
    oscillations,
    stiff,
)
from .problem import ROUTES, Problem, Record, measure

__all__ = ["PROBLEMS", "ROUTES", "Problem", "Record", "measure"]

PROBLEMS = [
    *decay.PROBLEMS,
    *growth.PROBLEMS,
    *ignition.PROBLEMS,
    *epidemics.PROBLEMS,
    *stiff.PROBLEMS,
    *oscillations.PROBLEMS,
    *moving_ends.PROBLEMS,
    *jumps.PROBLEMS,
    *everyday.PROBLEMS,
    *constraints.PROBLEMS,
    *fluids.PROBLEMS,
    *nonlocal_operators.PROBLEMS,
]
