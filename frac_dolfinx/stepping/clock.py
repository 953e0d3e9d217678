"""Keep the time of a run: set the user's `Constant` t, check requested times, handle rounding."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from dolfinx import fem

from ..common.arrays import Floats
from ..common.errors import finite_numbers, integer_in, number_in
from ..common.parallel import reduce_max, shared_errors
from ..common.scalars import SCALAR
from ..language.derived import Formula, dependents_of, formulas_in
from ..language.types import Data


def graded_times(T: float, n: int, grading: float) -> Floats:
    r"""Return an array of times from 0 to `T` whose steps are shortest at the start.

    With the grading :math:`r`, the times are

    .. math:: t_j = T \, (j / n)^r, \qquad j = 0, \dots, n.

    If the solution starts like :math:`t^a`, a scheme of order :math:`p` needs a grading of about
    :math:`p / a` to converge at its full rate.

    Args:
        T: The end time, a positive number.
        n: The number of steps, at least 1.
        grading: The exponent :math:`r`, at least 1. A grading of 1 gives uniform steps.

    Example:
        >>> frac.graded_times(16.0, 4, 2).tolist()
        [0.0, 1.0, 4.0, 9.0, 16.0]
    """
    fractions = np.arange(integer_in("n", n, 1) + 1) / n
    return number_in("T", T, 0) * fractions ** number_in("grading", grading, 1, ends="[)")


class Instant(NamedTuple):
    """A time with its rounding error `carry`, so that many small steps sum accurately.

    A step that ends at this instant reads its data `early` before it, which at a jump in the data
    gives the value from before the jump.
    """

    time: float
    carry: float = 0.0
    early: float = 0.0

    def since(self, other: "Instant") -> float:
        """Return this time minus `other`, accurate even below the rounding error of either."""
        return (self.time - other.time) + (self.carry - other.carry)


_MIN_ULPS = 20
"""A time step of at most this many ulps of t is not rounded to a whole number of ulps, because
rounding would change the step size too much."""

_REACHED: weakref.WeakKeyDictionary[fem.Constant, list[float]] = weakref.WeakKeyDictionary()
"""For each `Constant` t, the time that any stepper last reached, to detect steppers that share
t."""


class Clock:
    """Sets the user's `Constant` t, calls `on_time`, and updates each `TimeFunction`.

    Attributes:
        comm: The communicator of the mesh.
        t: The user's `Constant` for the time.
        formulas: The formulas of the `TimeFunction`s and other derived `Constant`s in the problem.
        now: The time of the last accepted solution.
        carry: The rounding error of `now`: the exact sum of the steps is now + carry.
    """

    def __init__(
        self, comm: MPI.Comm, t: fem.Constant, on_time: Callable[[float], object] | None
    ) -> None:
        if not isinstance(t, fem.Constant) or t.ufl_shape or t.dtype not in (np.float64, SCALAR):
            raise TypeError(f"t must be a real scalar such as fem.Constant(mesh, 0.0), got {t!r}.")
        if not (on_time is None or callable(on_time)):
            raise TypeError(f"on_time must be a function of the time, got {on_time!r}.")
        self.comm, self.t, self._value, self._on_time = comm, t, t.value.real, on_time
        self.now, self.carry = float(self._value), 0.0
        self._reached = _REACHED.setdefault(t, [math.nan])
        self._built_at, self._idle_at = self.now, math.inf
        self.formulas: list[Formula] = []
        self._dependents = dependents_of(t)

    def follow(self, data: Iterable[object]) -> None:
        """Take the derived `Constant`s among `data` as those of the problem."""
        self.formulas = list(dict.fromkeys(formulas_in(data)))

    def start(self) -> None:
        """Take the current value of the user's `Constant` t as the start time of the run."""
        with shared_errors(self.comm):
            now = number_in("t", self._value, -math.inf)
        self.check_same_on_ranks("t", now)
        self.now, self.carry = now, 0.0

    @property
    def has_callback(self) -> bool:
        """Whether setting `t` runs the user's code for the problem: `on_time` or a formula."""
        return self._on_time is not None or bool(self.formulas)

    def can_change(self, data: list[Data]) -> bool:
        """Return whether setting `t`, which calls `on_time`, may change any item of `data`."""
        is_set = (self._on_time is not None or item is self.t for item in data)
        return any(is_set) or bool(formulas_in(data))

    @property
    def t_value(self) -> float:
        """The current value of the user's `Constant` t."""
        return float(self._value)

    @property
    def was_moved(self) -> bool:
        """Whether `t` differs from `now`, because the user or another stepper has set it."""
        return float(self._value) != self.now

    def moved_t_error(self) -> ValueError:
        """Return the error to raise when the user or another stepper has changed `t`."""
        return ValueError(
            f"t was changed, but this stepper stands at t = {self.now}. A stepper moves t itself, "
            "so each needs a Constant of its own. Set t back, or start again with stepper.reset()."
        )

    def refuse_skipping(self) -> None:
        """Raise `ValueError` if a run would take no step because `t` was moved to the end time.

        This happens when the user, or another stepper that shares the `Constant` t, has set it.
        """
        by_another_stepper = self._built_at < self.now == self._reached[0]
        if by_another_stepper or self._idle_at < self.now:
            raise ValueError(
                f"t was changed to {self.now}, the time that this stepper is asked to reach, so it "
                "would never take a step. A stepper moves t itself, and each needs a Constant of "
                "its own."
            )
        self._idle_at = self.now

    def arrive(self, instant: Instant) -> None:
        """Record `instant` as the time of the last accepted solution."""
        self.now, self.carry = instant.time, instant.carry
        self._reached[0] = self.now

    def set_t(self, time: float) -> None:
        """Set `t` to `time` and update the data that follow it, leaving `now` unchanged."""
        self._value[()] = time
        if self._on_time is not None or self.formulas:
            with shared_errors(self.comm):
                if self._on_time is not None:
                    self._on_time(time)
                for formula in self.formulas:
                    formula.refresh()
        for formula in set(self._dependents).difference(self.formulas) if self._dependents else ():
            # A function of t that the problem does not use must not stop the run. It raises its
            # exception again if the user reads its value.
            try:
                formula.refresh()
            except Exception:
                formula.value[...] = np.nan

    def set_t_on_this_rank(self, time: float) -> None:
        """Set `t` and the problem's derived `Constant`s, without `on_time` or communication."""
        self._value[()] = time
        for formula in self.formulas:
            formula.refresh()

    def reset_t(self) -> None:
        """Reset `t` to `now` after a failure, without letting `on_time` mask the original error."""
        with contextlib.suppress(Exception, KeyboardInterrupt, SystemExit):
            self.set_t(self.now)

    def after(self, dt: float) -> Instant:
        """Return the instant `dt` after `now`, by compensated summation."""
        time = self.now + (dt + self.carry)
        return Instant(time, dt + self.carry - (time - self.now))

    def check_same_on_ranks(self, name: str, *values: float) -> None:
        """Raise `ValueError` if the `values` differ between the MPI ranks."""
        if self.comm.size > 1:
            local = np.array(values)
            highest, lowest = reduce_max(self.comm, np.array([local, -local]))
            if (highest != -lowest).any():
                raise ValueError(f"{name} differs between the ranks: pass the same on all.")

    def checked_times(self, times: Any, last_step: float | None) -> Floats:
        """Validate the requested output times, and return them as an array.

        A first time that differs from the current time `now` only by rounding is replaced by `now`.
        """
        with shared_errors(self.comm):
            if not np.iterable(times) or isinstance(times, str):
                raise TypeError(
                    f"times must be a sequence of times, got {times!r}. For an end time T use "
                    "np.linspace(0, T, n + 1), graded_times(T, n, grading), or [T] with rtol."
                )
            values = finite_numbers("times", times)
            rounding = max(
                2 * math.ulp(self.now), min(1e-12 * abs(self.now), 1e-6 * (last_step or 0))
            )
            if len(values) and abs(values[0] - self.now) <= rounding:
                values[0] = self.now
            path = np.concatenate([[self.now], values])
            for index in (np.diff(path) < 0).nonzero()[0][:1]:
                raise ValueError(
                    f"times must not go back, but {path[index + 1]} follows {path[index]}"
                    f"{'' if index else ', the present time'}. To start again, call reset()."
                )
        self.check_same_on_ranks("times", len(values), values.sum())
        return values


