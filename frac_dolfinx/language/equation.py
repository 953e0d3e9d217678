"""Split a residual into linear terms, loads and a nonlinear remainder."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from . import checks
from .algebra.conjugates import conjugate, part_of_form
from .algebra.event_functions import EventFunction, find_event_functions
from .algebra.linearity import KNOWN, LINEAR, NONLINEAR, Dependence
from .algebra.measures import compilable, grouped_by_rule, with_explicit_rules
from .algebra.separation import Separator
from .history_variables import HistoryGroup, HistoryVariable
from .nonlocal_terms import NonlocalTerm, Residual, as_residual
from .operands import Operand, component_of, read_combination
from .paths import OperatorPath, find_paths, variables_needing_initial_rate
from .quadrature_expressions import QuadratureExpression, nodal_quadrature, quadrature_of
from .resolution import Resolver, degree_surrogate
from .time_operators import MemoryKernel, TimeTerm, all_time_terms, time_terms
from .types import Data, Expr, Operator


class Coupling(NamedTuple):
    """A nonlocal operator, and the block of the system matrix that it occupies.

    `rows` and `columns` give the subspaces of the test function and of the operand as index paths:
    (i, j) denotes V.sub(i).sub(j).
    """

    operator: Operator
    rows: tuple[int, ...]
    columns: tuple[int, ...]


class KnownAction(NamedTuple):
    """A nonlocal operator applied to a known function."""

    coupling: Coupling
    function: Expr


class LinearTerm(NamedTuple):
    """A term of the residual of the form factor · matrix · (time operator of u).

    `operator` is the index of the time operator, with 0 for u itself. `source` is the bilinear form
    or the nonlocal operator that gives the matrix.
    """

    factor: Expr
    operator: int
    source: ufl.Form | Coupling


class LoadTerm(NamedTuple):
    """A term of F without u: a scalar factor times the vector assembled from `source`."""

    factor: Expr
    source: ufl.Form | KnownAction


@dataclass
class Equation:
    """A residual F, split into linear terms, loads and a nonlinear remainder.

    F = Σ factor · matrix · (time operator k of u) + Σ factor · load + remainder. A time operator is
    a Dt, a Jt or a convolution. A history variable is a vector whose past values are stored for
    such operators.

    Attributes:
        unknown: The history variables in the space of u. `unknown.outputs[k]` is time operator k,
            and operator 0 is u itself.
        quadrature_expressions: The operands of time operators and of nonlocal operators that are
            evaluated at quadrature points or nodes.
        frozen: For each time operator whose operand is linear in u, such as Dt(c * u), the
            `Constant`s and `Function`s in the operand, which are assumed not to change.
        zero: A coefficient that stands for u = 0 in the loads.
        linear: The terms that are linear in u.
        loads: The terms that do not depend on u.
        remainder: The terms that are nonlinear in u, or that use the result of an operator on one
            of the `quadrature_expressions`.
        integrands: The integrands of all local terms of F.
        paths: Each sequence of nested time operators in F, from the innermost to the outermost.
        needs_initial_rate: The history variables whose initial time derivative is needed.
        test_spaces: The spaces of the test functions.
        time: The `Constant` for t.
        resolver: Has replaced the time operators of F by placeholder coefficients.
        data: The `Constant`s and `Function`s in F, other than u and t.
        operators: The spatial nonlocal operators in F.
    """

    unknown: HistoryGroup
    quadrature_expressions: list[QuadratureExpression]
    frozen: dict[TimeTerm, list[Data]]
    zero: ufl.Coefficient
    time: fem.Constant | None
    resolver: Resolver
    linear: list[LinearTerm] = field(default_factory=list)
    loads: list[LoadTerm] = field(default_factory=list)
    remainder: ufl.Form = field(default_factory=lambda: ufl.Form([]))
    integrands: list[Expr] = field(default_factory=list)
    paths: list[OperatorPath] = field(default_factory=list)
    needs_initial_rate: set[HistoryVariable] = field(default_factory=set)
    test_spaces: list[fem.FunctionSpace] = field(default_factory=list)
    data: list[Data] = field(default_factory=list)
    operators: list[Operator] = field(default_factory=list)

    @property
    def symbols(self) -> list[ufl.Coefficient]:
        """The UFL coefficients that stand for u and for each time operator of u, with u first."""
        return [operator.symbol for operator in self.unknown.outputs]

    @property
    def groups(self) -> list[HistoryGroup]:
        """The groups of variables whose history is stored for the time operators.

        The group of u comes first, then one group for each operand evaluated at quadrature points.
        """
        return [
            self.unknown,
            *(
                s.consumer
                for s in self.quadrature_expressions
                if isinstance(s.consumer, HistoryGroup)
            ),
        ]

    @property
    def has_time(self) -> bool:
        """Whether F contains any time operator."""
        return len(self.symbols) > 1 or len(self.groups) > 1

    @property
    def unknowns(self) -> list[ufl.Coefficient]:
        """The UFL coefficients that stand for u and for the operator results that depend on u."""
        symbols = self.symbols
        for expression in self.quadrature_expressions:
            symbols += expression.symbols if set(symbols) & set(expression.inputs) else []
        return symbols

    @functools.cached_property
    def event_functions(self) -> list[EventFunction]:
        """The subexpressions of F, such as tanh(u - t), that may pulse or switch within a step."""
        factors = [term.factor for term in self.linear] + [term.factor for term in self.loads]
        variables = [variable for group in self.groups for variable in group.variables]
        orders = [
            ufl.as_ufl(operator.kernel.order)
            for variable in variables
            for operator in variable.operators
        ]
        expressions = self._pointwise_expressions + [
            expand_derivatives(expr) for expr in factors + orders if expr.ufl_operands
        ]
        operator_indices = {symbol: k for k, symbol in enumerate(self.symbols)}
        return find_event_functions(
            expressions, self.time, operator_indices | {self.unknown.newest.symbol: 0}
        )

    @property
    def _pointwise_expressions(self) -> list[Expr]:
        return self.integrands + [
            component
            for expression in self.quadrature_expressions
            for component in expression.components
        ]

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether the condition of some `ufl.conditional` in F depends on u."""
        nodes = (
            node for expr in self._pointwise_expressions for node in unique_pre_traversal(expr)
        )
        conditions = (node for node in nodes if isinstance(node, classes.Condition))
        return any(
            set(self.unknowns) & set(extract_coefficients(condition)) for condition in conditions
        )

    @property
    def is_linear(self) -> bool:
        """Whether F is linear in u, so that a step needs no Newton iteration."""
        dependence = Dependence(self.unknowns)
        expressions = [integral.integrand() for integral in self.remainder.integrals()]
        expressions += [
            expr for expression in self.quadrature_expressions for expr in expression.components
        ]
        return not any(NONLINEAR in dependence(expr) for expr in expressions)


