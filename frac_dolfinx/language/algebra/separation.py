"""Pull the factors that are constant in space out of an integrand.

The remaining integrand seldom depends on time or on a parameter. Its matrix or vector is then
assembled once, and is shared by terms that differ only in such a factor.
"""

import functools
import operator
from collections.abc import Collection

import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from ...compat import is_terminal, with_operands
from ..types import Expr
from .linearity import KNOWN, LINEAR_IN_FIRST_OPERAND, NONLINEAR, Dependence
from .scalars import is_uniform

Pieces = list[tuple[Expr, Expr]]
"""Pairs (factor constant in space, integrand) whose products add up to an expression."""

_ONE = ufl.as_ufl(1)
"""The factor of a term from which no constant factor has been pulled out."""
_MAX_DATA_PIECES = 6
"""A sum of known data with more terms than this is assembled as a whole, because each separate term
costs a compilation."""
_PIECEWISE = classes.Abs, classes.Conditional, classes.MaxValue, classes.MinValue, classes.Sqrt
"""The UFL node types that can have a kink or a jump."""
_LITERALS = classes.ConstantValue, classes.Label, classes.MultiIndex
"""The UFL terminals that are literal numbers, labels or indices, as opposed to functions,
`Constant`s or coordinates."""


class Separator:
    """Splits an expression into a sum of products (factor constant in space) · integrand."""

    def __init__(self, unknowns: Collection[Expr]) -> None:
        self.dependence = Dependence(unknowns)
        self._pieces: dict[Expr, Pieces] = {}

    def __call__(self, expr: Expr) -> Pieces:
        """Return the pairs (constant factor, integrand) whose products add up to `expr`."""
        if expr not in self._pieces:
            self._pieces[expr] = self._separate(expr)
        return self._pieces[expr]

    def of_sum(self, terms: list[Expr]) -> Pieces:
        """Return the pairs (constant factor, integrand) for the sum of `terms`."""
        return self._with_cancelling_joined([piece for term in terms for piece in self(term)])

    def _with_cancelling_joined(self, pieces: Pieces) -> Pieces:
        together = self._cancelling_indices(pieces)
        apart = [piece for k, piece in enumerate(pieces) if k not in together]
        terms = [operator.mul(*pieces[k]) for k in together]
        return [*apart, (_ONE, functools.reduce(operator.add, terms))] if terms else apart

    def _cancelling_indices(self, pieces: Pieces) -> list[int]:
        """Return the indices of the terms that may cancel exactly, as in u + abs(u) for u < 0.

        Assembled separately, such terms would leave rounding errors, which a large penalty factor
        can make larger than all loads. The indices of the terms with a kink come last.
        """
        nonlinear = [
            k for k, (_, integrand) in enumerate(pieces) if NONLINEAR in self.dependence(integrand)
        ]
        piecewise = [k for k in nonlinear if self._has_kink(pieces[k][1])]
        if not piecewise:
            return []
        inputs = [_inputs_of(factor) | _inputs_of(integrand) for factor, integrand in pieces]
        related = [
            k
            for k, term_inputs in enumerate(inputs)
            if k not in nonlinear and any(term_inputs <= inputs[other] for other in piecewise)
        ]
        is_linear = any(not self._is_known(pieces[k][1]) for k in related)
        return related + piecewise if is_linear else []

    def _has_kink(self, expr: Expr) -> bool:
        nodes = (node for node in unique_pre_traversal(expr) if isinstance(node, _PIECEWISE))
        return any(NONLINEAR in self.dependence(node) for node in nodes)

    def _is_known(self, expr: Expr) -> bool:
        return self.dependence(expr) <= {KNOWN}

    def _separate(self, expr: Expr) -> Pieces:
        if is_uniform(expr):
            return [(expr, _ONE)]
        if self.dependence(expr) == {NONLINEAR}:
            return [(_ONE, expr)]
        if isinstance(expr, classes.Sum):
            return self._sum(expr)
        if isinstance(expr, classes.Product):
            return self._product(*expr.ufl_operands)
        if isinstance(expr, classes.Variable):
            return self(expr.ufl_operands[0])
        if isinstance(expr, classes.Division) and self._is_known(expr.ufl_operands[1]):
            numerator, denominator = expr.ufl_operands
            if is_uniform(denominator):
                return [(factor / denominator, integrand) for factor, integrand in self(numerator)]
            return [(factor, integrand / denominator) for factor, integrand in self(numerator)]
        if isinstance(expr, LINEAR_IN_FIRST_OPERAND):
            first, *others = expr.ufl_operands
            return [(f, with_operands(expr, integrand, *others)) for f, integrand in self(first)]
        return [(_ONE, expr)]

    def _sum(self, expr: Expr) -> Pieces:
        is_data = self._is_known(expr) and not extract_arguments(expr)
        if is_data and not extract_constants(expr):
            return [(_ONE, expr)]
        factors: dict[Expr, Expr] = {}
        for factor, integrand in self(expr.ufl_operands[0]) + self(expr.ufl_operands[1]):
            factors[integrand] = factors[integrand] + factor if integrand in factors else factor
        # Do not split a sum of known data such as x - c: its terms may nearly cancel, and would get
        # different quadrature rules if they were assembled separately.
        if is_data and (_ONE in factors or len(factors) > _MAX_DATA_PIECES):
            return [(_ONE, expr)]
        pieces = self._with_cancelling_joined(
            [(factor, integrand) for integrand, factor in factors.items()]
        )
        # If all terms were merged back into one integrand because they may cancel, return the
        # original sum: exact cancellation may depend on the user's order of summation.
        return [(_ONE, expr)] if len(pieces) == 1 < len(factors) else pieces

    def _product(self, first: Expr, second: Expr) -> Pieces:
        if self._is_known(first):
            first, second = second, first
        if not self._is_known(second):
            return [(_ONE, classes.Product(first, second))]
        left, right = self(first), self(second)
        # Do not expand a product of two sums: that would multiply the number of terms, and amplify
        # any cancellation among them.
        if len(left) > 1 and len(right) > 1:
            right = [(_ONE, second)]
        return [(a * b, classes.Product(x, y)) for a, x in left for b, y in right]


def _inputs_of(expr: Expr) -> set[Expr]:
    """Return the terminals and gradients in `expr`, except literal numbers, labels and indices."""
    inputs, seen, stack = set(), {expr}, [expr]
    while stack:
        node = stack.pop()
        if is_terminal(node) or isinstance(node, classes.Grad):
            inputs.add(node)
        else:
            stack += set(node.ufl_operands) - seen
            seen.update(node.ufl_operands)
    return {node for node in inputs if not isinstance(node, _LITERALS)}
