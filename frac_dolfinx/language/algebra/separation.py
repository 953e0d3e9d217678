"""Pull the factors that are uniform in space out of an integrand.

What is left seldom depends on time or on a parameter. Its matrix or vector is then assembled
once, and terms that differ only in such a factor share it.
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

_ONE = ufl.as_ufl(1)
# Every piece costs a compilation, so a long sum of data is better assembled as a whole.
_MAX_DATA_PIECES = 6
_PIECEWISE = classes.Abs, classes.Conditional, classes.MaxValue, classes.MinValue, classes.Sqrt
_NO_INGREDIENT = classes.ConstantValue, classes.Label, classes.MultiIndex


class Separator:
    """Maps an expanded expression to pairs (factor, rest) whose products add up to it."""

    def __init__(self, unknowns: Collection[Expr]) -> None:
        self.dependence = Dependence(unknowns)
        self._pieces: dict[Expr, Pieces] = {}

    def __call__(self, expr: Expr) -> Pieces:
        """Return the pieces of `expr`."""
        if expr not in self._pieces:
            self._pieces[expr] = self._separate(expr)
        return self._pieces[expr]

    def of_sum(self, terms: list[Expr]) -> Pieces:
        """Return the pieces of all terms."""
        return self._rejoined([piece for term in terms for piece in self(term)])

    def _rejoined(self, pieces: Pieces) -> Pieces:
        together = self._may_cancel(pieces)
        apart = [piece for k, piece in enumerate(pieces) if k not in together]
        terms = [operator.mul(*pieces[k]) for k in together]
        return [*apart, (_ONE, functools.reduce(operator.add, terms))] if terms else apart

    def _may_cancel(self, pieces: Pieces) -> list[int]:
        """Return the pieces that may add up to exactly zero, as those of x + abs(x) do.

        Apart, each would leave its rounding, which a penalty makes larger than all loads. The
        piecewise ones come last.
        """
        nonlinear = [k for k, (_, rest) in enumerate(pieces) if NONLINEAR in self.dependence(rest)]
        piecewise = [k for k in nonlinear if self._has_kink(pieces[k][1])]
        if not piecewise:
            return []
        made_of = [_ingredients(factor) | _ingredients(rest) for factor, rest in pieces]
        kin = [
            k
            for k, own in enumerate(made_of)
            if k not in nonlinear and any(own <= made_of[other] for other in piecewise)
        ]
        is_linear = any(not self._is_known(pieces[k][1]) for k in kin)
        return kin + piecewise if is_linear else []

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
                return [(factor / denominator, rest) for factor, rest in self(numerator)]
            return [(factor, rest / denominator) for factor, rest in self(numerator)]
        if isinstance(expr, LINEAR_IN_FIRST_OPERAND):
            first, *others = expr.ufl_operands
            return [(f, with_operands(expr, rest, *others)) for f, rest in self(first)]
        return [(_ONE, expr)]

    def _sum(self, expr: Expr) -> Pieces:
        is_data = self._is_known(expr) and not extract_arguments(expr)
        if is_data and not extract_constants(expr):
            return [(_ONE, expr)]
        factors: dict[Expr, Expr] = {}
        for factor, rest in self(expr.ufl_operands[0]) + self(expr.ufl_operands[1]):
            factors[rest] = factors[rest] + factor if rest in factors else factor
        # In x - c the parts may nearly cancel, and apart they would get different quadrature rules.
        if is_data and (_ONE in factors or len(factors) > _MAX_DATA_PIECES):
            return [(_ONE, expr)]
        pieces = self._rejoined([(factor, rest) for rest, factor in factors.items()])
        # The order in which the user adds them up may be what makes them cancel exactly.
        return [(_ONE, expr)] if len(pieces) == 1 < len(factors) else pieces

    def _product(self, first: Expr, second: Expr) -> Pieces:
        if self._is_known(first):
            first, second = second, first
        if not self._is_known(second):
            return [(_ONE, classes.Product(first, second))]
        left, right = self(first), self(second)
        # Multiplying out two sums would multiply the pieces, and any cancellation among them.
        if len(left) > 1 and len(right) > 1:
            right = [(_ONE, second)]
        return [(a * b, classes.Product(x, y)) for a, x in left for b, y in right]


def _ingredients(expr: Expr) -> set[Expr]:
    """Return the fields, gradients and data that `expr` is made of."""
    found, seen, waiting = set(), {expr}, [expr]
    while waiting:
        node = waiting.pop()
        if is_terminal(node) or isinstance(node, classes.Grad):
            found.add(node)
        else:
            waiting += set(node.ufl_operands) - seen
            seen.update(node.ufl_operands)
    return {node for node in found if not isinstance(node, _NO_INGREDIENT)}
