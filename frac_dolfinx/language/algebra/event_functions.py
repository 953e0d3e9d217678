"""The parts of a residual that are functions of one number, which is made of t and of u."""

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
from .indices import spelled_out
from .scalars import is_uniform

_POLYNOMIAL = (classes.Sum, classes.Product, classes.Indexed, classes.Restricted, classes.Terminal)
_TENSORS = (classes.Grad, classes.ListTensor, classes.ComponentTensor)
_FUNCTIONS = (classes.MathFunction, classes.BesselFunction, classes.Power)
_NO_VALUES = (classes.Label, classes.MultiIndex)
_SWITCHES = (
    classes.LT,
    classes.LE,
    classes.GT,
    classes.GE,
    classes.MaxValue,
    classes.MinValue,
    classes.Abs,
)


class Part(NamedTuple):
    """The number of an operator of u, which is 0 for u itself, and a flat component."""

    operator: int
    component: int


TIME = Part(-1, -1)


class EventFunction(NamedTuple):
    """A scalar expression or a condition, as a function of one of its nodes.

    Attributes:
        expr: The expression.
        variable: That node.
        parts: What changes in that node, each with what it is.
        places: The coordinates and `Function`s that the expression also holds.
        is_bound: Whether it stands in a bound rather than in F.
    """

    expr: Expr
    variable: Expr
    parts: Mapping[Expr, Part]
    places: tuple[Expr, ...]
    is_bound: bool = False

    @property
    def is_of_time(self) -> bool:
        """Whether it does not hold u."""
        return set(self.parts.values()) == {TIME}


def find_event_functions(
    expressions: Iterable[Expr], t: Expr, symbols: Mapping[Expr, int]
) -> list[EventFunction]:
    """Return the largest such parts of expanded expressions that are no polynomials.

    `symbols` gives the number of each operator of u.
    """
    variables = {t: TIME}
    for symbol, number in symbols.items():
        indices = enumerate(np.ndindex(symbol.ufl_shape))
        variables |= {symbol[index]: Part(number, k) for k, index in indices}
    found: dict[Expr, EventFunction | None] = {}
    held: dict[Expr, set[Expr | None]] = {}

    @functools.cache
    def argument(node: Expr) -> Expr:
        """Return the innermost node through which all that changes enters this one."""
        inner = (o for o in node.ufl_operands if variables.keys() & _varying_in(o, variables, held))
        arguments = set() if node in variables else set(map(argument, inner))
        return arguments.pop() if len(arguments) == 1 else node

    def switch(gap: Expr) -> None:
        """Record where a difference changes its sign."""
        own, condition = _varying_in(gap, variables, held), ufl.lt(gap, 0)
        parts = {part: variables[part] for part in sorted_expr(own & variables.keys())}
        if parts and None not in own:
            places = tuple(sorted_expr(own - parts.keys()))
            found[condition] = EventFunction(condition, argument(gap), parts, places)

    def visit(node: Expr) -> None:
        if node in found or isinstance(node, classes.Terminal):
            return
        own, found[node] = _varying_in(node, variables, held), None
        parts = {part: variables[part] for part in sorted_expr(own & variables.keys())}
        operands = node.ufl_operands if parts else ()
        if parts and None not in own and (variable := argument(node)) is not node:
            places = tuple(sorted_expr(own - parts.keys()))
            if not places:
                operands = (variable,)
            if not (_is_polynomial(node, variable) or (places and isinstance(node, _POLYNOMIAL))):
                found[node] = EventFunction(node, variable, parts, places)
        for operand in operands:
            visit(operand)

    for expr in (spelled_out(own, {t, *symbols}) for own in expressions):
        visit(expr)
        for node in unique_pre_traversal(expr):
            if isinstance(node, _SWITCHES) and (gap := _gap(node)) is not None:
                switch(gap)
            elif isinstance(node, classes.Division):
                # Beside its pole, as in x s / (1e-6 + s), a quotient can look constant.
                visit(1 / node.ufl_operands[1])
            elif isinstance(node, classes.Power) and _is_negative(node.ufl_operands[1]):
                visit(node)
    return [event_function for event_function in found.values() if event_function]


def inner_arguments(event_function: EventFunction) -> list[Expr]:
    """Return the arguments of a signal's switches, quotients and functions that hold no place."""
    held: dict[Expr, set[Expr | None]] = {}
    variables, found = {event_function.variable: TIME}, []
    for node in unique_pre_traversal(event_function.expr):
        if isinstance(node, _SWITCHES):
            found.append(_gap(node))
        elif isinstance(node, classes.Division):
            found.append(node.ufl_operands[1])
        elif isinstance(node, _FUNCTIONS) and not isinstance(node, classes.Sin | classes.Cos):
            found += node.ufl_operands
    distinct = (own for own in dict.fromkeys(found) if own is not None)
    return [
        own for own in distinct if _varying_in(own, variables, held) == {event_function.variable}
    ]


def _is_negative(node: Expr) -> bool:
    return isinstance(node, classes.RealValue) and float(node) < 0


def _gap(node: Expr) -> Expr | None:
    """Return what a switch depends on, if that is a plain number."""
    first, *other = node.ufl_operands
    return None if first.ufl_shape or first.ufl_free_indices else first - sum(other)


def _varying_in(
    node: Expr, variables: Mapping[Expr, Part], held: dict[Expr, set[Expr | None]]
) -> set[Expr | None]:
    """Return the variables and the scalar data of an expression, and None for anything else."""
    if node in held:
        return held[node]
    base, *index = node.ufl_operands if isinstance(node, classes.Indexed) else [node]
    is_entry = isinstance(base, classes.Terminal) and not isinstance(base, _NO_VALUES)
    is_entry = is_entry and not (node.ufl_shape or node.ufl_free_indices)
    own: set[Expr | None]
    if node in variables or (
        is_entry and isinstance(base, classes.SpatialCoordinate | fem.Function)
    ):
        own = {node}
    elif is_entry and is_uniform(node):
        own = set()
    elif isinstance(node, classes.Terminal):
        own = set() if isinstance(node, classes.Label) else {None}
    else:
        own = set().union(*(_varying_in(part, variables, held) for part in node.ufl_operands))
        own |= {None} if index or isinstance(node, _TENSORS) else set()
    held[node] = own
    return own


def _is_polynomial(node: Expr, variable: Expr) -> bool:
    if node == variable:
        return True
    last = node.ufl_operands[-1] if node.ufl_operands else None
    is_power = isinstance(node, classes.Power) and isinstance(last, classes.IntValue)
    is_scaling = isinstance(node, classes.Division) and isinstance(last, classes.ConstantValue)
    keeps = (is_power and int(node.ufl_operands[1]) >= 0) or is_scaling
    return (keeps or isinstance(node, _POLYNOMIAL)) and all(
        _is_polynomial(operand, variable) for operand in node.ufl_operands
    )