def split_residual(
    F: ufl.Form,
    u: fem.Function,
    t: fem.Constant | None,
    is_view_of_u: Callable[[Expr], bool],
    at_start: Mapping[Data, Data],
) -> Equation:
    """Split the residual `F` into linear terms, loads and a nonlinear remainder.

    Args:
        F: A form, with or without nonlocal terms.
        u: The unknown.
        t: The `Constant` for the time, or None.
        is_view_of_u: Tells whether a function is some `u.sub(i)`.
        at_start: Maps each `Constant` or `Function` c in a term such as Dt(c * u) to a copy that
            holds its initial values. Empty as long as no such c has changed.
    """
    residual, V = as_residual(F), u.ufl_function_space()
    expressions = _checked_expressions(
        residual, V, lambda function: function is u or is_view_of_u(function)
    )
    terminals = dict.fromkeys(
        x for expr in expressions for x in (*extract_constants(expr), *extract_coefficients(expr))
    )
    # Replace each `u.sub(i)` by an expression in u, or it would be mistaken for known data.
    views = {
        terminal: component_of(u, terminal) for terminal in terminals if is_view_of_u(terminal)
    }
    resolver = Resolver(u, t, views, at_start)
    equation = Equation(
        resolver.unknown,
        resolver.quadrature_expressions,
        resolver.frozen,
        ufl.Coefficient(V),
        t,
        resolver,
    )
    equation.data = [
        x for x in terminals if not (x is u or x is t or x in views or isinstance(x, TimeTerm))
    ]
    equation.operators = list(dict.fromkeys(term.operator for term in residual.terms))
    equation.test_spaces = [
        a.ufl_function_space() for expr in expressions for a in extract_arguments(expr)
    ]
    _add_terms(equation, residual, resolver)
    if not equation.linear and set(equation.unknowns).isdisjoint(equation.remainder.coefficients()):
        raise ValueError(
            "F does not depend on the unknown: pass the Function that F is written in."
        )
    return equation


