"""What one step's error is worth at the next requested time.

In an equation of order a <= 1, an error e made in a step dt is worth e (dt / age)^(1 - a) later
on. Each step may leave the share dt / t of the tolerance at the next requested time. Errors at
the singular start have faded by then, which is what lets the first step have a sensible size.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...common.arrays import Floats, Ints
from ...numerics.jit import compiled
from ..memory import Memory, Plan
from ..schemes.backward_interpolation import DERIVATIVE_COUNT, auxiliary_orders
from ..stencils import error_stencils

ROUNDING = 1e-14
"""Errors below this fraction of a field's size, and steps below it of the time, are rounding."""
_MIN_SHARE, _MIN_LASTING_SHARE = 1e-4, 3e-5
"""Any step may spend this much of the tolerance, or none could cross a kink in the data."""
_MAX_SHARE, _MAX_SHARE_AFTER_MISS = 0.1, 0.01
"""The first steps are nearly as long as the time, and their errors are the hardest to estimate."""
_LEAST_OF_U = {"u": 1.0, "velocity": 0.03, "integral": 1e-3, "second_integral": 1e-3}
"""A link that starts from zero is measured against this part of what u would give it."""
_UNDILUTED = 2.0
"""Earlier steps that are this much longer on average are usual when steps shrink."""
_TINY = 1e-200
_BLOCK = 1024
"""So many dofs of all rows fit in the cache."""
_BOUNDARY_REACH = 4.0
"""Through the mass matrix, a free dof feels at most this multiple of a Dirichlet dof's velocity."""


class Measured(Protocol):
    """Tells the fields of a vector apart, as `Fields` does."""

    def __len__(self) -> int: ...

    def maxima_of_rows(self, rows: Floats, dofs: Ints | None = None) -> Floats:
        """Return each field's largest absolute value in each row, at all dofs or at some."""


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
    memory: Memory,
    plan: Plan,
    delta: Floats,
    top_degree: int,
    fields: Measured,
    fixed: Ints,
    without_inertia: Ints,
) -> Differences:
    """Return the estimates up to `top_degree`, or as far as the past reaches. Collective.

    The velocity does not count at the dofs `without_inertia`, where nothing integrates it.
    """
    stencils = error_stencils(memory["u"].ratios(plan.dt, top_degree))
    count = len(stencils)
    rows = np.empty((len(plan.updates), count + 1, len(delta)))
    for own, (name, update) in zip(rows, plan.updates.items(), strict=True):
        history = memory[name]
        earlier = history.newest_increments(count - 1)
        _fill(own, stencils, update.increment(delta), earlier, history.value)
        if name == "velocity" and len(without_inertia):
            own[:, without_inertia] = 0.0
    shape = (*rows.shape[:2], len(fields))
    maxima = fields.maxima_of_rows(rows.reshape(shape[0] * shape[1], len(delta))).reshape(shape)
    if "velocity" in plan.updates:
        # The velocity of a Dirichlet value is a difference of given numbers, rounding and all.
        # Its errors do not add up, and the values themselves are controlled in u.
        link = list(plan.updates).index("velocity")
        excused = _BOUNDARY_REACH * fields.maxima_of_rows(rows[link, :count], fixed)
        maxima[link, :count] = np.maximum(maxima[link, :count] - excused, 0)
    return Differences(list(rows[:, :count]), maxima[:, :count], maxima[:, count])


@compiled
def _fill(rows: Floats, stencils: Floats, newest: Floats, earlier: Floats, value: Floats) -> None:
    """Set a row for each stencil, and the last to the new value."""
    for start in range(0, len(value), _BLOCK):
        dofs = range(np.uint64(start), np.uint64(min(start + _BLOCK, len(value))))
        for degree in range(len(stencils)):
            for dof in dofs:
                rows[degree, dof] = stencils[degree, 0] * newest[dof]
            for lag in range(1, degree + 1):
                weight, increment = stencils[degree, lag], earlier[len(earlier) - lag]
                for dof in dofs:
                    rows[degree, dof] += weight * increment[dof]
        for dof in dofs:
            rows[-1, dof] = value[dof] + newest[dof]


def of_last_step(memory: Memory, name: str, degree: int) -> Floats | None:
    """Return a link's local error of this degree in the last step, if the past reaches."""
    ratios = memory["u"].ratios(memory.last_step or 1.0, degree + 1)[1:]
    if len(ratios) < degree:
        return None
    return error_stencils(ratios)[degree, ::-1].dot(memory[name].newest_increments(degree + 1))


