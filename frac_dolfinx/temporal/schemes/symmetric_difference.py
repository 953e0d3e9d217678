"""The scheme of Zhao, Zheng and Zeng (2022), for waves with a memory integral."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Floats
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme


@dataclass(frozen=True)
class SymmetricDifference(Scheme):
    r"""The central scheme of Zhao, Zheng and Zeng (2022), for waves with a memory integral.

    The scheme takes `Dt` of order 2 together with any `Jt`, on uniform steps. The equation is
    imposed at the time :math:`t_n`, where

    .. math::

        u_{tt} \approx \frac{u^{n+1} - 2 u^n + u^{n-1}}{\Delta t^2}, \qquad
        u \approx \hat u^n = \frac{u^{n+1} + 2 u^n + u^{n-1}}{4}.

    Each `Jt` is the product trapezoidal rule on the averages :math:`\hat u`. The first step takes
    :math:`u^{-1} = u^1 - 2 \Delta t \, u_t(0)`. The error is :math:`O(\Delta t^2)`.

    For :math:`u_{tt} + B u = 0` with a symmetric operator :math:`B`, the scheme conserves the
    energy :math:`\|u^{n+1} - u^n\|^2 / \Delta t^2 + (B m, m)`, where :math:`m = (u^{n+1} + u^n)/2`.

    Example:
        Solve :math:`u_{tt} + u = 0` from rest at :math:`u = 1`. The exact :math:`u(1)` is 0.5403.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u, 2) + u) * v * ufl.dx
        >>> stepper = frac.TimeStepper(F, u, t, scheme=frac.SymmetricDifference())
        >>> stepper.run(np.linspace(0, 1, 101))
        >>> print(f"{u.x.array[0]:.4f}")
        0.5403
    """

    uniform_steps = True
    takes = "only Dt of order 2, with any Jt"

    def handles(self, orders: Orders) -> bool:
        """Return whether the only derivative has order 2."""
        return {order for order in orders if order > 0} == {2}

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence, which is 2."""
        return 2

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return the histories of u and its velocity, and of the average û if there is a `Jt`."""
        histories = {"u": History(value, None), "velocity": History(velocity, None)}
        if min(orders) < 0:
            histories["average"] = History(value, tol, from_zero=True)
        return histories

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return each time operator in the next step as weight · (increment of u) + known."""
        u, velocity = memory["u"], memory["velocity"].value
        started = memory.last_step is not None
        # u^(n+1) - 2 u^n + u^(n-1) = factor · (δ - expected), where δ = u^(n+1) - u^n.
        factor, expected = (1, u.newest_increments(1)[0]) if started else (2, dt * velocity)
        signed = np.array(orders)
        is_value = (signed == 0).astype(float)
        weights = factor * ((signed == 2) / dt**2 + is_value / 4)
        plan = Plan(dt, weights, holds_at=0.0)
        plan.add_known(is_value, u.value)
        plan.add_known(-weights, expected)

        gain = (1 + factor / 2) / dt
        plan.updates["u"] = Update()
        plan.updates["velocity"] = Update(gain, -factor / 2 * expected / dt - velocity)

        if started and "average" in memory.histories:
            average = memory["average"]
            offset = u.value - expected / 4 - average.value
            update = plan.updates["average"] = Update(1 / 4, offset)
            new, old = average.weights(np.where(signed < 0, signed, np.nan), dt, update.stencil)
            plan.weights = weights + update.gain * new
            plan.parts.append((old, average.rows))
            plan.add_known(new, offset)
        return plan
