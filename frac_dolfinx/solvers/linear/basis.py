"""An orthonormal basis, of bounded size, of the subspace that successive linear solves recycle.

The system matrix is a weighted sum of matrices, called blocks. The Galerkin projection of each
block is stored, so new weights need no new matrix-vector products.
"""

from collections import deque

import numpy as np

from ...assembly.blocks import Block
from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...common.scalars import inner, norm, zeros
from ...spaces.fields import Fields
from .matrix import SystemMatrix

_CAPACITY = 32
"""The maximum dimension of the recycled subspace if the system matrix is a sum of sparse matrices
only."""
_NONLOCAL_CAPACITY = 80
"""The maximum dimension of the recycled subspace if the system matrix has a dense or matrix-free
term. It is larger than for sparse matrices, since each new basis vector costs an expensive
product."""
_KEPT_FRACTION = 0.7
"""When the recycled basis reaches its capacity, it is reduced to the span of the latest solutions
and operands. Their number is at most this fraction of the capacity."""
_ROUNDING = 1e-14
"""A vector is not added to the basis if its component orthogonal to the basis is below this
fraction of its norm."""


class Basis:
    """The orthonormal basis V of a recycled subspace, with Vᴴ B V for each matrix B in `blocks`.

    The system matrix is a weighted sum of the blocks. The vectors are zero at the constrained dofs.

    Attributes:
        size: The number of vectors.
        capacity: The largest number of vectors.
    """

    def __init__(
        self, fields: Fields, matrix: SystemMatrix, blocks: list[Block], symmetric: bool
    ) -> None:
        self.comm, self._matrix, self._blocks = fields.comm, matrix, blocks
        self._symmetric, self.size = symmetric, 0
        self._versions = [block.version for block in blocks]
        self.capacity = _CAPACITY if all(b.is_sparse for b in blocks) else _NONLOCAL_CAPACITY
        self._vectors = zeros(self.capacity, len(fields.labels))
        # Store the product of each dense or matrix-free block with each basis vector. The product
        # with a sparse block is cheaper to compute again.
        self._images = {b: np.empty_like(self._vectors) for b in blocks if not b.is_sparse}
        self._projections = zeros(len(blocks), self.capacity, self.capacity)
        self._kept: deque[Floats] = deque(maxlen=int(_KEPT_FRACTION * self.capacity))

    def _coordinates(self, x: Floats) -> Floats:
        return inner(self.comm, self._vectors[: self.size], x)

    def _expand(self, coordinates: Floats) -> Floats:
        return coordinates.dot(self._vectors[: self.size])

    def keep(self, coordinates: Floats) -> None:
        """Mark the vector with these coordinates to stay in the span when the basis shrinks."""
        self._kept.append(coordinates)

    def include(self, x: Floats, tol: float = 0.0) -> Floats:
        """Extend the basis to represent `x` to the relative `tol`; return its coordinates."""
        if self.size == self.capacity:
            self._cut()
        coordinates, outside, length = zeros(self.size), x, norm(self.comm, x)
        negligible = max(tol, _ROUNDING) * length
        for _ in range(3):
            projection = self._coordinates(outside)
            coordinates, outside = coordinates + projection, outside - self._expand(projection)
            previous_length, length = length, norm(self.comm, outside)
            if not length > negligible:
                return coordinates
            # Orthogonalise again only if this pass has shrunk the vector by a factor of 1000.
            if length > previous_length / 1e3:
                break
        self._append(outside / length)
        return np.append(coordinates, length)

    def _append(self, x: Floats) -> None:
        new = self.size
        self._vectors[new], vectors = x, self._vectors[: new + 1]
        products = np.array([self._matrix.block_product(block, x) for block in self._blocks])
        for block, product in zip(self._blocks, products, strict=True):
            if block in self._images:
                self._images[block][new] = product
        rows = inner(self.comm, products, vectors)
        columns = rows.conj()
        if not self._symmetric:
            rows = np.array([self._new_row(block, x) for block in self._blocks])
        self._projections[:, : new + 1, new], self._projections[:, new, : new + 1] = columns, rows
        self.size += 1

    def _new_row(self, block: Block, x: Floats) -> Floats:
        """Return xᴴ B v for B = `block`, the new basis vector x and each basis vector v."""
        if block in self._images:
            return inner(self.comm, x, self._images[block][: self.size + 1])
        product = self._matrix.block_product(block, x.conj(), transposed=True)
        return inner(self.comm, product.conj(), self._vectors[: self.size + 1])

    def _cut(self) -> None:
        """Shrink the basis to the span of the vectors that were most recently passed to `keep`."""
        kept = zeros(self.capacity, len(self._kept))
        for column, coordinates in zip(kept.T, self._kept, strict=True):
            column[: len(coordinates)] = coordinates
        rotation, new_coordinates = self.comm.bcast(np.linalg.qr(kept))
        size = self.size = rotation.shape[1]
        for rows in (self._vectors, *self._images.values()):
            rows[:size] = rotation.T @ rows
        self._projections[:, :size, :size] = rotation.conj().T @ self._projections @ rotation
        self._kept = deque(new_coordinates.T, maxlen=self._kept.maxlen)

    def product(self, block: Block, x: Floats, tol: float) -> Floats | None:
        """Return block · x from the stored products of a non-sparse block with the basis vectors.

        The basis is first extended to represent `x` to the relative accuracy `tol`. Return None if
        the block is sparse, any block has been reassembled, or `x` is nonzero at a constrained dof.
        """
        if block not in self._images or self._versions != [b.version for b in self._blocks]:
            return None
        if on_any_rank(self.comm, x.take(self._matrix.constraints.fixed_dofs).any()):
            return None
        self.keep(coordinates := self.include(x, tol))
        return coordinates.dot(self._images[block][: self.size])

    def galerkin(self, load: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coordinates of the Galerkin solution, that solution, and its residual."""
        size, factors = self.size, [factor for factor, _ in self._matrix.terms]
        projected = np.dot(factors, self._projections[:, :size].reshape(len(factors), -1))
        projected = projected.reshape(size, self.capacity)[:, :size]
        coordinates = np.linalg.solve(projected, self._coordinates(load))
        x, residual = self._expand(coordinates), load.copy()
        for factor, block in self._matrix.terms:
            if block in self._images:
                residual -= (factor * coordinates).dot(self._images[block][:size])
            else:
                residual -= factor * self._matrix.block_product(block, x)
        residual[self._matrix.constraints.fixed_dofs] = 0.0
        return coordinates, x, residual
