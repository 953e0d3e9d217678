"""The far field of the hierarchical format, distributed over the MPI ranks.

Each rank sums the moments of its own dofs up the tree. One ghost exchange then gives each rank the
total moments of the boxes that it needs, and the downward pass is local again.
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
    """Index arrays for one rank's far-field product: tree boxes and well-separated box pairs.

    A slot is a box's local index in the ghosted vector of moments: owned slots first, then ghosts.

    Attributes:
        comm: The MPI communicator.
        owned: The number of owned slots. A slot stays unused if a lower rank owns the same box.
        ghosts: The global numbers of the ghost slots.
        boxes: The slot of each owned dof's box.
        links: Rows (child, parent, octant), with parents before their children.
        offsets: The distinct offsets (target - source, in box widths) between far boxes. For a
            kernel that is not a power law, an offset is listed once per tree level on which it
            occurs.
        widths: The box width that belongs to each offset, or 1 for a power law.
        pairs: Rows (target slot, source slot, offset index), in chunks that begin at `starts`.
        scales: For each slot, the factor that scales a coupling matrix to the true box size.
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
        # Two boxes are paired in the far field only if their parents are near each other, so their
        # offset along each axis is between -5 and 5 boxes. Encode each offset as a base-11 number.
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
    """Return the integrals of each owned basis function against its box's Legendre polynomials.

    The polynomials go up to the total degree `accuracy.row_sum_degree`.
    """
    grid, keys, dofs = neighbourhood.grid, neighbourhood.tree.keys, neighbourhood.owned
    centres = grid.centres(keys)[neighbourhood.boxes] - neighbourhood.patches.x[dofs]
    maps = np.eye(grid.dim) / (
        accuracy.margin / 2 * grid.widths(keys)[neighbourhood.boxes, None, None]
    )
    degrees = degrees_up_to(grid.dim, accuracy.row_sum_degree, total=True)
    # The quadrature is exact only up to `accuracy.degree + 1`. That suffices, because Legendre
    # polynomials of higher degree hardly vary over a basis function's support, which is much
    # smaller than the box on which they are defined.
    return legendre_moments(
        neighbourhood.patches, dofs, centres, maps, degrees, accuracy.degree + 1
    )


class FarField:
    """The product with an H² matrix's far field, using Legendre expansions of one degree.

    Args:
        pairs: The tree's boxes, and the pairs of them that are far apart.
        entries: Supplies the kernel, and the margin by which boxes are enlarged.
        basis: [owned dof, polynomial]: the result of `basis_moments`, up to at least `degree`.
        degree: The total degree of the expansions.
    """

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
        """Compute the box moments of the owned dof values `x`, and begin their ghost exchange."""
        moments = np.zeros(self._fields.shape)
        expansions.upward_pass(
            self._basis, self._pairs.boxes, self._pairs.links, self._up, x, moments
        )
        with self._moments.localForm() as local:
            local.array[:] = moments.ravel()
        self._moments.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._moments.ghostUpdateBegin(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def finish(self, y: Floats) -> None:
        """Finish the ghost exchange, and add the far-field product to the owned values `y`."""
        pairs, fields = self._pairs, self._fields
        self._moments.ghostUpdateEnd(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        fields.fill(0.0)
        with self._moments.localForm() as local:
            moments = np.ascontiguousarray(local.array.real).reshape(fields.shape)
            expansions.couple(
                pairs.pairs, pairs.starts, self._couplings, pairs.scales, moments, fields
            )
        expansions.downward_pass(self._basis, pairs.boxes, pairs.links, self._down, fields, y)

    def footprint(self) -> tuple[int, int]:
        """Return this rank's far-field memory and its communication per product, both in bytes."""
        members = [
            *vars(self).values(),
            *self._couplings,
            *vars(self._pairs).values(),
            self._fields,
        ]
        stored = sum(member.nbytes for member in members if isinstance(member, np.ndarray))
        return stored, 2 * self._fields[self._pairs.owned :].nbytes
