"""What the Radau integrator solves (`DenseSystem`), and what is asked of it (`Request`)."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats

_SAME_TIME = 1e-13
"""A breakpoint coincides with another time if they differ by less than this fraction."""


class DenseSystem(ABC):
    """The system Σ_k matrices[k] · (time operator k of y) = rate(t, y), for a real vector y.

    Attributes:
        orders: A row for each time operator, with one order for all entries of y or one for each.
            An order is negative for an integral, and is not 0.
        matrices: The matrix that multiplies each time operator.
        value: The initial value of y.
        velocity: The initial time derivative of y, which counts only for orders above 1.
        is_linear: Whether `rate` is linear in y, so that a step needs no iteration.
        may_jump: Whether y may jump at the start and at breakpoints, as it can if some of the
            equations have no time derivative.
    """

    orders: Floats
    matrices: Floats
    value: Floats
    velocity: Floats
    is_linear = False
    may_jump = False

    @abstractmethod
    def rate(self, times: Floats, values: Floats) -> Floats:
        """Return a row with the right-hand side for each time and row of `values`."""

    @abstractmethod
    def jacobian(self, time: float, value: Floats, sizes: Floats) -> Floats:
        """Return the derivative of `rate` by y. `sizes` has the typical magnitude of each field."""

    @abstractmethod
    def magnitudes(self, rows: Floats) -> Floats:
        """Return, for each row with a vector like y, the magnitude of each field.

        A field is a part of the solution whose error is measured against its own size.
        """

    def reference_sizes(self, sizes: Floats) -> Floats:
        """Return the sizes to which `rtol` is relative, given rows with the fields' own sizes."""
        return sizes

    def safe_fraction(self, time: float, dt: float) -> float:
        """Return the fraction of a step from `time` that skips no known pulse in the data."""
        return 1.0

    def after_attempt(self) -> None:  # noqa: B027
        """Do something, such as handling an interrupt, after each attempt at a step."""


class Request(NamedTuple):
    """The times and the accuracy that a run is asked for.

    Attributes:
        start: The initial time.
        outputs: The sorted times, all after `start`, at which each field's error must be below
            `atol` plus `rtol` times the field's recent size. The run ends at the last.
        rtol: The relative tolerance.
        atol: The absolute tolerance: one number, or one for each field.
        breakpoints: The sorted times at which the data jump or have a kink.
        max_step: The longest step allowed.
        is_dense: Whether the solution must also be accurate between the outputs.
    """

    start: float
    outputs: Floats
    rtol: float
    atol: Floats | float
    breakpoints: Floats = np.zeros(0)
    max_step: float = math.inf
    is_dense: bool = False

    @property
    def end(self) -> float:
        """The time at which the run ends."""
        return float(self.outputs[-1])

    def segments(self) -> list["Segment"]:
        """Return the time intervals between the breakpoints."""
        segments, start = [], self.start
        for time in self.breakpoints.tolist():
            margin = _SAME_TIME * abs(time)
            if start + 8 * margin < time < self.end + margin:
                # An output that differs from a breakpoint by rounding still belongs before it.
                output = self.outputs.item(int(self.outputs.searchsorted(time - margin)))
                end = output if output <= time + margin else time
                segments.append(Segment(start, end, _just_after(start), end - 2 * margin))
                start = end
        if start < self.end:
            segments.append(Segment(start, self.end, _just_after(start), self.end))
        return segments


def _just_after(time: float) -> float:
    return time + 2 * _SAME_TIME * abs(time)


class Segment(NamedTuple):
    """A time interval without a breakpoint inside.

    Attributes:
        start: The start of the run, or a breakpoint.
        end: The next breakpoint, or the end of the run.
        earliest: Data are read no earlier than this time, which lies just after `start`.
        latest: Data are read no later than this time, which lies just before a breakpoint. So
            rounding cannot put them on its far side.
    """

    start: float
    end: float
    earliest: float
    latest: float
