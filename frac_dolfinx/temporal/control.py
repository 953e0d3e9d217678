"""Choose steps and degrees so that the error at the requested times meets a tolerance.

In an equation of order a <= 1, an error e made in a step dt is worth e (dt / age)^(1 - a) later
on. Each step may leave the share dt / t of the tolerance at the next requested time. Errors at
the singular start have faded by then, which is what lets the first step have a sensible size.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .backward_interpolation import LEVELS, links, safe_ratios
from .memory import Memory, Plan
from .scheme import Orders
from .stencils import error_stencils

_TARGET = 0.4
"""The fraction of the allowed error that a new step size aims at."""
_MIN_SHARE = 1e-4
"""Any step may spend this much of the tolerance, or none could cross a kink in the data."""
_WORTH_GROWING = 1.4
"""A new step size changes the matrix, so smaller gains are left unused."""
_SIZE_FADING = 4
"""The solution's size is remembered with the weight (then / now)^4, to bridge its zeros."""
_SMOOTH_DECAY = 0.35
"""In a resolved solution, each degree lowers the error at least by this factor."""
_RESOLUTION = 1e-14
"""Steps below this fraction of the time span, and errors below it of the size, are rounding."""
_NEGLIGIBLE = 1e-13
"""A field below this fraction of the largest one is taken for rounding."""
_FEWEST_STEPS = 20
"""While nothing happens there is no error to limit the step, and it would leap over a pulse."""
_MAX_FORCED = 50
"""Smallest steps in a row that may miss the tolerance: a jump takes a few, a blow-up no end."""


class Field(NamedTuple):
    """One component of the unknown.

    Attributes:
        dofs: Its owned dofs.
        group: Components of one group, such as those of a vector, share one size.
        operators: The time operators that act on it.
    """

    dofs: Ints | slice
    group: int
    operators: tuple[int, ...]


@dataclass
class ControlState:
    """What the controller carries from one step to the next."""

    step: float = math.inf
    degree: int = 1
    held: int = 0
    forced: int = 0
    sizes_until: float = 0.0
    sizes: dict[str, list[float]] = field(default_factory=dict)


