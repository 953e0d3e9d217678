"""Write a tensor's components without any index."""

import functools
from collections.abc import Collection

import numpy as np

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices  # noqa: TID251
from ufl.algorithms.analysis import has_type
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import traverse_unique_terminals

from ..types import Expr

_POINTWISE = (
    classes.Coefficient,
    classes.Constant,
    classes.ConstantValue,
    classes.SpatialCoordinate,
)
_NO_VALUES = (classes.Label, classes.MultiIndex)


def without_variables(expr: Expr) -> Expr:
    """Return an expression with what each `ufl.variable` stands for in its place."""
    return strip_variables(expand_derivatives(expr)) if has_type(expr, classes.Variable) else expr


def flat_components(expr: Expr) -> list[Expr]:
    """Return the scalar components of an expression, with its derivatives worked out."""
    # UFL would put the first component that it meets of a `ufl.variable` in place of all others.
    expr = expand_derivatives(without_variables(expr))
    return [expand_indices(expr[index]) for index in np.ndindex(expr.ufl_shape)]


def spelled_out(expr: Expr, inputs: Collection[Expr]) -> Expr:
    """Return an expanded expression whose pointwise functions of some inputs use no indices."""

    @functools.cache
    def is_pointwise(node: Expr) -> bool:
        if isinstance(node, classes.Terminal):
            return isinstance(node, _POINTWISE + _NO_VALUES)
        return not isinstance(node, classes.Grad) and all(map(is_pointwise, node.ufl_operands))

    mapping, waiting, seen = {}, [expr], set()
    while waiting:
        if (node := waiting.pop()) in seen or isinstance(node, classes.Terminal):
            continue
        seen.add(node)
        if isinstance(node, classes.Condition) or node.ufl_free_indices or not is_pointwise(node):
            waiting += node.ufl_operands
        elif any(terminal in inputs for terminal in traverse_unique_terminals(node)):
            mapping[node] = shaped(flat_components(node), node.ufl_shape)
    return ufl.replace(expr, mapping)


def shaped(parts: list[Expr], shape: tuple[int, ...]) -> Expr:
    """Return the tensor that has these flat components."""
    if not shape:
        return ufl.as_ufl(parts[0])
    size = len(parts) // shape[0]
    rows = (parts[start : start + size] for start in range(0, len(parts), size))
    return ufl.as_tensor([shaped(row, shape[1:]) for row in rows])
