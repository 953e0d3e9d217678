"""The ways from what is remembered to the residual, through nested time operators."""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl.algorithms import extract_coefficients

from .history_variables import HistoryGroup, HistoryVariable, TimeOperator, chains
from .quadrature_expressions import QuadratureExpression
from .types import Expr

_HIGHEST_ORDER = 2 + 1e-12


class OperatorPath(NamedTuple):
    """Operators that act one after the other.

    Attributes:
        operators: From the innermost on.
        entry: If they start from u, the last symbol in its space, and the expression that holds it.
    """

    operators: tuple[TimeOperator, ...]
    entry: tuple[ufl.Coefficient, Expr] | None


def find_paths(
    expressions: list[Expr],
    unknown: HistoryGroup,
    quadrature_expressions: list[QuadratureExpression],
) -> list[OperatorPath]:
    """Return all paths that end in these expressions."""
    of_u = {operator.symbol: operator for operator in unknown.outputs}
    pointwise = {
        symbol: (own, k) for own in quadrature_expressions for k, symbol in enumerate(own.symbols)
    }

    def into(expr: Expr) -> Iterator[OperatorPath]:
        for symbol in extract_coefficients(expr):
            if symbol in of_u:
                yield from (OperatorPath(chain, (symbol, expr)) for chain in chains(of_u[symbol]))
            elif symbol in pointwise:
                expression, index = pointwise[symbol]
                earlier = list(into(ufl.as_vector(expression.components))) or [
                    OperatorPath((), None)
                ]
                reader = expression.reader
                for chain in (
                    chains(reader.outputs[index]) if isinstance(reader, HistoryGroup) else [()]
                ):
                    yield from (
                        OperatorPath(operators + chain, entry) for operators, entry in earlier
                    )

    return [path for expr in expressions for path in into(expr)]


def variables_with_a_rate(paths: list[OperatorPath]) -> set[HistoryVariable]:
    """Return the tracks whose derivative at the start is needed, or refuse what has none."""
    variables = set()
    for operators, _ in paths:
        if sum(operator.nominal for operator in operators) > _HIGHEST_ORDER:
            raise ValueError(
                "The orders of nested time derivatives add up to more than 2. Write it as a "
                "system: add the inner one as an unknown w, with an equation that defines it."
            )
        for position, operator in enumerate(operators):
            is_differentiated = any(later.nominal > 0 for later in operators[position + 1 :])
            if operator.nominal > 1 or (operator.nominal == 1 and is_differentiated):
                variables |= {operator.variable, *_carrying_the_rate(operators[:position])}
    return variables


def _carrying_the_rate(operators: tuple[TimeOperator, ...]) -> Iterator[HistoryVariable]:
    for operator in reversed(operators):
        if operator.nominal > 0 or operator.kernel.function is not None:
            raise ValueError(
                "A time derivative of order above 1 needs the initial slope of its operand, and "
                "that of a Dt or a Convolution is not known. Put the higher derivative inside, or "
                "add the inner term as an unknown w, with an equation that defines it."
            )
        if operator.nominal:
            return
        yield operator.variable
