"""The rest of a residual as a function of the increment δ, and its derivatives."""

from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..common import profiling
from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.algebra.measures import compilable
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import product
from ..numerics.scans import differ
from ..spaces.data_versions import DataVersions
from ..spaces.fields import Fields
from .blocks import assemble_owned, form_data
from .chain_rule import find_chains
from .operator_conditions import OperatorConditions
from .quadrature_functions import QuadratureFunction, QuadratureFunctions
from .substitution import Substitution


class Response(NamedTuple):
    """What a change of u does to the residual through the samples, and to their operands."""

    residual: Floats
    operands: dict[HistoryGroup, Floats]


class Remainder:
    """Evaluates the terms where each operator is weight δ + known.

    Attributes:
        quadrature_functions: The sampled operands.
        direct: The derivative by each operator of u that the terms hold.
        outer: The derivative by each result of a sample.
        jacobians: Those of u, and then the derivatives that lead through samples.
    """

    def __init__(self, fields: Fields, equation: Equation, data_versions: DataVersions) -> None:
        self.quadrature_functions = quadrature_functions = QuadratureFunctions(
            fields.V, equation, data_versions
        )
        data_versions.watch(
            item
            for item in form_data(equation.remainder)
            if item not in quadrature_functions.functions
        )
        form = ufl.replace(equation.remainder, quadrature_functions.functions)
        self._forms = [
            quadrature_functions.domains.compile(part) for part in compilable(form.integrals())
        ]
        self._comm, self._vector = fields.comm, fem.create_vector(fields.V)

        symbols, derivatives = equation.symbols, quadrature_functions.derivatives(form)
        self._symbols = [symbol for symbol in symbols if symbol in quadrature_functions.functions]
        self._selection = np.eye(len(symbols))[[symbols.index(own) for own in self._symbols]]
        self.outer = [derivative for derivative in derivatives if derivative.symbol not in symbols]
        self._chains = [
            c
            for derivative in self.outer
            for c in find_chains(quadrature_functions, fields, derivative)
        ]
        direct = [derivative for derivative in derivatives if derivative.symbol in symbols]
        self.direct = [derivative.block for derivative in direct]
        self.jacobians = [*self.direct, *(chain.block for chain in self._chains)]
        starts = [derivative.symbol for derivative in direct] + [
            chain.symbol for chain in self._chains
        ]
        self._table = np.eye(len(symbols))[[symbols.index(symbol) for symbol in starts]]

        chained = (part for chain in self._chains for part in chain.parts)
        self._parts = list(dict.fromkeys([*self.direct, *chained]))
        inner = (
            derivative for node in quadrature_functions.nodes for derivative in node.derivatives
        )
        self._other_parts = [b for _, b in (*self.outer, *inner) if b not in self._parts]
        self._moving = [
            n
            for n in quadrature_functions.nodes
            if n.expression.symbols[0] in quadrature_functions.unknowns
        ]
        self._known = np.zeros((len(self._symbols), len(fields.labels)))
        self._weights = np.zeros(len(self._symbols))
        self._peaks = {
            node: 0 * node.values
            for node in quadrature_functions.nodes
            if node.expression.result is not None
        }

    def table(self, substitution: Substitution) -> Floats:
        """Return the factor of each Jacobian and operator, as the linear terms have it."""
        if not self._chains:
            return self._table
        factors = [chain.inside.factor(substitution) for chain in self._chains]
        return self._table * np.array([1.0] * len(self.direct) + factors)[:, None]

    def start(self, substitution: Substitution, offset: Floats) -> None:
        """Take over a step's substitution. From here on, δ counts from `offset`."""
        self._substitution = substitution
        self._weights = self._selection.dot(substitution.weights)
        substitution.known(self._selection, self._known)
        self._known += self._weights[:, None] * offset
        for chain in self._chains:
            chain.inside.take_weights(substitution)
        self._evaluate(
            [node for node in self.quadrature_functions.nodes if node not in self._moving]
        )
        self.quadrature_functions.data_versions.update_finite()
        self._position = np.full_like(offset, np.nan)

    def move_to(self, delta: Floats) -> None:
        """Set the point at which the residual and the Jacobians are evaluated."""
        if self._moving and not on_any_rank(self._comm, differ(delta, self._position)):
            return
        for symbol, weight, known in zip(self._symbols, self._weights, self._known, strict=True):
            self.quadrature_functions.assign(symbol, weight * delta + known)
        if self._moving:
            self._evaluate(self._moving)
            self._position[:] = delta

    def _evaluate(self, nodes: list[QuadratureFunction]) -> None:
        with np.errstate(all="ignore"):
            for node in nodes:
                results = _results(node, node.evaluate(), self._substitution)
                for symbol, values in zip(node.expression.symbols, results, strict=True):
                    self.quadrature_functions.assign(symbol, values)

    def residual(self) -> Floats:
        """Return the owned values of the residual."""
        return assemble_owned(self._forms, self._vector)

    def at(self, substitution: Substitution, delta: Floats) -> Response:
        """Return the residual and the operands for another substitution, and keep that."""
        self.start(substitution, delta)
        self.move_to(np.zeros_like(delta))
        operands = {
            group: node.values for group, node in self.quadrature_functions.remembered.items()
        }
        return Response(self.residual().copy(), operands)

    def linearise(self) -> None:
        """Bring the Jacobians up to date."""
        for part in self._parts:
            part.refresh()
        for chain in self._chains:
            chain.inside.refresh()
            chain.block.refresh()

    def check_conditions(self, conditions: OperatorConditions) -> None:
        """Refuse a solution for which a nonlocal operator lacks its conditions. Collective."""
        for node, peak in self._peaks.items():
            operator = node.expression.consumer
            assert not isinstance(operator, HistoryGroup)
            for symbol, block in self.outer:
                if symbol is node.expression.result:
                    if block in self._other_parts:
                        block.refresh()
                    conditions.require_of_tests(operator, block.matrix)
            for chain in self._chains:
                if chain.inside.links[0].node is node:
                    conditions.require_of_operand(operator, chain.inside.matrix)
            # The largest values so far tell what size is rounding.
            np.maximum(peak, np.abs(node.values), out=peak)
            operator.check_operand(np.where(operator.traits.fixed, node.values, peak))

    def linearise_fully(self) -> None:
        """Bring the slopes by samples without u up to date too, as `respond` needs them."""
        for part in self._other_parts:
            part.refresh()

    def respond(self, substitution: Substitution, delta: Floats) -> Response:
        """Return the response to an increment, in the equation as it was last linearised."""
        known = np.empty_like(self._known)
        substitution.known(self._selection, known)
        known += self._selection.dot(substitution.weights)[:, None] * delta
        changes, operands = dict(zip(self._symbols, known, strict=True)), {}
        for node in self.quadrature_functions.nodes:
            values = operands[node.expression.consumer] = node.change(changes)
            results = _results(node, values, substitution)
            changes |= zip(node.expression.symbols, map(node.points.spread, results), strict=True)
        residual = np.zeros_like(delta)
        for symbol, block in self.outer:
            residual += product(block.matrix, changes[symbol])
        return Response(
            residual, {group: operands[group] for group in self.quadrature_functions.remembered}
        )


def _results(node: QuadratureFunction, values: Floats, substitution: Substitution) -> list[Floats]:
    """Return what a sample's symbols stand for, if it has these values."""
    consumer = node.expression.consumer
    if isinstance(consumer, HistoryGroup):
        return substitution.pointwise[consumer].results(values)
    with profiling.NONLOCAL_PRODUCT:
        return [node.points.scale * product(consumer.matrix, values)]
