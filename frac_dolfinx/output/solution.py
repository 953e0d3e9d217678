"""Stand-ins for u and its time operators, which hold their values at any time in the last step.

The values come from the histories alone, so they are also known after a restart.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from ..common.arrays import Floats
from ..common.errors import number_in
from ..common.parallel import shared_errors
from ..compat import share_vector
from ..language.algebra.scalars import Scalar
from ..language.history_variables import TimeOperator
from ..language.operands import component_of
from ..language.resolution import with_gradients_inside
from ..language.time_operators import TimeTerm, all_time_terms, time_terms
from ..language.types import Data, Expr
from ..projection.solution import ProjectedSolution
from ..spaces.dofs import assign
from ..stepping.state import State
from ..temporal.schemes.backward_interpolation import DERIVATIVE_COUNT, auxiliary_orders
from ..temporal.stencils import MAX_DEGREE
from .projection import CellProjection


class SolutionValues:
    """Replaces u, the velocity and the time operators in expressions by `Function`s, and sets them.

    Attributes:
        data: The other `Function`s and `Constant`s that the expressions depend on, t among them.
        needs_step: Whether an expression holds a time derivative that is unknown at the start.
        degree: The degree of the polynomials in time within a step.
    """

    def __init__(self, u: fem.Function, state: State) -> None:
        self._u, self._state = u, state
        self._stand_ins: dict[Expr, fem.Function] = {}
        self._readers: list[tuple[fem.Function, Callable[[float], Floats]]] = []
        self._projections: list[CellProjection] = []
        self.data: list[Data] = []
        self.needs_step, self.degree = False, MAX_DEGREE
        self._projected_step: tuple[ProjectedSolution, float, float] | None = None

    @functools.cached_property
    def _copy_of_equation(self) -> "_EquationCopy":
        return _EquationCopy(self._state)

    def replaced(self, expr: Expr) -> Expr:
        """Return `expr` in terms of the stand-ins. Collective."""
        terms = list(all_time_terms(expr))
        parts = [expr, *(term.operand for term in terms), *(term.kernel.order for term in terms)]
        parts = [ufl.as_ufl(part) for part in parts]
        items = [
            x for part in parts for x in (*extract_coefficients(part), *extract_constants(part))
        ]
        histories = {self._u: "u"}
        if self._state.velocity:
            histories[self._state.velocity.function] = "velocity"
        views = {
            item: component_of(whole, item)
            for item in items
            for whole in histories
            if isinstance(item, fem.Function) and item is not whole and share_vector(item, whole)
        }
        self.data += [
            x for x in items if not (x in histories or x in views or isinstance(x, TimeTerm))
        ]
        expr = ufl.replace(expr, views)
        if terms:
            expr = self._without_time_operators(expr)
        return ufl.replace(
            expr,
            {
                whole: self._stand_in(whole, whole.function_space, self._value_reader(name))
                for whole, name in histories.items()
                if whole in extract_coefficients(expr)
            },
        )

    def move_to(self, fraction: float) -> None:
        """Set the stand-ins to their values at this fraction of the last step. Collective."""
        for function, read in self._readers:
            assign(function, read(fraction))
        for projection in self._projections:
            projection.update()

    @contextlib.contextmanager
    def reading(self, solution: ProjectedSolution, start: float, end: float) -> Iterator[None]:
        """Let the step of a projected run from `start` to `end` take the place of the last step."""
        self._projected_step = solution, start, end
        self.degree = len(solution.coordinates.method.nodes)
        try:
            yield
        finally:
            self._projected_step, self.degree = None, MAX_DEGREE

    def _in_projected_step(self, order: float, fraction: float) -> Floats:
        assert self._projected_step is not None
        solution, start, end = self._projected_step
        return solution(min(start + fraction * (end - start), end), order)

    def _stand_in(
        self, symbol: Expr, V: fem.FunctionSpace, read: Callable[[float], Floats]
    ) -> fem.Function:
        if symbol not in self._stand_ins:
            self._stand_ins[symbol] = fem.Function(V)
            self._readers.append((self._stand_ins[symbol], read))
        return self._stand_ins[symbol]

    def _value_reader(self, name: str) -> Callable[[float], Floats]:
        def read(fraction: float) -> Floats:
            if self._projected_step:
                return self._in_projected_step(DERIVATIVE_COUNT[name], fraction)
            return self._state.memory[name].value_in_last_step(fraction)

        return read

    def _without_time_operators(self, expr: Expr) -> Expr:
        equation, V, mapping = self._copy_of_equation, self._u.function_space, {}
        resolver = equation.resolver
        for term in time_terms(expr):
            mapping[term] = resolved = resolver.on_dofs(term)
            operators = {operator.symbol: operator for operator in resolver.unknown.operators}
            # The operands of operators at quadrature points are not visited: F has their results.
            for symbol in operators.keys() & set(extract_coefficients(resolved)):
                self._check(operators[symbol], term)
        expr = with_gradients_inside(expand_derivatives(ufl.replace(expr, mapping)))
        mapping = {term: self._projected(term) for term in time_terms(expr)}
        for operator in resolver.unknown.operators:
            if operator.symbol in extract_coefficients(expr):
                reader = self._operator_reader(operator)
                mapping[operator.symbol] = self._stand_in(operator.symbol, V, reader)
        return ufl.replace(expr, mapping)

    def _check(self, operator: TimeOperator, term: TimeTerm) -> None:
        """Raise `ValueError` unless the histories suffice to evaluate `operator`."""
        equation, histories = self._copy_of_equation, self._state.memory.histories
        is_of_F = operator in equation.originals
        on_u = operator.variable is equation.resolver.unknown.variables[0]
        if not (is_of_F or (on_u and 0 < operator.nominal <= 1 and not operator.kernel.function)):
            raise _refusal(term)
        name, order = _history_and_order(operator, operator.nominal)
        if name not in histories or (order % 1 and histories[name].tol is None):
            if is_of_F:
                raise ValueError(f"The scheme does not store {term}. Use BackwardInterpolation().")
            raise _refusal(term)
        if order % 1 and not (is_of_F or histories[name].has_powers):
            raise _refusal(term)

    def _operator_reader(self, operator: TimeOperator) -> Callable[[float], Floats]:
        state, original = self._state, self._copy_of_equation.originals.get(operator)
        velocity = operator.variable.prefix + "velocity"
        is_rate = operator.kernel.order == 1.0 and isinstance(operator.kernel.order, float)
        if is_rate and velocity in state.memory.histories:
            return self._value_reader(velocity)
        self.needs_step |= operator.nominal > 0
        if original is not None:
            return functools.partial(self._operator_of_F, original)
        order = Scalar(operator.kernel.order)

        def read(fraction: float) -> Floats:
            with shared_errors(state.clock.comm):
                value = number_in("The order of a Dt that F does not hold", order(), 0, 1, "(]")
            return self._operator(operator, value, fraction)

        return read

    def _operator_of_F(self, operator: TimeOperator, fraction: float) -> Floats:
        memory, variable = self._state.memory, operator.variable
        orders, fields = self._state.orders(memory.last_step or 1.0, memory.elapsed)
        if operator not in fields:
            order = orders[variable][variable.operators.index(operator)]
            return self._operator(operator, order, fraction)
        field, first = fields[operator]
        nodes = orders[variable][first : first + len(field.nodes)]
        results = np.array([self._operator(operator, order, fraction) for order in nodes])
        return field.evaluate(field.to_series(operator.kernel.by_order) @ results)

    def _operator(self, operator: TimeOperator, order: float, fraction: float) -> Floats:
        if self._projected_step:
            return self._in_projected_step(order, fraction or float(order > 0))
        name, remaining = _history_and_order(operator, order)
        history = self._state.memory[name]
        if not remaining:
            return history.value_in_last_step(fraction)
        if order < 0 and not (fraction and history.last_step):
            return np.zeros_like(history.value)
        kernel = self._state.operands.kernel(operator) if operator.kernel.function else None
        # At the start of a run, a derivative takes its value from the end of the first step.
        return history.operator_in_last_step(kernel or remaining, fraction or 1.0)

    def _projected(self, term: TimeTerm) -> fem.Function:
        """Return the stand-in for a time operator that F evaluates at quadrature points."""
        equation, integrands = self._copy_of_equation, []
        for quadrature in equation.cell_quadratures:
            result = equation.resolver.at_points(term, quadrature)
            operators = [equation.by_symbol.get(symbol) for symbol in extract_coefficients(result)]
            if all(operator in equation.originals for operator in operators):
                mapping = {op.symbol: self._at_points(op) for op in filter(None, operators)}
                integrands.append((ufl.replace(result, mapping), quadrature.measure))
        if not integrands:
            raise _refusal(term)
        self._projections.append(CellProjection(self._u.function_space.mesh, integrands))
        return self._projections[-1].function

    def _at_points(self, operator: TimeOperator) -> fem.Function:
        functions = self._state.operands.quadrature_functions
        assert functions is not None
        points = functions.by_group[
            self._copy_of_equation.originals[operator].variable.group
        ].points
        read = self._operator_reader(operator)
        return self._stand_in(operator.symbol, points.space, lambda x: points.zero_padded(read(x)))


class _EquationCopy:
    """The residual, split into terms once more, so that further time operators can be resolved.

    Resolving them in the stepper's own equation would add them to every time step.

    Attributes:
        resolver: Replaces time operators by placeholder coefficients.
        originals: For each time operator of F in this copy, the stepper's own.
        by_symbol: The time operators of F in this copy, by their placeholder coefficients.
        cell_quadratures: The rules on cells at whose points F keeps a history.
    """

    def __init__(self, state: State) -> None:
        equation = state.read_equation(state.frozen.at_start)
        self.resolver = equation.resolver
        self.originals = {
            operator: original
            for group, original_group in zip(equation.groups, state.operands.groups, strict=True)
            for operator, original in zip(group.operators, original_group.operators, strict=True)
        }
        self.by_symbol = {operator.symbol: operator for operator in self.originals}
        quadratures = dict.fromkeys(x.quadrature for x in equation.quadrature_expressions)
        self.cell_quadratures = [
            x for x in quadratures if x.V is None and x.measure.integral_type() == "cell"
        ]


def _history_and_order(operator: TimeOperator, order: float) -> tuple[str, float]:
    """Return the history of which an operator is a derivative, and that derivative's order."""
    ((name, remaining),) = auxiliary_orders((order,)).items()
    return operator.variable.prefix + name, remaining.item()


def _refusal(term: TimeTerm) -> ValueError:
    return ValueError(
        f"The stepper does not store the past that {term} needs. An output may hold the time "
        "operators of F on cells, and Dt of an order up to 1 on a linear map of u if F has a Dt(u) "
        "of an order below 1. For any other, add an unknown w and an equation w - operator = 0."
    )
