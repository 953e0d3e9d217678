"""Read the arguments of a nonlocal term: which functions, which components, which factors."""

import math
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from .algebra.indices import flat_components
from .algebra.separation import Separator
from .time_operators import time_terms
from .types import Element, Expr


class Operand(NamedTuple):
    """A factor times the part of a function that lies in the subspace V.sub(path[0]).sub(...).

    That part starts with the flat component `offset`.
    """

    factor: Expr
    function: Expr
    path: tuple[int, ...]
    offset: int


def value_size(element: Element, domain: ufl.Mesh) -> int:
    """Return the components that UFL gives an element.

    On a surface, and for a symmetric tensor, they are more than those of the reference cell.
    """
    return math.prod(element.pullback.physical_value_shape(element, domain))


def read_combination(expr: Expr, V: fem.FunctionSpace) -> list[Operand] | None:
    """Write `expr` as a sum of functions, or of their components, that have `V`'s element.

    The result is None if it has to be interpolated instead.
    """
    if time_terms(expr):
        return None
    separate = Separator(extract_type(expr, classes.FormArgument))
    starts = []
    for position, part in enumerate(flat_components(expr)):
        start = {}
        for factor, rest in separate(part):
            if isinstance(factor, classes.Zero):
                continue
            function, offset = rest, 0
            if isinstance(rest, classes.Indexed):
                function, component = rest.ufl_operands
                offset = int(np.ravel_multi_index(tuple(map(int, component)), function.ufl_shape))
            if not isinstance(function, classes.FormArgument):
                return None
            start[function, offset - position] = factor
        starts.append(start)
    if any(start != starts[0] for start in starts):
        return None

    operands = []
    for (function, offset), factor in starts[0].items():
        path = _subspace_path(function.ufl_element(), V, offset)
        if path is None or len(starts) != V.value_size:
            return None
        operands.append(Operand(factor, function, path, offset))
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


def component_of(u: fem.Function, view: fem.Function) -> Expr:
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


def components_in(expr: Expr) -> dict[Expr, set[int]]:
    """Return the flat components that an expression uses of each function that has several."""
    components: dict[Expr, set[int]] = {}
    for part in flat_components(expr):
        for node in extract_type(part, classes.Indexed):
            base, position = node.ufl_operands
            while isinstance(base, classes.Grad | classes.Restricted):
                base = base.ufl_operands[0]
            if isinstance(base, classes.Coefficient) and (shape := base.ufl_shape):
                flat = int(np.ravel_multi_index([*map(int, position)][: len(shape)], shape))
                components.setdefault(base, set()).add(flat)
    return components