def of_degree(memory: Memory, plan: Plan, delta: Floats, degree: int) -> dict[str, Floats]:
    """Return each link's local error in a step of this degree."""
    stencil = error_stencils(memory["u"].ratios(plan.dt, degree))[degree]
    return {
        memory.prefix + name: stencil[0] * update.increment(delta)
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
            [
                [
                    (span.end if DERIVATIVE_COUNT[name] > 0 else span.horizon)
                    ** -DERIVATIVE_COUNT[name]
                ]
                for name in names
            ]
        )
        least = np.array([[_LEAST_OF_U[name]] for name in names]) * per_u * sizes[0]
        return self.atol * per_u + self.rtol * np.maximum(sizes, least)


class Weighed(NamedTuple):
    """The worst errors of all links and fields.

    Attributes:
        errors: Those of degree 0, 1, ..., where 1 is what a step may leave.
        power: That of degree k grows as dt^(k + power).
        link: The link that has the worst one of the highest degree.
        field: Its field.
    """

    errors: list[float]
    power: float
    link: int
    field: int


class Fading(NamedTuple):
    """How errors last, by link and field.

    Attributes:
        orders: The order in [0, 1] that tells how slowly an error fades; NaN on an unused link.
        slowest: The highest of those.
        unmeasured: By field, infinity if it uses no link, and otherwise next to nothing.
    """

    orders: Floats
    slowest: float
    unmeasured: Floats

    def weigh(
        self,
        errors: Floats,
        allowed: Floats,
        rounding: Floats,
        span: Span,
        tightening: float,
        lasting: bool,
        start: float,
        ratios: tuple[float, ...],
    ) -> Weighed:
        """Compare errors with what a step may leave of the tolerance, or with its rounding.

        If errors are `lasting`, as in an oscillation, all times share the tolerance evenly.
        A solution that may start like t^`start` forgets its early errors as under that order.
        `ratios` are the earlier steps over this one, newest first.
        """
        dt, now, horizon, end = span
        part, least = (dt / end, _MIN_LASTING_SHARE) if lasting else (dt / now, _MIN_SHARE)
        most = _MAX_SHARE if tightening == 1 else _MAX_SHARE_AFTER_MISS
        share, to_target = min(max(part, least), most), max(horizon - now + dt, dt)
        fractions = dt / horizon, dt / to_target, min(now / horizon, 1.0), start
        worst, link, field = _worst(
            errors, allowed, rounding, self.orders, *fractions, share, tightening, np.array(ratios)
        )
        return Weighed(worst.tolist(), 1 - self.slowest + (share != part), link, field)


@compiled
def _worst(
    errors: Floats,
    allowed: Floats,
    rounding: Floats,
    orders: Floats,
    of_horizon: float,
    of_remaining: float,
    progress: float,
    start: float,
    share: float,
    tightening: float,
    ratios: Floats,
) -> tuple[Floats, int, int]:
    worst, where = np.zeros(errors.shape[1]), (0, 0)
    for link in range(orders.shape[0]):
        for field in range(orders.shape[1]):
            exponent = 1 - orders[link, field]
            if np.isnan(exponent):
                continue
            early, span = progress ** max(orders[link, field] - start, 0.0), 1.0
            overall, at_target = of_horizon**exponent / share, of_remaining**exponent
            for degree in range(len(worst)):
                # A stencil that reaches back to far longer steps dilutes a singular onset, as
                # after a jump in the data. The error is there in full.
                span += ratios[degree - 1] if degree else 0.0
                dilution = max(span / (degree + 1) / _UNDILUTED, 1.0)
                left = early * max(overall, dilution * at_target)
                limit = max(tightening * allowed[link, field] / left, rounding[link, field], _TINY)
                error = errors[link, degree, field] / limit
                if degree == len(worst) - 1 and error > worst[-1]:
                    where = link, field
                worst[degree] = max(worst[degree], error)
    return worst, where[0], where[1]


class Acting(NamedTuple):
    """The signed orders of the operators on a vector, and their highest sum with outer ones."""

    own: tuple[float, ...]
    total: float


@functools.lru_cache(maxsize=64)
def fading(
    names: tuple[str, ...], acting: tuple[Acting | None, ...], is_operand: bool = False
) -> Fading:
    """Return the fading, given the operators on each field.

    A field without any time operator follows from the others, and is left out. So does the value
    of an operand that is only integrated.
    """
    table = np.full((len(names), len(acting)), np.nan)
    for field, operators in enumerate(acting):
        if operators or not any(acting):
            own, total = operators or Acting((), 0.0)
            *lower, top = sorted(auxiliary_orders((0.0, *own)), key=DERIVATIVE_COUNT.__getitem__)
            table[[names.index(name) for name in lower], field] = 1.0
            if not is_operand or max(own) > 0:
                table[names.index(top), field] = min(max(total - DERIVATIVE_COUNT[top], 0.0), 1.0)
    return Fading(table, float(np.nanmax(table)), np.where(np.isnan(table[0]), np.inf, _TINY))
