"""The chain rule: the parts of a Jacobian that lead through sampled operands."""

import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

import ufl

from ..common.arrays import Floats, Mask
from ..common.parallel import largest, on_any_rank
from ..language.history_variables import HistoryGroup
from ..spaces.fields import Fields
from .blocks import Block, LocalBlock
from .quadrature_functions import PartialJacobian, QuadratureFunction, QuadratureFunctions
from .substitution import Substitution
from .triple_product import TripleProductBlock


class ChainFactor(NamedTuple):
    """A sample's slope by one symbol, and the number of the result that it goes on to."""

    node: QuadratureFunction
    derivative: LocalBlock
    output: int


class _Product:
    """left · diag(scale) · right, in a matrix that stays the same object."""

    def __init__(self) -> None:
        self._scaled: PETSc.Mat = None
        self._result: PETSc.Mat = None

    def __call__(self, left: PETSc.Mat | None, scale: Floats, right: PETSc.Mat) -> PETSc.Mat:
        self._scaled = right.copy(self._scaled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        vector = right.createVecLeft()
        vector.array[:] = scale
        self._scaled.diagonalScale(L=vector)
        vector.destroy()
        if left is None:
            return self._scaled
        self._result = left.matMult(self._scaled, self._result)
        return self._result


class ChainBlock(Block):
    """The product of a form's slope and of those of nested samples, from the outermost on.

    The time operators' weights stay outside as a factor, but for how they vary in space.
    Without a form's slope, the product is the derivative of the outermost sample's values.
    """

    def __init__(self, outer: LocalBlock | None, links: list[ChainFactor]) -> None:
        self._outer, self.links = outer, links
        self._products = [_Product() for _ in links]
        self._shapes: list[Floats | float] = [1.0] * len(links)
        self._state: list[int] | None = None
        self._parts = [*filter(None, [outer]), *(link.derivative for link in links)]
        self._multiply()

    def factor(self, substitution: Substitution) -> float:
        """Return the product of the time operators' typical weights. Collective."""
        return math.prod(typical for typical, _ in self._weights(substitution))

    def take_weights(self, substitution: Substitution) -> None:
        """Take over how a step's weights vary in space. Collective."""
        for position, (typical, weight) in enumerate(self._weights(substitution)):
            if not isinstance(weight, float):
                points = self.links[position].node.points
                shape = points.spread(weight / (typical or 1.0))
                if on_any_rank(points.space.mesh.comm, np.any(shape != self._shapes[position])):
                    self._shapes[position], self._state = shape, None

    def _weights(self, substitution: Substitution) -> list[tuple[float, Floats | float]]:
        pairs: list[tuple[float, Floats | float]] = []
        for node, _, output in self.links:
            consumer, comm = node.expression.consumer, node.points.space.mesh.comm
            weight = (
                substitution.pointwise[consumer].weights[output]
                if isinstance(consumer, HistoryGroup)
                else 1.0
            )
            pairs.append((weight if isinstance(weight, float) else largest(comm, weight), weight))
        return pairs

    def refresh(self) -> None:
        """Multiply the parts, which must be up to date, if one has changed."""
        if self._state != (state := [part.version for part in self._parts]):
            self._multiply()
            self._state, self.version = state, self.version + 1

    def _multiply(self) -> None:
        lefts = [
            self._outer and self._outer.matrix,
            *(link.derivative.matrix for link in self.links),
        ]
        matrix = lefts.pop()
        for position in reversed(range(len(self.links))):
            scale = self.links[position].node.points.scale * self._shapes[position]
            matrix = self._products[position](lefts[position], scale, matrix)
        self.matrix = matrix

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return whether the matrix is symmetric, and does not depend on the iterate."""
        return all(part.is_fixed for part in self._parts) and super().is_symmetric(fields, fixed)


class Chain(NamedTuple):
    """A block of the Jacobian.

    Attributes:
        block: The whole product.
        symbol: The operator of u that it starts from.
        inside: The part of it that holds the time operators.
        parts: The slopes that it is made of.
    """

    block: Block
    symbol: ufl.Coefficient
    inside: ChainBlock
    parts: list[LocalBlock]


def find_chains(
    quadrature_functions: QuadratureFunctions, fields: Fields, derivative: PartialJacobian
) -> list[Chain]:
    """Return the blocks that a form's slope by a sample's result gives, on the way back to u."""
    outputs = {
        s: (node, k)
        for node in quadrature_functions.nodes
        for k, s in enumerate(node.expression.symbols)
    }

    def routes(symbol: ufl.Coefficient) -> list[tuple[list[ChainFactor], ufl.Coefficient]]:
        if symbol not in outputs:
            return [([], symbol)]
        node, output = outputs[symbol]
        return [
            ([ChainFactor(node, block, output), *links], start)
            for inner, block in node.derivatives
            for links, start in routes(inner)
        ]

    chains = []
    for links, start in routes(derivative.symbol):
        parts = [derivative.block, *(link.derivative for link in links)]
        # Products need assembled matrices, whatever their values.
        for part in parts:
            part.refresh()
        consumer, scale = links[0].node.expression.consumer, links[0].node.points.scale
        block: Block
        if isinstance(consumer, HistoryGroup):
            block = inside = ChainBlock(derivative.block, links)
        else:
            inside = ChainBlock(None, links)
            block = TripleProductBlock(fields, derivative.block, scale, consumer, inside)
        chains.append(Chain(block, start, inside, parts))
    return chains
