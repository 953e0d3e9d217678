"""Measure the local errors of a trial, in units of what a step may leave."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...assembly.bounds import Limits
from ...common.arrays import Floats
from ...common.parallel import reduce_sum
from ...solvers.system import System
from ...temporal.control import local_error
from ...temporal.control.controller import Evidence
from ...temporal.control.local_error import ROUNDING, Span, Tolerance
from ...temporal.schemes.backward_interpolation import DERIVATIVE_COUNT
from ..attempt import Trial
from ..nesting import OrderSummary
from ..state import State
from .constraints import free_parts, has_multiplier
from .operand_errors import OfUnknown, VariableErrors, least_loss_at_degree_1, measure_operands

_ROUNDING_ADDS_UP = 100.0
"""The global error is not held against fewer than this many steps' rounding."""
_LASTING_ORDER = 0.85
"""Under a lower order, errors fade too fast to add up."""
_STABLE_ORDER = 1.68
"""Up to this order waves are damped enough for degree 4, which is stable within 73 degrees."""
_OF_MOTION, _LEAST_MOTION = 0.03, 1e-8
"""Errors stay below the first part of how far u has moved, down to the second of its size."""
_SWING, _OSCILLATING = 3.0, 6.0
"""A swing turns the motion by about the first angle. From the second on, it is an oscillation."""
_FIRST_KIND = 0.3
"""A field found by differencing data or an integral has this much of the next lower error."""
_TOUCHING, _OF_BOUNDS = 1e-9, 2e-15
"""Within the first part of its size, a field takes over a bound's rounding, the second part."""
_TURNED, _SKEW = 0.7, 1e-3
"""The cosine below which a difference has turned, and the asymmetry that lets it do so."""


class Measurement(NamedTuple):
    """A trial's errors.

    Attributes:
        evidence: What the controller goes by.
        variables: The errors of u, and of each other operand.
        increments: The largest one in each field of u.
        allowed: The tolerance of each field of u, or infinity if it is not measured.
        can_last: Whether the orders are near enough to whole ones for errors to add up.
    """

    evidence: Evidence
    variables: list[VariableErrors]
    increments: Floats
    allowed: Floats
    can_last: bool


