"""Pull the factors that are uniform in space out of an integrand.

What is left seldom depends on time or on a parameter. Its matrix or vector is then assembled
once, and terms that differ only in such a factor share it.
"""

from collections.abc import Collection

import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants

from ..vocabulary import Expr
from .linearity import KNOWN, LINEAR_IN_FIRST_OPERAND, NONLINEAR, Dependence
from .scalars import is_uniform

Pieces = list[tuple[Expr, Expr]]

_ONE = ufl.as_ufl(1)
# Every piece costs a compilation, so a long sum of data is better assembled as a whole.
_MAX_DATA_PIECES = 6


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
            return [(f, expr._ufl_expr_reconstruct_(rest, *others)) for f, rest in self(first)]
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
        return [(factor, rest) for rest, factor in factors.items()]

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
