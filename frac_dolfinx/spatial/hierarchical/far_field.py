"""The far field of the hierarchical format, spread over the ranks.

Each rank sums the moments of its own dofs up the tree. One exchange then gives it the totals for
the boxes that it needs, and the way down is local again.
"""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from . import expansions
from .entries import EntryProvider, FarAccuracy
from .moments import degrees_up_to, legendre_moments
from .neighbourhood import Neighbourhood


class FarPairs:
    """The boxes and the far pairs of one rank. Its own slots come first, and then its ghosts.

    Attributes:
        comm: The ranks.
        owned: How many slots this rank owns. That of a box that an earlier rank has stays empty.
        ghosts: The global numbers of its other slots.
        boxes: The slot of each owned dof.
        links: Rows (child, parent, octant), parents first.
        offsets: The distinct offsets between far boxes, on each level unless the kernel is a power.
        widths: Those of the boxes at each offset, or for a power 1.
        pairs: Rows (target, source, offset), with `starts` as `expansions.in_chunks` gives them.
        scales: What turns the coupling of such boxes into that of each slot's.
    """

    def __init__(
        self, comm: MPI.Intracomm, neighbourhood: Neighbourhood, entries: EntryProvider
    ) -> None:
        tree, far, dim, owned_range = (
            neighbourhood.tree,
            neighbourhood.far,
            neighbourhood.grid.dim,
            neighbourhood.owned_slots,
        )
        needed = neighbourhood.targets.copy()
        needed[far[:, 1]] = True
        is_ghost = needed & (
            (neighbourhood.slots < owned_range.start) | (neighbourhood.slots >= owned_range.stop)
        )
        self.comm, self.owned = comm, len(owned_range)
        self.ghosts = neighbourhood.slots[is_ghost].astype(PETSc.IntType)
        slots = (neighbourhood.slots - owned_range.start).astype(np.int32)
        slots[is_ghost] = self.owned + np.arange(len(self.ghosts))

        self.boxes = slots[neighbourhood.boxes]
        children = neighbourhood.targets[1:].nonzero()[0] + 1
        self.links = np.column_stack(
            [slots[children], slots[tree.parent[children]], tree.octants[children]]
        )
        # Far boxes have near parents, so they are at most 5 boxes apart along each axis.
        positions = tree.index @ 11 ** np.arange(dim)
        codes = positions[far[:, 0]] - positions[far[:, 1]] + 11**dim // 2
        if not entries.kernel.is_power:
            codes += 11**dim * neighbourhood.grid.level(tree.keys)[far[:, 0]]
        is_used = np.bincount(codes, minlength=11**dim) > 0
        levels, used = np.divmod(is_used.nonzero()[0], 11**dim)
        self.offsets = used[:, None] // 11 ** np.arange(dim) % 11 - 5
        self.widths = neighbourhood.grid.widths(1 << dim * levels) ** (not entries.kernel.is_power)
        numbered = np.column_stack([slots[far], (np.cumsum(is_used, dtype=np.int32) - 1)[codes]])
        self.pairs, self.starts = expansions.in_chunks(numbered)
        self.scales, widths = (
            np.zeros(self.owned + len(self.ghosts)),
            neighbourhood.grid.widths(tree.keys),
        )
        self.scales[slots[needed]] = entries.scale * widths[needed] ** (2 * entries.kernel.exponent)


def basis_moments(neighbourhood: Neighbourhood, accuracy: FarAccuracy) -> Floats:
    """Return the moments of each owned basis function in its box, up to the row sums' degree."""
    grid, keys, dofs = neighbourhood.grid, neighbourhood.tree.keys, neighbourhood.owned
    centres = grid.centres(keys)[neighbourhood.boxes] - neighbourhood.patches.x[dofs]
    maps = np.eye(grid.dim) / (
        accuracy.margin / 2 * grid.widths(keys)[neighbourhood.boxes, None, None]
    )
    degrees = degrees_up_to(grid.dim, accuracy.row_sum_degree, total=True)
    # A support is so much smaller than its box that the highest degrees hardly vary on it.
    return legendre_moments(
        neighbourhood.patches, dofs, centres, maps, degrees, accuracy.degree + 1
    )


class FarField:
    """The product with the far field, from expansions of one degree."""

    def __init__(self, pairs: FarPairs, entries: EntryProvider, basis: Floats, degree: int) -> None:
        dim = pairs.offsets.shape[1]
        expansion = expansions.LegendreExpansion(dim, degree, entries.far_accuracy.margin)
        self._pairs, size = pairs, math.comb(degree + dim, dim)
        self._basis = np.ascontiguousarray(basis[:, :size])
        self._up = expansion.transfers()
        self._down = np.ascontiguousarray(self._up.transpose(0, 2, 1))
        self._couplings = expansion.couplings(entries.kernel, pairs.offsets, pairs.widths)
        self._fields = np.zeros((len(pairs.scales), size))
        sizes = pairs.owned * size, PETSc.DETERMINE
        self._moments = PETSc.Vec().createGhost(pairs.ghosts, sizes, size, pairs.comm)

    def start(self, x: Floats) -> None:
        """Compute the moments of the owned values `x`, and start to exchange them."""
        with self._moments.localForm() as local:
            local.zeroEntries()
            moments = local.array.reshape(self._fields.shape)
            expansions.upward_pass(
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
        expansions.downward_pass(self._basis, pairs.boxes, pairs.links, self._down, fields, y)

    def footprint(self) -> tuple[int, int]:
        """Return the bytes that this rank holds, and those that it exchanges in one product."""
        members = [
            *vars(self).values(),
            *self._couplings,
            *vars(self._pairs).values(),
            self._fields,
        ]
        stored = sum(member.nbytes for member in members if isinstance(member, np.ndarray))
        return stored, 2 * self._fields[self._pairs.owned :].nbytes
