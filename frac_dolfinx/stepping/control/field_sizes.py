"""The size that each field's error is measured against."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx import fem

from ...assembly.blocks import Block, LocalBlock
from ...common.arrays import Floats
from ...linalg.balanced import coupling_strengths
from ...solvers.system import System
from ...spaces.dofs import leaf_spaces

_SMALL_COMPONENT = 0.3
"""A component above this part of its vector's size keeps its own without further ado."""


def _vectors(V: fem.FunctionSpace) -> Iterator[int]:
    """Yield the number of fields in each vector or tensor of space, and 1 for each other field."""
    shape, dim = V.value_shape, V.mesh.geometry.dim
    if V.ufl_element().is_mixed:
        for index in range(V.num_sub_spaces):
            yield from _vectors(V.sub(index))
        return
    count = len(list(leaf_spaces(V)))
    yield from [count] if set(shape) == {dim} else [1] * count


class SharedSizes:
    """Lets a component of a displacement or a velocity that nearly vanishes borrow a size.

    It gets the size that the other fields' terms in its equation would give it if they did not
    cancel, up to that of its vector. A rare species gets nothing from that, as its own terms are
    all small.
    """

    def __init__(self, system: System) -> None:
        self._system, self._fields = system, system.fields
        counts = list(_vectors(system.fields.V))
        vector = np.repeat(np.arange(len(counts)), counts)
        self._same_vector = vector[:, None] == vector
        self._has_vectors = max(counts) > 1
        self._strengths: dict[Block, tuple[int, Floats]] = {}

    def __call__(self, sizes: Floats, gains: Callable[[], Floats]) -> Floats:
        """Return the sizes by link and field, given each field's own and each operator's."""
        if not self._has_vectors:
            return sizes
        of_vector = (sizes[:, None, :] * self._same_vector).max(axis=2)
        is_small = sizes < _SMALL_COMPONENT * of_vector
        if not is_small.any():
            return sizes
        blocks, table = self._system.linearised.blocks, self._system.linearised.table
        factors = np.abs(table).dot(gains())
        strengths = np.zeros(self._same_vector.shape)
        for block, factor in zip(blocks, factors, strict=True):
            if isinstance(block, LocalBlock):
                strengths += factor * self._strength(block)
        own = strengths.diagonal().copy()
        np.fill_diagonal(strengths, 0.0)
        pushed = sizes.dot(strengths.T) / np.where(own > 0, own, math.inf)
        return np.maximum(sizes, np.minimum(pushed, _SMALL_COMPONENT * of_vector))

    def _strength(self, block: Block) -> Floats:
        if self._strengths.get(block, (None,))[0] != block.version:
            self._strengths[block] = block.version, coupling_strengths(self._fields, block.matrix)
        return self._strengths[block][1]
