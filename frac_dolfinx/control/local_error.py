"""Estimate the local error of a step, as a multiple of the error allowed for that step."""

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
from ..temporal.memory import Plan
from ..temporal.schemes.backward_interpolation import DERIVATIVE_COUNT
from .differences import error_of_last_step, errors_and_values
from .state import ControlState
from .tolerance import ROUNDING, StepBudget, Tolerance, fading

_ROUNDING_STEPS = 100.0
"""The tolerance for the global error is increased by the rounding errors of this many steps."""
_ACCUMULATING_ORDER = 0.85
"""Local errors can add up over a run only if the fractional order that governs their decay is at
least this value. At lower orders they decay too fast."""
_DAMPED_ORDER = 1.68
"""Up to this order of the time derivative, fractional waves are damped enough for the scheme of
degree 4, which is A(α)-stable with α = 73°."""
_BOUNDARY_REACH = 4.0
"""An error in the velocity at the Dirichlet dofs causes, through the mass matrix, an error of at
most this multiple at the free dofs."""
_FIRST_KIND_ERROR = 0.3
"""A field that is determined by differentiating data or an integral, as in a Volterra equation of
the first kind, loses one order of accuracy. Its local error at degree k is taken as this factor
times the usual estimate for degree k - 1."""
_PROJECTION_RTOL = 1e-6
"""The tolerance of the solve that projects the error of a velocity onto its constraints."""
_WAVE_COSINE = 0.7
"""The highest-degree local error counts as oscillating in time if the cosine of the angle between
its vectors in two consecutive steps is below this value."""
_WAVE_ASYMMETRY = 1e-3
"""If the order in time is at most `_DAMPED_ORDER`, undamped waves need a nonsymmetric system
matrix, as in advection. The matrix counts as nonsymmetric above this relative asymmetry."""

type _HalfStep = tuple[Plan, Floats] | None


class _Estimation(NamedTuple):
    """What the error estimates of all history variables in one step have in common.

    Attributes:
        step: The solved step.
        span: Where the step lies in the run.
        orders: The orders of the time operators that act on each field and each operand.
        budget: The fraction of the tolerance that this step may use.
        top_degree: The highest polynomial degree for which the error is estimated.
    """

    step: Step
    span: Span
    orders: OrderSummary
    budget: StepBudget
    top_degree: int


class _Unknown(NamedTuple):
    """The local error of u, and each field's magnitude, rounding error, increment and tolerance."""

    error: VariableError
    sizes: Floats
    rounding: Floats
    increments: Floats
    tolerances: Floats


