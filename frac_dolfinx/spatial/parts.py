"""The part of a mesh that one rank needs: the cells around its dofs and the dofs they couple to."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Ints, Mask, expand, matches
from ..common.exchange import gather, look_up, send
from ..spaces.dofs import bounding_box, cell_vertices, global_dofs
from .boxes import BoxGrid
from .facets import incidence
from .geometry import aspect_ratios


class _CellRecords(NamedTuple):
    """Cell data sent between ranks: global cell and dof numbers, coordinates, aspect ratios."""

    numbers: Ints
    dofs: Ints
    x: Floats
    aspect_ratios: Floats


class MeshPart:
    """The cells that one rank holds for assembly, with their dofs sorted by global number.

    Attributes:
        comm: The mesh's communicator.
        length: The unit of length: a power of two near the mesh's extent, so that scaling is exact.
        x: The dofs' coordinates, in units of `length`.
        numbers: The dofs' global numbers.
        aspect_ratios: For each dof, the largest aspect ratio among its cells in the whole mesh.
        cells: Each cell's dofs, vertices first.
        nodes: In 1D, the positions of a cell's dofs on the reference interval [0, 1].
        owned: The slice of the dofs that this rank owns, in the order of its matrix rows.
        is_complete: A mask of the dofs whose cells are all in this part.
        marks: One flag per dof, whose meaning the caller chooses. Each rank passes the flags of its
            owned dofs to the constructor, and they travel with the dofs to other ranks. The flag is
            False where `is_complete` is False.
    """

    def __init__(self, V: fem.FunctionSpace, axes: list[int], marks: Mask) -> None:
        """Collect the cells around the owned dofs. `V` must have passed `check_simplices`."""
        msh, dim, dof_map = V.mesh, len(axes), V.dofmap.index_map
        self.comm, self._rows = msh.comm, dof_map.local_range
        lower, upper = bounding_box(msh)
        self.length = 2.0 ** round(math.log2((upper - lower).max()))
        self.nodes = V.element.interpolation_points[:, 0].copy()
        labels = np.arange(*msh.topology.index_map(dim).local_range)
        dofs = V.dofmap.list[: len(labels)]
        x = cell_vertices(msh)[: len(labels)][:, :, axes] / self.length
        if dim == 1:
            x = np.hstack([x, x[:, :1] + self.nodes[2:, None] * (x[:, 1:] - x[:, :1])])
        cells = _CellRecords(
            labels, global_dofs(V, dofs).astype(np.int64), x, aspect_ratios(V, axes)[dofs]
        )
        if self.comm.size > 1:
            owners = np.append(np.full(dof_map.size_local, self.comm.rank), dof_map.owners)
            owners = np.sort(owners[dofs], axis=1)
            which, column = (np.diff(owners, axis=1, prepend=-1) != 0).nonzero()
            cells = _CellRecords(
                *send(self.comm, owners[which, column], *(array[which] for array in cells))
            )
        self._set_cells(cells, np.arange(*self._rows), marks)

    def _set_cells(self, cells: _CellRecords, complete: Ints, marks: Mask) -> None:
        vars(self).pop("radii", None)
        self._labels, first = np.unique(cells.numbers, return_index=True)
        self.numbers, inverse = np.unique(cells.dofs[first], return_inverse=True)
        self.cells = inverse.reshape(len(first), cells.dofs.shape[1])
        self.x = np.empty((len(self.numbers), cells.x.shape[2]))
        self.x[self.cells], self.aspect_ratios = cells.x[first], np.empty(len(self.x))
        self.aspect_ratios[self.cells] = cells.aspect_ratios[first]
        self.owned = slice(*np.searchsorted(self.numbers, self._rows).tolist())
        self.is_complete = np.zeros(len(self.x), dtype=bool)
        self.marks = np.zeros((len(self.x), *marks.shape[1:]), dtype=bool)
        dofs = np.searchsorted(self.numbers, complete)
        self.is_complete[dofs], self.marks[dofs] = True, marks

    def _records(self, cells: Ints | slice) -> _CellRecords:
        dofs = self.cells[cells]
        return _CellRecords(
            self._labels[cells], self.numbers[dofs], self.x[dofs], self.aspect_ratios[dofs]
        )

    @property
    def is_owned(self) -> Mask:
        """A mask of the dofs that this rank owns."""
        return (self.numbers >= self._rows[0]) & (self.numbers < self._rows[1])

    @functools.cached_property
    def radii(self) -> Floats:
        """The radius of each basis function's support around its dof, in the maximum norm."""
        return self.extents(lambda offsets: np.abs(offsets).max(axis=0))

    def extents(self, size: Callable[[Floats], Floats]) -> Floats:
        """Return the radius of each basis function's support around its dof, in the norm `size`.

        `size` maps offset vectors [axis, cell] to their lengths.
        """
        result, corners = (
            np.zeros(len(self.x)),
            [self.x.T.take(vertices, axis=1) for vertices in self.cells.T],
        )
        for vertex in range(self.x.shape[1] + 1):
            for other in range(vertex + 1, len(corners)):
                sizes = size(corners[other] - corners[vertex])
                np.maximum.at(result, self.cells[:, vertex], sizes)
                np.maximum.at(result, self.cells[:, other], sizes)
        return result

    def fetch_all(self) -> None:
        """Gather the whole mesh on every rank, as a dense matrix needs. Collective."""
        if self.comm.size > 1:
            cells = _CellRecords(
                *(gather(self.comm, array) for array in self._records(slice(None)))
            )
            marks = gather(self.comm, self.marks[self.owned])
            self._set_cells(cells, np.arange(len(marks)), marks)

    def fetch_near(self, grid: BoxGrid, dofs: Ints, keys: Ints, offsets: Ints) -> None:
        """Fetch from other ranks the cells around all dofs near the owned `dofs`. Collective.

        `keys` holds the box of each of `dofs`. Two dofs are near if their boxes, taken on the level
        of the larger box, differ by one of `offsets`.
        """
        comm = self.comm
        if comm.size == 1:
            return
        requesters, wanted = _requests(comm, grid, keys, offsets)
        requesters, dofs = _distinct(requesters, dofs[wanted], len(self.x))
        complete, marks = send(comm, requesters, self.numbers[dofs], self.marks[dofs])
        starts, lists = incidence(self.cells, len(self.x))
        which, indices = expand(starts[dofs], starts[dofs + 1])
        requesters, cells = _distinct(requesters[which], lists[indices], len(self.cells))
        pairs = zip(
            self._records(slice(None)), send(comm, requesters, *self._records(cells)), strict=True
        )
        self._set_cells(
            _CellRecords(*map(np.concatenate, pairs)),
            np.append(self.numbers[self.is_complete], complete),
            np.concatenate([self.marks[self.is_complete], marks]),
        )


