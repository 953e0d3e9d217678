"""An H² matrix: a sparse near field, and expansions for the rest."""

from petsc4py import PETSc

import numpy as np

from ...linalg.capacity import require_sparse_room
from .entries import Entries
from .far_field import FarField, FarPairs


class HierarchicalMatrix:
    """The products of a PETSc shell. A rank keeps its own rows and the boxes that they meet."""

    def __init__(self, entries: Entries) -> None:
        tree, accuracy = entries.tree, entries.far_accuracy
        is_owned = entries.local_row >= 0
        targets = tree.holding(is_owned)
        near, far = tree.interactions(targets)
        rectangles = tree.near_rectangles(near, targets)
        rows = np.diff(np.concatenate([[0], np.cumsum(is_owned)])[rectangles[:, :2]])
        require_sparse_room(
            entries.V.mesh.comm,
            float((rows * np.diff(rectangles[:, 2:])).sum()),
            f"The hierarchical matrix of {len(is_owned)} dofs",
            "Use more nodes, or a mesh with fewer or less stretched cells.",
        )
        self._near = entries.sparse(rectangles)
        pairs = FarPairs(entries, targets, far)
        self._far = FarField(entries, pairs, accuracy.degree)
        self._diagonal = self._near.getDiagonal()
        self._mend_row_sums(FarField(entries, pairs, accuracy.row_sum_degree))

    def _mend_row_sums(self, accurate: FarField) -> None:
        """Put the far field's error on constants into the diagonal.

        A row's sum is far smaller than its entries, and more so on finer meshes. Smooth solutions
        hang on it, and without this the degree would have to grow with the mesh.
        """
        ones, correction = self._near.createVecs()
        for field, sign in ((accurate, 1.0), (self._far, -1.0)):
            ones.set(sign)
            field.start(ones.array_r)
            field.finish(correction.array)
        self._diagonal.axpy(1.0, correction)
        # The rows of boundary dofs are empty, and stay so.
        self._near.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
        self._near.setDiagonal(self._diagonal)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._far.start(x.array_r)
        self._near.mult(x, y)
        self._far.finish(y.array)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Set the diagonal."""
        self._diagonal.copy(diagonal)

    def footprint(self) -> tuple[int, int]:
        """Return the bytes that this rank holds, and those that it exchanges in one product."""
        columns = self._near.getValuesCSR()[1]
        start, end = self._near.getOwnershipRange()
        ghosts = len(np.unique(columns[(columns < start) | (columns >= end)]))
        held, exchanged = self._far.footprint()
        return held + columns.size * (8 + columns.itemsize), exchanged + 8 * ghosts
