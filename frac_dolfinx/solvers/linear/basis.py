"""A bounded orthonormal basis, with the blocks of a sum projected on it."""

import math
from collections import deque

import numpy as np

from ...assembly.blocks import Block
from ...common.arrays import Floats
from ...common.parallel import on_any_rank, reduce_sum
from ...linalg.matrices import ArrayVector
from ...spaces.fields import Fields
from .block_sum import BlockSum

_CAPACITY, _CAPACITY_IF_COSTLY, _KEPT = 32, 80, 0.7
"""A full basis is cut down to the span of the vectors that it has given last, this part of all."""
_ROUNDING = 1e-14
"""What is left of a vector beyond the span counts as rounding up to this part of its length."""


class Basis:
    """Orthonormal vectors that vanish at the fixed dofs, and the blocks projected on them.

    Attributes:
        size: Their number.
        capacity: Its bound.
    """

    def __init__(
        self, fields: Fields, matrix: BlockSum, blocks: list[Block], symmetric: bool
    ) -> None:
        self._comm, self._matrix, self._blocks = fields.comm, matrix, blocks
        self._symmetric, self.size = symmetric, 0
        self._versions = [block.version for block in blocks]
        self._input, self._output = ArrayVector(fields.V), ArrayVector(fields.V)
        self.capacity = _CAPACITY if all(b.is_sparse for b in blocks) else _CAPACITY_IF_COSTLY
        self._vectors = np.empty((self.capacity, len(fields.labels)))
        # A sparse product costs less than reading that many images.
        self._images = {b: np.empty_like(self._vectors) for b in blocks if not b.is_sparse}
        self._tables = np.zeros((len(blocks), self.capacity, self.capacity))
        self._recent: deque[Floats] = deque(maxlen=int(_KEPT * self.capacity))

    @property
    def is_valid(self) -> bool:
        """Whether the blocks are still those that were projected."""
        return self._versions == [block.version for block in self._blocks]

    def _product(self, block: Block, x: Floats, transposed: bool = False) -> Floats:
        multiply = block.matrix.multTranspose if transposed else block.matrix.mult
        multiply(self._input.holding(x), self._output.vector)
        return self._output.values.copy()

    def coordinates(self, x: Floats) -> Floats:
        """Return the scalar products with the vectors."""
        return reduce_sum(self._comm, self._vectors[: self.size].dot(x))

    def combine(self, coordinates: Floats) -> Floats:
        """Return the vector that has these."""
        return coordinates.dot(self._vectors[: self.size])

    def remember(self, coordinates: Floats) -> None:
        """Keep this vector in the span for a while."""
        self._recent.append(coordinates)

    def length(self, x: Floats) -> float:
        """Return the Euclidean norm."""
        square = x.dot(x)
        return math.sqrt(square if self._comm.size == 1 else self._comm.allreduce(square))

    def include(self, x: Floats, tol: float = 0.0) -> Floats:
        """Widen the span to hold `x` up to this part of its length, and return its coordinates."""
        if self.size == self.capacity:
            self._cut()
        coordinates, rest, before = np.zeros(self.size), x, self.length(x)
        rounding = max(tol, _ROUNDING) * before
        for _ in range(3):
            more = self.coordinates(rest)
            coordinates, rest = coordinates + more, rest - self.combine(more)
            if not (after := self.length(rest)) > rounding:
                return coordinates
            if after > before / 1e3:
                break
            before = after
        self._append(rest / after)
        return np.append(coordinates, after)

    def _append(self, x: Floats) -> None:
        new = self.size
        products = np.array([self._product(block, x) for block in self._blocks])
        self._vectors[new] = x
        columns = rows = reduce_sum(self._comm, products @ self._vectors[: new + 1].T)
        for block, product in zip(self._blocks, products, strict=True):
            if block in self._images:
                self._images[block][new] = product
        if not self._symmetric:
            rows = reduce_sum(self._comm, np.array([self._row(block, x) for block in self._blocks]))
        self._tables[:, : new + 1, new], self._tables[:, new, : new + 1] = columns, rows
        self.size += 1

    def _row(self, block: Block, x: Floats) -> Floats:
        if block in self._images:
            return self._images[block][: self.size + 1].dot(x)
        return self._vectors[: self.size + 1].dot(self._product(block, x, transposed=True))

    def _cut(self) -> None:
        recent = np.zeros((self.capacity, len(self._recent)))
        for column, own in zip(recent.T, self._recent, strict=True):
            column[: len(own)] = own
        mixtures, coordinates = self._comm.bcast(np.linalg.qr(recent))
        size = self.size = mixtures.shape[1]
        for rows in (self._vectors, *self._images.values()):
            rows[:size] = mixtures.T @ rows
        self._tables[:, :size, :size] = mixtures.T @ self._tables @ mixtures
        self._recent = deque(coordinates.T, maxlen=self._recent.maxlen)

    def product(self, block: Block, x: Floats, tol: float) -> Floats | None:
        """Return a costly block's product, from the images if `x` can lie in the span."""
        fixed = self._matrix.fixed_dofs
        if block not in self._images or not self.is_valid:
            return None
        if on_any_rank(self._comm, x.take(fixed).any()):
            return None
        self.remember(coordinates := self.include(x, tol))
        return coordinates.dot(self._images[block][: self.size])

    def galerkin(self, load: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coordinates of the solution in the span, that solution, and its residual."""
        size, factors = self.size, [factor for factor, _ in self._matrix.terms]
        table = np.dot(factors, self._tables[:, :size].reshape(len(factors), -1))
        table = table.reshape(size, self.capacity)[:, :size]
        coordinates = np.linalg.solve(table, self.coordinates(load))
        x, residual = self.combine(coordinates), load.copy()
        for factor, block in self._matrix.terms:
            if block in self._images:
                residual -= (factor * coordinates).dot(self._images[block][:size])
            else:
                residual -= factor * self._product(block, x)
        residual[self._matrix.fixed_dofs] = 0.0
        return coordinates, x, residual
