"""What one step's error is worth at the next requested time.

In an equation of order a <= 1, an error e made in a step dt is worth e (dt / age)^(1 - a) later
on. Each step may leave the share dt / t of the tolerance at the next requested time. Errors at
the singular start have faded by then, which is what lets the first step have a sensible size.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..fields import Fields
from ..parallel import reduce_max
from .backward_interpolation import LEVELS, links
from .memory import Memory, Plan
from .scheme import Orders
from .stencils import error_stencils

ROUNDING = 1e-14
"""Errors below this fraction of a field's size, and steps below it of the time, are rounding."""
_MIN_SHARE, _MIN_LASTING_SHARE = 1e-4, 3e-5
"""Any step may spend this much of the tolerance, or none could cross a kink in the data."""
_MAX_SHARE = 0.1
"""The first steps are nearly as long as the time, and their errors are the hardest to estimate."""
_LEAST_OF_U = {"u": 1.0, "velocity": 0.03, "integral": 1e-3, "second_integral": 1e-3}
"""A link that starts from zero is measured against this part of what u would give it."""
_BOUNDARY_REACH = 4.0
"""Through the mass matrix, a free dof feels at most this multiple of a Dirichlet dof's velocity."""


class Differences(NamedTuple):
    """The next terms of Newton's form after a step, which estimate its error at each degree.

    Attributes:
        vectors: For each link, a row for each degree from 0 on.
        errors: Their maxima, by link, degree and field.
        sizes: The maxima of the new values, by link and field.
    """

    vectors: list[Floats]
    errors: Floats
    sizes: Floats


def differences(
    memory: Memory, plan: Plan, delta: Floats, top_degree: int, fields: Fields, fixed: Ints
) -> Differences:
    """Return the estimates up to `top_degree`, or as far as the past reaches. Collective."""
    stencils = error_stencils(memory["u"].ratios(plan.dt, top_degree))
    count = len(stencils)
    rows = np.empty((len(plan.updates), count + 1, len(delta)))
    for own, (name, update) in zip(rows, plan.updates.items(), strict=True):
        history, increment = memory[name], update.increment(delta)
        np.matmul(stencils[:, :0:-1], history.newest_increments(count - 1), out=own[:count])
        own[:count] += stencils[:, :1] * increment
        np.add(history.value, increment, out=own[count])
    maxima = reduce_max(fields.comm, fields.own_maxima(rows))
    if "velocity" in plan.updates:
        # The velocity of a Dirichlet value is a difference of given numbers, rounding and all.
        # Its errors do not add up, and the values themselves are controlled in u.
        link = list(plan.updates).index("velocity")
        on_boundary = np.zeros((count, len(delta)))
        on_boundary[:, fixed] = rows[link, :count][:, fixed]
        excused = _BOUNDARY_REACH * reduce_max(fields.comm, fields.own_maxima(on_boundary))
        maxima[link, :count] = np.maximum(maxima[link, :count] - excused, 0)
    return Differences(list(rows[:, :count]), maxima[:, :count], maxima[:, count])


def of_degree(memory: Memory, plan: Plan, delta: Floats, degree: int) -> dict[str, Floats]:
    """Return each link's local error in a step of this degree."""
    stencil = error_stencils(memory["u"].ratios(plan.dt, degree))[degree]
    return {
        name: stencil[0] * update.increment(delta)
        + stencil[:0:-1].dot(memory[name].newest_increments(degree))
        for name, update in plan.updates.items()
    }


class Span(NamedTuple):
    """Where a step lies, in times since the start.

    Attributes:
        dt: The step.
        now: Its end.
        horizon: The next requested time.
        end: The last requested time.
    """

    dt: float
    now: float
    horizon: float
    end: float


@dataclass(frozen=True)
class Tolerance:
    """The error that is asked for: atol + rtol times each field's size."""

    rtol: float
    atol: float

    def of_links(self, names: list[str], sizes: Floats, span: Span) -> Floats:
        """Return the tolerance by link and field, for these sizes. The first link is u."""
        if len(names) == 1:
            return self.atol + self.rtol * sizes
        # An error in the velocity goes on adding to u, up to the last requested time.
        per_u = np.array(
            [[(span.end if LEVELS[name] > 0 else span.horizon) ** -LEVELS[name]] for name in names]
        )
        least = np.array([[_LEAST_OF_U[name]] for name in names]) * per_u * sizes[0]
        return self.atol * per_u + self.rtol * np.maximum(sizes, least)


class Fading(NamedTuple):
    """How errors last, by link and field.

    Attributes:
        counts: Whether the field uses the link.
        orders: The order in [0, 1] that tells how slowly an error fades.
        slowest: The highest of those.
        unmeasured: By field, infinity if it uses no link, and otherwise next to nothing.
    """

    counts: Floats
    orders: Floats
    slowest: float
    unmeasured: Floats

    def weights(self, span: Span, lasting: bool) -> Floats:
        """Return what a unit error counts against the tolerance.

        If errors are `lasting`, as in an oscillation, all times share the tolerance evenly.
        """
        dt, now, horizon, end = span
        share = max(dt / end, _MIN_LASTING_SHARE) if lasting else max(dt / now, _MIN_SHARE)
        share = min(share, _MAX_SHARE)
        exponents = 1 - self.orders
        on_average = (dt / horizon) ** exponents / share
        at_target = (dt / max(horizon - now + dt, dt)) ** exponents
        return np.maximum(on_average, at_target)


@functools.lru_cache(maxsize=16)
def fading(
    names: tuple[str, ...], orders: Orders, operators: tuple[tuple[int, ...], ...]
) -> Fading:
    """Return the fading, given the operators on each field.

    A field without any time operator follows from the others, and is left out.
    """
    table = np.full((len(names), len(operators)), np.nan)
    for field, own in enumerate(operators):
        if own or not any(operators):
            chain = links((0.0, *(orders[k] for k in own)))
            top = max(chain, key=LEVELS.__getitem__)
            for name, remaining in chain.items():
                table[names.index(name), field] = np.nanmax(remaining) if name == top else 1.0
    counts = ~np.isnan(table)
    unmeasured = np.where(counts[0], 1e-200, np.inf)
    return Fading(1.0 * counts, np.nan_to_num(table), float(np.nanmax(table)), unmeasured)
