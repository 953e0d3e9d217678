"""The parts of a residual that are functions of one number: of t, or of one component of u."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..vocabulary import Expr
from .scalars import is_uniform

_POLYNOMIAL = (classes.Sum, classes.Product, classes.Indexed, classes.Restricted, classes.Terminal)
TIME = -1


class Signal(NamedTuple):
    """A scalar expression, the node in it that varies, and `TIME` or the flat component of u."""

    expr: Expr
    variable: Expr
    component: int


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
        if node in found:
            return
        own, found[node] = _variables_in(node, variables, held), None
        is_scalar = not isinstance(node, classes.Condition | classes.Terminal) and not (
            node.ufl_shape or node.ufl_free_indices
        )
        if len(own) == 1 and None not in own and is_scalar:
            (variable,) = own
            found[node] = (
                None if _is_polynomial(node) else Signal(node, variable, variables[variable])
            )
        elif own:
            for operand in node.ufl_operands:
                visit(operand)

    for expr in expressions:
        visit(expr)
    return [signal for signal in found.values() if signal]


def _variables_in(
    node: Expr, variables: Mapping[Expr, int], held: dict[Expr, set[Expr | None]]
) -> set[Expr | None]:
    """Return the variables of an expression, and None if anything else varies in it."""
    if node not in held:
        if node in variables:
            held[node] = {node}
        elif isinstance(node, classes.MultiIndex):
            held[node] = set() if all(isinstance(i, classes.FixedIndex) for i in node) else {None}
        elif isinstance(node, classes.Terminal):
            held[node] = (
                set()
                if isinstance(node, classes.Constant | classes.Label) or is_uniform(node)
                else {None}
            )
        else:
            held[node] = set().union(
                *(_variables_in(o, variables, held) for o in node.ufl_operands)
            )
            if isinstance(node, classes.Grad | classes.ListTensor | classes.ComponentTensor):
                held[node].add(None)
    return held[node]


def _is_polynomial(expr: Expr) -> bool:
    def keeps(node: Expr) -> bool:
        if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
            return int(node.ufl_operands[1]) >= 0
        is_scaling = isinstance(node, classes.Division) and isinstance(
            node.ufl_operands[1], classes.ConstantValue
        )
        return is_scaling or isinstance(node, _POLYNOMIAL)

    return all(map(keeps, unique_pre_traversal(expr)))
