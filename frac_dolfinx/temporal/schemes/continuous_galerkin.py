"""The scheme of Lai and Liu (2021), for waves."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Floats
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme

_GAUSS_RULE = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18))
"""The three-point Gauss rule on (0, 1), as pairs (point, weight), that averages the load over a
step."""


@dataclass(frozen=True)
class ContinuousGalerkin(Scheme):
    r"""The Galerkin scheme in time of Lai and Liu (2021), for `Dt` of order 2 alone.

    The solution is piecewise linear in time, with the velocity :math:`w^{n+1} = (u^{n+1} - u^n) /
    \Delta t` on each step. For :math:`u_{tt} + B u = f` with a spatial operator :math:`B`, a step
    solves

    .. math:: \frac{w^{n+1} - w^n}{\Delta t} + B \, \frac{u^{n+1} + u^n}{2} = \bar f,

    where :math:`\bar f` is the mean of :math:`f` over the step by the three-point Gauss rule.
    Coefficients are read in the middle of the step. The steps may have any sizes, and the error is
    :math:`O(\Delta t)`.

    Example:
        Solve :math:`u_{tt} + u = 0` from rest at :math:`u = 1`. The exact :math:`u(1)` is 0.5403.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u, 2) + u) * v * ufl.dx
        >>> stepper = frac.TimeStepper(F, u, t, scheme=frac.ContinuousGalerkin())
        >>> stepper.run(np.linspace(0, 1, 101))
        >>> print(f"{u.x.array[0]:.2f}")
        0.54
    """

    takes = "only Dt of order 2"

    def handles(self, orders: Orders) -> bool:
        """Return whether the only operator is the second derivative."""
        return set(orders) == {0, 2}

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence, which is 1."""
        return 1

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return the histories of u and of its velocity."""
        return {"u": History(value, None), "velocity": History(velocity, None)}

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return u and u_tt in the next step as weight · δ + known, for the increment δ of u."""
        is_value = (np.array(orders) == 0).astype(float)
        is_acceleration = 1 - is_value
        velocity = memory["velocity"].value
        plan = Plan(dt, is_value / 2 + is_acceleration / dt**2, holds_at=0.5, load_rule=_GAUSS_RULE)
        plan.add_known(is_value, memory["u"].value)
        plan.add_known(-is_acceleration / dt, velocity)
        plan.updates = {"u": Update(), "velocity": Update(1 / dt, -velocity)}
        return plan
