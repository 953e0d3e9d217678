"""The default time scheme, `BackwardInterpolation`, and the L1 scheme.

Every time operator is a Caputo derivative, of order in [0, 1], of one of the auxiliary variables
J²u, J¹u, u and u_t. Each of these is tied to the next by the backward difference formula.
Integrating the interpolant exactly would instead give Adams-Moulton formulas, which fail on stiff
problems.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.errors import integer_in
from ...numerics.array_loops import add_multiple, multiple_plus
from ...numerics.jit import compiled
from ..history import History
from ..memory import Memory, Plan, Update
from ..scheme import Orders, Scheme
from ..stencils import MAX_DEGREE, derivative_stencil, prediction_stencil

DERIVATIVE_COUNT = {"u": 0, "velocity": 1, "integral": -1, "second_integral": -2}
"""How many times u is differentiated in time to give each of the stored variables u, u_t, J¹u and
J²u; negative for an integral."""

_MAX_GROWTH = 10.0
"""The interpolating polynomial does not extend over an earlier step that is more than this many
times shorter than the new step. Doing so would magnify any jump that the short step resolved."""


@functools.lru_cache(maxsize=16)
def auxiliary_orders(orders: Orders) -> dict[str, Floats]:
    """Write each time operator as a derivative, of order in [0, 1], of u, u_t, J¹u or J²u.

    The result maps the name of each variable that is needed to an array with each operator's order
    on it, or NaN. For example, Dt(u, 1.5) has the order 0.5 on "velocity", and NaN on the others.
    """
    levels = np.array(
        [math.ceil(order) - 1 if order > 0 else math.floor(order) for order in orders]
    )
    return {
        name: np.where(levels == level, np.array(orders) - level, np.nan)
        for name, level in DERIVATIVE_COUNT.items()
        if levels.min() <= level <= levels.max()
    }


def safe_ratios(memory: Memory, dt: float, degree: int) -> tuple[float, ...]:
    """Return the sizes, divided by `dt`, of the earlier steps that the new polynomial spans.

    There are `degree` - 1 of them, or fewer at the start, after a jump, and while steps grow fast.
    """
    history = memory.histories["u"]
    ratios = history.ratios(dt, min(degree - 1, memory.smooth_steps))
    for count, ratio in enumerate(ratios):
        if ratio * _MAX_GROWTH < 1 or (count + 1) * dt > 1.001 * history.elapsed:
            return ratios[:count]
    return ratios


@dataclass(frozen=True)
class BackwardInterpolation(Scheme):
    r"""The default scheme, which extends the backward difference formulas to fractional orders.

    On each step, :math:`u` is replaced by the polynomial through its value at the end of that step
    and `degree` earlier values. For that piecewise polynomial :math:`p` and an order :math:`a < 1`,

    .. math:: D^a u(t_n) \approx \frac{1}{\Gamma(1-a)} \int_{t_0}^{t_n} (t_n-\tau)^{-a} p'(\tau)
        \, d\tau.

    At order 1 the formula becomes the backward difference formula. Above order 1 the scheme uses
    :math:`D^a u = D^{a-1} u_t`, and for integrals it uses :math:`J^b u = D^{1-b} J^1 u`. The scheme
    takes every time operator, steps of any sizes, and error control by `rtol`.

    With degree :math:`q`, the error on smooth solutions is :math:`O(\Delta t^{q+1-a})` for orders
    :math:`a \le 1`, and :math:`O(\Delta t^q)` for higher orders. The first steps have a lower
    degree, so degrees above 2 reach these rates only if the steps are graded towards the start.
    Degrees above 2 are not A-stable, so use them for waves only with `rtol`.

    Args:
        degree: The polynomial degree :math:`q`, from 1 to 5. The default is 2. With `rtol` the
            stepper chooses the degree itself, unless `degree` is 1.

    Example:
        Solve :math:`D^{1/2} u + u = 0` from :math:`u(0) = 1`. The exact :math:`u(1)` is 0.4276.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u, 0.5) + u) * v * ufl.dx
        >>> stepper = frac.TimeStepper(F, u, t, scheme=frac.BackwardInterpolation(degree=3))
        >>> stepper.run(frac.graded_times(1.0, 100, 4))
        >>> print(f"{u.x.array[0]:.4f}")
        0.4276
    """

    degree: int = 2
    takes_kernels = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", integer_in("degree", self.degree, 1, MAX_DEGREE))

    def accuracy(self, *orders: float) -> float:
        """Return the order of convergence on smooth solutions.

        `orders` are the orders of the equation's time operators, negative for integrals.
        """
        return min(
            self.degree + 1 - min(order, 1) if order >= 0 else max(self.degree, 2)
            for order in orders
        )

    def histories(
        self, orders: Orders, value: Floats, velocity: Floats, tol: float
    ) -> dict[str, History]:
        """Return a history for each of u, u_t, J¹u and J²u that these orders need."""
        starts = {"u": value, "velocity": velocity}
        return {
            name: History(
                starts.get(name, np.zeros_like(value)),
                tol if (remaining % 1 > 0).any() else None,
            )
            for name, remaining in auxiliary_orders(orders).items()
        }

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        """Return each time operator in the next step as weight · (increment of u) + known."""
        updates = chain_updates(memory, dt, stencil_ratios(memory, dt, self.degree), {})
        return chain_plan(memory, orders, dt, updates)


@dataclass(frozen=True)
class L1(BackwardInterpolation):
    r"""The L1 scheme, or Diethelm's scheme, which is `BackwardInterpolation` of degree 1.

    For an order :math:`a < 1` and values :math:`u^j` at the times :math:`t_j`,

    .. math::

        D^a u(t_n) \approx \frac{1}{\Gamma(1-a)} \sum_{j=1}^n \frac{u^j - u^{j-1}}{t_j - t_{j-1}}
        \int_{t_{j-1}}^{t_j} (t_n-\tau)^{-a} \, d\tau.

    At order 1 the L1 scheme is backward Euler. It takes every time operator, steps of any sizes,
    and error control by `rtol`. The error on smooth solutions is :math:`O(\Delta t^{2-a})` for
    orders :math:`a \le 1`, and :math:`O(\Delta t)` for higher orders.

    Example:
        Solve :math:`D^{1/2} u + u = 0` from :math:`u(0) = 1`. The exact :math:`u(1)` is 0.4276.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u, 0.5) + u) * v * ufl.dx
        >>> frac.TimeStepper(F, u, t, scheme=frac.L1()).run(frac.graded_times(1.0, 100, 3))
        >>> print(f"{u.x.array[0]:.3f}")
        0.428
    """

    degree: int = field(default=1, init=False, repr=False)


class Correction(NamedTuple):
    """A term size · e(t) that is added to one step's interpolant of u, u_t, J¹u or J²u.

    It corrects the truncation error. The scalar polynomial e vanishes at both ends of the step.

    Attributes:
        derivative: de/dt at the end of the step.
        mean: The mean of e over the step, or 0 if the variable has no fractional memory. The value
            stored in the history exceeds the variable by mean · size.
        size: The variable's local error at each dof.
    """

    derivative: float
    mean: float
    size: Floats


def stencil_ratios(memory: Memory, dt: float, degree: int) -> dict[str, tuple[float, ...]]:
    """Return, for each of u, u_t, J¹u and J²u, its stencil's earlier step sizes divided by `dt`."""
    ratios = safe_ratios(memory, dt, degree)
    if degree > 1:
        return dict.fromkeys(memory.histories, ratios)
    # Time integrals use degree 2 even in the L1 scheme: at degree 1 they would be less accurate
    # than the scheme's fractional derivatives.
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
    """Return the next increments of u, u_t, J¹u and J²u, each as gain · δ + offset.

    δ is the unknown of the step. The formulas follow from requiring that, at the end of the step,
    the backward difference of J²u equals J¹u, that of J¹u equals u, and that of u equals u_t.

    Args:
        memory: The histories of these variables, by name.
        dt: The size of the step.
        ratios: For each variable that is needed, the sizes of the earlier steps in its backward
            difference, divided by `dt`, newest first.
        corrections: The truncation-error term to add to a variable's interpolant, if any.
        jump: A known jump in u, whose increment is then δ + `jump` instead of δ. The jump enters
            the integrals of u, but not u_t.
    """

    def mismatch(variable: str, derivative: str, stencil: Floats, factor: float) -> Floats:
        """Return factor · (backward difference of `variable` - value of `derivative`).

        The arguments name two histories, such as "u" and "velocity". The new increments of both are
        taken as zero.
        """
        earlier = memory[variable].newest_increments(len(ratios[variable]))
        result = _lagged_mismatch(stencil, earlier, dt, memory[derivative].value, factor)
        if correction := corrections.get(variable):
            add_multiple(result, factor * correction.derivative, correction.size)
        if (derivative_correction := corrections.get(derivative)) and derivative_correction.mean:
            add_multiple(result, factor * derivative_correction.mean, derivative_correction.size)
        return result

    stencil = derivative_stencil(ratios["u"])
    updates = {"u": Update(1.0, jump, stencil)}
    if "velocity" in ratios:
        offset = mismatch("u", "velocity", stencil, 1.0)
        updates["velocity"] = Update(stencil.item(0) / dt, offset, stencil)
    for name, integrand in (("integral", "u"), ("second_integral", "integral")):
        if name in ratios:
            stencil, (gain, integrand_offset, _) = (
                derivative_stencil(ratios[name]),
                updates[integrand],
            )
            offset = mismatch(name, integrand, stencil, -(effective_dt := dt / stencil.item(0)))
            if integrand_offset is not None:
                add_multiple(offset, effective_dt, integrand_offset)
            updates[name] = Update(gain * effective_dt, offset, stencil)
    return updates


