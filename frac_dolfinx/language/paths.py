"""Find the sequences of nested time operators in a residual, such as Dt(Jt(u, b), a)."""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl.algorithms import extract_coefficients

from .history_variables import HistoryGroup, HistoryVariable, TimeOperator, chains
from .quadrature_expressions import QuadratureExpression
from .types import Expr

_HIGHEST_ORDER = 2 + 1e-12
"""The largest total order of nested time derivatives: 2, with a margin for rounding."""


class OperatorPath(NamedTuple):
    """A sequence of nested time operators.

    Attributes:
        operators: The time operators, from the innermost to the outermost.
        entry: Where u enters the sequence, as a pair: the UFL coefficient that stands for the
            outermost of the operators that act on the dofs of u (rather than at quadrature points),
            and the expression that contains this coefficient. None if the innermost operand is
            known data.
    """

    operators: tuple[TimeOperator, ...]
    entry: tuple[ufl.Coefficient, Expr] | None


def find_paths(
    expressions: list[Expr],
    unknown: HistoryGroup,
    quadrature_expressions: list[QuadratureExpression],
) -> list[OperatorPath]:
    """Return every sequence of nested time operators whose result appears in `expressions`."""
    operators_of_u = {operator.symbol: operator for operator in unknown.outputs}
    pointwise = {
        symbol: (expression, k)
        for expression in quadrature_expressions
        for k, symbol in enumerate(expression.symbols)
    }

    def paths_into(expr: Expr) -> Iterator[OperatorPath]:
        for symbol in extract_coefficients(expr):
            if symbol in operators_of_u:
                yield from (
                    OperatorPath(chain, (symbol, expr)) for chain in chains(operators_of_u[symbol])
                )
            elif symbol in pointwise:
                expression, index = pointwise[symbol]
                inner_paths = list(paths_into(ufl.as_vector(expression.components))) or [
                    OperatorPath((), None)
                ]
                consumer = expression.consumer
                for chain in (
                    chains(consumer.outputs[index]) if isinstance(consumer, HistoryGroup) else [()]
                ):
                    yield from (
                        OperatorPath(operators + chain, entry) for operators, entry in inner_paths
                    )

    return [path for expr in expressions for path in paths_into(expr)]


def variables_needing_initial_rate(paths: list[OperatorPath]) -> set[HistoryVariable]:
    """Return the history variables whose initial time derivative is needed.

    Raise `ValueError` if that derivative is not known, or if nested orders add up to more than 2.
    """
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
                variables |= {operator.variable, *_variables_supplying_rate(operators[:position])}
    return variables


def _variables_supplying_rate(operators: tuple[TimeOperator, ...]) -> Iterator[HistoryVariable]:
    for operator in reversed(operators):
        if operator.nominal > 0 or operator.kernel.function is not None:
            raise ValueError(
                "A time derivative of order above 1 needs the initial slope (time derivative) of "
                "its operand, which is not known for a Dt or a Convolution. Put the higher "
                "derivative inside, or add the inner term as an unknown w, with an equation that "
                "defines it."
            )
        if operator.nominal:
            return
        yield operator.variable