def snapped(dt: float, time: float, *earlier: float | None) -> float:
    """Return the first `earlier` step size that equals `dt` up to rounding, or else `dt`.

    A step size that repeats to the last bit lets the matrix factorisation be reused.
    """
    rounding = min(4 * math.ulp(abs(time) + dt), 1e-4 * dt)
    for step in earlier:
        if step and abs(step - dt) <= rounding:
            return step
    return dt


def representable(dt: float, time: float) -> float:
    """Round `dt` to a whole number of ulps of `time`, so that `t` advances by exactly `dt`.

    Otherwise data that depend on `t` would look noisy on very short steps.
    """
    unit = math.ulp(time)
    return unit * round(dt / unit) if dt > _MIN_ULPS * unit else dt


@contextlib.contextmanager
def progress_bar(
    comm: MPI.Comm, progress: bool | None, start: float, end: float
) -> Iterator[Callable[[float], object]]:
    """Yield a function that moves a progress bar to a given time.

    If `progress` is None, the bar appears only on a terminal, and only after two seconds.
    """
    if comm.rank or end <= start or not (progress is None or progress):
        yield lambda _: None
        return
    with tqdm(
        total=1.0,
        disable=None if progress is None else False,
        delay=2 if progress is None else 0,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    ) as bar:

        def show(time: float) -> None:
            if not bar.disable:
                bar.update(max(min((time - start) / (end - start), 1.0) - bar.n, 0))

        yield show