@compiled
def _lagged_mismatch(
    stencil: Floats, earlier: Floats, dt: float, derivative: Floats, factor: float
) -> Floats:
    """Return factor · (the known part of a variable's backward difference - `derivative`).

    That part is Σ stencil[0, m] earlier[-m] / dt over m ≥ 1, which omits the new step of size `dt`.
    `stencil` comes from `derivative_stencil`, and `earlier` holds the variable's past increments,
    oldest first. `derivative` is the stored value of its time derivative.
    """
    result = np.zeros_like(derivative)
    for lag in range(1, len(earlier) + 1):
        weight, increment = stencil[0, lag], earlier[len(earlier) - lag]
        for dof in range(len(result)):
            result[dof] += weight * increment[dof]
    for dof in range(len(result)):
        result[dof] = factor * (result[dof] / dt - derivative[dof])
    return result


def predicted(memory: Memory, dt: float, degree: int) -> Floats | None:
    """Return the next increment of u by polynomial extrapolation, or None if no step is usable."""
    ratios = safe_ratios(memory, dt, degree + 1)
    if not ratios:
        return None
    return prediction_stencil(ratios).dot(memory["u"].newest_increments(len(ratios)))


def chain_plan(memory: Memory, orders: Orders, dt: float, updates: dict[str, Update]) -> Plan:
    """Return each time operator as weight · (increment of u) + known, for the next step.

    Each operator is evaluated on the history of u, u_t, J¹u or J²u, whose next increments are given
    by `updates`.
    """
    plan = None
    for name, remaining in auxiliary_orders(orders).items():
        history, (gain, offset, stencil) = memory[name], updates[name]
        new_weights, row_weights = history.weights(remaining, dt, stencil)
        if plan is None:
            plan = Plan(dt, new_weights if gain == 1 else gain * new_weights, [], updates)
        else:
            plan.weights = multiple_plus(gain, new_weights, plan.weights)
        plan.parts.append((row_weights, history.rows))
        if offset is not None:
            plan.add_known(new_weights, offset)
    assert plan is not None
    return plan
