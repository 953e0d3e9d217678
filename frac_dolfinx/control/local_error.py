"""Estimate the local error of a step, in units of the error that the step may leave."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..assembly.blocks import Block
from ..assembly.substitution import ConstantPast, WithoutPast
from ..common.arrays import Floats
from ..common.parallel import largest, reduce_max
from ..common.scalars import inner
from ..numerics.array_loops import labelled_maxima
from ..stepping.engine import Engine
from ..stepping.joint_plan import VariableStep
from ..stepping.nesting import OrderSummary
from ..stepping.step import ErrorEstimate, Span, Step, VariableError
from ..temporal.schemes.backward_interpolation import DERIVATIVE_COUNT
from .differences import error_of_last_step, errors_and_values
from .state import ControlState
from .tolerance import ROUNDING, StepBudget, Tolerance, fading

_ROUNDING_STEPS = 100.0
"""The global error may be as large as the rounding errors of so many steps."""
_ACCUMULATING_ORDER = 0.85
"""Under a lower order, local errors fade too fast to add up."""
_DAMPED_ORDER = 1.68
"""Up to this order, waves are damped enough for degree 4, which is stable within 73 degrees."""
_BOUNDARY_REACH = 4.0
"""Through the mass matrix, a free dof feels at most this multiple of a Dirichlet dof's velocity."""
_FIRST_KIND_ERROR = 0.3
"""A field that is found by differentiation has this fraction of the next lower degree's error."""
_PROJECTION_RTOL = 1e-6
"""The tolerance of the solve that projects the error of a velocity onto its constraints."""
_WAVE_COSINE = 0.7
"""The highest difference oscillates if its cosine with that of the last step is below this."""
_WAVE_ASYMMETRY = 1e-3
"""Under low orders, only a matrix with this much relative asymmetry can carry a wave."""


class _Unknown(NamedTuple):
    """The error of u, with the size, rounding error, increment and tolerance of each field."""

    error: VariableError
    sizes: Floats
    rounding: Floats
    increments: Floats
    tolerances: Floats


