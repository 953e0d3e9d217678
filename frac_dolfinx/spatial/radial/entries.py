"""The entries of the integral fractional Laplacian, for any format."""

import warnings

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...common.errors import AccuracyWarning
from ...common.parallel import extremes, largest
from ...spaces.dofs import layout
from ..antiderivatives import antiderivatives
from ..interval import cell_pairs
from ..interval.matrix import has_end_entries
from ..parts import MeshPart
from ..patches import Patches
from ..places import Places, groups_of
from .accuracy import accuracy_for, cancellation, cancellation_of_sizes, least_tol
from .close_entries import add_close_entries
from .distant_entries import direct_kernel, set_distant_entries


class LaplacianEntries:
    """Computes the entries for given places. See `Entries`."""

    def __init__(self, V: fem.FunctionSpace, part: MeshPart, s: float, tol: float) -> None:
        dim = part.x.shape[1]
        self._s, self.scale = s, part.length ** (dim - 2 * s)
        radii = part.extents(lambda offsets: np.abs(offsets).max(axis=0))[part.marks]
        least, greatest = extremes(part.comm, radii)
        disparity = greatest / least if greatest > 0 else 1.0
        stretch = largest(part.comm, part.stretches[part.marks])
        most = max(
            float(cancellation(dim, s, np.array(stretch))), cancellation_of_sizes(dim, s, disparity)
        )
        if least_tol(most) > tol:
            warnings.warn(
                f"Rounding may leave an error of {min(least_tol(most), 1):.0e} in "
                f"FractionalLaplacian, above tol={tol:g}: cells are up to {stretch:.0e} times as "
                f"long as they are thick, and their sizes differ by {disparity:.0e}. Use a more "
                "even mesh, or a larger tol.",
                AccuracyWarning,
                stacklevel=3,
            )
        self._accuracy = accuracy_for(dim, s, tol, layout(V)[1], least, most)
        self.far_accuracy, self.kernel = self._accuracy.far, direct_kernel(dim, s)

    def fill(self, patches: Patches, places: Places, values: Floats) -> None:
        """Set the true entries in values that are zero."""
        if not (len(values) and patches.active.any()):
            return
        if patches.x.shape[1] == 1:
            self._fill_on_interval(patches, places, values)
        else:
            add_close_entries(patches, places, self._s, self._accuracy, values)
            set_distant_entries(patches, places, self.kernel, self._accuracy, values)
        values *= self.scale

    def _fill_on_interval(self, patches: Patches, places: Places, values: Floats) -> None:
        line = cell_pairs.make_line(patches.x[:, 0], patches.cells, patches.nodes)
        G, groups = antiderivatives(2 * self._s, riesz=True), groups_of(places)
        cell_pairs.fill_places(line, G, patches, places, groups, values)
        values *= -1
        is_end = np.bincount(patches.cells[:, :2].ravel(), minlength=len(patches.x)) == 1
        for dof in () if has_end_entries(2 * self._s) else (is_end & patches.active).nonzero()[0]:
            group = groups[dof]
            blocks = places.blocks[slice(*places.starts[group : group + 2])]
            for _, first, *strides in blocks[blocks[:, 0] == group]:
                values[first + (dof - places.dofs[group]) * sum(strides)] = 0.0
