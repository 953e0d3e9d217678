"""Evaluate the nonlinear remainder of F and its Jacobian, as functions of the increment δ of u.

The remainder is what is left of the residual F without its loads and the terms that are a matrix
times a time operator of u.
"""

from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..common import profiling
from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..common.scalars import zeros
from ..language.algebra.measures import compilable
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import product
from ..numerics.array_loops import differ
from ..spaces.data_versions import DataVersions
from ..spaces.fields import Fields
from .blocks import assemble_owned, form_data
from .chain_rule import find_chains
from .operator_conditions import OperatorConditions
from .quadrature_functions import QuadratureFunction, QuadratureFunctions
from .substitution import Substitution


class Response(NamedTuple):
    """A residual vector and the values of the time operators' operands, or changes in both.

    Attributes:
        residual: The contribution to the residual, at the owned dofs.
        operands: For each group of history variables at quadrature points, its operand's values.
    """

    residual: Floats
    operands: dict[HistoryGroup, Floats]


class Remainder:
    """The terms of F that are nonlinear in u, or use an operator's result at quadrature points.

    Attributes:
        quadrature_functions: The operands that are evaluated at quadrature points or nodes.
        direct: The remainder's partial Jacobians with respect to the time operators of u.
        outer: The remainder's partial Jacobians with respect to the results of the operators on
            quadrature expressions.
        jacobians: All blocks of the remainder's Jacobian: `direct`, followed by the chain-rule
            products that lead through quadrature expressions.
    """

    def __init__(self, fields: Fields, equation: Equation, data_versions: DataVersions) -> None:
        self.quadrature_functions = functions = QuadratureFunctions(
            fields.V, equation, data_versions
        )
        data_versions.watch(
            item for item in form_data(equation.remainder) if item not in functions.by_symbol
        )
        form = ufl.replace(equation.remainder, functions.by_symbol)
        self._forms = [functions.domains.compile(piece) for piece in compilable(form.integrals())]
        self._comm, self._vector = fields.comm, fem.create_vector(fields.V)

        symbols, derivatives = equation.symbols, functions.derivatives(form)
        self._symbols = [symbol for symbol in symbols if symbol in functions.by_symbol]
        self._selection = np.eye(len(symbols))[[symbols.index(symbol) for symbol in self._symbols]]
        self.outer = [derivative for derivative in derivatives if derivative.symbol not in symbols]
        self._chains = [
            chain
            for derivative in self.outer
            for chain in find_chains(functions, fields, derivative)
        ]
        direct = [derivative for derivative in derivatives if derivative.symbol in symbols]
        self.direct = [derivative.block for derivative in direct]
        self.jacobians = [*self.direct, *(chain.block for chain in self._chains)]
        inputs = [derivative.symbol for derivative in direct] + [
            chain.symbol for chain in self._chains
        ]
        self._table = np.eye(len(symbols))[[symbols.index(symbol) for symbol in inputs]]

        chained = (block for chain in self._chains for block in chain.partials)
        self._partials = list(dict.fromkeys([*self.direct, *chained]))
        inner = (derivative for operand in functions.operands for derivative in operand.derivatives)
        self._other_partials = [
            block for _, block in (*self.outer, *inner) if block not in self._partials
        ]
        self._depending_on_u = [
            operand
            for operand in functions.operands
            if operand.expression.symbols[0] in functions.unknowns
        ]
        self._known = fields.zeros(len(self._symbols))
        self._weights = np.zeros(len(self._symbols))
        self._peaks = {
            operand: np.zeros(len(operand.values))
            for operand in functions.operands
            if operand.expression.result is not None
        }

    def table(self, substitution: Substitution) -> Floats:
        """Return the scalar factors of the Jacobian's matrices, as a two-dimensional array.

        Entry [b, k] times `jacobians[b]` is a contribution to the derivative of the residual with
        respect to time operator k of u.
        """
        if not self._chains:
            return self._table
        factors = [chain.sparse_product.factor(substitution) for chain in self._chains]
        return self._table * np.array([1.0] * len(self.direct) + factors)[:, None]

    def start(self, substitution: Substitution, offset: Floats) -> None:
        """Begin a solve in which the step's increment of u is `offset` + δ, with δ the unknown.

        `substitution` gives each time operator as a linear function of that increment.
        """
        self._substitution = substitution
        self._weights = self._selection.dot(substitution.weights)
        substitution.known(self._selection, self._known)
        self._known += self._weights[:, None] * offset
        for chain in self._chains:
            chain.sparse_product.store_weights(substitution)
        operands = self.quadrature_functions.operands
        self._evaluate([operand for operand in operands if operand not in self._depending_on_u])
        self.quadrature_functions.data_versions.update_finite()
        self._last_delta = np.full_like(offset, np.nan)

    def move_to(self, delta: Floats) -> None:
        """Set the increment δ at which the residual and the Jacobians are evaluated."""
        if self._depending_on_u and not on_any_rank(self._comm, differ(delta, self._last_delta)):
            return
        for symbol, weight, known in zip(self._symbols, self._weights, self._known, strict=True):
            self.quadrature_functions.assign(symbol, weight * delta + known)
        if self._depending_on_u:
            self._evaluate(self._depending_on_u)
            self._last_delta[:] = delta

    def _evaluate(self, operands: list[QuadratureFunction]) -> None:
        with np.errstate(all="ignore"):
            for operand in operands:
                results = _results(operand, operand.evaluate(), self._substitution)
                for symbol, values in zip(operand.expression.symbols, results, strict=True):
                    self.quadrature_functions.assign(symbol, values)

    def residual(self) -> Floats:
        """Assemble the nonlinear remainder, and return its values at the owned dofs."""
        return assemble_owned(self._forms, self._vector)

    def at(self, substitution: Substitution, delta: Floats) -> Response:
        """Evaluate F's nonlinear terms and the time operators' operands for u's increment `delta`.

        This calls `start`, so later evaluations also use `substitution` for the time operators.
        """
        self.start(substitution, delta)
        self.move_to(np.zeros_like(delta))
        remembered = self.quadrature_functions.by_group
        operands = {group: operand.values for group, operand in remembered.items()}
        return Response(self.residual().copy(), operands)

    def linearise(self) -> None:
        """Assemble the remainder's Jacobian blocks at the current iterate."""
        for block in self._partials:
            block.refresh()
        for chain in self._chains:
            chain.sparse_product.refresh()
            chain.block.refresh()

    def check_conditions(self, conditions: OperatorConditions) -> None:
        """Raise an error if a nonlocal operator lacks its Dirichlet conditions. Collective."""
        for operand, peak in self._peaks.items():
            operator = operand.expression.consumer
            assert not isinstance(operator, HistoryGroup)
            for symbol, block in self.outer:
                if symbol is operand.expression.result:
                    if block in self._other_partials:
                        block.refresh()
                    conditions.require_of_tests(operator, block.matrix)
            for chain in self._chains:
                if chain.sparse_product.factors[0].operand is operand:
                    conditions.require_of_operand(operator, chain.sparse_product.matrix)
            # The largest magnitudes that the nonlocal operator's operand has had so far set the
            # scale below which its value at a Dirichlet dof counts as zero up to rounding.
            np.maximum(peak, np.abs(operand.values), out=peak)
            operator.check_operand(np.where(operator.traits.fixed, operand.values, peak))

    def assemble_all_jacobians(self) -> None:
        """Assemble the Jacobians of operands and operator results that do not depend on u.

        Newton's method does not need these matrices, but `respond` does.
        """
        for block in self._other_partials:
            block.refresh()

    def respond(self, substitution: Substitution, delta: Floats) -> Response:
        """Return the first-order changes in the operands at quadrature points, and in the residual.

        The change in each time operator of u is weight · `delta` + known, as given by
        `substitution`. The residual's change includes only the part that passes through those
        operands.
        """
        known = np.empty_like(self._known)
        substitution.known(self._selection, known)
        known += self._selection.dot(substitution.weights)[:, None] * delta
        changes, operands = dict(zip(self._symbols, known, strict=True)), {}
        for operand in self.quadrature_functions.operands:
            values = operands[operand.expression.consumer] = operand.change(changes)
            results = _results(operand, values, substitution)
            changes |= zip(
                operand.expression.symbols, map(operand.points.zero_padded, results), strict=True
            )
        residual = zeros(len(delta))
        for symbol, block in self.outer:
            residual += block.times(changes[symbol])
        return Response(
            residual, {group: operands[group] for group in self.quadrature_functions.by_group}
        )


def _results(
    operand: QuadratureFunction, values: Floats, substitution: Substitution
) -> list[Floats]:
    """Return the results of the time or nonlocal operators on an operand with these values."""
    consumer = operand.expression.consumer
    if isinstance(consumer, HistoryGroup):
        return substitution.pointwise[consumer].results(values)
    with profiling.NONLOCAL_PRODUCT:
        return [operand.points.scale * product(consumer.fast_matrix, values)]