def _distinct(ranks: Ints, items: Ints, count: int) -> tuple[Ints, Ints]:
    return np.divmod(np.unique(ranks * count + items), max(count, 1))


def _requests(comm: MPI.Intracomm, grid: BoxGrid, keys: Ints, offsets: Ints) -> tuple[Ints, Ints]:
    """Return which of this rank's dofs other ranks need, as (ranks, positions in `keys`).

    `keys` holds the Morton key of each dof's box, and a rank needs the dofs in boxes at one of
    `offsets` from its own boxes. In the MPI messages, a box key requests the dofs of that box
    alone, and a negated key requests the dofs of the box's whole subtree.
    """
    leaf_keys, ancestors = np.unique(keys), grid.with_ancestors(keys)
    offered = np.append(leaf_keys, -ancestors)
    wanted = np.append(grid.neighbours(ancestors, offsets), -grid.neighbours(leaf_keys, offsets))
    entries = look_up(comm, np.column_stack([offered, np.full(len(offered), comm.rank)]), wanted)
    wanted, holders = entries[entries[:, 1] != comm.rank].T
    wanted, requesters = send(comm, holders, wanted, np.full(len(wanted), comm.rank))

    levels, names, positions = grid.level(keys), [keys], [np.arange(len(keys))]
    for level in np.unique(grid.level(-wanted[wanted < 0])):
        positions.append(deeper := (levels >= level).nonzero()[0])
        names.append(-(keys[deeper] >> grid.dim * (levels[deeper] - level)))
    order = np.argsort(joined := np.concatenate(names))
    which, rows = matches(wanted, joined[order])
    return requesters[which], np.concatenate(positions)[order[rows]]
