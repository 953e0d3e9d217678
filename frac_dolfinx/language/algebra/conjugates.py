"""Move complex conjugates inwards, and split a derivative into its parts in δ and in conj(δ).

Basis functions are real, so conjugating a test function changes no value. On a complex build, forms
are therefore kept without that conjugate, and `compile_form` adds it where UFL asks for it.
"""

from collections.abc import Callable
from typing import Literal

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ...common.scalars import IS_COMPLEX
from ...compat import is_terminal, with_operands
from ..types import Expr

type Part = Literal["both", "linear", "antilinear"]

_COMMUTING = (
    classes.ComponentTensor,
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.Product,
    classes.Restricted,
    classes.Sum,
)
"""The UFL node types whose conjugate is the same node of the conjugated operands."""
_REAL = (
    classes.Abs,
    classes.GeometricQuantity,
    classes.Imag,
    classes.Label,
    classes.MultiIndex,
    classes.Real,
)
"""The UFL node types that equal their conjugates."""


def conjugate(expr: Expr) -> Expr:
    """Return the complex conjugate, which on a real build is the expression itself."""
    return ufl.conj(expr) if IS_COMPLEX else expr


def with_inner_conjugates(expr: Expr, part: Part = "both") -> Expr:
    """Return `expr` with its conjugates moved inwards, and dropped from test and trial functions.

    The derivatives in `expr` must be expanded. The `part` "linear" leaves out the terms in which
    the trial function is conjugated, and "antilinear" leaves out the others.
    """
    if not IS_COMPLEX:
        return expr
    with_arguments: set[Expr] = set()
    for node in unique_post_traversal(expr):
        if isinstance(node, classes.Argument) or not with_arguments.isdisjoint(node.ufl_operands):
            with_arguments.add(node)
    results: dict[tuple[Expr, bool], Expr] = {}

    def visit(node: Expr, flip: bool) -> Expr:
        if (node, flip) not in results:
            results[node, flip] = rewrite(node, flip)
        return results[node, flip]

    def rewrite(node: Expr, flip: bool) -> Expr:
        operands = node.ufl_operands
        if isinstance(node, classes.Argument):
            is_dropped = node.number() == 1 and part == ("linear" if flip else "antilinear")
            return ufl.zero(*node.ufl_shape) if is_dropped else node
        if isinstance(node, classes.Conj):
            return visit(operands[0], not flip)
        if isinstance(node, classes.Conditional):
            return with_operands(node, operands[0], *(visit(x, flip) for x in operands[1:]))
        if node in with_arguments and isinstance(node, classes.Real | classes.Imag):
            plain, conjugated = visit(operands[0], False), visit(operands[0], True)
            return (
                0.5 * (plain + conjugated)
                if isinstance(node, classes.Real)
                else 0.5j * (conjugated - plain)
            )
        if isinstance(node, classes.Variable) and (flip or node in with_arguments):
            return visit(operands[0], flip)
        if node in with_arguments and isinstance(node, classes.Grad):
            inner = visit(operands[0], flip)
            return ufl.zero(*node.ufl_shape) if isinstance(inner, classes.Zero) else node
        if node in with_arguments or isinstance(node, _COMMUTING):
            return with_operands(node, *(visit(x, flip) for x in operands))
        plain = (
            node if is_terminal(node) else with_operands(node, *(visit(x, False) for x in operands))
        )
        return ufl.conj(plain) if flip and not isinstance(node, _REAL) else plain

    return visit(expr, False)


def part_of_form(form: ufl.Form, part: Part = "both") -> ufl.Form:
    """Apply `with_inner_conjugates` to each integrand, and drop those that become zero."""
    if not IS_COMPLEX:
        return ufl.Form([]) if part == "antilinear" else form
    integrals = (
        i.reconstruct(with_inner_conjugates(i.integrand(), part)) for i in form.integrals()
    )
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])


def with_explicit_moduli(form: ufl.Form) -> ufl.Form:
    """Write each |f| in terms of f · conj(f), because UFL differentiates |f| as if f were real."""
    if not IS_COMPLEX:
        return form

    def rewrite(node: Expr) -> Expr:
        if isinstance(node, classes.Abs):
            return ufl.sqrt(node.ufl_operands[0] * ufl.conj(node.ufl_operands[0]))
        if isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            if isinstance(base, classes.Sqrt) and isinstance(exponent, classes.RealValue):
                half = float(exponent) / 2
                return base.ufl_operands[0] ** (int(half) if half.is_integer() else half)
        return node

    return ufl.Form([i.reconstruct(rewritten(i.integrand(), rewrite)) for i in form.integrals()])


def rewritten(expr: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to each node of an expression, after its operands have been rewritten."""
    results: dict[Expr, Expr] = {}
    for node in unique_post_traversal(expr):
        operands = [results[operand] for operand in node.ufl_operands]
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        results[node] = rule(node if is_same else with_operands(node, *operands))
    return results[expr]
