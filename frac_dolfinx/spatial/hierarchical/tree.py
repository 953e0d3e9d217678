"""The tree of boxes that one rank knows, and its classification of box pairs as near or far."""

import numpy as np

from ...common.arrays import Ints, Mask, expand
from ..boxes import BoxGrid, offsets_where

_FAR_SQUARED_OFFSET = 8
"""Two boxes on one level are far apart if their squared offset, in box widths, is at least this."""
MIN_FAR_GAP = {1: 2.0, 2: 2**0.5, 3: 2**0.5}
"""By dimension, the smallest gap between two far boxes, in box widths."""


def near_offsets(dim: int) -> Ints:
    """Return the integer offsets at which two boxes on one level count as near."""
    return offsets_where(dim, lambda offset: offset @ offset < _FAR_SQUARED_OFFSET)


class BoxTree:
    """A set of boxes and all their ancestors, sorted by Morton key.

    Attributes:
        keys: The key of each box.
        index: Each box's integer coordinates in the grid of its level.
        parent: The position of each box's parent in `keys`. The root is its own parent.
        octants: Which child of its parent each box is, with one bit for each axis.
    """

    def __init__(self, grid: BoxGrid, keys: Ints) -> None:
        self._grid, self.keys = grid, grid.with_ancestors(keys)
        self.index, self.parent = grid.index(self.keys), self.find(self.keys >> grid.dim)
        self.octants = self.keys & 2**grid.dim - 1

    def find(self, keys: Ints) -> Ints:
        """Return the positions in the tree of the boxes with these keys."""
        return np.searchsorted(self.keys, keys)

    def interactions(self, targets: Mask) -> tuple[Ints, Ints]:
        """Return the near-field and the far-field pairs of boxes, as rows (target, source).

        Only the boxes in the mask `targets` occur as targets. The two boxes of a pair are on the
        same level, and a far pair is listed only if the parents of its boxes are near each other.
        """
        children = np.full((len(self.keys), 2**self._grid.dim), -1, dtype=np.int32)
        children[self.parent[1:], self.octants[1:]] = np.arange(1, len(self.keys))
        near = [np.zeros((int(targets[:1].sum()), 2), dtype=np.int32)]
        far = [near[0][:0]]
        while len(near[-1]):
            a, b = children[near[-1][:, 0], :, None], children[near[-1][:, 1], None]
            exists = (a >= 0) & targets[a] & (b >= 0)
            is_far = (
                sum((along[a] - along[b]) ** 2 for along in self.index.T) >= _FAR_SQUARED_OFFSET
            )
            pairs = np.broadcast_arrays(a, b)
            near.append(np.column_stack([side[exists & ~is_far] for side in pairs]))
            far.append(np.column_stack([side[exists & is_far] for side in pairs]))
        return np.concatenate(near), np.concatenate(far)

    def near_groups(self, near: Ints, groups: Ints) -> Ints:
        """Return the pairs of dof groups in the near field, as rows of two indices into `groups`.

        A group is a set of dofs that are assigned to the same box. For each pair of near boxes, the
        groups in either box are paired with the groups in the other box and its descendants.

        Args:
            near: The pairs (target, source) of near boxes, as positions in the tree.
            groups: The Morton key of each group's box, sorted so that the groups in a box come
                directly before the groups in that box's descendants.
        """
        grid, leaves = self._grid, self._grid.first_leaves(groups)
        boxes = self.find(groups)
        in_box = np.bincount(boxes, minlength=len(self.keys))
        spans = 1 << grid.dim * (grid.depth - (levels := grid.level(self.keys)))
        ends, in_subtree = (
            np.searchsorted(leaves, grid.first_leaves(self.keys) + spans),
            in_box.copy(),
        )
        for level in range(grid.depth, 0, -1):
            np.add.at(in_subtree, self.parent[levels == level], in_subtree[levels == level])
        a, b = np.column_stack([ends - in_subtree, ends - in_subtree + in_box, ends])[near.T]
        rectangles = np.concatenate(
            [np.hstack([a[:, :2], b[:, ::2]]), np.hstack([a[:, 1:], b[:, :2]])]
        )
        rectangles = rectangles[rectangles[:, 3] > rectangles[:, 2]]
        which, rows = expand(*rectangles[:, :2].T)
        which, columns = expand(*rectangles[which, 2:].T)
        return np.column_stack([rows[which], columns])