def _checked_expressions(
    residual: Residual, V: fem.FunctionSpace, is_unknown: Callable[[Expr], bool]
) -> list[Expr]:
    """Check and return all expressions of the residual, including those inside time operators."""
    expressions = [integral.integrand() for integral in residual.form.integrals()]
    expressions += [expr for term in residual.terms for expr in (term.operand, term.test)]
    terms = dict.fromkeys(term for expr in expressions for term in all_time_terms(expr))
    orders = [term.kernel.order for term in terms if not isinstance(term.kernel.order, float)]
    if any(is_unknown(function) for order in orders for function in extract_coefficients(order)):
        raise ValueError(
            "The order of Dt cannot depend on the unknown. To let it lag by one step, make it a "
            "Function of its own, and set that in on_step."
        )
    parameters = [
        p.expr for term in residual.terms for p in term.operator.variable_parameters.values()
    ]
    if any(is_unknown(function) for expr in parameters for function in extract_coefficients(expr)):
        raise ValueError(
            "The order of an operator in space cannot depend on the unknown. Make it a Function "
            "of its own, and set that between solves or in on_step."
        )
    expressions += [term.operand for term in terms] + [term.factor for term in residual.terms]
    expressions += orders + parameters
    checks.check_real(expressions)
    checks.check_arguments(expressions, V)
    checks.check_mesh(expressions, residual, V)
    return expressions


def _add_terms(equation: Equation, residual: Residual, resolver: Resolver) -> None:
    form = resolver.on_dofs(residual.form)
    integrals = [
        integral.reconstruct(resolver.at_points(integral.integrand(), quadrature_of(integral)))
        if time_terms(integral.integrand())
        else integral
        for integral in with_explicit_rules(
            part_of_form(expand_derivatives(form)), degree_surrogate
        )
    ]
    matrix_terms: list[tuple[NonlocalTerm, Operand, Operand]] = []
    for term in residual.terms:
        operand, test = resolver.on_dofs(term.operand), resolver.on_dofs(term.test)
        operands, tests = (read_combination(expr, term.operator.V) for expr in (operand, test))
        if operands is None or tests is None:
            quadrature = nodal_quadrature(term.operator)
            product = resolver.action(term.operator, operand)
            integrand = resolver.at_points(term.factor * ufl.inner(product, test), quadrature)
            integrals += part_of_form(integrand * quadrature.measure).integrals()
        else:
            matrix_terms += [(term, operand, test) for test in tests for operand in operands]

    equation.integrands = [integral.integrand() for integral in integrals]
    expressions = equation.integrands + [
        _selected_components(operand, term.operator) for term, operand, _ in matrix_terms
    ]
    # Keep a time operator even if `expand_derivatives` has reduced its term to zero, because
    # restart files record that operator.
    _prune_and_find_paths(equation, expressions, set(form.coefficients()))
    _add_local_terms(equation, integrals)
    for term, operand, test in matrix_terms:
        _add_nonlocal_term(equation, term, operand, test)


