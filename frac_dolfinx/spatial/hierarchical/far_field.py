"""The far field of the hierarchical format, spread over the ranks.

Each rank sums the moments of its own dofs up the tree. One exchange then gives it the totals for
the boxes that it needs, and the way down is local again.
"""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from . import expansions
from .entries import Entries
from .moments import legendre_moments


class FarPairs:
    """The boxes and the far pairs of one rank, with the boxes numbered owned ones first.

    Attributes:
        owned: How many boxes this rank owns: those whose first dof it owns.
        ghosts: The global numbers of its other boxes.
        boxes: The box of each owned dof.
        links: Rows (child, parent, octant), parents first.
        offsets: The distinct offsets between far boxes.
        pairs: Rows (target, source, offset), with `starts` as `expansions.in_chunks` gives them.
        scales: What turns the coupling of unit boxes into that of each box.
    """

    def __init__(self, entries: Entries, targets: Mask, far: Ints) -> None:
        tree, comm, dim = entries.tree, entries.V.mesh.comm, entries.tree.index.shape[1]
        ends = np.cumsum(comm.allgather(len(entries.owned_dofs)))
        owners = np.searchsorted(ends, tree.order[tree.ranges[:, 0]], side="right")
        needed = targets.copy()
        needed[far[:, 1]] = True
        own, ghosts = (
            (owners == comm.rank).nonzero()[0],
            (needed & (owners != comm.rank)).nonzero()[0],
        )
        self.owned = len(own)
        self.ghosts = np.argsort(np.argsort(owners, kind="stable"))[ghosts].astype(PETSc.IntType)
        kept, slots = np.concatenate([own, ghosts]), np.full(len(owners), -1)
        slots[kept] = np.arange(len(kept))

        self.boxes = slots[tree.box_of[entries.owned_dofs]]
        children = targets[1:].nonzero()[0] + 1
        self.links = np.column_stack(
            [slots[children], slots[tree.parent[children]], tree.octants[children]]
        )
        # Far boxes have near parents, so they are at most 5 boxes apart along each axis.
        places = tree.index @ 11 ** np.arange(dim)
        codes = places[far[:, 0]] - places[far[:, 1]] + 11**dim // 2
        is_used = np.bincount(codes, minlength=11**dim) > 0
        self.offsets = is_used.nonzero()[0][:, None] // 11 ** np.arange(dim) % 11 - 5
        numbered = np.column_stack([slots[far], (np.cumsum(is_used) - 1)[codes]])
        self.pairs, self.starts = expansions.in_chunks(numbered)
        self.scales = entries.scale * tree.widths[kept] ** (2 * entries.kernel.exponent)


class FarField:
    """The product with the far field, from expansions of one degree."""

    def __init__(self, entries: Entries, pairs: FarPairs, degree: int) -> None:
        tree, dofs, dim = entries.tree, entries.owned_dofs, entries.tree.index.shape[1]
        expansion = expansions.Expansion(dim, degree, entries.far_accuracy.margin)
        boxes = tree.box_of[dofs]
        centres = tree.centres[boxes] - entries.patches.x[dofs]
        maps = np.eye(dim) / (expansion.half_width * tree.widths[boxes, None, None])
        # A support is so much smaller than its box that the highest degrees hardly vary on it.
        exactness = min(degree, entries.far_accuracy.degree + 1)
        self._basis = legendre_moments(
            entries.patches, dofs, centres, maps, expansion.degrees, exactness
        )
        self._basis[~entries.active[dofs]] = 0.0

        self._pairs, size = pairs, len(expansion.degrees)
        self._up = expansion.transfers()
        self._down = np.ascontiguousarray(self._up.transpose(0, 2, 1))
        self._couplings = expansion.couplings(entries.kernel, pairs.offsets)
        self._fields = np.zeros((len(pairs.scales), size))
        sizes = pairs.owned * size, len(tree.level) * size
        self._moments = PETSc.Vec().createGhost(pairs.ghosts, sizes, size, entries.V.mesh.comm)

    def start(self, x: Floats) -> None:
        """Compute the moments of the owned values `x`, and start to exchange them."""
        with self._moments.localForm() as local:
            local.zeroEntries()
            moments = local.array.reshape(self._fields.shape)
            expansions.gather_moments(
                self._basis, self._pairs.boxes, self._pairs.links, self._up, x, moments
            )
        self._moments.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._moments.ghostUpdateBegin(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def finish(self, y: Floats) -> None:
        """Add the product to the owned values `y`."""
        pairs, fields = self._pairs, self._fields
        self._moments.ghostUpdateEnd(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        fields.fill(0.0)
        with self._moments.localForm() as local:
            moments = local.array.reshape(fields.shape)
            expansions.couple(
                pairs.pairs, pairs.starts, self._couplings, pairs.scales, moments, fields
            )
        expansions.spread_fields(self._basis, pairs.boxes, pairs.links, self._down, fields, y)

    def footprint(self) -> tuple[int, int]:
        """Return the bytes that this rank holds, and those that it exchanges in one product."""
        members = [
            *vars(self).values(),
            *self._couplings,
            *vars(self._pairs).values(),
            self._fields,
        ]
        held = sum(member.nbytes for member in members if isinstance(member, np.ndarray))
        return held, 2 * self._fields[self._pairs.owned :].nbytes
