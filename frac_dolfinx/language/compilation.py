"""Compile forms and expressions, so that a program for a real build also runs on a complex one.

On a complex build, DOLFINx asks for a conjugated test function, for complex `Constant`s and
`Function`s, and for comparisons of real parts. The functions here supply all three.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from ..common.arrays import Floats
from ..common.scalars import IS_COMPLEX, SCALAR
from ..compat import call_before_each_use, with_operands
from ..spaces.dofs import values_of
from .algebra.conjugates import part_of_form, rewritten, with_inner_conjugates
from .types import Data, Expr

_ORDERED = classes.GE, classes.GT, classes.LE, classes.LT, classes.MaxValue, classes.MinValue
"""The UFL node types that compare their operands."""
_MAX_PRODUCT = 8
"""A whole power up to this one is compiled as a product, since C's complex power is slow, and gives
a negative number an imaginary part of the size of rounding."""


def compile_form(form: ufl.Form, **options: Any) -> fem.Form:
    """Return `fem.form(form, **options)`, on either build."""
    if not IS_COMPLEX:
        return fem.form(form, **options)
    expanded = part_of_form(expand_derivatives(form))
    integrals = [i.reconstruct(rewritten(i.integrand(), _for_c)) for i in expanded.integrals()]
    form = ufl.Form(integrals) if integrals else form
    tests = {test: ufl.conj(test) for test in form.arguments() if integrals and not test.number()}
    return _with_complex_data(ufl.replace(form, tests), lambda x: fem.form(x, **options))


def compile_expression(expr: Expr, points: Floats, comm: MPI.Comm | None = None) -> fem.Expression:
    """Return `fem.Expression(expr, points, comm)`, on either build."""
    if not IS_COMPLEX:
        return fem.Expression(expr, points, comm)
    expr = rewritten(with_inner_conjugates(expand_derivatives(expr)), _for_c)
    return _with_complex_data(expr, lambda x: fem.Expression(x, points, comm, dtype=SCALAR))


def _for_c(node: Expr) -> Expr:
    """Rewrite a node for complex C code: compare real parts, and multiply out whole powers."""
    if isinstance(node, _ORDERED):
        return with_operands(node, *map(ufl.real, node.ufl_operands))
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        base, exponent = node.ufl_operands[0], float(node.ufl_operands[1])
        if exponent.is_integer() and 0 < abs(exponent) <= _MAX_PRODUCT:
            product = functools.reduce(operator.mul, [base] * int(abs(exponent)))
            return product if exponent > 0 else 1 / product
    return node


def _with_complex_data[T](source: Expr | ufl.Form, build: Callable[[Any], T]) -> T:
    """Compile `source` with complex copies of its real data, which follow the originals."""
    data = [*extract_constants(source), *extract_coefficients(source)]
    copies = {
        item: _complex_copy(item) for item in data if getattr(item, "dtype", SCALAR) != SCALAR
    }
    if not copies:
        return build(source)
    pairs = [(values_of(item), values_of(copy)) for item, copy in copies.items()]

    def update() -> None:
        for original, copy in pairs:
            copy[...] = original

    return call_before_each_use(build(ufl.replace(source, copies)), update)


def _complex_copy(item: Data) -> Data:
    if isinstance(item, fem.Constant):
        return fem.Constant(item.ufl_domain(), np.array(item.value, SCALAR))
    return fem.Function(item.function_space)
