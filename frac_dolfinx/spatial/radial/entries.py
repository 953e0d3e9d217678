"""Compute the entries of an operator with a radial kernel, for any storage format."""

import numpy as np

from ...common.arrays import Floats
from ..antiderivatives import Antiderivatives
from ..block_layout import BlockLayout, groups_of
from ..interval import cell_pairs
from ..patches import Patches
from .kernels import RadialKernel
from .quadrature.close_entries import add_close_entries
from .quadrature.distant_entries import set_distant_entries


class RadialEntries:
    """Computes blocks of matrix entries for a radial kernel, as the `EntryProvider` protocol asks.

    With a horizon, the operator's matrix also has a local term: the Laplacian's stiffness matrix
    with the coefficient `kernel.stiffness`. The entries computed here exclude that term.
    """

    def __init__(self, kernel: RadialKernel) -> None:
        self.scale, self.kernel, self.far_accuracy = (
            kernel.scale,
            kernel.direct,
            kernel.accuracy.far,
        )
        self._integrated, self._accuracy = kernel.integrated, kernel.accuracy

    def fill(self, patches: Patches, layout: BlockLayout, values: Floats) -> None:
        """Write the matrix entries of the blocks in `layout` to `values`, which must be zero."""
        if not (len(values) and patches.active.any()):
            return
        if isinstance(self._integrated, Antiderivatives):
            _fill_on_interval(self._integrated, patches, layout, values)
        else:
            add_close_entries(patches, layout, self._integrated, self._accuracy, values)
            if self._accuracy.horizon == np.inf:
                set_distant_entries(patches, layout, self.kernel, self._accuracy, values)
        values *= self.scale


def _fill_on_interval(
    G: Antiderivatives, patches: Patches, layout: BlockLayout, values: Floats
) -> None:
    line = cell_pairs.make_interval_mesh(patches.x[:, 0], patches.cells, patches.nodes)
    groups = groups_of(layout)
    cell_pairs.fill_blocks(line, G, patches, layout, groups, values)
    is_end = np.bincount(patches.cells[:, :2].ravel(), minlength=len(patches.x)) == 1
    for dof in (is_end & patches.active).nonzero()[0]:
        group = groups[dof]
        blocks = layout.blocks[slice(*layout.block_starts[group : group + 2])]
        for _, first, *strides in blocks[blocks[:, 0] == group]:
            index = first + (dof - layout.dof_starts[group]) * sum(strides)
            values[index] = np.nan_to_num(values[index] - G.at_zero / 2)
    values *= -1
