"""Reject a residual with complex numbers, a trial function, or objects from another mesh."""

from collections.abc import Iterable

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from ..common.scalars import IS_COMPLEX
from .nonlocal_terms import Residual
from .types import Expr


def check_real(expressions: Iterable[Expr]) -> None:
    """Raise `TypeError` if any of the expressions holds a complex number on a real build."""
    for expr in () if IS_COMPLEX else expressions:
        for number in extract_type(expr, classes.ComplexValue):
            raise TypeError(
                f"F holds the complex number {number}, but this build of DOLFINx is real. Use a "
                "complex build, or write u = a + i b as two real fields in one space."
            )


def check_arguments(expressions: Iterable[Expr], V: fem.FunctionSpace) -> None:
    """Raise `ValueError` for a trial function, or a test function of a space other than `V`."""
    for argument in {argument for expr in expressions for argument in extract_arguments(expr)}:
        if argument.number() != 0:
            raise ValueError(
                "F holds a trial function. Write it as a residual, with the fem.Function u in "
                "place of the trial function; a linear problem is still solved as one."
            )
        space = argument.ufl_function_space()
        if space.ufl_domain() != V.ufl_domain() or space.ufl_element() != V.ufl_element():
            raise ValueError(
                "The test function is on another mesh or space than the unknown: use "
                "ufl.TestFunction(u.function_space)."
            )


def check_mesh(expressions: list[Expr], residual: Residual, V: fem.FunctionSpace) -> None:
    """Raise `ValueError` if anything in the residual is defined on a mesh other than `V`'s."""
    domain = V.ufl_domain()
    for expr in expressions:
        for function in extract_coefficients(expr):
            if function.ufl_function_space().ufl_domain() != domain:
                raise ValueError(
                    f"The Function {function} is on another mesh than the unknown. Interpolate it "
                    "onto the unknown's mesh first, with Function.interpolate_nonmatching."
                )
    domains = [d for expr in expressions for d in ufl.domain.extract_domains(expr)]
    domains += [
        constant.ufl_domain() for expr in expressions for constant in extract_constants(expr)
    ]
    domains += [integral.ufl_domain() for integral in residual.form.integrals()]
    domains += [term.operator.V.ufl_domain() for term in residual.terms]
    if any(other != domain for other in domains):
        raise ValueError(
            "F holds a Constant, a coordinate, a measure or an operator of another mesh than the "
            "unknown's. Build them all on one mesh."
        )
