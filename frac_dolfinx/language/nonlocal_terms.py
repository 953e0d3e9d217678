"""Residuals that hold nonlocal terms beside a UFL form."""

from dataclasses import dataclass, replace

import numpy as np

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type

from ..common.errors import real_number
from ..common.scalars import IS_COMPLEX
from .algebra.conjugates import conjugate
from .algebra.scalars import is_uniform
from .time_operators import all_time_terms
from .types import Expr, Operator


@dataclass(frozen=True, eq=False)
class NonlocalTerm:
    """A term factor · A(operand, test) of a residual, where A is the nonlocal `operator`.

    `test` is an expression in the test function, and `factor` a scalar that is constant in space.
    """

    operator: Operator
    operand: Expr
    test: Expr
    factor: Expr

    def times(self, factor: Expr) -> "NonlocalTerm":
        """Return this term multiplied by `factor`.

        A factor that varies in space is moved into the test function: c A(w, v) becomes A(w, c̄ v).
        """
        if is_uniform(factor):
            return replace(self, factor=factor * self.factor)
        check_pointwise(factor, "The factor of a nonlocal term")
        return replace(self, test=conjugate(factor) * self.test)


@dataclass(frozen=True, eq=False)
class Residual(ufl.Form):
    """A UFL form plus nonlocal terms, which adds, subtracts and scales like a form.

    The class derives from `ufl.Form` only so that passing it to UFL or DOLFINx reaches
    `__getattr__`, which raises an error that explains the misuse.
    """

    form: ufl.Form
    terms: tuple[NonlocalTerm, ...]

    # Keep NumPy from wrapping the residual in an array in `np.float64(2) * residual`.
    __array_ufunc__ = None

    __hash__ = object.__hash__

    def __getattr__(self, name: str) -> object:
        if name not in ufl.Form.__slots__:
            raise AttributeError(name)
        raise TypeError(
            "A residual with a nonlocal term is only for frac.solve and frac.TimeStepper, which "
            "find its Jacobian themselves. Apply UFL's or DOLFINx's functions to the local terms "
            "alone, and use A.matrix for the nonlocal ones."
        )

    def __str__(self) -> str:
        terms = [f"{t.factor} * {t.operator}({t.operand}, {t.test})" for t in self.terms]
        return "\n  +  ".join([*map(str, self.form.integrals()), *terms])

    def __add__(self, other: "ufl.Form | float") -> "Residual":
        if isinstance(other, Residual):
            return Residual(self.form + other.form, self.terms + other.terms)
        if isinstance(other, ufl.Form):
            return Residual(self.form + other, self.terms)
        if isinstance(other, int | float) and other == 0:
            return self
        raise TypeError(
            f"A nonlocal term adds to forms and other such terms, not to {type(other).__name__}. "
            "A(w, v) is already integrated: is a measure such as dx missing from the other term?"
        )

    __radd__ = __add__

    def __neg__(self) -> "Residual":
        return self * -1

    def __sub__(self, other: "ufl.Form | float") -> "Residual":
        return self + -other

    def __rsub__(self, other: "ufl.Form | float") -> "Residual":
        return -self + other

    def __mul__(self, factor: Expr) -> "Residual":
        factor = _checked_factor(factor)
        form = ufl.Form([i.reconstruct(factor * i.integrand()) for i in self.form.integrals()])
        return Residual(form, tuple(term.times(factor) for term in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Expr) -> "Residual":
        return self * (1 / _checked_factor(divisor))


def as_residual(F: ufl.Form) -> Residual:
    """Return `F` as a form plus nonlocal terms."""
    if isinstance(F, Residual):
        return F
    if isinstance(F, ufl.Form):
        return Residual(F, ())
    raise TypeError(
        f"F must be a residual that is to vanish, such as u*v*dx + A(u, v) - f*v*dx, got "
        f"{type(F).__name__}. Give every local term a measure, and write a == L as a - L."
    )


def _checked_factor(factor: Expr) -> Expr:
    if isinstance(factor, ufl.Measure):
        raise TypeError("A(w, v) is already integrated: add it to the form without a measure.")
    if not isinstance(factor, ufl.core.expr.Expr):
        is_complex = IS_COMPLEX and isinstance(factor, complex)
        number = factor if is_complex else real_number("The factor of a nonlocal term", factor)
        if not np.isfinite(number):
            raise ValueError(f"The factor of a nonlocal term must be finite, got {number}.")
        return ufl.as_ufl(number)
    if factor.ufl_shape or factor.ufl_free_indices or extract_arguments(factor):
        raise ValueError(
            f"The factor of a nonlocal term must be a scalar without a test function, got {factor}."
        )
    return factor


def check_pointwise(expr: Expr, name: str) -> None:
    """Raise `ValueError` if `expr` has no unique value at a node, as with a gradient."""
    for subexpression in (expr, *(term.operand for term in all_time_terms(expr))):
        kinds = ufl.classes.Grad, ufl.classes.Restricted, ufl.classes.GeometricFacetQuantity
        if extract_type(expand_derivatives(subexpression), kinds):
            raise ValueError(
                f"{name} is interpolated, so it cannot take a derivative or a facet's value, got "
                f"{expr}. Add that as an unknown of a mixed space, or interpolate known data first."
            )
