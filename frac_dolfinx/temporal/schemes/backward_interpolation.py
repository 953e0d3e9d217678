"""The default scheme, and L1.

Every operator is a Caputo derivative, of order in [0, 1], of one link in the chain
J²u, J¹u, u, u_t. Neighbouring links are tied by the backward difference formula. Integrating the
interpolant exactly would instead give Adams-Moulton formulas, which fail on stiff problems.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.errors import integer_in
from ...numerics.jit import compiled
from ...numerics.scans import add_multiple, multiple_plus
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme
from ..stencils import MAX_DEGREE, derivative_stencil, prediction_stencil

DERIVATIVE_COUNT = {"u": 0, "velocity": 1, "integral": -1, "second_integral": -2}
"""How many times u is differentiated to give each link."""

# A step this much longer than an earlier one would magnify any jump that the short one resolved.
_MAX_GROWTH = 10.0


@functools.lru_cache(maxsize=16)
def auxiliary_orders(orders: Orders) -> dict[str, Floats]:
    """Return what remains of each operator's order on each link in use: NaN on all but one."""
    levels = np.array(
        [math.ceil(order) - 1 if order > 0 else math.floor(order) for order in orders]
    )
    return {
        name: np.where(levels == level, np.array(orders) - level, np.nan)
        for name, level in DERIVATIVE_COUNT.items()
        if levels.min() <= level <= levels.max()
    }


def safe_ratios(memory: Memory, dt: float, degree: int) -> tuple[float, ...]:
    """Return the earlier steps that the polynomial may span, over `dt`: one less than its degree.

    The degree is lowered at the start, after a jump, and while the steps grow fast.
    """
    history = memory.histories["u"]
    ratios = history.ratios(dt, min(degree - 1, memory.smooth_steps))
    for count, ratio in enumerate(ratios):
        if ratio * _MAX_GROWTH < 1 or (count + 1) * dt > 1.001 * history.elapsed:
            return ratios[:count]
    return ratios


