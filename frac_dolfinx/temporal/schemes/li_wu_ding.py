"""The scheme of Li, Wu and Ding for Caputo derivatives, as used by Liu, Liu, Li, Fang and Wang."""

from dataclasses import dataclass

from ...common.arrays import Floats
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme
from ..stencils import derivative_stencil
from .backward_interpolation import chain_plan


@dataclass(frozen=True)
class LiWuDing(Scheme):
    """On each step, replace u by the parabola through u^(j-1), u^j and u^(j+1), with u^(-1) = u^0.

    D^a u(t_n) = ∫ (t_n - τ)^(-a) p'(τ) dτ / Γ(1 - a) for that piecewise parabola p. It takes
    orders below 1 and uniform steps. The error is O(dt^(3 - a)) if u_t and u_tt vanish at the
    start; `BackwardInterpolation()` has that order without the condition.
    """

    uniform_steps = True
    takes = "only Dt of orders below 1"

    def handles(self, orders: Orders) -> bool:
        """Return whether all operators are derivatives of order below 1."""
        return all(0 <= order < 1 for order in orders)

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence, 3 - a for the highest derivative order a."""
        return 3 - max(orders)

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return the history of u."""
        return {"u": History(value, tol)}

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return each time operator in the next step as weight · (increment of u) + known."""
        # A history counts increments before the start as zero, which is u^(-1) = u^0.
        return chain_plan(memory, orders, dt, {"u": Update(stencil=derivative_stencil((1.0,)))})