class LocalErrorEstimator:
    """Measures steps against one tolerance, at all degrees up to `max_degree`.

    Attributes:
        is_lost_in_operand: Whether rounding in an operand exceeded the tolerance in the last step.
    """

    def __init__(
        self, engine: Engine, control: ControlState, tolerance: Tolerance, max_degree: int
    ) -> None:
        self._state, self._system, self._step_solver = (
            engine.state,
            engine.system,
            engine.step_solver,
        )
        self._fields, self._control = engine.system.fields, control
        self._tolerance, self._max_degree = tolerance, max_degree
        self.is_lost_in_operand = False

    def __call__(self, step: Step, span: Span) -> ErrorEstimate:
        """Return the error of the step that the system has just solved. Collective."""
        controller, top_degree = (
            self._control.controller,
            min(step.degree + 1, max(self._max_degree, 2)),
        )
        self._system.linearised.complete()
        orders = self._state.nesting.summary(step.orders, span.dt, span.horizon)
        budget = StepBudget(
            span,
            controller.tolerance_factor,
            controller.errors_accumulate,
            orders.start_power,
            step.memory["u"].ratios(span.dt, top_degree),
        )
        unknown = self._of_unknown(step, span, orders, budget, top_degree)
        variables, by_degree, power = [unknown.error], unknown.error.by_degree, unknown.error.power
        if orders.of_variables:
            operands = self._of_operands(step, span, orders, budget, top_degree, unknown)
            variables += operands
            # If no time operator acts on u itself, u only follows the operands.
            judged = variables if any(orders.of_fields) else operands
            by_degree = np.max([variable.by_degree for variable in judged], axis=0).tolist()
            if step.degree > 1 and len(by_degree) > 2:
                # At degree 1, u would inherit the operands' errors, even where it is linear in t.
                ratios = [x.by_degree[1] / x.by_degree[2] for x in operands if x.by_degree[2]]
                by_degree[1] = max(by_degree[1], by_degree[2] * min(ratios, default=0.0))
            power = max(judged, key=lambda variable: variable.by_degree[-1]).power
        return ErrorEstimate(
            span,
            by_degree[: self._max_degree + 1],
            power,
            variables,
            unknown.increments,
            unknown.tolerances,
            can_accumulate=max(variable.slowest_order for variable in variables)
            >= _ACCUMULATING_ORDER,
        )

    def _of_unknown(
        self, step: Step, span: Span, orders: OrderSummary, budget: StepBudget, top_degree: int
    ) -> _Unknown:
        fields, linear, names = self._fields, self._system.linear, list(step.plan.updates)
        rows = errors_and_values(step.memory, step.plan, step.delta, top_degree)
        flat_rows = rows.reshape(len(rows) * rows.shape[1], len(step.delta))
        maxima = fields.maxima_of_rows(flat_rows).reshape(*rows.shape[:2], len(fields))
        differences, errors, new_sizes = rows[:, :-1], maxima[:, :-1], maxima[:, -1]
        if "velocity" in names:
            index = names.index("velocity")
            self._drop_prescribed_velocity(step, differences[index], errors[index])
        for field in orders.first_kind:
            errors[:, 1:, field] = _FIRST_KIND_ERROR * errors[:, :-1, field]

        how_errors_fade = fading(tuple(names), orders.of_fields)
        remembered = self._control.sizes.for_step(names, new_sizes, how_errors_fade.orders, span)
        sizes = linear.scaling.with_coupled_components(
            remembered, functools.partial(self._term_sizes, step, span.step_end)
        )
        allowed = self._tolerance.allowed_errors(names, sizes, span)

        # No shorter step would lower the error that rounding in the loads and operands causes.
        largest_sizes = np.maximum(remembered, new_sizes)
        gains = linear.condition.load_noise_gains(
            functools.partial(self._factors, step, span.horizon)
        )
        noise = gains.dot(largest_sizes[0])
        tolerances = allowed[0] + _ROUNDING_STEPS * (ROUNDING * largest_sizes[0] + noise)
        if step.joint_plan.pointwise:
            operand_noise = self._system.linearised.operand_noise(step.joint_plan)
            self.is_lost_in_operand = bool((_ROUNDING_STEPS * operand_noise > allowed[0]).any())
            noise = noise + operand_noise
        rounding = ROUNDING * largest_sizes + _per_variable(noise, names, span.dt)

        increments = errors[0, 0]
        allowed[0] = self._control.sizes.limit_by_motion(
            allowed[0], sizes[0], increments, self._tolerance
        )
        by_degree, power, worst, field = budget.compare(errors, allowed, rounding, how_errors_fade)
        error = VariableError(
            by_degree,
            power,
            (names[worst], field),
            dict(zip(names, differences, strict=True)),
            new_sizes,
            remembered,
            how_errors_fade.orders,
            how_errors_fade.slowest,
        )
        return _Unknown(
            error, sizes[0], rounding[0], increments, tolerances + how_errors_fade.uncontrolled
        )

    def _factors(self, step: Step, duration: float) -> Floats:
        """Return the factor of each block, for a solution that changes within this duration."""
        return self._system.linearised.table.dot(self._state.nesting.gains(step.orders, duration))

    def _term_sizes(self, step: Step, duration: float) -> list[tuple[float, Block]]:
        """Return each block with the size of its factor, if its time operators do not cancel."""
        linearised, gains = (
            self._system.linearised,
            self._state.nesting.gains(step.orders, duration),
        )
        return list(zip(np.abs(linearised.table).dot(gains), linearised.blocks, strict=True))

    def _drop_prescribed_velocity(self, step: Step, differences: Floats, errors: Floats) -> None:
        """Take the part that a condition or a multiplier prescribes out of the velocity's errors.

        That part is only a difference of given values, with their rounding and with a kink wherever
        the step size changes. Nothing integrates it, and no step would lower it.
        """
        fields, constraints = self._fields, self._system.constraints
        on_boundary = fields.maxima_of_rows(differences, constraints.fixed_dofs)
        errors[:] = np.maximum(errors - _BOUNDARY_REACH * on_boundary, 0)
        if self._has_multiplier:
            free = np.array(
                [self._free_part(step, x) for x in constraints.homogeneous(differences)]
            )
            errors[:] = np.fmin(errors, fields.maxima_of_rows(free))
            np.copyto(differences, free, where=~constraints.dirichlet)

    @functools.cached_property
    def _has_multiplier(self) -> bool:
        """Whether a field has no time operator and does not occur in its own equation."""
        fields, matrix = self._fields, self._system.linear.matrix
        for field in np.flatnonzero(~self._state.nesting.has_operators):
            probe = matrix.constraints.homogeneous(fields.random[0] * (fields.labels == field))
            if not fields.maxima(matrix.product(probe))[0, field]:
                return True
        return False

    def _free_part(self, step: Step, velocity: Floats) -> Floats:
        """Return the part of a velocity that the constraints allow, by solving for its momentum."""
        plan, inertial = step.joint_plan, self._step_solver.inertial_operators(step)
        gains = {group: np.zeros(len(group.outputs)) for group in plan.groups}
        gains[plan.groups[0]][inertial] = -plan.weights[inertial]
        momentum = ConstantPast(plan, gains, velocity, {})
        return self._system.linearised.solve(momentum, _PROJECTION_RTOL, np.zeros_like(velocity))

    def _of_operands(
        self,
        step: Step,
        span: Span,
        orders: OrderSummary,
        budget: StepBudget,
        top_degree: int,
        unknown: _Unknown,
    ) -> list[VariableError]:
        """Return the error of each other operand of a time operator, against its own size."""
        fields, errors = self._fields, []
        noise_in_u = unknown.rounding[fields.labels] * fields.random[0]
        noises = self._system.linearised.operand_changes(WithoutPast(step.joint_plan), noise_in_u)
        for part, increment in zip(step.joint_plan.steps, step.increments, strict=True):
            if (variable := part.variable) not in orders.of_variables:
                continue
            used_fields = self._state.nesting.fields_of(variable)
            if variable.group in noises:
                is_ignored = np.zeros(len(increment), bool)
                noise = largest(fields.comm, noises[variable.group])
            else:
                is_ignored = ~used_fields[fields.labels] | self._system.constraints.dirichlet
                noise = unknown.rounding[used_fields].max(initial=0.0)
            rows = errors_and_values(
                step.memory.of(variable.prefix), part.plan, increment, top_degree
            )
            flat_rows = rows.reshape(len(rows) * rows.shape[1], len(increment))
            maxima = labelled_maxima(flat_rows, is_ignored.astype(np.intp), 2)[:, :1]
            maxima = reduce_max(fields.comm, maxima).reshape(*rows.shape[:2], 1)
            tolerance = self._tolerance.as_relative(unknown.sizes[used_fields])
            errors.append(
                self._of_operand(part, rows, maxima, noise, tolerance, span, orders, budget)
            )
        return errors

    def _of_operand(
        self,
        part: VariableStep,
        rows: Floats,
        maxima: Floats,
        noise: float,
        tolerance: Tolerance,
        span: Span,
        orders: OrderSummary,
        budget: StepBudget,
    ) -> VariableError:
        """Return an operand's error, given its `errors_and_values`, their maxima, and its noise."""
        errors, new_sizes, names = maxima[:, :-1], maxima[:, -1], list(part.plan.updates)
        if "velocity" in names and part.variable in orders.prescribed:
            # The velocity of data is only a difference, with a kink wherever the step size changes.
            # Degree 0 judges the first step, which starts from the true velocity.
            errors[names.index("velocity"), 1:] = errors[0, 1:] / span.dt
        full_names = [part.variable.prefix + name for name in names]
        how_errors_fade = fading(
            tuple(names), (orders.of_variables[part.variable],), is_operand=True
        )
        sizes = self._control.sizes.for_step(full_names, new_sizes, how_errors_fade.orders, span)
        rounding = ROUNDING * np.maximum(sizes, new_sizes)
        rounding = rounding + _per_variable(
            abs(part.follows.gain) * noise + rounding[0], names, span.dt
        )
        allowed = tolerance.allowed_errors(names, sizes, span)
        by_degree, power, worst, _ = budget.compare(errors, allowed, rounding, how_errors_fade)
        return VariableError(
            by_degree,
            power,
            (full_names[worst], 0),
            dict(zip(full_names, rows[:, :-1], strict=True)),
            new_sizes,
            sizes,
            how_errors_fade.orders,
            how_errors_fade.slowest,
        )

    def oscillates(self, step: Step) -> bool:
        """Return whether the highest difference of u behaves like an undamped wave. Collective."""
        assert step.error is not None
        fields, error = self._fields, step.error.variables[0]
        name, field = error.worst
        earlier = error_of_last_step(step.memory, name, len(error.differences[name]) - 1)
        if earlier is None:
            return False
        pair = np.array([error.differences[name][-1], earlier])
        in_field = pair * (fields.labels == field)
        (new_square, product), (_, old_square) = inner(fields.comm, in_field, in_field)
        if product >= _WAVE_COSINE * math.sqrt(new_square * old_square):
            return False
        if self._state.nesting.order_range(step.orders, step.dt) > _DAMPED_ORDER:
            return True
        pair = self._system.constraints.homogeneous(pair)
        table = inner(
            fields.comm, pair, np.array([self._system.linear.matrix.product(x) for x in pair])
        )
        return bool(abs(table[0, 1] - table[1, 0]) > _WAVE_ASYMMETRY * np.abs(table).max())


def _per_variable(error_in_u: Floats, names: list[str], dt: float) -> Floats:
    """Return the error that an error in each field of u causes in each auxiliary variable."""
    if len(names) == 1:
        return error_in_u
    return error_in_u * [[dt ** -DERIVATIVE_COUNT[name]] for name in names]
