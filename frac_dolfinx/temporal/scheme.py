"""The base class of the time schemes.

A time operator is identified by a signed order: a for Dt(u, a), 0 for u itself, and -b for
Jt(u, b).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..common.arrays import Floats, Mask
from .history import History
from .memory import Memory, Plan

Orders = tuple[float, ...]

_UNIFORM_RTOL = 1e-8
"""Two time steps count as equal within this relative difference, since evenly spaced times differ
by rounding."""


def operator_name(order: float) -> str:
    """Return the text "Dt(u, a)" for an order a > 0, or "Jt(u, b)" for an order -b."""
    return f"Dt(u, {order:g})" if order > 0 else f"Jt(u, {-order:g})"


class Scheme(ABC):
    """The base class of the time schemes.

    A scheme writes each time operator in the next step as `weight * delta + known`, where `delta`
    is the unknown increment of u over the step and `known` is a vector that depends on the past.

    The methods receive the equation's time operators as a tuple `orders` of signed orders: `a` for
    `Dt(u, a)`, `-b` for `Jt(u, b)`, and 0 for u itself. If a time operator acts on another
    expression than u, the stepper applies the scheme to that expression as if it were u.
    """

    uniform_steps: ClassVar[bool] = False
    """Whether the scheme needs all time steps to have the same size."""

    takes: ClassVar[str] = "every order"
    """The orders that the scheme handles, in words for an error message."""

    takes_kernels: ClassVar[bool] = False
    """Whether the scheme supports `Convolution`, tempering and nested time operators."""

    conserves: ClassVar[bool] = False
    """Whether the scheme conserves invariants, so that steps must be solved to rounding error."""

    def handles(self, orders: Orders) -> bool:
        """Return whether the scheme supports these operator orders (negative for integrals)."""
        return True

    @abstractmethod
    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence on smooth solutions.

        `orders` are the orders of the equation's time operators, negative for integrals.
        """

    @abstractmethod
    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return a dictionary with the initial `History` of each vector that the scheme stores.

        The dictionary must have the key "u", and also "velocity" if an order exceeds 1.

        Args:
            orders: The signed orders of the equation's time operators.
            value: The initial values of u at this rank's dofs.
            velocity: The initial values of the time derivative of u at this rank's dofs.
            tol: The stepper's `history_tol`, for each `History` that needs the whole past.
        """

    @abstractmethod
    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return the `Plan` of the next step, with a weight and a known part for each operator.

        Args:
            memory: The scheme's histories, by name. The method must not change them.
            orders: The signed orders of the equation's time operators.
            dt: The size of the step.
        """

    def settle(self, memory: Memory, is_algebraic: Mask) -> None:  # noqa: B027
        """After a step, correct u at the algebraic dofs, on which no time operator acts."""

    def check_orders(self, orders: Orders) -> None:
        """Raise `ValueError` if the scheme does not handle time operators of these orders."""
        if not self.handles(orders):
            present = ", ".join(operator_name(order) for order in orders if order)
            raise ValueError(
                f"{self} takes {self.takes}, but the equation has {present or 'no time operator'}. "
                "Use BackwardInterpolation() or L1(), which handle every order."
            )

    def check_step(self, previous: float | None, dt: float) -> None:
        """Raise `ValueError` if the scheme needs uniform steps and `dt` is not `previous`."""
        if self.uniform_steps and previous is not None and abs(dt - previous) > _UNIFORM_RTOL * dt:
            raise ValueError(
                f"{self} needs uniform steps, but a step of {dt:.12g} follows one of "
                f"{previous:.12g}. Use BackwardInterpolation() or L1(), which take any steps."
            )
