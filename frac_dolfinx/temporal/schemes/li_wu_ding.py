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
    r"""The scheme of Li, Wu and Ding, for `Dt` of orders below 1 on uniform steps.

    On the step from :math:`t_j` to :math:`t_{j+1}`, the solution is replaced by the parabola
    through :math:`u^{j-1}`, :math:`u^j` and :math:`u^{j+1}`, with :math:`u^{-1} = u^0`. For that
    piecewise parabola :math:`p` and the order :math:`a`,

    .. math:: D^a u(t_n) \approx \frac{1}{\Gamma(1-a)} \int_{t_0}^{t_n} (t_n-\tau)^{-a} p'(\tau)
        \, d\tau.

    The error is :math:`O(\Delta t^{3-a})` if :math:`u_t` and :math:`u_{tt}` vanish at the start.
    The default scheme, `BackwardInterpolation()`, has that rate without the condition.

    Example:
        Solve :math:`D^{1/2} u = f`, where :math:`f` belongs to :math:`u = t^3`.

        >>> F = (frac.Dt(u, 0.5) - 3.2 * t**2.5 / np.sqrt(np.pi)) * v * ufl.dx
        >>> frac.TimeStepper(F, u, t, scheme=frac.LiWuDing()).run(np.linspace(0, 1, 51))
        >>> print(f"{u.x.array[0]:.3f}")
        1.000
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
