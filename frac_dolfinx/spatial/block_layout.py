"""Where the entries of a symmetric matrix go, in dense blocks between groups of dofs.

The stored matrix is H, and the true one H + Hᵀ. The two blocks between two groups are one.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Ints, starts_of


class BlockLayout(NamedTuple):
    """The blocks of each group.

    Attributes:
        dofs: Where each group's dofs start. Later dofs are in none.
        starts: Where its blocks start.
        blocks: Rows of the other group, the place of the first entry, and the strides of the
            group's own dofs and of the other's.
    """

    dof_starts: Ints
    block_starts: Ints
    blocks: Ints


def make_block_layout(dof_starts: Ints, pairs: Ints, firsts: Ints, strides: Ints) -> BlockLayout:
    """Return the places, given each pair of groups once, with its first entry and two strides."""
    differ = pairs[:, 0] != pairs[:, 1]
    groups = np.append(pairs[:, 0], pairs[differ, 1])
    mirrored = np.column_stack([pairs[differ, 0], firsts[differ], strides[differ, ::-1]])
    blocks = np.concatenate([np.column_stack([pairs[:, 1], firsts, strides]), mirrored])
    block_starts = starts_of(np.bincount(groups, minlength=len(dof_starts) - 1))
    return BlockLayout(dof_starts, block_starts, blocks[np.argsort(groups, kind="stable")])


def groups_of(layout: BlockLayout) -> Ints:
    """Return the group of each dof that has one."""
    return np.repeat(np.arange(len(layout.dof_starts) - 1), np.diff(layout.dof_starts))
