"""Take a residual apart into matrices, loads and a nonlinear remainder."""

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
from .algebra.event_functions import EventFunction, find_event_functions
from .algebra.linearity import KNOWN, LINEAR, NONLINEAR, Dependence
from .algebra.measures import compilable, settled_integrals, sharing_a_rule
from .algebra.separation import Separator
from .history_variables import HistoryGroup, HistoryVariable
from .nonlocal_terms import NonlocalTerm, Residual, as_residual
from .operands import Operand, component_of, read_combination
from .paths import OperatorPath, find_paths, variables_with_a_rate
from .quadrature_expressions import QuadratureExpression, nodes_of, quadrature_of
from .resolution import Resolver, without_memory
from .time_operators import MemoryKernel, TimeTerm, all_time_terms, time_terms
from .types import Data, Expr, Operator


class Coupling(NamedTuple):
    """A nonlocal operator between two subspaces, each given by its path."""

    operator: Operator
    rows: tuple[int, ...]
    columns: tuple[int, ...]


class KnownAction(NamedTuple):
    """A nonlocal operator applied to a known function."""

    coupling: Coupling
    function: Expr


class LinearTerm(NamedTuple):
    """A factor, times a matrix, times the time operator with this number applied to u."""

    factor: Expr
    operator: int
    source: ufl.Form | Coupling


class LoadTerm(NamedTuple):
    """A factor times a vector."""

    factor: Expr
    source: ufl.Form | KnownAction


