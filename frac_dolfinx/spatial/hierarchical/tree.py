"""A tree of regular boxes over the dofs, and which pairs of boxes are near or far."""

import math

import numpy as np

from ...common.arrays import Floats, Ints, Mask

# Boxes of one level are far apart once their squared offset, in box widths, reaches this.
_FAR = 8


class ClusterTree:
    """Each dof sits in the smallest box that is `width_in_radii` times its support's radius.

    The tree depends on the geometry alone, so it is the same on any number of ranks.

    Attributes:
        order: The dofs sorted so that each box holds a range: its own, then its children's.
        box_of: The box of each sorted dof.
        level: Of each box. Boxes are numbered by level.
        index: Each box's place along each axis, in boxes of its level.
        parent: Of each box; the root's is -1.
        ranges: Where each box's dofs begin, where its own end, and where all end.
    """

    def __init__(self, x: Floats, radii: Floats, width_in_radii: float) -> None:
        count, dim = x.shape
        depth = min(62 // dim, 44)
        # With few bits in the corner and the width, the centres of boxes are exact.
        unit = 2.0 ** (math.floor(math.log2(np.ptp(x, axis=0).max())) - 7)
        self._corner = np.floor(x.min(axis=0) / unit) * unit
        tight = (math.floor((x - self._corner).max() / unit) + 1) * unit

        def levels_for(width: float) -> Ints:
            return np.log2(width / (width_in_radii * radii)).clip(0, depth).astype(np.int64)

        # The root's width sets the leaves'; the tightest leaves give the fewest near pairs.
        widths = [math.ceil(tight * 2 ** (k / 12) / unit) * unit for k in range(12)]
        costs = [math.fsum(((w * 0.5 ** levels_for(w) / radii) ** dim).tolist()) for w in widths]
        self._width = widths[int(np.argmin(costs))]
        levels = levels_for(self._width)
        depth = int(levels.max())

        grid = ((x - self._corner) / self._width * 2.0**depth).astype(np.int64)
        grid = grid >> (depth - levels)[:, None] << (depth - levels)[:, None]
        keys = np.zeros(count, dtype=np.int64)
        for bit in range(depth):
            keys |= (grid >> bit & 1) @ (1 << bit * dim + np.arange(dim))
        self.order = np.lexsort((*x.T, levels, keys))
        self._build(grid[self.order], keys[self.order], levels[self.order], depth)

    def _build(self, grid: Ints, keys: Ints, levels: Ints, depth: int) -> None:
        dim, first = grid.shape[1], 0
        self.box_of = np.full(len(keys), -1)
        parts = []
        for level in range(depth + 1):
            members = (levels >= level).nonzero()[0]
            is_first = np.diff(keys[members] >> dim * (depth - level), prepend=-1) != 0
            begins, numbers = members[is_first], np.cumsum(is_first) - 1
            own = np.bincount(numbers, levels[members] == level).astype(np.int64)
            ranges = np.column_stack([begins, begins + own, begins + np.bincount(numbers)])
            index = grid[begins] >> depth - level
            parts.append((np.full(len(begins), level), index, self.box_of[begins], ranges))
            self.box_of[members] = first + numbers
            first += len(begins)
        self.level, self.index, self.parent, self.ranges = map(
            np.concatenate, zip(*parts, strict=True)
        )

    @property
    def widths(self) -> Floats:
        """The width of each box."""
        return self._width * 0.5**self.level

    @property
    def centres(self) -> Floats:
        """The centre of each box."""
        return self._corner + (self.index + 0.5) * self.widths[:, None]

    @property
    def octants(self) -> Ints:
        """Which child of its parent each box is, with one bit for each axis."""
        return (self.index & 1) @ (1 << np.arange(self.index.shape[1]))

    def holding(self, dofs: Mask) -> Mask:
        """Return which boxes hold one of these sorted dofs, themselves or further down."""
        before = np.concatenate([[0], np.cumsum(dofs)])
        return before[self.ranges[:, 2]] > before[self.ranges[:, 0]]

    def interactions(self, targets: Mask) -> tuple[Ints, Ints]:
        """Return the near and the far pairs (target, source), which cover the targets' rows."""
        children = np.full((len(self.level), 2 ** self.index.shape[1]), -1)
        children[self.parent[1:], self.octants[1:]] = np.arange(1, len(self.level))
        near, far = (
            [np.zeros((int(targets[0]), 2), dtype=np.int64)],
            [np.zeros((0, 2), dtype=np.int64)],
        )
        while len(near[-1]):
            a, b = np.broadcast_arrays(
                children[near[-1][:, 0], :, None], children[near[-1][:, 1], None]
            )
            exists = (a >= 0) & (b >= 0) & targets[a]
            pairs = np.column_stack([a[exists], b[exists]])
            is_far = (
                sum((along[pairs[:, 0]] - along[pairs[:, 1]]) ** 2 for along in self.index.T)
                >= _FAR
            )
            near.append(pairs[~is_far])
            far.append(pairs[is_far])
        return np.concatenate(near), np.concatenate(far)

    def near_rectangles(self, near: Ints, targets: Mask) -> Ints:
        """Return the ranges of rows and columns that no far pair covers, mirrored too."""
        a, b = self.ranges[np.concatenate([near, near[~targets[near[:, 1]], ::-1]]).T]
        own_rows, deeper_rows = np.hstack([a[:, :2], b[:, ::2]]), np.hstack([a[:, 1:], b[:, :2]])
        rectangles = np.concatenate([own_rows, deeper_rows])
        rectangles = rectangles[(rectangles[:, 1::2] > rectangles[:, ::2]).all(axis=1)]
        return rectangles[np.argsort(rectangles[:, 2], kind="stable")]