class LocalErrorEstimator:
    """Estimates a step's local error relative to the tolerance, for degrees up to `max_degree`.

    Attributes:
        is_lost_in_operand: Whether, in the last step, the rounding error of a time operator's
            operand, such as 1 + c * p in Dt(1 + c * p), was too large for the tolerance.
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

    def __call__(self, step: Step, span: Span, half_step: Step | None) -> ErrorEstimate:
        """Return the error of the step that the system has just solved. Collective.

        Just after a breakpoint, the history says nothing about the error. The estimate then comes
        from `half_step`, a trial step of half the size.
        """
        controller = self._control.controller
        top_degree = 1 if half_step else min(step.degree + 1, max(self._max_degree, 2))
        step_ratios = (1.0,) if half_step else step.memory["u"].ratios(span.dt, top_degree)
        halves: list[_HalfStep] = [None] * len(step.increments)
        if half_step:
            plans = (part.plan for part in half_step.joint_plan.steps)
            halves = list(zip(plans, half_step.increments, strict=True))
        self._system.linearised.complete()
        orders = self._state.nesting.summary(step.orders, span.dt, span.horizon)
        budget = StepBudget(
            span,
            controller.tolerance_factor,
            controller.errors_accumulate,
            self._control.min_share,
            orders.start_power,
            step_ratios,
        )
        estimation = _Estimation(step, span, orders, budget, top_degree)
        unknown = self._of_unknown(estimation, halves[0])
        variables, by_degree, power = [unknown.error], unknown.error.by_degree, unknown.error.power
        if orders.of_variables:
            operands = self._of_operands(estimation, halves, unknown)
            variables += operands
            # If no time operator acts on u itself, as in Dt(H(u)), u is determined by the operands
            # such as H(u), so only their errors are controlled.
            judged = variables if any(orders.of_fields) else operands
            by_degree = np.max([variable.by_degree for variable in judged], axis=0).tolist()
            if step.degree > 1 and len(by_degree) > 2:
                # At degree 1, u would inherit the errors of operands such as H(u), even where u
                # itself is linear in t. So assume that the error grows from degree 2 to degree 1 at
                # least as much as it does for some operand.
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

    def _of_unknown(self, estimation: _Estimation, half: _HalfStep) -> _Unknown:
        step, span, orders, budget, top_degree = estimation
        fields, linear, names = self._fields, self._system.linear, list(step.plan.updates)
        rows = errors_and_values(step.memory, step.plan, step.delta, top_degree, half)
        if "velocity" in names:
            # Nothing integrates the velocity at a dof without inertia, so its error is harmless.
            rows[names.index("velocity")][:, self._step_solver.dofs_without_inertia(step)] = 0.0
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

        # Rounding in the load vectors and in the time operators' operands causes an error that no
        # shorter step would lower, so that error is always allowed.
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
        """Return the coefficient of each matrix in the Jacobian, if u varies on this time scale.

        A time operator of order a is estimated as `duration`^(-a).
        """
        return self._system.linearised.table.dot(self._state.nesting.gains(step.orders, duration))

    def _term_sizes(self, step: Step, duration: float) -> list[tuple[float, Block]]:
        """Return (bound on its coefficient, matrix) for each matrix that is a term of the Jacobian.

        The bound adds the magnitudes of the matrix's time operators on the time scale `duration`,
        so that the operators cannot cancel.
        """
        linearised, gains = (
            self._system.linearised,
            self._state.nesting.gains(step.orders, duration),
        )
        return list(zip(np.abs(linearised.table).dot(gains), linearised.blocks, strict=True))

    def _drop_prescribed_velocity(self, step: Step, differences: Floats, errors: Floats) -> None:
        """Remove from the velocity's error the part that is fixed by constraints.

        The constraints are Dirichlet conditions and Lagrange multipliers. The velocity that they
        prescribe is only a finite difference of given values, so it has their rounding error, and a
        kink wherever the step size changes. That error is not integrated into u, and a shorter step
        would not lower it.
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
        """Whether some field is a Lagrange multiplier.

        Such a field has no time operator, and a zero diagonal block in the system matrix.
        """
        fields, matrix = self._fields, self._system.linear.matrix
        for field in np.flatnonzero(~self._state.nesting.has_operators):
            probe = matrix.constraints.homogeneous(fields.random[0] * (fields.labels == field))
            if not fields.maxima(matrix.product(probe))[0, field]:
                return True
        return False

    def _free_part(self, step: Step, velocity: Floats) -> Floats:
        """Project `velocity` onto the constraints that the Lagrange multipliers impose.

        The result x solves A x = M velocity. A is the step's Jacobian, and M is its inertial part:
        the terms with a time derivative of order above 1, which dominate in a short step.
        """
        plan, inertial = step.joint_plan, self._step_solver.inertial_operators(step)
        gains = {group: np.zeros(len(group.outputs)) for group in plan.groups}
        gains[plan.groups[0]][inertial] = -plan.weights[inertial]
        momentum = ConstantPast(plan, gains, velocity, {})
        return self._system.linearised.solve(momentum, _PROJECTION_RTOL, np.zeros_like(velocity))

    def _of_operands(
        self, estimation: _Estimation, halves: list[_HalfStep], unknown: _Unknown
    ) -> list[VariableError]:
        """Return the local error of each operand of a time operator other than u, as in Dt(H(u)).

        Each error is measured against the magnitude of its own operand.

        Args:
            estimation: The step, and its share of the tolerance.
            halves: For each history variable, its trial step of half the size, if any.
            unknown: The result for u, which supplies its fields' magnitudes and rounding errors.
        """
        step, _, orders, _, top_degree = estimation
        fields, errors = self._fields, []
        noise_in_u = unknown.rounding[fields.labels] * fields.random[0]
        noises = self._system.linearised.operand_changes(WithoutPast(step.joint_plan), noise_in_u)
        for part, increment, half in zip(
            step.joint_plan.steps, step.increments, halves, strict=True
        ):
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
                step.memory.of(variable.prefix), part.plan, increment, top_degree, half
            )
            flat_rows = rows.reshape(len(rows) * rows.shape[1], len(increment))
            maxima = labelled_maxima(flat_rows, is_ignored.astype(np.intp), 2)[:, :1]
            maxima = reduce_max(fields.comm, maxima).reshape(*rows.shape[:2], 1)
            tolerance = self._tolerance.as_relative(unknown.sizes, used_fields)
            errors.append(self._of_operand(estimation, part, rows, maxima, noise, tolerance))
        return errors

    def _of_operand(
        self,
        estimation: _Estimation,
        part: VariableStep,
        rows: Floats,
        maxima: Floats,
        noise: float,
        tolerance: Tolerance,
    ) -> VariableError:
        """Return the local error of one operand of a time operator, such as H(u) in Dt(H(u)).

        Args:
            estimation: The step, and its share of the tolerance.
            part: The operand's history variable, and its formulas for this step.
            rows: The operand's local errors of each degree and its new values, from
                `errors_and_values`.
            maxima: The maximum norm of each vector in `rows`.
            noise: The operand's error that is caused by rounding in u.
            tolerance: The tolerance, relative to the operand's magnitude.
        """
        _, span, orders, budget, _ = estimation
        errors, new_sizes, names = maxima[:, :-1], maxima[:, -1], list(part.plan.updates)
        if "velocity" in names and part.variable in orders.prescribed:
            # The velocity of a prescribed operand is only a finite difference of its values, with a
            # kink wherever the step size changes. So take the values' error over dt instead. Keep
            # the estimate of degree 0: it is used for the first step, which starts from the true
            # velocity.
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
        """Return whether the highest-degree local error of u oscillates like an undamped wave.

        Collective.
        """
        assert step.error is not None
        fields, error = self._fields, step.error.variables[0]
        name, field = error.worst
        earlier = error_of_last_step(step.memory, name, len(error.differences[name]) - 1)
        if earlier is None:
            return False
        pair = np.array([error.differences[name][-1], earlier])
        in_field = pair * (fields.labels == field)
        (new_square, product), (_, old_square) = inner(fields.comm, in_field, in_field).real
        if product >= _WAVE_COSINE * math.sqrt(new_square * old_square):
            return False
        if self._state.nesting.order_range(step.orders, step.dt) > _DAMPED_ORDER:
            return True
        pair = self._system.constraints.homogeneous(pair)
        table = inner(
            fields.comm, pair, np.array([self._system.linear.matrix.product(x) for x in pair])
        )
        return bool(abs(table[0, 1] - table[1, 0].conj()) > _WAVE_ASYMMETRY * np.abs(table).max())


def _per_variable(error_in_u: Floats, names: list[str], dt: float) -> Floats:
    """Return the error that `error_in_u` causes in u, its velocity and its time integrals.

    `names` selects among these variables. Each derivative divides the error by `dt`, and each
    integral multiplies it by `dt`.
    """
    if len(names) == 1:
        return error_in_u
    return error_in_u * [[dt ** -DERIVATIVE_COUNT[name]] for name in names]
