"""A step in which u jumps, under an order above 1.

The velocity would be jump / dt, and the next step would have to cancel that to its last digit. If
no term of such an order feels the jump, the velocity can do without it. The lower orders still
see it, and so give the velocity its kick.
"""

from dataclasses import dataclass

from ...common.arrays import Floats
from ..memory import Memory, Plan
from ..scheme import Orders
from ..schemes.backward_interpolation import L1, chain_plan, chain_updates, stencil_ratios


@dataclass(frozen=True)
class AfterJump(L1):
    """A step whose increment counts from u + jump."""

    jump: Floats | None = None

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return the substitution for the next step."""
        jump = None if memory.prefix else self.jump
        return chain_plan(
            memory, orders, dt, chain_updates(memory, dt, stencil_ratios(memory, dt, 1), {}, jump)
        )
