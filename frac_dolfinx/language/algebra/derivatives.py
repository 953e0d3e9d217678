"""The derivative of a nonlinear form, kept finite where the form itself is."""

from collections.abc import Callable

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from ...compat import with_operands
from ..types import Expr

_SATURATED = 20.0
"""From here on, tanh is 1 to the last bit."""
_HUGE_EXPONENT = 600.0
"""From here on, 1 / exp is nothing, and a slope of exp still has room before it overflows."""


def finite_derivative(form: ufl.Form, symbol: ufl.Coefficient, unknowns: list[Expr]) -> ufl.Form:
    """Return the bilinear form ∂form/∂symbol, with the slope 0 wherever it would be infinite.

    √u at u = 0 has no slope, and that of |∇u| ∇u comes out as 0 / 0. Newton's method leaves such
    a point by the other terms, and its solution does not depend on the slopes.
    """
    trial = ufl.TrialFunction(symbol.ufl_function_space())
    return finite(form, lambda bounded: ufl.derivative(bounded, symbol, trial), set(unknowns))


def finite(
    form: ufl.Form, differentiate: Callable[[ufl.Form], ufl.Form], unknowns: set[Expr] | None = None
) -> ufl.Form:
    """Return any derivative without its poles: those in some unknowns, or else all."""
    integrals = expand_derivatives(differentiate(saturated(form))).integrals()
    return ufl.Form([own.reconstruct(_guarded(own.integrand(), unknowns)) for own in integrals])


def without_poles(expr: Expr) -> Expr:
    """Return a derivative in which each pole counts as 0, as that of t^c ln t does at t = 0."""
    return _guarded(expand_derivatives(expr), None)


def saturated[E](expr: E) -> E:
    """Return the same values, without slopes of tanh or 1 / (1 + exp) that come out as ∞ / ∞."""
    mapping = {
        node: ufl.tanh(ufl.max_value(ufl.min_value(*node.ufl_operands, _SATURATED), -_SATURATED))
        for node in extract_type(expr, classes.Tanh)
    }
    for node in extract_type(expr, classes.Division):
        above, below = (extract_type(part, classes.Exp) for part in node.ufl_operands)
        if not above:
            mapping |= {e: ufl.exp(ufl.min_value(*e.ufl_operands, _HUGE_EXPONENT)) for e in below}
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
