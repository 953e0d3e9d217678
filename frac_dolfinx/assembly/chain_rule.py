"""The chain rule for the Jacobian blocks that lead through quadrature expressions."""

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
    """One factor of a chain-rule product: a partial derivative of a quadrature expression.

    Attributes:
        operand: The quadrature function that is differentiated.
        derivative: The operand's partial Jacobian with respect to one of its inputs.
        output: The index of the operator on this operand whose result the next outer factor uses.
    """

    operand: QuadratureFunction
    derivative: LocalBlock
    output: int


class _ScaledProduct:
    """Computes left · diag(scale) · right, reusing the same PETSc matrix in every call."""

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
    """A product of partial Jacobians through nested quadrature expressions, outermost first.

    The matrix includes only the spatial variation of the time operators' weights. Their size is the
    separate scalar `factor`, so that a new step size needs no new matrix product.

    Args:
        outer: The partial Jacobian of the residual. If None, the product is the derivative of the
            outermost quadrature expression's values.
        factors: The partial Jacobians of the nested quadrature expressions.
    """

    def __init__(self, outer: LocalBlock | None, factors: list[ChainFactor]) -> None:
        self._outer, self.factors = outer, factors
        self._products = [_ScaledProduct() for _ in factors]
        self._profiles: list[Floats | float] = [1.0] * len(factors)
        self._state: list[int] | None = None
        self._partials = [*filter(None, [outer]), *(factor.derivative for factor in factors)]
        self._multiply()

    def factor(self, substitution: Substitution) -> float:
        """Return the product of the largest weight of each time operator on the way. Collective."""
        return math.prod(peak for peak, _ in self._weights(substitution))

    def store_weights(self, substitution: Substitution) -> None:
        """Store the weights that vary in space, each divided by its maximum. Collective."""
        for position, (peak, weight) in enumerate(self._weights(substitution)):
            if not isinstance(weight, float):
                points = self.factors[position].operand.points
                profile = points.zero_padded(weight / (peak or 1.0))
                if on_any_rank(points.space.mesh.comm, np.any(profile != self._profiles[position])):
                    self._profiles[position], self._state = profile, None

    def _weights(self, substitution: Substitution) -> list[tuple[float, Floats | float]]:
        pairs: list[tuple[float, Floats | float]] = []
        for operand, _, output in self.factors:
            consumer, comm = operand.expression.consumer, operand.points.space.mesh.comm
            weight = (
                substitution.pointwise[consumer].weights[output]
                if isinstance(consumer, HistoryGroup)
                else 1.0
            )
            pairs.append((weight if isinstance(weight, float) else largest(comm, weight), weight))
        return pairs

    def refresh(self) -> None:
        """Recompute the product if a partial Jacobian has changed; refresh those first."""
        if self._state != (state := [partial.version for partial in self._partials]):
            self._multiply()
            self._state, self.version = state, self.version + 1

    def _multiply(self) -> None:
        lefts = [
            self._outer and self._outer.matrix,
            *(factor.derivative.matrix for factor in self.factors),
        ]
        matrix = lefts.pop()
        for position in reversed(range(len(self.factors))):
            scale = self.factors[position].operand.points.scale * self._profiles[position]
            matrix = self._products[position](lefts[position], scale, matrix)
        self.matrix = matrix

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return whether the matrix is symmetric, and does not depend on the iterate."""
        return all(partial.is_fixed for partial in self._partials) and super().is_symmetric(
            fields, fixed
        )


class Chain(NamedTuple):
    """One chain-rule path from a time operator of u, through operands, to the residual.

    Attributes:
        block: The path's contribution to the Jacobian.
        symbol: The placeholder for the time operator of u at which the path starts.
        sparse_product: The product that holds the time operators' weights: `block` itself, or the
            factor to the right of a nonlocal operator.
        partials: The partial Jacobians whose product is `block`.
    """

    block: Block
    symbol: ufl.Coefficient
    sparse_product: ChainBlock
    partials: list[LocalBlock]


def find_chains(
    functions: QuadratureFunctions, fields: Fields, derivative: PartialJacobian
) -> list[Chain]:
    """Return every chain-rule path from u to the residual that ends with `derivative`."""
    outputs = {
        symbol: (operand, k)
        for operand in functions.operands
        for k, symbol in enumerate(operand.expression.symbols)
    }

    def paths(symbol: ufl.Coefficient) -> list[tuple[list[ChainFactor], ufl.Coefficient]]:
        if symbol not in outputs:
            return [([], symbol)]
        operand, output = outputs[symbol]
        return [
            ([ChainFactor(operand, block, output), *factors], start)
            for inner, block in operand.derivatives
            for factors, start in paths(inner)
        ]

    chains = []
    for factors, start in paths(derivative.symbol):
        partials = [derivative.block, *(factor.derivative for factor in factors)]
        # PETSc multiplies only assembled matrices, so assemble now although the values are unused.
        for partial in partials:
            partial.refresh()
        consumer, scale = factors[0].operand.expression.consumer, factors[0].operand.points.scale
        block: Block
        if isinstance(consumer, HistoryGroup):
            block = sparse_product = ChainBlock(derivative.block, factors)
        else:
            sparse_product = ChainBlock(None, factors)
            block = TripleProductBlock(fields, derivative.block, scale, consumer, sparse_product)
        chains.append(Chain(block, start, sparse_product, partials))
    return chains
