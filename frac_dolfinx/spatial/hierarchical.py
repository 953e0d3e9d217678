"""The fractional Laplacian as an H² matrix: a sparse near field, and expansions for the rest."""

from petsc4py import PETSc

import numpy as np

from ..arrays import Ints, Mask
from ..kernels import expansions
from ..kernels.moments import legendre_moments
from ..linalg.capacity import require_sparse_room
from .laplacian_entries import LaplacianEntries


class HierarchicalMatrix:
    """The products of a PETSc shell. A rank keeps its own rows and the boxes that they meet.

    Each rank sums the moments of its own dofs up the tree. One exchange then gives it the totals
    for the boxes that it needs, and the way down is local again.

    Attributes:
        near: The entries between near boxes.
    """

    def __init__(self, entries: LaplacianEntries) -> None:
        tree, accuracy, comm = entries.tree, entries.accuracy, entries.V.mesh.comm
        dofs, dim = entries.owned_dofs, tree.index.shape[1]
        is_owned = entries.local_row >= 0
        targets = tree.holding(is_owned)
        near, far = tree.interactions(targets)
        rectangles = tree.near_rectangles(near, targets)
        rows = np.diff(np.concatenate([[0], np.cumsum(is_owned)])[rectangles[:, :2]])
        require_sparse_room(
            comm,
            float((rows * np.diff(rectangles[:, 2:])).sum()),
            f"The hierarchical matrix of {len(is_owned)} dofs",
            "Use more nodes, or a mesh with fewer or less stretched cells.",
        )
        self.near = entries.sparse(rectangles)

        expansion = expansions.Expansion(dim, accuracy.degree, accuracy.margin)
        boxes, widths = tree.box_of[dofs], tree.widths
        centres = tree.centres[boxes] - entries.patches.x[dofs]
        maps = np.eye(dim) / (expansion.half_width * widths[boxes, None, None])
        self._basis = legendre_moments(entries.patches, dofs, centres, maps, expansion.degrees, accuracy.degree)
        self._basis[~entries.active[dofs]] = 0.0

        slots, kept = self._distribute(entries, targets, far[:, 1])
        self._boxes = slots[boxes]
        children = targets[1:].nonzero()[0] + 1
        self._links = np.column_stack([slots[children], slots[tree.parent[children]], tree.octants[children]])
        self._up = expansion.transfers()
        self._down = np.ascontiguousarray(self._up.transpose(0, 2, 1))

        # Far boxes have near parents, so they are at most 5 boxes apart along each axis.
        codes = sum((along[far[:, 0]] - along[far[:, 1]] + 5) * 11**k for k, along in enumerate(tree.index.T))
        is_used = np.bincount(codes, minlength=11**dim) > 0
        offsets = is_used.nonzero()[0][:, None] // 11 ** np.arange(dim) % 11 - 5
        self._couplings = expansion.couplings(entries.kernel, offsets)
        self._pairs, self._starts = expansions.in_chunks(
            np.column_stack([slots[far], (np.cumsum(is_used) - 1)[codes]])
        )
        self._scales = entries.scale * widths[kept] ** (2 * entries.kernel.exponent)
        self._fields = np.zeros((len(kept), self._basis.shape[1]))

    def _distribute(self, entries: LaplacianEntries, targets: Mask, sources: Ints) -> tuple[Ints, Ints]:
        """Make the ghosted vector of moments. Return each box's slot in it, and each slot's box."""
        tree, comm, size = entries.tree, entries.V.mesh.comm, self._basis.shape[1]
        ends = np.cumsum(comm.allgather(len(entries.owned_dofs)))
        owners = np.searchsorted(ends, tree.order[tree.ranges[:, 0]], side="right")
        numbers = np.argsort(np.argsort(owners, kind="stable"))
        needed = targets.copy()
        needed[sources] = True
        own, ghosts = (owners == comm.rank).nonzero()[0], (needed & (owners != comm.rank)).nonzero()[0]
        self._moments = PETSc.Vec().createGhost(
            numbers[ghosts].astype(PETSc.IntType), (len(own) * size, len(owners) * size), size, comm
        )
        kept, slots = np.concatenate([own, ghosts]), np.full(len(owners), -1)
        slots[kept] = np.arange(len(kept))
        return slots, kept

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        with self._moments.localForm() as local:
            local.zeroEntries()
            moments = local.array.reshape(self._fields.shape)
            expansions.gather_moments(self._basis, self._boxes, self._links, self._up, x.array_r, moments)
        self._moments.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._moments.ghostUpdateBegin(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        self.near.mult(x, y)
        self._moments.ghostUpdateEnd(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        self._fields.fill(0.0)
        with self._moments.localForm() as local:
            moments = local.array.reshape(self._fields.shape)
            expansions.couple(self._pairs, self._starts, self._couplings, self._scales, moments, self._fields)
        expansions.spread_fields(self._basis, self._boxes, self._links, self._down, self._fields, y.array)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Set the diagonal, which lies in the near field."""
        self.near.getDiagonal(diagonal)

    def footprint(self) -> tuple[int, int]:
        """Return the bytes that this rank holds, and those that it exchanges in one product."""
        arrays = sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))
        stored = self.near.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        ghost_moments = self._fields.size - self._moments.local_size
        columns = self.near.getValuesCSR()[1]
        start, end = self.near.getOwnershipRange()
        ghost_values = len(np.unique(columns[(columns < start) | (columns >= end)]))
        held = arrays + self._fields.nbytes + int(stored) * (8 + columns.itemsize)
        return held, 8 * (2 * ghost_moments + ghost_values)