@dataclass
class StepController:
    """Proposes steps and judges their results.

    Attributes:
        state: Changed in place, so that a later controller can go on from it.
        rtol: Tolerance relative to the largest value of each field.
        atol: Absolute tolerance.
        max_degree: The highest degree to use.
        fields: The components of the unknown.
        reduce_max: Takes the elementwise maximum over all ranks.
        span: The time from the start to the last requested time.
    """

    state: ControlState
    rtol: float
    atol: float
    max_degree: int
    fields: list[Field]
    reduce_max: Callable[[Floats], Floats]
    span: float = 0.0

    @property
    def stuck(self) -> bool:
        """Whether even the smallest step keeps missing the tolerance."""
        return self.state.forced > _MAX_FORCED

    def propose(self, memory: Memory, remaining: float) -> tuple[float, int]:
        """Return a step that divides the time left into equal parts, and its degree."""
        state = self.state
        if state.step == math.inf:
            state.step = remaining / 100
        horizon = memory.elapsed + remaining
        step = min(max(state.step, _RESOLUTION * horizon), horizon / _FEWEST_STEPS)
        dt = remaining / math.ceil(remaining / step * (1 - 1e-9))
        return dt, 1 + len(safe_ratios(memory, dt, min(state.degree, self.max_degree)))

    def retry_after_failure(self, memory: Memory, dt: float, remaining: float) -> bool:
        """Shorten the step after a failed solve, and return whether that is still possible."""
        if dt <= 1.5 * _RESOLUTION * (memory.elapsed + remaining):
            self.state.step = math.inf
            return False
        self.state.step, self.state.held = dt / 10, 0
        return True

    def judge(
        self,
        memory: Memory,
        orders: Orders,
        plan: Plan,
        delta: Floats,
        degree: int,
        remaining: float,
    ) -> bool:
        """Return whether to accept a solved step, and choose the next step and degree."""
        state, dt = self.state, plan.dt
        now, horizon = memory.elapsed + dt, memory.elapsed + remaining
        local_errors, new_sizes = self._measure(memory, plan, delta, degree)
        fading = (max(memory.elapsed, state.sizes_until) / max(now, state.sizes_until)) ** (
            _SIZE_FADING
        )
        old_sizes = {name: np.array(state.sizes.get(name, 0.0)) for name in new_sizes}
        sizes = {name: np.maximum(new, fading * old_sizes[name]) for name, new in new_sizes.items()}

        errors, slowest = 0.0, 0.0
        for name, order in _memory_orders(orders, tuple(f.operators for f in self.fields)).items():
            # A field that is all rounding beside another has no error to control.
            counts = ~np.isnan(order) & (sizes["u"] >= _NEGLIGIBLE * sizes["u"].max())
            order = np.where(counts, order, 0.0)
            above_rounding = np.maximum(local_errors[name] - _RESOLUTION * sizes[name], 0)
            relative = counts * above_rounding / self._allowed(name, sizes, horizon)
            left_on_average = (dt / horizon) ** (1 - order) / max(dt / now, _MIN_SHARE)
            left_at_target = (dt / remaining) ** (1 - order)
            left = np.maximum(left_on_average, left_at_target)
            errors, slowest = (
                np.maximum(errors, (relative * left).max(axis=1)),
                max(slowest, float(order.max())),
            )
        errors = np.maximum(errors, 1e-30)
        gains = (_TARGET / errors) ** (1 / np.maximum(np.arange(len(errors)) + 1 - slowest, 1))
        # Above degree 2, an oscillation that the step barely resolves is kept alive by the scheme.
        # Its differences shrink slowly with the degree, and only a lower degree damps it out.
        for k in range(3, len(errors)):
            if errors[k] > _SMOOTH_DECAY * errors[k - 1]:
                gains[k] = min(gains[k], gains[k - 1] / 1.2)

        # Until there is one value more than the stencil needs, the degree below stands in.
        own = min(degree, len(errors) - 1)
        missed = bool(errors[own] > 1)
        if missed and dt > 1.5 * _RESOLUTION * horizon:
            # A solution that starts from zero has no size yet, but this trial hints at one.
            state.sizes = {
                name: np.maximum(old_sizes[name], 1e-3 * new).tolist()
                for name, new in new_sizes.items()
            }
            state.sizes_until = max(state.sizes_until, now)
            if own > 1 and gains[own - 1] > gains[own]:
                own -= 1
            state.step, state.degree = (
                dt * min(max(gains[own], 1e-3 if own == 0 else 0.1), 0.7),
                max(own, 1),
            )
            state.held = 0
            return False
        state.forced = state.forced + 1 if missed else 0
        state.sizes = {name: size.tolist() for name, size in sizes.items()}
        self._adapt(dt, degree, own, gains)
        return True

    def _adapt(self, dt: float, degree: int, own: int, gains: Floats) -> None:
        """Choose what follows an accepted step, given how far each degree could stretch it."""
        state = self.state
        state.held += 1
        if gains[own] < 0.85:
            state.step, state.held = dt * max(min(gains[own], 0.8), 0.2), 0
        # High degrees are stable only if the step then rests for a while.
        if state.held < degree - 1:
            return
        candidates = range(max(own - 1, 1), min(own + 1, self.max_degree, len(gains) - 1) + 1)
        best = max(candidates, key=lambda k: gains[k] * (1.1 if k == own else 1), default=own)
        if best != degree and best:
            state.degree, state.held = best, 0
        if gains[best] >= _WORTH_GROWING:
            limit = 8 if best == 1 else 2
            state.step, state.held = dt * min(gains[best], limit), 0

    def _allowed(self, name: str, sizes: dict[str, Floats], horizon: float) -> Floats:
        """Return the tolerance of each field of a link."""
        # A link that starts from zero is measured against a small part of what u would give it.
        # An error in the velocity goes on adding to u, up to the last requested time.
        per_u = 1 / max(horizon, self.span) if name == "velocity" else horizon ** -LEVELS[name]
        size = np.maximum(sizes[name], sizes["u"] * per_u * (0.03 if name == "velocity" else 1e-3))
        return self.atol * per_u + self.rtol * size + 1e-200

    def _measure(
        self, memory: Memory, plan: Plan, delta: Floats, degree: int
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return each link's local error by degree and field, and its new size by field."""
        stencils = error_stencils(memory["u"].ratios(plan.dt, min(degree + 1, self.max_degree)))
        maxima = []
        for name, update in plan.updates.items():
            history, increment = memory[name], update.increment(delta)
            vectors = stencils[:, :0:-1] @ history.newest_increments(len(stencils) - 1)
            vectors += stencils[:, :1] * increment
            vectors = np.abs(np.vstack([vectors, history.value + increment]))
            maxima.append([vectors[:, f.dofs].max(axis=1, initial=0.0) for f in self.fields])
        in_group = [[f.group == other.group for other in self.fields] for f in self.fields]
        by_link = dict(zip(plan.updates, self.reduce_max(np.array(maxima)), strict=True))
        return (
            {name: table.T[:-1] for name, table in by_link.items()},
            {name: (table[:, -1] * in_group).max(axis=1) for name, table in by_link.items()},
        )


@functools.lru_cache(maxsize=16)
def _memory_orders(orders: Orders, operators: tuple[tuple[int, ...], ...]) -> dict[str, Floats]:
    """Return, by link and field, the order in [0, 1] that tells how slowly an error fades.

    It is NaN where the field does not use the link. A field without any time operator follows
    from the others, and is left out as well.
    """
    result = {name: np.full(len(operators), np.nan) for name in links(orders)}
    for number, own in enumerate(operators):
        if own or not any(operators):
            chain = links((0.0, *(orders[k] for k in own)))
            top = max(chain, key=LEVELS.__getitem__)
            for name, remaining in chain.items():
                result[name][number] = np.nanmax(remaining) if name == top else 1.0
    return result
