"""Refuse a residual whose parts do not belong together."""

from collections.abc import Iterable

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from .nonlocal_terms import Residual
from .types import Expr


def check_real(parts: Iterable[Expr]) -> None:
    """Refuse a complex number."""
    for part in parts:
        for number in extract_type(part, classes.ComplexValue):
            raise TypeError(
                f"F holds the complex number {number}, and frac_dolfinx is real. Write u = a + i b "
                "as two real fields in one space, with an equation for each part."
            )


def check_arguments(parts: Iterable[Expr], V: fem.FunctionSpace) -> None:
    """Refuse a trial function, and a test function of another space."""
    for argument in {argument for part in parts for argument in extract_arguments(part)}:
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


def check_mesh(parts: list[Expr], residual: Residual, V: fem.FunctionSpace) -> None:
    """Refuse anything that lives on another mesh."""
    domain = V.ufl_domain()
    for part in parts:
        for function in extract_coefficients(part):
            if function.ufl_function_space().ufl_domain() != domain:
                raise ValueError(
                    f"The Function {function} is on another mesh than the unknown. Interpolate it "
                    "onto the unknown's mesh first, with Function.interpolate_nonmatching."
                )
    used = [d for part in parts for d in ufl.domain.extract_domains(part)]
    used += [constant.ufl_domain() for part in parts for constant in extract_constants(part)]
    used += [integral.ufl_domain() for integral in residual.form.integrals()]
    used += [term.operator.V.ufl_domain() for term in residual.terms]
    if any(other != domain for other in used):
        raise ValueError(
            "F holds a Constant, a coordinate, a measure or an operator of another mesh than the "
            "unknown's. Build them all on one mesh."
        )
