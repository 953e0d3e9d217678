"""Take a residual apart into matrices, loads and a nonlinear remainder."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import (
    expand_derivatives,
    expand_indices,
    extract_arguments,
    extract_coefficients,
)
from ufl.algorithms.analysis import extract_constants, extract_type

from .algebra.linearity import KNOWN, LINEAR, NONLINEAR, Dependence
from .algebra.measures import compilable, settled_integrals
from .algebra.separation import Separator
from .nonlocal_terms import Residual
from .operands import Operand, read_combination, value_size
from .time_operators import NOT_LINEAR, TimeTerm
from .vocabulary import Data, Expr, Operator, Order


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
    """F = Σ factor · matrix · (operator k of u) + Σ factor · load + nonlinear.

    Attributes:
        orders: The signed order of each operator. The first is 0, for u itself.
        symbols: The coefficient that stands for each operator applied to u.
        linear: The terms that are linear in u.
        loads: The terms without u.
        nonlinear: The rest, in terms of `symbols`.
        frozen: The data inside a Dt or Jt, which must not change, each with its term.
        expressions: All integrands and nonlocal operands, in terms of `symbols`.
        test_spaces: The spaces of the test functions.
        data: The `Constant`s and `Function`s of F, but for the unknown and the time.
        operators: The nonlocal operators.
        zero: A coefficient that stands for u = 0 in the loads.
    """

    orders: list[Order]
    symbols: list[ufl.Coefficient]
    zero: ufl.Coefficient
    linear: list[LinearTerm] = field(default_factory=list)
    loads: list[LoadTerm] = field(default_factory=list)
    nonlinear: ufl.Form = field(default_factory=lambda: ufl.Form([]))
    frozen: dict[Data, TimeTerm] = field(default_factory=dict)
    expressions: list[Expr] = field(default_factory=list)
    test_spaces: list[fem.FunctionSpace] = field(default_factory=list)
    data: list[Data] = field(default_factory=list)
    operators: list[Operator] = field(default_factory=list)


def as_residual(F: ufl.Form) -> Residual:
    """Return `F` as a form plus nonlocal terms."""
    if isinstance(F, Residual):
        return F
    if isinstance(F, ufl.Form):
        return Residual(F, ())
    raise TypeError(
        f"F must be a residual that is to vanish, such as u*v*dx + A(u, v) - f*v*dx, got "
        f"{type(F).__name__}. Give every local term a measure, and write a == L as a - L."
    )


def take_apart(
    F: ufl.Form, u: fem.Function, t: fem.Constant | None, is_view_of_u: Callable[[Expr], bool]
) -> Equation:
    """Return the parts of the residual `F` for the unknown `u`.

    Args:
        F: A form, with or without nonlocal terms.
        u: The unknown.
        t: The time, or None.
        is_view_of_u: Tells whether a function is some `u.sub(i)`.
    """
    residual, V = as_residual(F), u.ufl_function_space()
    parts = [integral.integrand() for integral in residual.form.integrals()]
    parts += [part for term in residual.terms for part in (term.operand, term.test)]
    functions = dict.fromkeys(f for part in parts for f in extract_coefficients(part))
    time_terms = [f for f in functions if isinstance(f, TimeTerm)]
    parts += [term.operand for term in time_terms]
    scalars = [term.factor for term in residual.terms]
    scalars += [term.order for term in time_terms if not isinstance(term.order, float)]
    _check_real(parts + scalars)
    _check_arguments(parts, V)
    _check_mesh(parts, residual, V)

    # Functions from u.sub(i) would otherwise be taken for known data.
    views = {f: _component(u, f) for p in parts for f in extract_coefficients(p) if is_view_of_u(f)}
    equation = Equation([0.0], [ufl.Coefficient(V)], ufl.Coefficient(V))
    mapping = {f: ufl.replace(e, {u: equation.symbols[0]}) for f, e in ({u: u} | views).items()}
    for marker in time_terms:
        mapping[marker] = _resolve(equation, marker, ufl.replace(marker.operand, views), u, t)

    data = (x for p in parts + scalars for x in (*extract_constants(p), *extract_coefficients(p)))
    equation.data = [x for x in dict.fromkeys(data) if x not in mapping and x is not t]
    equation.operators = list(dict.fromkeys(term.operator for term in residual.terms))

    form = ufl.replace(residual.form, mapping)
    _add_local_terms(equation, form, V)
    equation.expressions = [integral.integrand() for integral in form.integrals()]
    equation.test_spaces = [
        a.ufl_function_space() for part in parts for a in extract_arguments(part)
    ]
    for term in residual.terms:
        equation.expressions.append(ufl.replace(term.operand, mapping))
        for test in read_combination(term.test, term.operator.V):
            for operand in read_combination(equation.expressions[-1], term.operator.V):
                _add_nonlocal_term(equation, term.operator, term.factor, operand, test)
    if not equation.linear and equation.nonlinear.empty():
        raise ValueError(
            "F does not depend on the unknown: pass the Function that F is written in."
        )
    return equation


def _check_real(parts: Iterable[Expr]) -> None:
    for part in parts:
        for number in extract_type(part, classes.ComplexValue):
            raise TypeError(
                f"F holds the complex number {number}, and frac_dolfinx is real. Write u = a + i b "
                "as two real fields in one space, with an equation for each part."
            )


def _check_arguments(parts: Iterable[Expr], V: fem.FunctionSpace) -> None:
    for argument in {argument for part in parts for argument in extract_arguments(part)}:
        if argument.number() != 0:
            raise ValueError(
                "F holds a trial function. Write it as a residual, with the fem.Function u in "
                "place of the trial function; a linear problem is still solved as one."
            )
        space = argument.ufl_function_space()
        if space.ufl_domain() != V.ufl_domain() or space.ufl_element() != V.ufl_element():
            raise ValueError(
                "The test function is on another mesh or space than the unknown: use "
                "ufl.TestFunction(u.function_space)."
            )


def _check_mesh(parts: list[Expr], residual: Residual, V: fem.FunctionSpace) -> None:
    domain = V.ufl_domain()
    for part in parts:
        for function in extract_coefficients(part):
            if function.ufl_function_space().ufl_domain() != domain:
                raise ValueError(
                    f"The Function {function} is on another mesh than the unknown. Interpolate it "
                    "onto the unknown's mesh first, with Function.interpolate_nonmatching."
                )
    used = [d for part in parts for d in ufl.domain.extract_domains(part)]
    used += [constant.ufl_domain() for part in parts for constant in extract_constants(part)]
    used += [integral.ufl_domain() for integral in residual.form.integrals()]
    used += [term.operator.V.ufl_domain() for term in residual.terms]
    if any(other != domain for other in used):
        raise ValueError(
            "F holds a Constant, a coordinate, a measure or an operator of another mesh than the "
            "unknown's. Build them all on one mesh."
        )


def _component(u: fem.Function, view: fem.Function) -> Expr:
    """Return the UFL expression for the part of `u` that `view` shows."""
    element, domain, offset = u.ufl_element(), u.ufl_function_space().ufl_domain(), 0
    for index in view.ufl_function_space().component():
        if element.is_symmetric:
            raise ValueError("F cannot take u.sub(i) of a symmetric tensor: use u[i, j].")
        offset += sum(value_size(child, domain) for child in element.sub_elements[:index])
        element = element.sub_elements[index]
    components = np.empty(view.ufl_shape, dtype=object)
    for position, index in enumerate(np.ndindex(view.ufl_shape), start=offset):
        components[index] = u[tuple(map(int, np.unravel_index(position, u.ufl_shape)))]
    return ufl.as_tensor(components.tolist()) if view.ufl_shape else components[()]


def operators_by_component(equation: Equation) -> dict[int, set[int]]:
    """Return the operators that act on each flat component of an unknown that has several."""
    operators: dict[int, set[int]] = {}
    shape = equation.symbols[0].ufl_shape
    for expr in equation.expressions:
        for index in np.ndindex(expr.ufl_shape):
            for node in extract_type(
                expand_indices(expand_derivatives(expr[index])), classes.Indexed
            ):
                base, position = node.ufl_operands
                while isinstance(base, classes.Grad | classes.Restricted):
                    base = base.ufl_operands[0]
                if base in equation.symbols:
                    flat = int(np.ravel_multi_index([*map(int, position)][: len(shape)], shape))
                    operators.setdefault(flat, set()).add(equation.symbols.index(base))
    return operators


def _resolve(
    equation: Equation, term: TimeTerm, operand: Expr, u: fem.Function, t: fem.Constant | None
) -> Expr:
    """Return the operand's linear map, applied to the symbol of the term's operator."""
    data = [*extract_constants(operand), *extract_coefficients(operand)]
    if any(item is t for item in data) or Dependence([u])(expand_derivatives(operand)) - {LINEAR}:
        raise ValueError(NOT_LINEAR.format(term=term))
    equation.frozen |= {item: term for item in data if item is not u}
    for order, symbol in zip(equation.orders, equation.symbols, strict=True):
        if order is term.order or (
            type(order) is type(term.order) is float and order == term.order
        ):
            return ufl.replace(operand, {u: symbol})
    equation.orders.append(term.order)
    equation.symbols.append(ufl.Coefficient(u.ufl_function_space()))
    return ufl.replace(operand, {u: equation.symbols[-1]})


def _add_local_terms(equation: Equation, form: ufl.Form, V: fem.FunctionSpace) -> None:
    separate = Separator(equation.symbols)
    linear: dict[Expr, list[Expr]] = {}
    loads: dict[Expr, list[Expr]] = {}
    nonlinear = []
    at_zero = dict.fromkeys(equation.symbols, equation.zero)
    for integral in settled_integrals(expand_derivatives(form)):
        for factor, rest in separate(integral.integrand()):
            if isinstance(factor, classes.Zero):
                continue
            if not extract_arguments(rest):
                raise ValueError(f"A term of F has no test function: multiply {rest} by v.")
            kinds = separate.dependence(rest)
            if NONLINEAR in kinds:
                nonlinear.append(integral.reconstruct(factor * rest))
                continue
            if LINEAR in kinds:
                linear.setdefault(factor, []).append(integral.reconstruct(rest))
            if KNOWN in kinds:
                known = integral.reconstruct(ufl.replace(rest, at_zero))
                loads.setdefault(factor, []).append(known)

    equation.nonlinear = ufl.Form(nonlinear)
    for factor, integrals in loads.items():
        equation.loads += [LoadTerm(factor, load) for load in compilable(integrals)]
    for factor, integrals in linear.items():
        group = ufl.Form(integrals)
        for k, symbol in enumerate(equation.symbols):
            if symbol in group.coefficients():
                matrix = expand_derivatives(ufl.derivative(group, symbol, ufl.TrialFunction(V)))
                equation.linear += [
                    LinearTerm(factor, k, part) for part in compilable(matrix.integrals())
                ]


def _add_nonlocal_term(
    equation: Equation, operator: Operator, factor: Expr, operand: Operand, test: Operand
) -> None:
    factor = factor * operand.factor * test.factor
    coupling = Coupling(operator, test.path, operand.path)
    if operand.function in equation.symbols:
        equation.linear.append(
            LinearTerm(factor, equation.symbols.index(operand.function), coupling)
        )
    else:
        equation.loads.append(LoadTerm(factor, KnownAction(coupling, operand.function)))
