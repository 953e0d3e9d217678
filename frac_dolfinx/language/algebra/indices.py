"""Expand UFL's index notation into explicit scalar components."""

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
"""The UFL terminals whose value at a point needs no test function or cell geometry.
`with_indices_expanded` expands only subexpressions that are built from these."""
_VALUELESS = (classes.Label, classes.MultiIndex)
"""The UFL terminals that have no numerical value."""


def without_variables(expr: Expr) -> Expr:
    """Return `expr` with each `ufl.variable` replaced by the expression that it wraps."""
    return strip_variables(expand_derivatives(expr)) if has_type(expr, classes.Variable) else expr


def flat_components(expr: Expr) -> list[Expr]:
    """Return the scalar components of an expression, with its derivatives worked out."""
    # Strip each `ufl.variable` first. For a tensor-valued variable, UFL's `expand_indices` would
    # wrongly use the first component that it visits in place of all other components.
    expr = expand_derivatives(without_variables(expr))
    return [expand_indices(expr[index]) for index in np.ndindex(expr.ufl_shape)]


def with_indices_expanded(expr: Expr, inputs: Collection[Expr]) -> Expr:
    """Expand index notation in the subexpressions that are pointwise functions of `inputs`.

    The derivatives in `expr` must already be expanded.
    """

    @functools.cache
    def is_pointwise(node: Expr) -> bool:
        if isinstance(node, classes.Terminal):
            return isinstance(node, _POINTWISE + _VALUELESS)
        return not isinstance(node, classes.Grad) and all(map(is_pointwise, node.ufl_operands))

    mapping, stack, seen = {}, [expr], set()
    while stack:
        if (node := stack.pop()) in seen or isinstance(node, classes.Terminal):
            continue
        seen.add(node)
        if isinstance(node, classes.Condition) or node.ufl_free_indices or not is_pointwise(node):
            stack += node.ufl_operands
        elif any(terminal in inputs for terminal in traverse_unique_terminals(node)):
            mapping[node] = tensor_from_components(flat_components(node), node.ufl_shape)
    return ufl.replace(expr, mapping)


def tensor_from_components(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    """Return the UFL tensor of this shape that has these components, in row-major order."""
    if not shape:
        return ufl.as_ufl(components[0])
    size = len(components) // shape[0]
    rows = (components[start : start + size] for start in range(0, len(components), size))
    return ufl.as_tensor([tensor_from_components(row, shape[1:]) for row in rows])
