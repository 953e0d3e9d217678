"""The storage layout of a symmetric matrix, as dense blocks between groups of dofs.

A flat array stores a matrix H, and the true matrix is H + Hᵀ. So the blocks (a, b) and (b, a)
between two groups share the same storage.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Ints, starts_of


class BlockLayout(NamedTuple):
    """Where each dense block between two groups of dofs lies in a flat array of values.

    Attributes:
        dof_starts: Group g consists of the dofs from dof_starts[g] up to dof_starts[g + 1]. Dofs
            from dof_starts[-1] on are in no group.
        block_starts: The blocks of group g are blocks[block_starts[g]:block_starts[g + 1]].
        blocks: One row per block: (other group, index of the first value, stride of this group's
            dofs, stride of the other group's dofs).
    """

    dof_starts: Ints
    block_starts: Ints
    blocks: Ints


def make_block_layout(dof_starts: Ints, pairs: Ints, firsts: Ints, strides: Ints) -> BlockLayout:
    """Return the layout of a symmetric matrix's dense blocks in a flat array of values.

    Args:
        dof_starts: Group g consists of the dofs from dof_starts[g] up to dof_starts[g + 1].
        pairs: The (row group, column group) of each block. Of (a, b) and (b, a), list only one.
        firsts: The index in the flat array of each block's first value.
        strides: Each block's steps in the flat array to its next row and to its next column.
    """
    differ = pairs[:, 0] != pairs[:, 1]
    groups = np.append(pairs[:, 0], pairs[differ, 1])
    mirrored = np.column_stack([pairs[differ, 0], firsts[differ], strides[differ, ::-1]])
    blocks = np.concatenate([np.column_stack([pairs[:, 1], firsts, strides]), mirrored])
    block_starts = starts_of(np.bincount(groups, minlength=len(dof_starts) - 1))
    return BlockLayout(dof_starts, block_starts, blocks[np.argsort(groups, kind="stable")])


def groups_of(layout: BlockLayout) -> Ints:
    """Return, for each dof that the layout covers, the index of the dof group that contains it."""
    return np.repeat(np.arange(len(layout.dof_starts) - 1), np.diff(layout.dof_starts))
