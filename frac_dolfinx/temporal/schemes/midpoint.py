"""The implicit midpoint rule."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Floats, Mask
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme


@dataclass(frozen=True)
class Midpoint(Scheme):
    r"""The implicit midpoint rule, for equations whose only time operator is `Dt` of order 1.

    The equation is imposed in the middle of each step, where

    .. math:: u \approx \frac{u^{n+1} + u^n}{2}, \qquad f_t \approx \frac{f^{n+1} - f^n}{\Delta t}

    for each operand :math:`f` of a `Dt`. The steps may have any sizes, and the error is
    :math:`O(\Delta t^2)`. The midpoint rule conserves every quadratic invariant, such as the mass
    of a Schrödinger equation. It has no damping, so diffusion of rough data oscillates in time.

    Example:
        One step of size 1 multiplies the solution of :math:`u' + u = 0` by 1/3.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u) + u) * v * ufl.dx
        >>> frac.TimeStepper(F, u, t, scheme=frac.Midpoint()).step(1.0)
        >>> print(f"{u.x.array[0]:.4f}")
        0.3333
    """

    takes = "only Dt of order 1"
    conserves = True

    def handles(self, orders: Orders) -> bool:
        """Return whether the only operator is the first derivative."""
        return set(orders) == {0, 1}

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence, which is 2."""
        return 2

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return the histories of u, and of its values in the middle of the steps."""
        return {"u": History(value, None), "middle": History(value, None)}

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return u and u_t at the next midpoint as weight · δ + known, for the increment δ of u."""
        is_value, value = np.array(orders) == 0, memory["u"].value
        plan = Plan(dt, np.where(is_value, 0.5, 1 / dt), holds_at=0.5)
        plan.add_known(1.0 * is_value, value)
        plan.updates = {"u": Update(), "middle": Update(0.5, value - memory["middle"].value)}
        return plan

    def settle(self, memory: Memory, is_algebraic: Mask) -> None:
        """Extrapolate algebraic fields, such as a pressure, from the last two step midpoints.

        The equation determines such a field only at the midpoints. Its values at the ends of the
        steps would otherwise carry any initial error for ever, with alternating sign.
        """
        middle = memory["middle"]
        ratios = middle.ratios(middle.last_step or 1.0, 2)
        value = middle.value[is_algebraic]
        if len(ratios) == 2:
            value += middle.newest_increments(1)[0, is_algebraic] / sum(ratios)
        memory["u"].value[is_algebraic] = value
