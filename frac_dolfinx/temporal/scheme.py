"""What every time scheme provides.

Operators are told by a signed order: a for Dt(u, a), 0 for u itself, and -b for Jt(u, b).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..common.arrays import Floats, Mask
from .history import History
from .memory import Memory, Plan

Orders = tuple[float, ...]

# Steps this close count as equal: times that are meant to be evenly spaced differ by rounding.
_UNIFORM = 1e-8


def operator_name(order: float) -> str:
    """Return the call that makes the operator of this signed order."""
    return f"Dt(u, {order:g})" if order > 0 else f"Jt(u, {-order:g})"


class Scheme(ABC):
    """Turns each time operator, at each step, into weight δ + known."""

    uniform_steps: ClassVar[bool] = False
    """Whether all steps must be equal."""

    takes: ClassVar[str] = "every order"
    """The orders that the scheme handles, in words."""

    takes_kernels: ClassVar[bool] = False
    """Whether it takes `Convolution`, tempering and nested operators."""

    conserves: ClassVar[bool] = False
    """Whether it keeps invariants exactly, so that its steps are to be solved to rounding."""

    def handles(self, orders: Orders) -> bool:
        """Return whether the scheme applies to an equation with these operators."""
        return True

    @abstractmethod
    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence on smooth solutions, for these signed orders."""

    @abstractmethod
    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return the histories at the start: "u", "velocity" above order 1, and any others."""

    @abstractmethod
    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return the substitution for the next step, and change nothing."""

    def settle(self, memory: Memory, is_algebraic: Mask) -> None:  # noqa: B027
        """Mend the newest values after a step, at the dofs that no time operator acts on."""

    def check_orders(self, orders: Orders) -> None:
        """Refuse an equation that the scheme does not handle."""
        if not self.handles(orders):
            present = ", ".join(operator_name(order) for order in orders if order)
            raise ValueError(
                f"{self} takes {self.takes}, but the equation has {present or 'no time operator'}. "
                "Use BackwardInterpolation() or L1(), which handle every order."
            )

    def check_step(self, previous: float | None, dt: float) -> None:
        """Refuse a step that the scheme cannot take."""
        if self.uniform_steps and previous is not None and abs(dt - previous) > _UNIFORM * dt:
            raise ValueError(
                f"{self} needs uniform steps, but a step of {dt:.12g} follows one of "
                f"{previous:.12g}. Use BackwardInterpolation() or L1(), which take any steps."
            )
