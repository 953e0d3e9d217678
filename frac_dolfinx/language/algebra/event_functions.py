"""Find the event functions of a residual: subexpressions g(s) of one scalar s(t, u).

An example is tanh(100 (u - t)). Event detection scans them for pulses and switches that a time step
could miss.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal
from ufl.sorting import sorted_expr

from ..types import Expr
from .indices import with_indices_expanded
from .scalars import is_uniform

_POLYNOMIAL = (classes.Sum, classes.Product, classes.Indexed, classes.Restricted, classes.Terminal)
"""The UFL node types that give a polynomial if their operands are polynomials."""
_TENSORS = (classes.Grad, classes.ListTensor, classes.ComponentTensor)
"""The tensor-valued UFL node types, which an event function may not contain."""
_FUNCTIONS = (classes.MathFunction, classes.BesselFunction, classes.Power)
"""The UFL node types of elementary functions, whose arguments `inner_arguments` returns."""
_VALUELESS = (classes.Label, classes.MultiIndex)
"""The UFL terminals that have no numerical value."""
_SWITCHES = (
    classes.LT,
    classes.LE,
    classes.GT,
    classes.GE,
    classes.MaxValue,
    classes.MinValue,
    classes.Abs,
)
"""The UFL node types that jump or have a kink where some scalar changes its sign."""


class OperatorComponent(NamedTuple):
    """Identifies one scalar component of u, or of a time operator of u such as Dt(u).

    `operator` is the index of the time operator, with 0 for u itself. `component` is the index into
    the operator's flattened value.
    """

    operator: int
    component: int


TIME = OperatorComponent(-1, -1)
"""The `OperatorComponent` that denotes the time t, as opposed to a component of u."""


class EventFunction(NamedTuple):
    """A scalar expression or a condition g(s), which depends on t and u only through s.

    Attributes:
        expr: The expression or condition g(s).
        variable: The subexpression s through which `expr` depends on t and u.
        inputs: The time and the components of u that `variable` depends on, each mapped to its
            `OperatorComponent`.
        spatial_data: The spatial coordinates and known `Function`s that `expr` also depends on.
        is_bound: Whether `expr` comes from a lower or upper bound on u, rather than from F.
    """

    expr: Expr
    variable: Expr
    inputs: Mapping[Expr, OperatorComponent]
    spatial_data: tuple[Expr, ...]
    is_bound: bool = False

    @property
    def is_of_time(self) -> bool:
        """Whether the event function depends on t but not on u."""
        return set(self.inputs.values()) == {TIME}


def find_event_functions(
    expressions: Iterable[Expr], t: Expr, symbols: Mapping[Expr, int]
) -> list[EventFunction]:
    """Return the largest non-polynomial subexpressions g(s) of one scalar s(t, u).

    Each comparison, abs, min and max also gives an event function for its change of sign. The
    derivatives in `expressions` must be expanded. `symbols` maps the placeholder of each time
    operator of u to that operator's index.
    """
    variables = {t: TIME}
    for symbol, number in symbols.items():
        indices = enumerate(np.ndindex(symbol.ufl_shape))
        variables |= {symbol[index]: OperatorComponent(number, k) for k, index in indices}
    event_functions: dict[Expr, EventFunction | None] = {}
    cache: dict[Expr, set[Expr | None]] = {}

    @functools.cache
    def argument(node: Expr) -> Expr:
        """Return the innermost subexpression through which `node` depends on t and u."""
        inner = (
            o for o in node.ufl_operands if variables.keys() & _varying_in(o, variables, cache)
        )
        arguments = set() if node in variables else set(map(argument, inner))
        return arguments.pop() if len(arguments) == 1 else node

    def add_switch(difference: Expr) -> None:
        """Record the condition `difference < 0` as an event function."""
        inputs, condition = _varying_in(difference, variables, cache), ufl.lt(difference, 0)
        parts = {part: variables[part] for part in sorted_expr(inputs & variables.keys())}
        if parts and None not in inputs:
            spatial_data = tuple(sorted_expr(inputs - parts.keys()))
            event_functions[condition] = EventFunction(
                condition, argument(difference), parts, spatial_data
            )

    def visit(node: Expr) -> None:
        if node in event_functions or isinstance(node, classes.Terminal):
            return
        inputs, event_functions[node] = _varying_in(node, variables, cache), None
        parts = {part: variables[part] for part in sorted_expr(inputs & variables.keys())}
        operands = node.ufl_operands if parts else ()
        if parts and None not in inputs and (variable := argument(node)) is not node:
            spatial_data = tuple(sorted_expr(inputs - parts.keys()))
            if not spatial_data:
                operands = (variable,)
            if not (
                _is_polynomial(node, variable) or (spatial_data and isinstance(node, _POLYNOMIAL))
            ):
                event_functions[node] = EventFunction(node, variable, parts, spatial_data)
        for operand in operands:
            visit(operand)

    for expr in (with_indices_expanded(e, {t, *symbols}) for e in expressions):
        visit(expr)
        for node in unique_pre_traversal(expr):
            if (
                isinstance(node, _SWITCHES)
                and (difference := _switching_function(node)) is not None
            ):
                add_switch(difference)
            elif isinstance(node, classes.Division):
                # Treat 1 / denominator as an event function of its own. A whole quotient such as
                # x s / (1e-6 + s) looks constant in s except very near its pole, which is easy to
                # miss.
                numerator, denominator = node.ufl_operands
                visit(node if is_uniform(numerator) else 1 / denominator)
            elif isinstance(node, classes.Power) and _is_negative(node.ufl_operands[1]):
                visit(node)
    return [event_function for event_function in event_functions.values() if event_function]


def inner_arguments(event_function: EventFunction) -> list[Expr]:
    """Return the inner subexpressions of an event function g(s) that depend only on s, not on x.

    The candidates are the denominators, the arguments of elementary functions other than sin, cos
    and whole powers, and the scalars whose sign decides a comparison, abs, min or max.
    """
    cache: dict[Expr, set[Expr | None]] = {}
    variables, arguments = {event_function.variable: TIME}, []
    for node in unique_pre_traversal(event_function.expr):
        if isinstance(node, _SWITCHES):
            arguments.append(_switching_function(node))
        elif isinstance(node, classes.Division):
            arguments.append(node.ufl_operands[1])
        elif isinstance(node, _FUNCTIONS) and not (
            isinstance(node, classes.Sin | classes.Cos) or _is_whole_power(node)
        ):
            arguments += node.ufl_operands
    distinct = (argument for argument in dict.fromkeys(arguments) if argument is not None)
    return [
        argument
        for argument in distinct
        if _varying_in(argument, variables, cache) == {event_function.variable}
    ]


def _is_whole_power(node: Expr) -> bool:
    exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(exponent, classes.IntValue) and int(exponent) >= 0


def _is_negative(node: Expr) -> bool:
    return isinstance(node, classes.RealValue) and float(node) < 0


def _switching_function(node: Expr) -> Expr | None:
    """Return the scalar whose sign selects the branch of a comparison, abs, min or max.

    For example, return a - b for max(a, b). Return None if the node's operands are tensors.
    """
    first, *other = node.ufl_operands
    return None if first.ufl_shape or first.ufl_free_indices else first - sum(other)


def _varying_in(
    node: Expr, variables: Mapping[Expr, OperatorComponent], cache: dict[Expr, set[Expr | None]]
) -> set[Expr | None]:
    """Return the `variables`, coordinates and scalar `Function` entries that `node` depends on.

    The set also contains None if `node` depends on anything else that varies, such as a gradient.
    """
    if node in cache:
        return cache[node]
    base, *index = node.ufl_operands if isinstance(node, classes.Indexed) else [node]
    is_entry = isinstance(base, classes.Terminal) and not isinstance(base, _VALUELESS)
    is_entry = is_entry and not (node.ufl_shape or node.ufl_free_indices)
    inputs: set[Expr | None]
    if node in variables or (
        is_entry and isinstance(base, classes.SpatialCoordinate | fem.Function)
    ):
        inputs = {node}
    elif is_entry and is_uniform(node):
        inputs = set()
    elif isinstance(node, classes.Terminal):
        inputs = set() if isinstance(node, classes.Label) else {None}
    else:
        inputs = set().union(
            *(_varying_in(operand, variables, cache) for operand in node.ufl_operands)
        )
        inputs |= {None} if index or isinstance(node, _TENSORS) else set()
    cache[node] = inputs
    return inputs


def _is_polynomial(node: Expr, variable: Expr) -> bool:
    if node == variable:
        return True
    last = node.ufl_operands[-1] if node.ufl_operands else None
    is_scaling = isinstance(node, classes.Division) and isinstance(last, classes.ConstantValue)
    keeps_polynomials = _is_whole_power(node) or is_scaling
    return (keeps_polynomials or isinstance(node, _POLYNOMIAL)) and all(
        _is_polynomial(operand, variable) for operand in node.ufl_operands
    )
