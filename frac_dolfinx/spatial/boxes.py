"""A hierarchy of regular boxes (binary tree, quadtree or octree) that is the same on all ranks.

A box is identified by its Morton key: a 1, followed by the bits of its octant at each level. So the
root is 1, the parent of a box is `key >> dim`, and keys ascend with the level.
"""

import itertools
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.parallel import reduce_max

_WIDTHS_TRIED = 12
"""The number of candidate widths, spanning a factor of 2, that are tried for the root box of the
tree. The width that gives the smallest estimated near field is chosen."""
_MAX_COST = 2.0**30
"""A cap on one point's term in the estimated near-field size, by which the width of the root box is
chosen. The cap keeps the integer sum over all points from overflowing."""


def offsets_where(dim: int, is_near: Callable[[Ints], object]) -> Ints:
    """Return the box offsets in {-2, ..., 2}^dim for which `is_near(offset)` is true."""
    return np.array(
        [o for o in itertools.product(range(-2, 3), repeat=dim) if is_near(np.array(o))]
    )


def _spread_bits(values: Ints, dim: int, bits: int) -> Ints:
    """Move bit k of each value to bit dim · k, to interleave coordinates into a Morton key."""
    byte = sum((np.arange(256) >> bit & 1) << bit * dim for bit in range(8))
    result = np.zeros(values.shape, dtype=np.int64)
    for bit in range(0, bits, 8):
        result |= np.take(byte, values >> bit & 255) << bit * dim
    return result


class BoxGrid:
    """A binary tree, quadtree or octree of regular boxes around the points `x` of all ranks.

    Point i belongs to the smallest box that contains it and is at least min_widths[i] wide. The
    constructor is collective.

    Attributes:
        dim: The dimension of the points.
        depth: The deepest level in use. The root is level 0.
    """

    def __init__(self, comm: MPI.Intracomm, x: Floats, min_widths: Floats) -> None:
        self.dim, self.depth = x.shape[1], min(62 // x.shape[1], 44)
        minus_lower, upper = reduce_max(comm, np.array([-x, x]).max(axis=1, initial=-np.inf))
        # Round the root box's corner and width to a few bits, so that all box centres are exact in
        # floating point.
        unit = 2.0 ** (math.floor(math.log2((upper + minus_lower).max())) - 7)
        self._corner = np.floor(-minus_lower / unit) * unit
        tight = (math.floor((upper - self._corner).max() / unit) + 1) * unit

        def cost(width: float) -> int:
            """Estimate the size of the matrix's near field if the root box has this `width`.

            The estimate is an integer, so that its sum over the ranks does not depend on the mesh
            partition.
            """
            ratios = np.ldexp(width / min_widths, -self._levels(width, min_widths))
            volumes = math.prod([ratios] * self.dim)
            return comm.allreduce(int(np.minimum(64 * volumes, _MAX_COST).astype(np.int64).sum()))

        # A leaf box's width is the root box's width divided by a power of 2. Choose the root width
        # for which the leaf boxes exceed `min_widths` the least.
        widths = (tight * 2 ** (k / _WIDTHS_TRIED) for k in range(_WIDTHS_TRIED))
        self._width = min((math.ceil(width / unit) * unit for width in widths), key=cost)
        deepest = int(self._levels(self._width, min_widths).max(initial=0))
        self.depth = comm.allreduce(deepest, MPI.MAX)

    def _levels(self, width: float, min_widths: Floats) -> Ints:
        return (np.frexp(width / min_widths)[1] - 1).clip(0, self.depth).astype(np.int64)

    def keys(self, x: Floats, min_widths: Floats) -> Ints:
        """Return the Morton key of the smallest box around x[i] with width >= min_widths[i]."""
        levels = self._levels(self._width, min_widths)
        index = np.ldexp((x - self._corner) / self._width, levels[:, None]).astype(np.int64)
        codes = _spread_bits(index, self.dim, self.depth) << np.arange(self.dim)
        return 1 << self.dim * levels | np.bitwise_or.reduce(codes, axis=1)

    def level(self, keys: Ints) -> Ints:
        """Return the level of each box, where the root has level 0."""
        return np.searchsorted(1 << self.dim * np.arange(self.depth + 1), keys, "right") - 1

    def index(self, keys: Ints) -> Ints:
        """Return the integer coordinates [box, axis] of each box in the grid of its level."""
        codes = keys ^ 1 << self.dim * self.level(keys)
        index = np.zeros((len(keys), self.dim), dtype=np.int64)
        for bit in range(self.depth):
            index |= (codes[:, None] >> bit * self.dim + np.arange(self.dim) & 1) << bit
        return index

    def widths(self, keys: Ints) -> Floats:
        """Return the width of each box."""
        return self._width * 0.5 ** self.level(keys)

    def centres(self, keys: Ints) -> Floats:
        """Return the centre of each box."""
        return self._corner + (self.index(keys) + 0.5) * self.widths(keys)[:, None]

    def first_leaves(self, keys: Ints) -> Ints:
        """Return the key of each box's first descendant on the deepest level.

        Sorting boxes by these keys makes every subtree contiguous.
        """
        return keys << self.dim * (self.depth - self.level(keys))

    def with_ancestors(self, keys: Ints) -> Ints:
        """Return the sorted keys of the given boxes and of all their ancestors."""
        generations = [np.unique(keys)]
        while len(generations[-1]):
            generations.append(np.unique(generations[-1][generations[-1] > 1] >> self.dim))
        return np.unique(np.concatenate(generations))

    def neighbours(self, keys: Ints, offsets: Ints) -> Ints:
        """Return the sorted keys of all boxes at one of `offsets` from one of the given boxes."""
        levels, max_offset = self.level(keys), np.abs(offsets).max()
        moved = self.index(keys)[:, :, None] + np.arange(-max_offset, max_offset + 1)
        codes = _spread_bits(moved, self.dim, self.depth) << np.arange(self.dim)[:, None]
        codes[moved >> levels[:, None, None] != 0] = -1
        neighbour_keys = 1 << self.dim * levels[:, None]
        for axis in range(self.dim):
            neighbour_keys = neighbour_keys | codes[:, axis, offsets[:, axis] + max_offset]
        return np.unique(neighbour_keys[neighbour_keys > 0])
