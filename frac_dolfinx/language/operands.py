"""Recognise the arguments of a nonlocal term A(w, v) as sums of functions or their components."""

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
    """One summand of an argument of a nonlocal term A(w, v): `factor` times a part of `function`.

    That part lies in the subspace V.sub(path[0]).sub(path[1])... of the function's space V.
    `offset` is the index of the part's first component among the function's flattened components.
    """

    factor: Expr
    function: Expr
    path: tuple[int, ...]
    offset: int


def value_size(element: Element, domain: ufl.Mesh) -> int:
    """Return the number of components of the element's value on the physical cell.

    On a surface mesh, and for a symmetric tensor, this exceeds the number on the reference cell.
    """
    return math.prod(element.pullback.physical_value_shape(element, domain))


def read_combination(expr: Expr, V: fem.FunctionSpace) -> list[Operand] | None:
    """Write `expr` as a sum of functions, or of their components, that have `V`'s element.

    Return None if there is no such sum, so that `expr` has to be interpolated into `V`.
    """
    if time_terms(expr):
        return None
    separate = Separator(extract_type(expr, classes.FormArgument))
    factors_by_component = []
    for position, scalar in enumerate(flat_components(expr)):
        factors = {}
        for factor, term in separate(scalar):
            if isinstance(factor, classes.Zero):
                continue
            function, offset = term, 0
            if isinstance(term, classes.Indexed):
                function, component = term.ufl_operands
                offset = int(np.ravel_multi_index(tuple(map(int, component)), function.ufl_shape))
            if not isinstance(function, classes.FormArgument):
                return None
            factors[function, offset - position] = factor
        factors_by_component.append(factors)
    if any(factors != factors_by_component[0] for factors in factors_by_component):
        return None

    operands = []
    for (function, offset), factor in factors_by_component[0].items():
        path = _subspace_path(function.ufl_element(), V, offset)
        if path is None or len(factors_by_component) != V.value_size:
            return None
        operands.append(Operand(factor, function, path, offset))
    return operands


def _subspace_path(parent: Element, V: fem.FunctionSpace, offset: int) -> tuple[int, ...] | None:
    """Return the sub-element indices that lead from `parent` to `V`'s element, or None.

    The sub-element must start at the flattened component `offset` of `parent`.
    """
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
    """Return the UFL expression in `u` for `view`, a function obtained by `u.sub(i)`."""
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
    """Return, for each non-scalar coefficient, the flattened components that `expr` uses."""
    components: dict[Expr, set[int]] = {}
    for scalar in flat_components(expr):
        for node in extract_type(scalar, classes.Indexed):
            base, position = node.ufl_operands
            while isinstance(base, classes.Grad | classes.Restricted):
                base = base.ufl_operands[0]
            if isinstance(base, classes.Coefficient) and (shape := base.ufl_shape):
                flat = int(np.ravel_multi_index([*map(int, position)][: len(shape)], shape))
                components.setdefault(base, set()).add(flat)
    return components