class Measurer:
    """Measures trials against one tolerance, at the degrees up to `max_degree`.

    Attributes:
        is_lost_in_operand: Whether rounding in an operand kept the last trial from the tolerance.
    """

    def __init__(
        self,
        state: State,
        system: System,
        tolerance: Tolerance,
        max_degree: int,
    ) -> None:
        self._state, self._system, self._fields = state, system, system.fields
        self._tolerance, self._max_degree = tolerance, max_degree
        self._with_velocity: list[int] | None = None
        self.is_lost_in_operand = False

    @functools.cached_property
    def _is_constrained(self) -> bool:
        return has_multiplier(self._system, self._state.nesting.has_operators)

    def above_1(self, trial: Trial) -> list[int]:
        """Return the operators of u that hold its velocity."""
        if self._with_velocity is None:
            orders = self._state.nesting.total_orders(trial.step_orders)
            self._with_velocity = [k for k, order in enumerate(orders) if order > 1]
        return self._with_velocity

    def __call__(self, trial: Trial, degree: int, span: Span) -> Measurement:
        """Return the errors of a trial of this degree. Collective."""
        state, top_degree = self._state, min(degree + 1, max(self._max_degree, 2))
        self._system.linearised.complete()
        profile = state.nesting.profile(trial.step_orders, span.dt, span.horizon)
        own, of_u, increments, allowed = self._of_unknown(trial, profile, top_degree, span)
        variables, (worst, power, link, field) = [own], own.weighed
        if profile.of_variables:
            variables += measure_operands(
                state, self._system, trial, profile, of_u, top_degree, span
            )
            # Without any time operator on u, it only follows the operands.
            judged = variables if any(profile.of_fields) else variables[1:]
            worst = np.max([variable.weighed.errors for variable in judged], axis=0).tolist()
            if degree > 1 and len(worst) > 2:
                worst[1] = max(worst[1], worst[2] * least_loss_at_degree_1(variables[1:]))
            power = max(judged, key=lambda variable: variable.weighed.errors[-1]).weighed.power

        def oscillates() -> bool:
            name, spread = list(own.vectors)[link], state.nesting.spread(trial.step_orders, span.dt)
            return self._oscillates(spread, name, field, own.vectors[name])

        evidence = Evidence(worst[: self._max_degree + 1], power, oscillates)
        can_last = max(variable.fading.slowest for variable in variables) >= _LASTING_ORDER
        return Measurement(evidence, variables, increments, allowed, can_last)

    def _of_unknown(
        self, trial: Trial, profile: OrderSummary, top_degree: int, span: Span
    ) -> tuple[VariableErrors, OfUnknown, Floats, Floats]:
        """Return the errors of u, what the operands take over, its increments and its tolerance."""
        state, control, names = self._state, self._state.control, list(trial.plan.updates)
        fixed, linearised = self._system.constraints.fixed_dofs, self._system.linearised
        idle = linearised.dofs_untouched_by(self.above_1(trial)) if state.velocity else fixed[:0]
        vectors, errors, new_sizes = local_error.differences(
            state.memory, trial.plan, trial.delta, top_degree, self._fields, fixed, idle
        )
        if state.velocity and self._is_constrained:
            link = names.index("velocity")
            free = free_parts(self._system, trial, self.above_1(trial), vectors[link])
            errors[link] = np.fmin(errors[link], self._fields.maxima_of_rows(free))
            np.copyto(vectors[link], free, where=~self._system.constraints.dirichlet)
        for field in profile.first_kind:
            errors[:, 1:, field] = _FIRST_KIND * errors[:, :-1, field]

        fading = local_error.fading(tuple(names), profile.of_fields)
        sizes = control.remembered(names, new_sizes, fading.orders, span)
        gains = functools.partial(state.nesting.gains, trial.step_orders)
        shared = self._system.linear.scaling.with_coupled_components(
            sizes,
            lambda: list(
                zip(np.abs(linearised.table).dot(gains(span.now)), linearised.blocks, strict=True)
            ),
        )
        allowed = self._tolerance.of_links(names, shared, span)
        rounding = self._rounding(trial, gains, names, np.maximum(sizes, new_sizes), span)
        excused = _ROUNDING_ADDS_UP * rounding[0]
        if trial.joint.pointwise:
            # A field that an operand's rounding blurs is no more accurate for that, and must warn.
            noise = linearised.operand_noise(trial.joint)
            is_blurred = noise < np.maximum(sizes[0], new_sizes[0])
            self.is_lost_in_operand = bool((_ROUNDING_ADDS_UP * noise > allowed[0]).any())
            excused = excused + _ROUNDING_ADDS_UP * noise * ~is_blurred
            rounding = rounding + _by_link(noise, names, span.dt)
        if len(self._fields) > 1:
            self._silence(vectors, new_sizes[0] <= excused)

        weighed = fading.weigh(
            errors,
            self._while_at_rest(allowed, shared[0], errors[0, 0]),
            rounding,
            span,
            control.tightening,
            control.lasting,
            profile.start_of(control),
            state.memory["u"].ratios(span.dt, top_degree),
        )
        by_name = dict(zip(names, vectors, strict=True))
        return (
            VariableErrors(weighed, by_name, new_sizes, sizes, fading),
            OfUnknown(self._tolerance, shared[0], rounding[0]),
            errors[0, 0],
            allowed[0] + excused + fading.unmeasured,
        )

    def _while_at_rest(self, allowed: Floats, sizes: Floats, increments: Floats) -> Floats:
        """Return a tolerance that does not hide all the motion so far.

        Near an unstable state, long steps would damp what ought to grow, and show no error.
        """
        control = self._state.control
        travelled, turned = control.travelled or [0.0], control.turned or [0.0]
        oscillates = max(turned) >= _OSCILLATING
        if not oscillates and max(allowed[0].tolist()) <= _OF_MOTION * min(travelled):
            return allowed
        motion = _OF_MOTION * (increments + travelled)
        if oscillates:
            # If it grows, its errors grow with it, and on coarse steps their estimate falls behind.
            swings = np.maximum(np.array(turned) / _SWING, 1)
            of_swing = np.minimum(motion, self._tolerance.rtol * (increments + travelled / swings))
            motion = np.where(np.array(turned) < _OSCILLATING, motion, of_swing)
        motion = np.maximum(motion, _LEAST_MOTION * sizes)
        return np.vstack([np.minimum(allowed[0], self._tolerance.atol + motion), allowed[1:]])

    def angles(self, trial: Trial, measured: Measurement) -> list[float]:
        """Return how far each field's increment turns from the last, while its motion is small."""
        memory, control = self._state.memory, self._state.control
        angles = [0.0] * len(self._fields)
        if memory.last_step is None or not measured.can_last:
            return angles
        rows = control.travelled, control.turned or angles, measured.allowed.tolist()
        for field, (travelled, turned, allowed) in enumerate(zip(*rows, strict=True)):
            if turned >= _OSCILLATING or self._tolerance.rtol * travelled < allowed / 2:
                angles[field] = self._angle(trial.delta, memory["u"].newest_increments(1)[0], field)
        return angles

    def _angle(self, new: Floats, old: Floats, field: int) -> float:
        if len(self._fields) > 1:
            new, old = (own[self._fields.labels == field] for own in (new, old))
        products = np.array((new.dot(old), new.dot(new), old.dot(old)))
        both, first, second = reduce_sum(self._fields.comm, products).tolist()
        norms = math.sqrt(first) * math.sqrt(second)
        return math.acos(min(max(both / norms, -1.0), 1.0)) if norms > 0 else 0.0

    def _oscillates(self, spread: float, name: str, field: int, rows: Floats) -> bool:
        """Return whether the highest difference of a link behaves like a wave in this field."""
        latest, comm = rows[-1], self._fields.comm
        earlier = local_error.of_last_step(self._state.memory, name, len(rows) - 1)
        if earlier is None:
            return False
        pair = np.array([latest, earlier]) * (self._fields.labels == field)
        (first, both), (_, second) = reduce_sum(comm, pair @ pair.T)
        if both >= _TURNED * math.sqrt(first * second):
            return False
        if spread > _STABLE_ORDER:
            return True
        # Under lower orders, only a matrix that is not symmetric can carry such a wave.
        product = self._system.linear.matrix.product
        pair = np.array([latest, earlier])
        pair[:, self._system.constraints.dirichlet_dofs] = 0.0
        table = reduce_sum(comm, pair @ np.transpose([product(x) for x in pair]))
        return bool(abs(table[0, 1] - table[1, 0]) > _SKEW * np.abs(table).max())

    def _rounding(
        self,
        trial: Trial,
        gains: Callable[[float], Floats],
        names: list[str],
        sizes: Floats,
        span: Span,
    ) -> Floats:
        """Return the noise that a step adds, by link and field. No shorter step would help."""

        def factors() -> Floats:
            return self._system.linearised.table.dot(gains(span.horizon))

        in_u = self._system.linear.condition.load_noise_gains(factors).dot(sizes[0])
        if trial.limits and self._state.velocity:
            in_u = in_u + self._rounding_of_bounds(trial.limits, trial.delta, sizes[0])
        return ROUNDING * sizes + _by_link(in_u, names, span.dt)

    def _rounding_of_bounds(self, limits: Limits, delta: Floats, sizes: Floats) -> Floats:
        """Return that of the fields which touch one. Over a short step, it is a large velocity."""
        lower, upper = limits.beyond(self._state.memory["u"].value + delta)
        touches = np.minimum(-lower, upper) <= _TOUCHING * sizes[self._fields.labels]
        return _OF_BOUNDS * sizes * self._fields.maxima(1.0 * touches)[0]

    def _silence(self, vectors: list[Floats], is_rounding: Floats) -> None:
        """Keep a field that is all rounding from being a source of the global error."""
        if is_rounding.any():
            for rows in vectors:
                rows[:, is_rounding[self._fields.labels]] = 0.0


def _by_link(in_u: Floats, names: list[str], dt: float) -> Floats:
    """Return what an error in each field of u does to each link, within one step."""
    return in_u if len(names) == 1 else in_u * [[dt ** -DERIVATIVE_COUNT[name]] for name in names]
