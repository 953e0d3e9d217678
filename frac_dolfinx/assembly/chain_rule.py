"""Assemble, by the chain rule, the Jacobian of terms that apply an operator to an expression of u.

An example is Dt(u**2, α). The operand u**2 is a quadrature expression: it is evaluated at
quadrature points, or for a nonlocal operator at nodes, before the operator acts on it.
"""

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
    """One factor of a chain-rule product: the derivative of an operand such as u**2 in Dt(u**2, α).

    Attributes:
        operand: The operand that is differentiated, which is evaluated at quadrature points or
            nodes.
        derivative: The operand's partial Jacobian with respect to one of its inputs.
        output: Several operators may act on the operand. This is the index of the one whose result
            enters the enclosing expression.
    """

    operand: QuadratureFunction
    derivative: LocalBlock
    output: int


class _ScaledProduct:
    """Computes left · diag(scale) · right, reusing the same PETSc matrix in every call."""

    def __init__(self) -> None:
        self._scaled: PETSc.Mat = None
        self._result: PETSc.Mat = None

    def __call__(self, left: Block | None, scale: Floats, right: PETSc.Mat) -> PETSc.Mat:
        self._scaled = right.copy(self._scaled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        vector = right.createVecLeft()
        vector.array[:] = scale
        self._scaled.diagonalScale(L=vector)
        vector.destroy()
        if left is None:
            return self._scaled
        if left.is_antilinear:
            self._scaled.conjugate()
        self._result = left.matrix.matMult(self._scaled, self._result)
        return self._result


class ChainBlock(Block):
    """The chain-rule product of the Jacobians of nested operands, as in Dt(g(Dt(u**2, α)), β).

    Each time operator on the way contributes its weight, the derivative of its result with respect
    to its operand's new value. The matrix includes only the spatial variation of these weights.
    Their magnitude is the separate scalar `factor`, so that a new step size needs no new matrix
    product.

    Args:
        outer: The Jacobian of the residual with respect to the outermost operator's result. If
            None, the product is the derivative of the outermost operand's values.
        factors: The partial Jacobians of the nested operands, outermost first.
    """

    def __init__(self, outer: LocalBlock | None, factors: list[ChainFactor]) -> None:
        self._outer, self.factors = outer, factors
        self._products = [_ScaledProduct() for _ in factors]
        self._profiles: list[Floats | float] = [1.0] * len(factors)
        self._state: list[int] | None = None
        self._partials = [*filter(None, [outer]), *(factor.derivative for factor in factors)]
        self.is_antilinear = bool(sum(partial.is_antilinear for partial in self._partials) % 2)
        self._multiply()

    def factor(self, substitution: Substitution) -> float:
        """Return the scalar that multiplies this block's matrix in the Jacobian. Collective.

        It is the product of the weights ∂(result)/∂(operand) of the nested time operators. A weight
        that varies in space contributes its maximum.
        """
        return math.prod(peak for peak, _ in self._weights(substitution))

    def store_weights(self, substitution: Substitution) -> None:
        """Store the spatial variation of the time operators' weights for `refresh`. Collective.

        A weight is ∂(result)/∂(operand), and varies in space if the operator's order does. Each
        such weight is stored divided by its maximum.
        """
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
        """Recompute the matrix product if a factor has changed.

        The caller must first refresh the factors, which are partial Jacobians.
        """
        if self._state != (state := [partial.version for partial in self._partials]):
            self._multiply()
            self._state, self.version = state, self.version + 1

    def _multiply(self) -> None:
        *lefts, innermost = self._outer, *(factor.derivative for factor in self.factors)
        matrix = innermost.matrix
        for position in reversed(range(len(self.factors))):
            scale = self.factors[position].operand.points.scale * self._profiles[position]
            matrix = self._products[position](lefts[position], scale, matrix)
        self.matrix = matrix

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return True if the matrix is both symmetric and independent of the Newton iterate."""
        return all(partial.is_fixed for partial in self._partials) and super().is_symmetric(
            fields, fixed
        )


class Chain(NamedTuple):
    """One chain-rule path from u, or a time operator of u, through nested operands to the residual.

    Attributes:
        block: The path's contribution to the Jacobian.
        symbol: The UFL coefficient that stands for the time operator of u at which the path starts.
        sparse_product: The sparse part of `block`. It is `block` itself, or `right` if `block` is
            left · A · right with a nonlocal operator A.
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
