"""Steps that allow for the next term of Newton's form, a bubble between the step's two ends.

The newest bubble is taken exactly. Under a fractional order the earlier ones count by their
means, which the memory has to hold as a shift of its values.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...numerics.jit import compiled
from ..history import History
from ..memory import Memory, Plan
from ..scheme import Orders
from ..schemes.backward_interpolation import Correction, auxiliary_orders, chain_plan, chain_updates
from ..stencils import MAX_DEGREE, bubble_slope


class _Bubble(NamedTuple):
    """The bubble for a unit of local error, on one link.

    Attributes:
        mean: Its mean, if the link has a memory.
        slope: Its slope at the step's end.
        on_operators: What it adds to each operator.
    """

    mean: float
    slope: float
    on_operators: Floats


@functools.lru_cache(maxsize=64)
def _bubble(
    ratios: tuple[float, ...], dt: float, orders: Orders, name: str, remembers: bool
) -> _Bubble:
    return _Bubble(*_integrate(bubble_slope(ratios), dt, auxiliary_orders(orders)[name], remembers))


@compiled
def _integrate(
    slope: Floats, dt: float, orders: Floats, remembers: bool
) -> tuple[float, float, Floats]:
    mean, on_operators = 0.0, np.zeros(len(orders))
    for q in range(len(slope) if remembers else 0):
        mean -= slope[q] / ((q + 1) * (q + 2))
    for k, a in enumerate(orders):
        if not math.isnan(a):
            newest = slope[0]
            for q in range(1, len(slope)):
                newest += slope[q] * (1 - a) / (q + 1 - a)
            on_operators[k] = (newest - (1 - a) * mean) / math.gamma(2 - a) / dt**a
    return mean, slope[0] / dt, on_operators


def _with_kernels(
    bubble: _Bubble, history: History, remaining: Floats, ratios: tuple[float, ...], dt: float
) -> Floats:
    """Return what a bubble adds to each operator, also to those that are no plain power."""
    numbers = (remaining > 0).nonzero()[0].tolist() if history.tempering else history.kernels
    result = bubble.on_operators.copy()
    for k in numbers:
        slope, moments = bubble_slope(ratios), history.newest_moments(k, remaining[k], dt)
        result[k] = moments[: len(slope)].dot(slope) - moments[-1] * bubble.mean
    return result


class BubblePlan(NamedTuple):
    """A step, and what the memory of u then holds beyond its value."""

    plan: Plan
    shift: Floats | float


def plan_with_bubbles(
    memory: Memory,
    orders: Orders,
    dt: float,
    ratios: dict[str, tuple[float, ...]],
    local_errors: dict[str, Floats],
    degree: int = MAX_DEGREE,
) -> BubblePlan:
    """Return a step of backward interpolation with bubbles.

    Args:
        memory: What the step follows.
        orders: The signed orders.
        dt: The step.
        ratios: By link, the earlier steps that the bubble's polynomial spans.
        local_errors: The bubbles' sizes, for the links that have one.
        degree: The highest degree of the step itself.
    """
    corrections, known = {}, []
    for name, size in local_errors.items():
        bubble = _bubble(ratios[name], dt, orders, name, memory[name].tol is not None)
        corrections[name] = Correction(bubble.slope, bubble.mean, size)
        history, factors = memory[name], bubble.on_operators
        if history.kernels or history.tempering:
            factors = _with_kernels(
                bubble, history, auxiliary_orders(orders)[name], ratios[name], dt
            )
        known.append((factors, size))
    spanned = {name: own[: degree - 1] for name, own in ratios.items()}
    plan = chain_plan(memory, orders, dt, chain_updates(memory, dt, spanned, corrections))
    for factors, size in known:
        plan.add_known(factors, size)
    of_u = corrections.get("u")
    return BubblePlan(plan, of_u.mean * of_u.size if of_u and of_u.mean else 0.0)
