"""Degrees 3 and 4 for waves, made A-stable by a look at the step after.

Above degree 2, backward differences amplify any undamped mode that a step barely resolves, and on
a fine mesh there always is one. As in Cash's (1983) modified extended formulas, a step is taken,
then one more, and then the first again with a bubble that both steps' local errors suggest.
"""

from dataclasses import dataclass, field

from ...common.arrays import Floats
from ..memory import Memory, Plan
from ..scheme import Orders
from ..schemes.backward_interpolation import BackwardInterpolation, stencil_ratios
from .bubbles import plan_with_bubbles

WEIGHTS = {3: (-0.06, 1.315), 4: (0.025, 1.505)}
"""Of the two local errors, by degree. They give the least error among the A-stable choices."""
ERROR_LEFT = 0.25
"""With them, at most this part of the plain step's error is left."""


@dataclass(frozen=True)
class Corrected(BackwardInterpolation):
    """A step with a given bubble on each link of each operand."""

    bubbles: dict[str, Floats] = field(default_factory=dict)

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return the substitution for the next step."""
        ratios = stencil_ratios(memory, dt, self.degree)
        names = (name for name in ratios if memory.prefix + name in self.bubbles)
        bubbles = {name: self.bubbles[memory.prefix + name] for name in names}
        return plan_with_bubbles(memory, orders, dt, ratios, bubbles).plan


def corrected(degree: int, first: dict[str, Floats], second: dict[str, Floats]) -> Corrected:
    """Return the scheme for a step, given each link's local errors in it and in the next."""
    own, ahead = WEIGHTS[degree]
    return Corrected(degree, {name: own * first[name] + ahead * second[name] for name in first})
