"""The lowest eigenpairs of a symmetric pencil, by LOBPCG (Knyazev, 2001).

SLEPc's solvers judge by the plain residual, which depends on units and which rounding fills at high
orders, and they fix the preconditioner. This one gives its caller one step at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.parallel import reduce_sum

type Product = Callable[[Floats], Floats]

_DEPENDENT = 1e-10
"""A direction that keeps less of its square length beside the others is dropped."""


def each(product: Product, rows: Floats) -> Floats:
    """Return the product with each row."""
    return np.reshape([product(row) for row in rows], rows.shape)


class Pencil(NamedTuple):
    """The products of A and M with owned values."""

    comm: MPI.Comm
    matrix: Product
    mass: Product

    def table(self, left: Floats, right: Floats) -> Floats:
        """Return the scalar products of two sets of rows, bit for bit alike on all ranks."""
        return self.comm.bcast(reduce_sum(self.comm, left @ right.T))

    def orthonormal(self, rows: Floats, basis: Floats) -> Floats:
        """Return orthonormal rows that span what `rows` add to an orthonormal basis."""
        for _ in range(2 if len(rows) else 0):
            weighted = each(self.mass, rows)
            lengths = np.sqrt(reduce_sum(self.comm, np.einsum("ij,ij->i", rows, weighted)))
            rows = rows - self.table(weighted, basis) @ basis
            rows /= np.where(lengths > 0, lengths, 1.0)[:, None]
            squares, directions = np.linalg.eigh(self.table(rows, each(self.mass, rows)))
            kept = squares > _DEPENDENT * max(squares.max(initial=0), _DEPENDENT)
            rows = (directions[:, kept] / np.sqrt(squares[kept])).T @ rows
        return rows


class Block:
    """Up to `size` approximate eigenpairs, from the span of the rows `start`.

    Attributes:
        values: The Ritz values, ascending.
    """

    def __init__(self, pencil: Pencil, start: Floats, size: int) -> None:
        self._pencil, self._basis, self._images = pencil, start[:0], start[:0]
        self._size = size
        self.improve(start, np.zeros(size, dtype=bool))

    @property
    def vectors(self) -> Floats:
        """The orthonormal Ritz vectors, as rows."""
        return self._basis[: len(self.values)]

    def residuals(self) -> Floats:
        """Return A x - λ M x for each pair."""
        weighted = each(self._pencil.mass, self.vectors)
        return self._images[: len(self.values)] - self.values[:, None] * weighted

    def improve(self, directions: Floats, is_moving: Mask) -> None:
        """Take the best pairs, given more directions. Remember how the moving ones have moved."""
        pencil = self._pencil
        new = pencil.orthonormal(directions, self._basis)
        basis = np.vstack([self._basis, new])
        images = np.vstack([self._images, each(pencil.matrix, new)])
        table = pencil.table(basis, images)
        values, ritz = np.linalg.eigh((table + table.T) / 2)
        size = min(self._size, len(values))
        self.values, kept, others = values[:size], ritz[:, :size], ritz[:, size:]
        moves = others[size:].T @ kept[size:, is_moving[:size]]
        mixtures = np.hstack([kept, others @ np.linalg.qr(moves)[0]]).T
        self._basis, self._images = mixtures @ basis, mixtures @ images
