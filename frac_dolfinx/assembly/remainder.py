"""The rest of a residual as a function of the increment δ, and its derivatives."""

from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.algebra.measures import compilable
from ..language.equation import Equation
from ..language.history_variables import Family
from ..linalg.matrices import product
from ..numerics.scans import differ
from ..spaces.fields import Fields
from .blocks import assemble_owned, form_data
from .chain_rule import find_chains
from .conditions import Conditions
from .quadrature_functions import Node, Samples
from .substitution import Substitution
from .watched import Watcher


class Response(NamedTuple):
    """What a change of u does to the residual through the samples, and to their operands."""

    residual: Floats
    operands: dict[Family, Floats]


class RestTerms:
    """Evaluates the terms where each operator is weight δ + known.

    Attributes:
        samples: The sampled operands.
        direct: The derivative by each operator of u that the terms hold.
        outer: The derivative by each result of a sample.
        jacobians: Those of u, and then the derivatives that lead through samples.
    """

    def __init__(self, fields: Fields, equation: Equation, watcher: Watcher) -> None:
        self.samples = samples = Samples(fields.V, equation, watcher)
        watcher.watch(item for item in form_data(equation.rest) if item not in samples.functions)
        form = ufl.replace(equation.rest, samples.functions)
        self._forms = [samples.domains.compile(part) for part in compilable(form.integrals())]
        self._comm, self._vector = fields.comm, fem.create_vector(fields.V)

        symbols, slopes = equation.symbols, samples.slopes(form)
        self._symbols = [symbol for symbol in symbols if symbol in samples.functions]
        self._selection = np.eye(len(symbols))[[symbols.index(own) for own in self._symbols]]
        self.outer = [slope for slope in slopes if slope.symbol not in symbols]
        self._chains = [c for slope in self.outer for c in find_chains(samples, fields, slope)]
        direct = [slope for slope in slopes if slope.symbol in symbols]
        self.direct = [slope.block for slope in direct]
        self.jacobians = [*self.direct, *(chain.block for chain in self._chains)]
        starts = [slope.symbol for slope in direct] + [chain.symbol for chain in self._chains]
        self._table = np.eye(len(symbols))[[symbols.index(symbol) for symbol in starts]]

        chained = (part for chain in self._chains for part in chain.parts)
        self._parts = list(dict.fromkeys([*self.direct, *chained]))
        inner = (slope for node in samples.nodes for slope in node.slopes)
        self._other_parts = [b for _, b in (*self.outer, *inner) if b not in self._parts]
        self._moving = [n for n in samples.nodes if n.sample.symbols[0] in samples.unknowns]
        self._known = np.zeros((len(self._symbols), len(fields.labels)))
        self._weights = np.zeros(len(self._symbols))
        self._peaks = {
            node: 0 * node.values for node in samples.nodes if node.sample.result is not None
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
        self._evaluate([node for node in self.samples.nodes if node not in self._moving])
        self.samples.watcher.look()
        self._position = np.full_like(offset, np.nan)

    def move_to(self, delta: Floats) -> None:
        """Set the point at which the residual and the Jacobians are evaluated."""
        if self._moving and not on_any_rank(self._comm, differ(delta, self._position)):
            return
        for symbol, weight, known in zip(self._symbols, self._weights, self._known, strict=True):
            self.samples.assign(symbol, weight * delta + known)
        if self._moving:
            self._evaluate(self._moving)
            self._position[:] = delta

    def _evaluate(self, nodes: list[Node]) -> None:
        with np.errstate(all="ignore"):
            for node in nodes:
                results = _results(node, node.evaluate(), self._substitution)
                for symbol, values in zip(node.sample.symbols, results, strict=True):
                    self.samples.assign(symbol, values)

    def residual(self) -> Floats:
        """Return the owned values of the residual."""
        return assemble_owned(self._forms, self._vector)

    def at(self, substitution: Substitution, delta: Floats) -> Response:
        """Return the residual and the operands for another substitution, and keep that."""
        self.start(substitution, delta)
        self.move_to(np.zeros_like(delta))
        operands = {family: node.values for family, node in self.samples.remembered.items()}
        return Response(self.residual().copy(), operands)

    def linearise(self) -> None:
        """Bring the Jacobians up to date."""
        for part in self._parts:
            part.refresh()
        for chain in self._chains:
            chain.inside.refresh()
            chain.block.refresh()

    def check_conditions(self, conditions: Conditions) -> None:
        """Refuse a solution for which a nonlocal operator lacks its conditions. Collective."""
        for node, peak in self._peaks.items():
            operator = node.sample.reader
            assert not isinstance(operator, Family)
            for symbol, block in self.outer:
                if symbol is node.sample.result:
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
        for node in self.samples.nodes:
            values = operands[node.sample.reader] = node.change(changes)
            results = _results(node, values, substitution)
            changes |= zip(node.sample.symbols, map(node.points.spread, results), strict=True)
        residual = np.zeros_like(delta)
        for symbol, block in self.outer:
            residual += product(block.matrix, changes[symbol])
        return Response(residual, {family: operands[family] for family in self.samples.remembered})


def _results(node: Node, values: Floats, substitution: Substitution) -> list[Floats]:
    """Return what a sample's symbols stand for, if it has these values."""
    reader = node.sample.reader
    if isinstance(reader, Family):
        return substitution.sampled[reader].results(values)
    return [node.points.scale * product(reader.matrix, values)]