@dataclass
class Equation:
    """F = Σ factor · matrix · (operator k of u) + Σ factor · load + rest.

    Attributes:
        unknown: The tracks in the space of u. Its outputs are the operators k, and 0 is u itself.
        quadrature_expressions: The operands that are evaluated point by point.
        frozen: The terms that act on the dofs of u, each with the data of its linear map.
        zero: A coefficient that stands for u = 0 in the loads.
        linear: The terms that are linear in u.
        loads: The terms without u.
        remainder: The terms that are nonlinear, or hold the result of a sample.
        integrands: Those of all local terms.
        paths: How the time operators are nested.
        with_rate: The tracks whose derivative at the start is needed.
        test_spaces: The spaces of the test functions.
        time: The `Constant` for t.
        data: The `Constant`s and `Function`s of F, but for the unknown and the time.
        operators: The nonlocal operators.
    """

    unknown: HistoryGroup
    quadrature_expressions: list[QuadratureExpression]
    frozen: dict[TimeTerm, list[Data]]
    zero: ufl.Coefficient
    time: fem.Constant | None
    linear: list[LinearTerm] = field(default_factory=list)
    loads: list[LoadTerm] = field(default_factory=list)
    remainder: ufl.Form = field(default_factory=lambda: ufl.Form([]))
    integrands: list[Expr] = field(default_factory=list)
    paths: list[OperatorPath] = field(default_factory=list)
    with_rate: set[HistoryVariable] = field(default_factory=set)
    test_spaces: list[fem.FunctionSpace] = field(default_factory=list)
    data: list[Data] = field(default_factory=list)
    operators: list[Operator] = field(default_factory=list)

    @property
    def symbols(self) -> list[ufl.Coefficient]:
        """The coefficient that stands for each operator of u."""
        return [operator.symbol for operator in self.unknown.outputs]

    @property
    def groups(self) -> list[HistoryGroup]:
        """The tracks of u, and of each sample that is remembered."""
        return [
            self.unknown,
            *(s.reader for s in self.quadrature_expressions if isinstance(s.reader, HistoryGroup)),
        ]

    @property
    def has_time(self) -> bool:
        """Whether there is any time operator."""
        return len(self.symbols) > 1 or len(self.groups) > 1

    @property
    def unknowns(self) -> list[ufl.Coefficient]:
        """The symbols that depend on u."""
        symbols = self.symbols
        for expression in self.quadrature_expressions:
            symbols += expression.symbols if set(symbols) & set(expression.inputs) else []
        return symbols

    @functools.cached_property
    def event_functions(self) -> list[EventFunction]:
        """The parts that are functions of one number, made of the time and of u."""
        factors = [term.factor for term in self.linear] + [term.factor for term in self.loads]
        variables = [variable for group in self.groups for variable in group.variables]
        orders = [
            ufl.as_ufl(own.kernel.order) for variable in variables for own in variable.operators
        ]
        parts = self._general_parts + [
            expand_derivatives(own) for own in factors + orders if own.ufl_operands
        ]
        numbers = {symbol: k for k, symbol in enumerate(self.symbols)}
        return find_event_functions(parts, self.time, numbers | {self.unknown.newest.symbol: 0})

    @property
    def _general_parts(self) -> list[Expr]:
        return self.integrands + [
            part for own in self.quadrature_expressions for part in own.components
        ]

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether a condition holds u."""
        nodes = (node for part in self._general_parts for node in unique_pre_traversal(part))
        conditions = (node for node in nodes if isinstance(node, classes.Condition))
        return any(set(self.unknowns) & set(extract_coefficients(own)) for own in conditions)

    @property
    def is_linear(self) -> bool:
        """Whether one linear solve is enough."""
        dependence = Dependence(self.unknowns)
        parts = [integral.integrand() for integral in self.remainder.integrals()]
        parts += [
            part for expression in self.quadrature_expressions for part in expression.components
        ]
        return not any(NONLINEAR in dependence(part) for part in parts)


def take_apart(
    F: ufl.Form,
    u: fem.Function,
    t: fem.Constant | None,
    is_view_of_u: Callable[[Expr], bool],
    at_start: Mapping[Data, Data],
) -> Equation:
    """Return the parts of the residual `F` for the unknown `u`.

    Args:
        F: A form, with or without nonlocal terms.
        u: The unknown.
        t: The time, or None.
        is_view_of_u: Tells whether a function is some `u.sub(i)`.
        at_start: Empty, or else copies of the frozen data from before they changed.
    """
    residual, V = as_residual(F), u.ufl_function_space()
    parts = _checked_parts(residual, V, lambda function: function is u or is_view_of_u(function))
    items = dict.fromkeys(
        x for p in parts for x in (*extract_constants(p), *extract_coefficients(p))
    )
    # Functions from u.sub(i) would otherwise be taken for known data.
    views = {item: component_of(u, item) for item in items if is_view_of_u(item)}
    resolver = Resolver(u, t, views, at_start)
    equation = Equation(
        resolver.unknown, resolver.quadrature_expressions, resolver.frozen, ufl.Coefficient(V), t
    )
    equation.data = [
        x for x in items if not (x is u or x is t or x in views or isinstance(x, TimeTerm))
    ]
    equation.operators = list(dict.fromkeys(term.operator for term in residual.terms))
    equation.test_spaces = [a.ufl_function_space() for p in parts for a in extract_arguments(p)]
    _add_terms(equation, residual, resolver)
    if not equation.linear and set(equation.unknowns).isdisjoint(equation.remainder.coefficients()):
        raise ValueError(
            "F does not depend on the unknown: pass the Function that F is written in."
        )
    return equation


def _checked_parts(
    residual: Residual, V: fem.FunctionSpace, is_unknown: Callable[[Expr], bool]
) -> list[Expr]:
    """Return all expressions of the residual, those inside its time operators too."""
    parts = [integral.integrand() for integral in residual.form.integrals()]
    parts += [part for term in residual.terms for part in (term.operand, term.test)]
    terms = dict.fromkeys(term for part in parts for term in all_time_terms(part))
    orders = [term.kernel.order for term in terms if not isinstance(term.kernel.order, float)]
    if any(is_unknown(function) for order in orders for function in extract_coefficients(order)):
        raise ValueError(
            "The order of Dt cannot depend on the unknown. To let it lag by one step, make it a "
            "Function of its own, and set that in on_step."
        )
    parts += [term.operand for term in terms] + [term.factor for term in residual.terms] + orders
    checks.check_real(parts)
    checks.check_arguments(parts, V)
    checks.check_mesh(parts, residual, V)
    return parts


def _add_terms(equation: Equation, residual: Residual, resolver: Resolver) -> None:
    form = resolver.on_dofs(residual.form)
    integrals = [
        own.reconstruct(resolver.at_points(own.integrand(), quadrature_of(own)))
        if time_terms(own.integrand())
        else own
        for own in settled_integrals(expand_derivatives(form), without_memory)
    ]
    plain: list[tuple[NonlocalTerm, Operand, Operand]] = []
    for term in residual.terms:
        operand, test = resolver.on_dofs(term.operand), resolver.on_dofs(term.test)
        operands, tests = (read_combination(part, term.operator.V) for part in (operand, test))
        if operands is None or tests is None:
            quadrature, product = nodes_of(term.operator), resolver.action(term.operator, operand)
            integrand = resolver.at_points(term.factor * ufl.inner(product, test), quadrature)
            integrals += (integrand * quadrature.measure).integrals()
        else:
            plain += [(term, operand, test) for test in tests for operand in operands]

    equation.integrands = [integral.integrand() for integral in integrals]
    expressions = equation.integrands + [
        _part(operand, term.operator) for term, operand, _ in plain
    ]
    # A term counts even if its derivative vanishes, as restart files have it.
    _settle_variables(equation, expressions, set(form.coefficients()))
    _add_local_terms(equation, integrals)
    for term, operand, test in plain:
        _add_nonlocal_term(equation, term, operand, test)


def _part(operand: Operand, operator: Operator) -> Expr:
    """Return the components of its function that an operand takes."""
    function, size = operand.function, operator.V.value_size
    indices = list(np.ndindex(function.ufl_shape))[operand.offset : operand.offset + size]
    return ufl.as_vector([function[index] for index in indices])


def _settle_variables(equation: Equation, expressions: list[Expr], used: set[Expr]) -> None:
    """Drop what no expression needs, and follow the rest from u to the residual."""
    used |= {symbol for expr in expressions for symbol in extract_coefficients(expr)}
    for expression in equation.quadrature_expressions[::-1]:
        if isinstance(expression.reader, HistoryGroup):
            expression.reader.keep(used)
        if used.isdisjoint(expression.symbols):
            equation.quadrature_expressions.remove(expression)
        else:
            used |= set(expression.inputs)
    head = equation.unknown.variables[0]
    equation.unknown.keep(used | {equation.unknown.value.symbol})
    equation.paths = find_paths(expressions, equation.unknown, equation.quadrature_expressions)
    equation.with_rate = variables_with_a_rate(equation.paths)
    if head in equation.with_rate and max(operator.nominal for operator in head.operators) <= 1:
        # No term uses this one. It has the scheme keep the velocity.
        head.operator(MemoryKernel(2.0))


def _add_local_terms(equation: Equation, integrals: list[ufl.Integral]) -> None:
    symbols, V = equation.symbols, equation.unknown.space
    pointwise = {
        symbol for expression in equation.quadrature_expressions for symbol in expression.symbols
    }
    separate = Separator([*symbols, *pointwise])
    linear: dict[Expr, list[Expr]] = {}
    loads: dict[Expr, list[Expr]] = {}
    others = []
    at_zero = dict.fromkeys(symbols, equation.zero)
    for alike in sharing_a_rule(integrals, by_tags=True):
        integral = alike[0]
        for factor, rest in separate.of_sum([own.integrand() for own in alike]):
            if isinstance(factor, classes.Zero):
                continue
            if not extract_arguments(rest):
                raise ValueError(f"A term of F has no test function: multiply {rest} by v.")
            kinds = separate.dependence(rest)
            if NONLINEAR in kinds or not pointwise.isdisjoint(extract_coefficients(rest)):
                others.append(integral.reconstruct(factor * rest))
                continue
            if LINEAR in kinds:
                linear.setdefault(factor, []).append(integral.reconstruct(rest))
            if KNOWN in kinds:
                known = integral.reconstruct(ufl.replace(rest, at_zero))
                loads.setdefault(factor, []).append(known)

    equation.remainder = ufl.Form(others)
    for factor, own in loads.items():
        equation.loads += [LoadTerm(factor, load) for load in compilable(own)]
    for factor, own in linear.items():
        group = ufl.Form(own)
        for k, symbol in enumerate(symbols):
            if symbol in group.coefficients():
                matrix = expand_derivatives(ufl.derivative(group, symbol, ufl.TrialFunction(V)))
                equation.linear += [
                    LinearTerm(factor, k, part) for part in compilable(matrix.integrals())
                ]


def _add_nonlocal_term(
    equation: Equation, term: NonlocalTerm, operand: Operand, test: Operand
) -> None:
    factor = term.factor * operand.factor * test.factor
    coupling = Coupling(term.operator, test.path, operand.path)
    if operand.function in equation.symbols:
        equation.linear.append(
            LinearTerm(factor, equation.symbols.index(operand.function), coupling)
        )
    else:
        equation.loads.append(LoadTerm(factor, KnownAction(coupling, operand.function)))
