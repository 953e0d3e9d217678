"""The parts of a residual that are functions of one number: of t, or of one component of u."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal
from ufl.sorting import sorted_expr

from ..vocabulary import Expr
from .scalars import is_uniform

_POLYNOMIAL = (classes.Sum, classes.Product, classes.Indexed, classes.Restricted, classes.Terminal)
_TENSORS = (classes.Grad, classes.ListTensor, classes.ComponentTensor)
_NO_VALUES = (classes.Label, classes.MultiIndex)
TIME = -1


class Signal(NamedTuple):
    """A scalar expression or a condition, as a function of one of its nodes.

    Attributes:
        expr: The expression.
        variable: That node.
        component: `TIME`, or the flat component of u.
        places: The coordinates and `Function`s that it also holds.
    """

    expr: Expr
    variable: Expr
    component: int
    places: tuple[Expr, ...] = ()


def find_signals(expressions: Iterable[Expr], t: Expr, values: Iterable[Expr]) -> list[Signal]:
    """Return the largest such parts of expanded expressions that are no polynomials.

    `values` are the symbols of u.
    """
    variables = {t: TIME}
    for symbol in values:
        variables |= {symbol[index]: k for k, index in enumerate(np.ndindex(symbol.ufl_shape))}
    found: dict[Expr, Signal | None] = {}
    held: dict[Expr, set[Expr | None]] = {}

    def visit(node: Expr) -> None:
        if node in found or isinstance(node, classes.Terminal):
            return
        own, found[node] = _varying_in(node, variables, held), None
        changing = [part for part in own if part in variables]
        if len(changing) == 1 and None not in own:
            (variable,), places = changing, tuple(sorted_expr(own - set(changing)))
            if not places:
                if not _is_polynomial(node):
                    found[node] = Signal(node, variable, variables[variable])
                return
            if not (isinstance(node, _POLYNOMIAL) or _is_polynomial(node)):
                found[node] = Signal(node, variable, variables[variable], places)
        for operand in node.ufl_operands if changing else ():
            visit(operand)

    for expr in expressions:
        visit(expr)
    return [signal for signal in found.values() if signal]


def _varying_in(
    node: Expr, variables: Mapping[Expr, int], held: dict[Expr, set[Expr | None]]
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


def _is_polynomial(expr: Expr) -> bool:
    def keeps(node: Expr) -> bool:
        if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
            return int(node.ufl_operands[1]) >= 0
        is_scaling = isinstance(node, classes.Division) and isinstance(
            node.ufl_operands[1], classes.ConstantValue
        )
        return is_scaling or isinstance(node, _POLYNOMIAL)

    return all(map(keeps, unique_pre_traversal(expr)))
