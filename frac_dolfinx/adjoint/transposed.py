"""Solve with the transposed Jacobian, by the same methods and checks as the forward solve."""

from petsc4py import PETSc

import numpy as np

from ..assembly.blocks import Block, NonlocalBlock
from ..assembly.triple_product import TripleProductBlock
from ..common.arrays import Floats, Mask
from ..common.statistics import Statistics
from ..language.equation import Coupling
from ..language.types import Operator, Power, VariableSymbol
from ..linalg import matrices
from ..linalg.callbacks import unwrapped
from ..linalg.options import SolverOptions
from ..solvers.linear.solver import LinearSolver
from ..solvers.system import System
from ..spaces.fields import Fields
from ..spatial.fft.matrix import grid_matrix_of
from ..spatial.operator import NonlocalOperator


class _TransposeContext:
    """The context of a PETSc shell matrix that applies the transpose of `matrix`."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.multTranspose(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self._matrix.getDiagonal(diagonal)


def _mirrored(symbol: tuple[Power, ...]) -> tuple[Power, ...]:
    return tuple(power._replace(odd=-power.odd) for power in symbol)


def _transposed_operator(operator: Operator) -> Operator:
    traits, matrix = operator.traits, operator.fast_matrix
    if traits.symmetric:
        return operator
    if matrices.is_assembled(matrix):
        matrix = matrix.transpose(PETSc.Mat())
    elif on_grid := grid_matrix_of(matrix):
        matrix = matrices.shell(operator.V, on_grid.transposed())
    else:
        matrix = matrices.shell(operator.V, _TransposeContext(matrix))
    result = NonlocalOperator(operator.V)
    if varying := traits.varying:
        varying = VariableSymbol(_mirrored(varying.powers), varying.weights, is_transposed=True)
    result.define(matrix, traits._replace(symbol=_mirrored(traits.symbol), varying=varying))
    return result


class _TransposedBlock(Block):
    """The transpose of a sparse block, with its rows multiplied by `scale` if that is given."""

    def __init__(self, source: Block, scale: PETSc.Vec | None = None) -> None:
        self._source, self._scale, self.matrix = source, scale, PETSc.Mat()
        self.refresh()

    def refresh(self) -> None:
        if self.version != self._source.version or not self.matrix:
            self._source.matrix.transpose(self.matrix)
            if self._scale is not None:
                self.matrix.diagonalScale(L=self._scale)
            self.version = self._source.version

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        return self._source.is_symmetric(fields, fixed)


class _TransposedTripleProduct(TripleProductBlock):
    """The transpose of the block left · diag(scale) · A · right, with a nonlocal operator A."""

    def __init__(self, fields: Fields, source: TripleProductBlock, operator: Operator) -> None:
        left, right = source.sides
        ones = np.ones(source.scale.local_size)
        super().__init__(
            fields, _TransposedBlock(right), ones, operator, _TransposedBlock(left, source.scale)
        )

    def refresh(self) -> None:
        for side in self.sides:
            side.refresh()
        super().refresh()


class TransposedSolver:
    """Solves linear systems with the transpose of a `System`'s Jacobian.

    The Jacobian is a weighted sum of matrices (blocks), which the caller must bring up to date
    first.
    """

    def __init__(self, system: System, options: SolverOptions) -> None:
        fields = system.fields
        operators = {operator: _transposed_operator(operator) for operator in system.operators}

        def transposed(block: Block) -> Block:
            if isinstance(block, NonlocalBlock):
                coupling = Coupling(operators[block.operator], block.columns.path, block.rows.path)
                return NonlocalBlock(fields.V, coupling)
            if isinstance(block, TripleProductBlock):
                return _TransposedTripleProduct(fields, block, operators[block.operator])
            return _TransposedBlock(block)

        self._blocks = [transposed(block) for block in system.linearised.blocks]
        ksp = PETSc.KSP().create(fields.comm)
        ksp.setOptionsPrefix(options.prefix)
        self._linear = LinearSolver(
            fields, self._blocks, system.constraints, options, ksp, Statistics()
        )

    def solve(self, factors: Floats, load: Floats) -> Floats:
        """Solve (Σ factors[b] · block b)ᵀ λ = load, for a load that is zero at the fixed dofs."""
        try:
            for block in self._blocks:
                block.refresh()
            self._linear.update(factors, None)
            return self._linear.solve(load)
        except BaseException as error:
            self._linear.forget()
            raise unwrapped(error)  # noqa: B904
