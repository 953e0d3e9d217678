"""Read the arguments of a nonlocal term: which functions, which components, which factors."""

import itertools
import math
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type

from .algebra.separation import Separator
from .vocabulary import Element, Expr


class Operand(NamedTuple):
    """A factor times the part of a function that lies in the subspace V.sub(path[0]).sub(...)."""

    factor: Expr
    function: Expr
    path: tuple[int, ...]


def value_size(element: Element, domain: ufl.Mesh) -> int:
    """Return the components that UFL gives an element.

    On a surface, and for a symmetric tensor, they are more than those of the reference cell.
    """
    return math.prod(element.pullback.physical_value_shape(element, domain))


def read_combination(expr: Expr, V: fem.FunctionSpace) -> list[Operand]:
    """Write `expr` as a sum of functions, or of their components, that have `V`'s element."""
    refusal = ValueError(
        f"A nonlocal operator cannot take {expr}. It takes u, a Function in its own space, or a "
        "combination of those, Dt(u, a) and Jt(u, b) with constant factors, and the plain test "
        "function. On a mixed space use components, and the collapsed subspace for the operator."
    )
    if expr.ufl_free_indices:
        raise refusal
    separate = Separator(extract_type(expr, classes.FormArgument))
    starts = []
    for position, index in enumerate(itertools.product(*map(range, expr.ufl_shape))):
        start = {}
        for factor, rest in separate(expand_indices(expand_derivatives(expr[index]))):
            if isinstance(factor, classes.Zero):
                continue
            function, offset = rest, 0
            if isinstance(rest, classes.Indexed):
                function, component = rest.ufl_operands
                offset = int(np.ravel_multi_index(tuple(map(int, component)), function.ufl_shape))
            if not isinstance(function, classes.FormArgument):
                raise refusal
            start[function, offset - position] = factor
        starts.append(start)
    if any(start != starts[0] for start in starts):
        raise refusal

    operands = []
    for (function, offset), factor in starts[0].items():
        path = _subspace_path(function.ufl_element(), V, offset)
        if path is None or len(starts) != V.value_size:
            raise refusal
        operands.append(Operand(factor, function, path))
    return operands


def _subspace_path(parent: Element, V: fem.FunctionSpace, offset: int) -> tuple[int, ...] | None:
    """Return the way from `parent` to `V`'s element, with components that start at `offset`."""
    if offset == 0 and parent == V.ufl_element():
        return ()
    for index, child in enumerate(() if parent.is_symmetric else parent.sub_elements):
        size = value_size(child, V.ufl_domain())
        if 0 <= offset < size:
            path = _subspace_path(child, V, offset)
            return None if path is None else (index, *path)
        offset -= size
    return None