def _selected_components(operand: Operand, operator: Operator) -> Expr:
    """Return the components of `operand.function` that the nonlocal operator acts on."""
    function, size = operand.function, operator.V.value_size
    indices = list(np.ndindex(function.ufl_shape))[operand.offset : operand.offset + size]
    return ufl.as_vector([function[index] for index in indices])


def _prune_and_find_paths(equation: Equation, expressions: list[Expr], used: set[Expr]) -> None:
    """Drop from `equation` the operators and history variables that the residual does not use.

    Then set `equation.paths`, the sequences of nested time operators, and
    `equation.needs_initial_rate`, the variables whose initial time derivative is needed.
    """
    used |= {symbol for expr in expressions for symbol in extract_coefficients(expr)}
    for expression in equation.quadrature_expressions[::-1]:
        if isinstance(expression.consumer, HistoryGroup):
            expression.consumer.keep(used)
        if used.isdisjoint(expression.symbols):
            equation.quadrature_expressions.remove(expression)
        else:
            used |= set(expression.inputs)
    u_variable = equation.unknown.variables[0]
    equation.unknown.keep(used | {equation.unknown.value.symbol})
    equation.paths = find_paths(expressions, equation.unknown, equation.quadrature_expressions)
    equation.needs_initial_rate = variables_needing_initial_rate(equation.paths)
    if (
        u_variable in equation.needs_initial_rate
        and max(operator.nominal for operator in u_variable.operators) <= 1
    ):
        # Add an unused second derivative, so that the scheme keeps a history of the velocity.
        u_variable.operator(MemoryKernel(2.0))


def _add_local_terms(equation: Equation, integrals: list[ufl.Integral]) -> None:
    symbols, V = equation.symbols, equation.unknown.space
    pointwise = {
        symbol for expression in equation.quadrature_expressions for symbol in expression.symbols
    }
    separate = Separator([*symbols, *pointwise])
    linear: dict[Expr, list[Expr]] = {}
    loads: dict[Expr, list[Expr]] = {}
    remainder = []
    at_zero = dict.fromkeys(symbols, equation.zero)
    for same_rule in grouped_by_rule(integrals, by_tags=True):
        integral = same_rule[0]
        for factor, integrand in separate.of_sum([member.integrand() for member in same_rule]):
            if isinstance(factor, classes.Zero):
                continue
            if not extract_arguments(integrand):
                raise ValueError(f"A term of F has no test function: multiply {integrand} by v.")
            kinds = separate.dependence(integrand)
            if NONLINEAR in kinds or not pointwise.isdisjoint(extract_coefficients(integrand)):
                remainder.append(integral.reconstruct(factor * integrand))
                continue
            if LINEAR in kinds:
                linear.setdefault(factor, []).append(integral.reconstruct(integrand))
            if KNOWN in kinds:
                known = integral.reconstruct(ufl.replace(integrand, at_zero))
                loads.setdefault(factor, []).append(known)

    equation.remainder = ufl.Form(remainder)
    for factor, factor_integrals in loads.items():
        equation.loads += [LoadTerm(factor, load) for load in compilable(factor_integrals)]
    for factor, factor_integrals in linear.items():
        linear_form = ufl.Form(factor_integrals)
        for k, symbol in enumerate(symbols):
            if symbol in linear_form.coefficients():
                matrix = expand_derivatives(
                    ufl.derivative(linear_form, symbol, ufl.TrialFunction(V))
                )
                equation.linear += [
                    LinearTerm(factor, k, form) for form in compilable(matrix.integrals())
                ]


def _add_nonlocal_term(
    equation: Equation, term: NonlocalTerm, operand: Operand, test: Operand
) -> None:
    factor = term.factor * operand.factor * conjugate(test.factor)
    coupling = Coupling(term.operator, test.path, operand.path)
    if operand.function in equation.symbols:
        equation.linear.append(
            LinearTerm(factor, equation.symbols.index(operand.function), coupling)
        )
    else:
        equation.loads.append(LoadTerm(factor, KnownAction(coupling, operand.function)))