@dataclass(frozen=True)
class BackwardInterpolation(Scheme):
    """On each step, replace u by the polynomial through the new value and `degree` earlier ones.

    D^a u(t) = ∫ (t - τ)^(-a) p'(τ) dτ / Γ(1 - a) is then exact for that piecewise polynomial p;
    at order 1 this is the backward difference formula. Above order 1, D^a u = D^(a-1) u_t, and
    J^b u = D^(1-b) J¹u. It takes every order and any steps.

    The error on smooth solutions is O(dt^(degree + 1 - a)) up to order 1 and O(dt^degree) above.
    The first steps have a lower degree, so degrees above 2 need a graded start to show their
    order. Above degree 2 the scheme is not A-stable: waves then need `rtol`.

    Args:
        degree: From 1 to 5. With `rtol` the stepper chooses it, unless it is 1.
    """

    degree: int = 2
    takes_kernels = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", integer_in("degree", self.degree, 1, MAX_DEGREE))

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence on smooth solutions, for these signed orders."""
        return min(
            self.degree + 1 - min(order, 1) if order >= 0 else max(self.degree, 2)
            for order in orders
        )

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return one history for each link of the chain."""
        starts = {"u": value, "velocity": velocity}
        return {
            name: History(
                starts.get(name, np.zeros_like(value)),
                tol if (remaining % 1 > 0).any() else None,
            )
            for name, remaining in auxiliary_orders(orders).items()
        }

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return the substitution for the next step."""
        updates = chain_updates(memory, dt, stencil_ratios(memory, dt, self.degree), {})
        return chain_plan(memory, orders, dt, updates)


@dataclass(frozen=True)
class L1(BackwardInterpolation):
    """The L1 scheme (Diethelm's), which is `BackwardInterpolation` of degree 1.

    D^a u(t_n) = Σ (u_j - u_(j-1)) / dt_j · ∫ (t_n - τ)^(-a) dτ / Γ(1 - a), each integral over
    step j. The error on smooth solutions is O(dt^(2 - a)) up to order 1, and O(dt) above.
    """

    degree: int = field(default=1, init=False, repr=False)


class Correction(NamedTuple):
    """A bubble on a link: it adds slope · size to its slope, and its memory holds mean · size."""

    slope: float
    mean: float
    size: Floats


def stencil_ratios(memory: Memory, dt: float, degree: int) -> dict[str, tuple[float, ...]]:
    """Return the earlier steps, over `dt`, that each link's polynomial spans."""
    ratios = safe_ratios(memory, dt, degree)
    if degree > 1:
        return dict.fromkeys(memory.histories, ratios)
    # At degree 1 an integral would be less accurate than L1's derivatives.
    return {
        name: safe_ratios(memory, dt, 2) if DERIVATIVE_COUNT[name] < 0 else ratios
        for name in memory.histories
    }


def chain_updates(
    memory: Memory,
    dt: float,
    ratios: dict[str, tuple[float, ...]],
    corrections: dict[str, Correction],
    jump: Floats | None = None,
) -> dict[str, Update]:
    """Return how each link follows from the increment of u, by backward differences.

    A `jump` adds to that increment, in all links but the velocity.
    """

    def mismatch(link: str, derivative: str, stencil: Floats, factor: float) -> Floats:
        """Return a multiple of the link's backward difference less its derivative, at rest."""
        earlier = memory[link].newest_increments(len(ratios[link]))
        result = _lagged_less(stencil, earlier, dt, memory[derivative].value, factor)
        if own := corrections.get(link):
            add_multiple(result, factor * own.slope, own.size)
        if (other := corrections.get(derivative)) and other.mean:
            add_multiple(result, factor * other.mean, other.size)
        return result

    stencil = derivative_stencil(ratios["u"])
    updates = {"u": Update(1.0, jump, stencil)}
    if "velocity" in ratios:
        offset = mismatch("u", "velocity", stencil, 1.0)
        updates["velocity"] = Update(stencil.item(0) / dt, offset, stencil)
    for name, integrand in (("integral", "u"), ("second_integral", "integral")):
        if name in ratios:
            stencil, (gain, inherited, _) = derivative_stencil(ratios[name]), updates[integrand]
            offset = mismatch(name, integrand, stencil, -(share := dt / stencil.item(0)))
            if inherited is not None:
                add_multiple(offset, share, inherited)
            updates[name] = Update(gain * share, offset, stencil)
    return updates


@compiled
def _lagged_less(
    stencil: Floats, earlier: Floats, dt: float, derivative: Floats, factor: float
) -> Floats:
    """Return a multiple of the earlier increments' share of the slope, less `derivative`."""
    result = np.zeros(len(derivative))
    for lag in range(1, len(earlier) + 1):
        weight, increment = stencil[0, lag], earlier[len(earlier) - lag]
        for dof in range(len(result)):
            result[dof] += weight * increment[dof]
    for dof in range(len(result)):
        result[dof] = factor * (result[dof] / dt - derivative[dof])
    return result


def predicted(memory: Memory, dt: float, degree: int) -> Floats | None:
    """Return the increment of u on the polynomial through its last values, if there are any."""
    ratios = safe_ratios(memory, dt, degree + 1)
    if not ratios:
        return None
    return prediction_stencil(ratios).dot(memory["u"].newest_increments(len(ratios)))


def chain_plan(memory: Memory, orders: Orders, dt: float, updates: dict[str, Update]) -> Plan:
    """Return the plan that applies each operator to its link, given how the links advance."""
    plan = None
    for name, remaining in auxiliary_orders(orders).items():
        history, (gain, offset, stencil) = memory[name], updates[name]
        new, old = history.weights(remaining, dt, stencil)
        if plan is None:
            plan = Plan(dt, new if gain == 1 else gain * new, [], updates)
        else:
            plan.weights = multiple_plus(gain, new, plan.weights)
        plan.parts.append((old, history.rows))
        if offset is not None:
            plan.add_known(new, offset)
    assert plan is not None
    return plan
