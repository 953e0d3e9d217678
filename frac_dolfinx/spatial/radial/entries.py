"""The entries of the integral fractional Laplacian, in the order of its cluster tree."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Ints, Mask
from ...linalg.matrices import from_columns, from_rows
from ..antiderivatives import antiderivatives
from ..geometry import gather, gather_mesh
from ..hierarchical.moments import make_patches
from ..hierarchical.tree import ClusterTree
from ..interval import cell_pairs
from ..interval.matrix import has_end_entries
from . import distant_entries, patterns
from .accuracy import accuracy_for
from .batches import make_batch
from .close_entries import add_close_entries


class LaplacianEntries:
    """Computes this rank's rows, all of them or those in given ranges.

    Dofs are numbered by the tree here. That order depends on the geometry alone, so every
    partition takes the same decisions and gets the same matrix up to rounding.

    Attributes:
        position: Each global dof's number in the tree.
        local_row: The row that each dof has on this rank, or -1.
        active: The dofs that have entries: in 2D and 3D those inside the mesh.
        scale: Turns entries for the scaled mesh into the true ones.
    """

    def __init__(
        self, V: fem.FunctionSpace, axes: list[int], s: float, tol: float, fixed: Mask
    ) -> None:
        whole, dim = gather_mesh(V, axes), len(axes)
        self.V, self.s, self.scale = V, s, whole.length ** (dim - 2 * s)
        self.accuracy = accuracy_for(dim, s, tol, len(whole.x))
        self.far_accuracy = self.accuracy.far
        self.kernel = distant_entries.direct_kernel(dim, s)

        extents, squares = np.zeros((2, len(whole.x)))
        corners = whole.x.T[:, whole.cells.T]
        for k, dofs in enumerate(whole.cells.T):
            offsets = corners[:, : dim + 1] - corners[:, k, None]
            np.maximum.at(extents, dofs, np.abs(offsets).max(axis=(0, 1)))
            np.maximum.at(squares, dofs, (offsets**2).sum(axis=0).max(axis=0))
        self.tree = ClusterTree(whole.x, extents, self.far_accuracy.box_width)
        order = self.tree.order
        self.position = np.argsort(order)
        cells = whole.cells
        if dim > 1:
            # Quadrature rules on cells are not symmetric, so give the vertices a geometric order.
            ranks = np.argsort(np.lexsort(whole.x.T))
            cells = np.take_along_axis(cells, np.argsort(ranks[cells]), axis=1)
        self.patches = make_patches(whole.x[order], self.position[cells], whole.nodes)
        self.local_row = np.where(whole.is_owned()[order], order - whole.rows.start, -1)
        self._on_boundary = gather(V.mesh.comm, fixed)[order]
        self.active = ~self._on_boundary | (dim == 1)
        self._radii = np.sqrt(squares[order])
        self.owned_dofs: Ints = self.position[whole.rows.start : whole.rows.stop]

    def dense(self) -> PETSc.Mat:
        """Return the whole matrix, in 2D or 3D."""
        size = len(self.position)
        pattern, close = self._pattern(np.array([[0, size, 0, size]]), close_only=True)
        values = self._close_entries(pattern, close)
        patterns.add_transpose(pattern, values)
        columns = np.zeros((size, len(self.owned_dofs)))
        supports, tools = self._distant_tools(self.active)
        distant_entries.fill_columns(
            supports, tools, pattern, values, self.position, self.active, self.local_row, columns
        )
        columns *= self.scale
        return from_columns(self.V, columns)

    def sparse(self, rectangles: Ints) -> PETSc.Mat:
        """Return the matrix of the entries in these ranges of rows and columns."""
        pattern, close = self._pattern(rectangles, close_only=False)
        if self.patches.x.shape[1] == 1:
            values = self._interval_entries(pattern)
        else:
            values = self._close_entries(pattern, close)
            supports, tools = self._distant_tools(np.diff(pattern.starts) > 0)
            distant_entries.add_distant_entries(supports, tools, pattern, close, values)
        patterns.add_transpose(pattern, values)
        values *= self.scale
        starts = np.concatenate([[0], np.cumsum(np.diff(pattern.starts)[self.owned_dofs])])
        indices = np.empty(starts[-1], dtype=PETSc.IntType)
        values = patterns.owned_rows(
            pattern, values, self.position, self.local_row, starts, indices
        )
        del pattern, close
        return from_rows(self.V, self.V, starts, indices, values)

    def _pattern(self, rectangles: Ints, close_only: bool) -> tuple[patterns.Pattern, Mask]:
        reach, owned = self.accuracy.reach[-1] * self._radii, self.local_row >= 0
        return patterns.make_pattern(
            rectangles, self.active, owned, self.patches.x, reach, close_only
        )

    def _close_entries(self, pattern: patterns.Pattern, close: Mask) -> Floats:
        values, errors = np.zeros(len(close)), self.accuracy.facet_errors
        add_close_entries(
            self.patches.x, self.patches.cells, self.s, errors, pattern, close, values
        )
        return values

    def _distant_tools(self, dofs: Mask) -> tuple[distant_entries.Supports, distant_entries.Tools]:
        reach = self.accuracy.reach
        rules = distant_entries.make_dof_rules(self.patches, self._radii, dofs.nonzero()[0], reach)
        tools = distant_entries.Tools(self.kernel, rules, make_batch(len(rules.nodes)))
        return distant_entries.Supports(self.patches.x, self._radii), tools

    def _interval_entries(self, pattern: patterns.Pattern) -> Floats:
        patches, values = self.patches, np.zeros(len(pattern.columns))
        cells = cell_pairs.make_line(patches.x[:, 0], patches.cells, patches.nodes)
        cell_pairs.fill_sparse(
            cells, antiderivatives(2 * self.s, riesz=True), patches.cells_of, *pattern, values
        )
        for dof in () if has_end_entries(2 * self.s) else self._on_boundary.nonzero()[0]:
            row = slice(*pattern.starts[dof : dof + 2])
            values[row][pattern.columns[row] == dof] = 0.0
        return -values
