"""Derivatives of nonlinear forms, guarded so that they are finite wherever the form is."""

from collections.abc import Callable

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from ...compat import with_operands
from ..types import Expr
from .conjugates import with_explicit_moduli

_TANH_LIMIT = 20.0
"""The argument of tanh is clipped at ± this value, where tanh is ±1 in double precision."""
_EXP_LIMIT = 600.0
"""The argument of exp in a denominator is capped at this value, where 1 / exp is negligible but the
derivative does not yet overflow."""


def finite_derivative(form: ufl.Form, symbol: ufl.Coefficient, unknowns: list[Expr]) -> ufl.Form:
    """Return the bilinear form ∂form/∂symbol, with 0 wherever it would be infinite or 0 / 0.

    For example, at u = 0 the derivative of √u is infinite, and that of |∇u| ∇u evaluates to 0 / 0.
    The other terms move Newton's method away from such a point, and the converged solution does not
    depend on the Jacobian. On a complex build, the result may hold the trial function's conjugate.
    """
    trial = ufl.TrialFunction(symbol.ufl_function_space())
    return guarded_derivative(
        with_explicit_moduli(form),
        lambda bounded: ufl.derivative(bounded, symbol, trial),
        set(unknowns),
    )


def guarded_derivative(
    form: ufl.Form, differentiate: Callable[[ufl.Form], ufl.Form], unknowns: set[Expr] | None = None
) -> ufl.Form:
    """Return `differentiate(form)`, with each quotient, power or logarithm set to 0 at its pole.

    If `unknowns` is given, this is done only where the denominator, the base of the power or the
    argument of the logarithm depends on one of `unknowns`.
    """
    integrals = expand_derivatives(differentiate(with_clipped_arguments(form))).integrals()
    return ufl.Form(
        [integral.reconstruct(_guarded(integral.integrand(), unknowns)) for integral in integrals]
    )


def without_poles(expr: Expr) -> Expr:
    """Expand the derivatives in `expr`, and set each singular factor to 0 at its pole.

    For example, t^c ln t then evaluates to 0 at t = 0.
    """
    return _guarded(expand_derivatives(expr), None)


def with_clipped_arguments[E](expr: E) -> E:
    """Clip the arguments of tanh(x) and 1 / (1 + exp(x)), so that no derivative gives ∞ / ∞."""
    mapping = {
        node: ufl.tanh(ufl.max_value(ufl.min_value(*node.ufl_operands, _TANH_LIMIT), -_TANH_LIMIT))
        for node in extract_type(expr, classes.Tanh)
    }
    for node in extract_type(expr, classes.Division):
        in_numerator, in_denominator = (
            extract_type(operand, classes.Exp) for operand in node.ufl_operands
        )
        if not in_numerator:
            mapping |= {
                e: ufl.exp(ufl.min_value(*e.ufl_operands, _EXP_LIMIT)) for e in in_denominator
            }
    return ufl.replace(expr, mapping) if mapping else expr


def _guarded(integrand: Expr, unknowns: set[Expr] | None) -> Expr:
    rebuilt: dict[Expr, Expr] = {}
    for node in unique_post_traversal(integrand):
        operands = [rebuilt[operand] for operand in node.ufl_operands]
        if _may_have_pole(node, unknowns):
            rebuilt[node] = _zero_at_pole(node, operands)
        elif all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            rebuilt[node] = node
        else:
            rebuilt[node] = with_operands(node, *operands)
    return rebuilt[integrand]


def _may_have_pole(node: Expr, unknowns: set[Expr] | None) -> bool:
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.RealValue) and float(exponent) >= 0:
            return False
    elif not isinstance(node, classes.Division | classes.Ln):
        return False
    argument = node.ufl_operands[isinstance(node, classes.Division)]
    if unknowns is None:
        return not isinstance(argument, classes.RealValue)
    return not unknowns.isdisjoint(extract_coefficients(argument))


def _zero_at_pole(node: Expr, operands: list[Expr]) -> Expr:
    if isinstance(node, classes.Division):
        numerator, denominator = operands
        inverse = ufl.conditional(ufl.eq(denominator, 0), 0, 1 / denominator)
        return classes.Product(numerator, inverse)
    at_pole = ufl.eq(operands[0], 0)
    if isinstance(node, classes.Power) and not isinstance(operands[1], classes.RealValue):
        at_pole = ufl.And(at_pole, operands[1] < 0)
    return ufl.conditional(at_pole, 0, with_operands(node, *operands))
