"""Check what the user asks of a run under `rtol`: tolerances, breakpoints and the longest step."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import finite_numbers, number_in
from ..common.parallel import shared_errors
from ..stepping.engine import Engine, Problem
from ..temporal.schemes.backward_interpolation import BackwardInterpolation
from ..temporal.stencils import MAX_DEGREE
from .tolerance import Tolerance


class Landmarks(NamedTuple):
    """What the user declares about a run, besides the requested times at which steps end.

    Attributes:
        breakpoints: The sorted times at which the data jump or have a kink. A step ends at each.
        max_step: The longest step allowed.
        outputs: The sorted times at which the tolerance must be met, though no step has to end.
    """

    breakpoints: Floats
    max_step: float = math.inf
    outputs: Floats = np.zeros(0)


class RunOptions(NamedTuple):
    """The arguments of `steps` that concern error control, as the user gave them."""

    rtol: Any
    atol: Any
    breakpoints: Any
    max_step: Any

    def checked(self, problem: Problem, engine: Engine) -> tuple[Tolerance, Landmarks, int] | None:
        """Return the tolerance, the landmarks and the highest degree, or None for fixed steps."""
        clock, scheme = engine.clock, problem.scheme
        with shared_errors(clock.comm):
            breakpoints = finite_numbers("breakpoints", self.breakpoints)
            if self.rtol is None:
                given = self.atol is not None, len(breakpoints), self.max_step is not None
                for name in itertools.compress(("atol", "breakpoints", "max_step"), given):
                    raise ValueError(f"{name} needs rtol, which is what turns error control on.")
                return None
            rtol = number_in("rtol", self.rtol, 1e-12, 1, "[)")
            atol = self._checked_atol(len(engine.system.fields))
            max_step = math.inf if self.max_step is None else self.max_step
            max_step = number_in("max_step", max_step, 0, ends="(]")
        breakpoints = np.unique(np.hstack([breakpoints, *(f.breakpoints for f in clock.formulas)]))
        clock.check_same_on_ranks("The tolerance", rtol, float(np.sum(atol)))
        clock.check_same_on_ranks("max_step", max_step)
        clock.check_same_on_ranks("breakpoints", len(breakpoints), breakpoints.sum())
        if not isinstance(scheme, BackwardInterpolation):
            raise ValueError(
                f"{scheme} has no error control. Use BackwardInterpolation() with rtol."
            )
        if rtol < problem.history_tol / 10:
            raise ValueError(
                f"rtol={rtol:g} is out of reach with history_tol={problem.history_tol:g}: build "
                "the stepper with a history_tol of at most rtol."
            )
        max_degree = 1 if scheme.degree == 1 else MAX_DEGREE
        return Tolerance(rtol, atol), Landmarks(breakpoints, max_step), max_degree

    def _checked_atol(self, field_count: int) -> Floats | float:
        if not np.iterable(self.atol) or isinstance(self.atol, str):
            return 0.0 if self.atol is None else number_in("atol", self.atol, 0, ends="[)")
        atol = np.array([number_in("atol", value, 0, ends="[)") for value in self.atol])
        if len(atol) != field_count:
            raise ValueError(
                f"atol must be one number, or one for each of the {field_count} fields, got "
                f"{len(atol)}. Each component of a vector counts as a field."
            )
        return atol


def first_after(times: Floats, time: float) -> float:
    """Return the first of the sorted `times` that is later than `time`, or infinity."""
    index = times.searchsorted(time, "right") if len(times) else 0
    return times.item(index) if index < len(times) else math.inf
