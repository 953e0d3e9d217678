"""Notice rows whose size is far from the one that the preconditioner was built for.

Where a penalty lets go or an exponential collapses, the residual would look negligible, and an
iteration would stop before it has moved those dofs.
"""

import numpy as np

from ...assembly.blocks import Block
from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...linalg.matrices import ArrayVector
from ...spaces.fields import Fields
from .block_sum import BlockSum

_MOST_SHRINKAGE = 30.0
"""The error of a solve may exceed its tolerance by this factor."""
_MOST_GROWTH = 1e4
"""Rounding may be overrated by this one, and excuse the errors of steps."""


class RowSizes:
    """Compares the diagonals of a sum's assembled blocks with those at an earlier time."""

    def __init__(self, fields: Fields, matrix: BlockSum) -> None:
        self._comm, self._matrix, self._work = fields.comm, matrix, ArrayVector(fields.V)
        self._then: dict[Block, tuple[int, Floats]] = {}

    def restart(self) -> None:
        """Take the present matrix as that of the preconditioner."""
        blocks = (block for _, block in self._matrix.terms if block.has_entries)
        self._then = {block: (block.version, self._diagonal(block)) for block in blocks}

    def _diagonal(self, block: Block) -> Floats:
        if block in self._then and self._then[block][0] == block.version:
            return self._then[block][1]
        block.matrix.getDiagonal(self._work.vector)
        return np.abs(self._work.values)

    def have_drifted(self) -> bool:
        """Return whether any row has shrunk or grown too far. Collective."""
        if all(version == block.version for block, (version, _) in self._then.items()):
            return False
        then, now = np.zeros((2, len(self._matrix.fixed)))
        for factor, block in self._matrix.terms:
            if block in self._then:
                then += abs(factor) * self._then[block][1]
                now += abs(factor) * self._diagonal(block)
        is_far = (then > _MOST_SHRINKAGE * now) | (now > _MOST_GROWTH * then)
        return on_any_rank(self._comm, is_far.any())
