"""Classify an expression as known, linear or nonlinear in some unknowns, from its UFL tree.

Differentiation cannot decide this: the derivative of sign(u) is zero, yet sign(u) is nonlinear.
Expressions must have passed through `expand_derivatives`, which leaves only index notation.
"""

from collections.abc import Collection

from ufl import classes

from ...common.scalars import IS_COMPLEX
from ...compat import is_terminal
from ..types import Expr

KNOWN = 0
"""Marks a term that does not depend on the unknowns."""
LINEAR = 1
"""Marks a term that is linear in the unknowns."""
NONLINEAR = 2
"""Marks a term that is nonlinear in the unknowns."""

LINEAR_IN_FIRST_OPERAND = (
    classes.CellAvg,
    classes.ComponentTensor,
    classes.FacetAvg,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.Restricted,
    classes.Variable,
    *(() if IS_COMPLEX else (classes.Conj, classes.Real)),
)
"""The UFL node types that are linear maps of their first operand."""


class Dependence:
    """Maps an expression to the kinds of term that it holds: KNOWN, LINEAR and NONLINEAR."""

    def __init__(self, unknowns: Collection[Expr]) -> None:
        self._unknowns = unknowns
        self._kinds: dict[Expr, set[int]] = {}

    def __call__(self, expr: Expr) -> set[int]:
        """Return which of KNOWN, LINEAR and NONLINEAR occur among the terms of `expr`."""
        if expr not in self._kinds:
            self._kinds[expr] = self._classify(expr)
        return self._kinds[expr]

    def _classify(self, expr: Expr) -> set[int]:
        if isinstance(expr, classes.Zero):
            return set()
        if is_terminal(expr):
            return {LINEAR if expr in self._unknowns else KNOWN}
        operands = [self(operand) for operand in expr.ufl_operands]
        all_kinds = set().union(*operands)
        if all_kinds <= {KNOWN} or isinstance(expr, classes.Sum | classes.ListTensor):
            return all_kinds or {KNOWN}
        if isinstance(expr, classes.Product):
            return {min(a + b, NONLINEAR) for a in operands[0] for b in operands[1]}
        if isinstance(expr, classes.Conditional) and operands[0] == {KNOWN}:
            return operands[1] | operands[2]
        if isinstance(expr, classes.Division) and operands[1] == {KNOWN}:
            return operands[0]
        return operands[0] if isinstance(expr, LINEAR_IN_FIRST_OPERAND) else {NONLINEAR}
