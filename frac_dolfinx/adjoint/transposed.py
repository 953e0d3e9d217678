"""A solver for the transposed Jacobian, with the methods and the checks of the plain one."""

from petsc4py import PETSc

import numpy as np

from ..assembly.blocks import Block, NonlocalBlock
from ..assembly.triple_product import TripleProductBlock
from ..common.arrays import Floats, Mask
from ..common.statistics import Statistics
from ..language.equation import Coupling
from ..language.types import Operator
from ..linalg import matrices
from ..linalg.callbacks import unwrapped
from ..linalg.options import SolverOptions
from ..solvers.linear.solver import LinearSolver
from ..solvers.system import System
from ..spaces.fields import Fields
from ..spatial.operator import NonlocalOperator


class _Mirror:
    """The products of a matrix's transpose."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.multTranspose(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self._matrix.getDiagonal(diagonal)


def _transposed_operator(operator: Operator) -> Operator:
    traits, matrix = operator.traits, operator.matrix
    if traits.symmetric:
        return operator
    symbol = tuple(power._replace(odd=-power.odd) for power in traits.symbol)
    if matrices.is_assembled(matrix):
        matrix = matrix.transpose(PETSc.Mat())
    else:
        matrix = matrices.shell(operator.V, _Mirror(matrix))
    result = NonlocalOperator(operator.V)
    result.define(matrix, traits._replace(symbol=symbol))
    return result


class _Sparse(Block):
    """The transpose of a sparse block, with its rows times `scale`."""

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


class _TripleProduct(TripleProductBlock):
    """The transpose of left · scale · A · right."""

    def __init__(self, fields: Fields, source: TripleProductBlock, operator: Operator) -> None:
        left, right = source.sides
        ones = np.ones(source.scale.local_size)
        super().__init__(fields, _Sparse(right), ones, operator, _Sparse(left, source.scale))

    def refresh(self) -> None:
        for side in self.sides:
            side.refresh()
        super().refresh()


class TransposedSolver:
    """Solves with the transpose of a system's Jacobian, whose blocks must be assembled."""

    def __init__(self, system: System, options: SolverOptions) -> None:
        fields = system.fields
        operators = {own: _transposed_operator(own) for own in system.operators}

        def transposed(block: Block) -> Block:
            if isinstance(block, NonlocalBlock):
                coupling = Coupling(operators[block.operator], block.columns.path, block.rows.path)
                return NonlocalBlock(fields.V, coupling)
            if isinstance(block, TripleProductBlock):
                return _TripleProduct(fields, block, operators[block.operator])
            return _Sparse(block)

        self._blocks = [transposed(block) for block in system.linearised.blocks]
        ksp = PETSc.KSP().create(fields.comm)
        ksp.setOptionsPrefix(options.prefix)
        self._linear = LinearSolver(
            fields, self._blocks, system.constraints, options, ksp, Statistics()
        )

    def solve(self, factors: Floats, load: Floats) -> Floats:
        """Return the solution, given the blocks' factors and a load that is zero where fixed."""
        try:
            for block in self._blocks:
                block.refresh()
            self._linear.update(factors, None)
            return self._linear.solve(load)
        except BaseException as error:
            self._linear.forget()
            raise unwrapped(error)  # noqa: B904
