"""Riesz and one-sided derivatives on a uniform grid, for P1 or Q1 elements.

Between inner nodes the matrix is Toeplitz. A dof on the boundary has only some pieces of a basis
function, so its row and column need the slower product piece by piece.
"""

import copy
import functools
import itertools
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy import fft

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import largest, on_any_rank
from ...spaces.dofs import global_dofs
from ...spaces.grid import UniformGrid, box_corners
from ..antiderivatives import riesz_weight
from ..geometry import boundary_corners
from .matrix import GridMatrix, require_grid_memory, toeplitz_matrix
from .periodic import periodic_matrix
from .pieces import corner_of_pieces, left_entries, overlaps, piece_derivatives
from .slabs import Rows, Slabs
from .transforms import BACKWARD, FORWARD, own_offsets, stencil_of

_ROUNDING = 1e-14
"""A value on the boundary counts as zero if it is below this fraction of the largest value."""


class Derivative(NamedTuple):
    """A derivative along one axis of a grid.

    Attributes:
        axis: The index of the axis among those of the grid.
        order: The order of the derivative.
        side: "left", "right" or, for the Riesz derivative, "both".
        tempering: The rate of tempering.
        is_natural: Whether the form is -(J^(2 - order) ∂w, ∂v), with an integral J over the mesh.
    """

    axis: int
    order: float
    side: str
    tempering: float
    is_natural: bool

    def entries(self, grid: UniformGrid, by_corners: bool) -> Floats:
        """Return the entries [m, p, q] between pieces, for m from 1 - n to n - 1 with n boxes.

        With `by_corners`, a piece is all that the box holds of a corner's basis function.
        """
        dim, count, spacing = len(grid.axes), grid.counts[self.axis], grid.spacing[self.axis]
        overlap = overlaps(dim, grid.is_simplex, self.axis)
        if self.is_natural:
            slopes = piece_derivatives(dim, grid.is_simplex, self.axis)
            overlap = -slopes.T @ overlap @ slopes
        if by_corners:
            sums = np.eye(2**dim)[corner_of_pieces(dim, grid.is_simplex).ravel()]
            overlap = sums.T @ overlap @ sums
        is_riesz = self.side == "both"
        if self.is_natural:
            left = left_entries(overlap, self.order - 2, 0.0, count, is_riesz=False)
            left *= riesz_weight(self.order) if is_riesz else 1.0
        else:
            left = left_entries(overlap, self.order, self.tempering * abs(spacing), count, is_riesz)
        left = np.pad(left, [(count - 1, 0), (0, 0), (0, 0)])
        left *= grid.box_volume * abs(spacing) ** -self.order
        if is_riesz:
            return left + left[::-1].swapaxes(1, 2)
        return left if (self.side == "left") == (spacing > 0) else left[::-1].swapaxes(1, 2)

    def symbol(self, wave_vectors: Floats) -> Floats:
        """Return the Fourier symbol at the columns of `wave_vectors`."""
        xi, order, rate = wave_vectors[self.axis], self.order, self.tempering
        if not rate:
            left = np.abs(xi) ** order * np.exp(0.5j * math.pi * order * np.sign(xi))
            return {"left": left, "right": left.conj(), "both": -np.abs(left)}[self.side]
        logarithm = np.log1p((xi / rate) ** 2) / 2 + 1j * np.arctan(xi / rate)
        if self.side == "both" and order == 1:
            return np.asarray(2 / math.pi * ((rate + 1j * xi) * logarithm).real)
        left = rate**order * np.expm1(order * logarithm)
        if self.side == "both":
            return np.asarray(left.real / math.sin(math.pi * (order - 1) / 2))
        return np.asarray(left if self.side == "left" else left.conj())


def directional_matrix(
    grid: UniformGrid, derivatives: list[Derivative], is_inner: Mask, fixed: Mask
) -> GridMatrix:
    """Return the sum of derivatives. `fixed` marks the dofs that need a Dirichlet condition."""
    if grid.is_periodic:
        return periodic_matrix(grid, lambda xi: np.sum([x.symbol(xi) for x in derivatives], axis=0))
    require_grid_memory(grid, 2.0 ** len(derivatives))
    return DirectionalMatrix(Slabs(grid, is_inner), derivatives, fixed)


def _inner_matrix(slabs: Slabs, derivatives: list[Derivative]) -> GridMatrix:
    grid, dim = slabs.grid, len(slabs.grid.axes)
    reach, along = np.minimum(grid.counts - 2, 1), [derivative.axis for derivative in derivatives]
    reach[along] = grid.counts[along] - 2
    ranges = own_offsets(slabs.comm, reach)
    values, corners = np.zeros([len(offsets) for offsets in ranges]), box_corners(dim)
    for derivative in derivatives:
        entries, axis = derivative.entries(grid, by_corners=True), derivative.axis
        for (p, test), (q, trial) in itertools.product(enumerate(corners), repeat=2):
            shift = (test - trial).tolist()
            if all(k == axis or shift[k] in ranges[k] for k in range(dim)):
                line = [
                    slice(None) if k == axis else shift[k] - ranges[k].start for k in range(dim)
                ]
                boxes_apart = np.array(ranges[axis], int) - shift[axis]
                values[tuple(line)] += entries[boxes_apart + grid.counts[axis] - 1, p, q]
    return toeplitz_matrix(slabs, stencil_of(reach, values), derivatives[0].side == "both")


class _PiecewiseProduct:
    """Applies one derivative to all dofs, by a transform of the pieces in each line of boxes."""

    def __init__(self, grid: UniformGrid, derivative: Derivative, by_corners: bool) -> None:
        self._count, axis = int(grid.counts[derivative.axis]), derivative.axis
        self._length = fft.next_fast_len(2 * self._count - 1, True)
        entries = derivative.entries(grid, by_corners)
        entries = np.pad(entries, [(0, self._length - len(entries)), (0, 0), (0, 0)])
        self._symbol = FORWARD(np.roll(entries, 1 - self._count, axis=0), axis=0)
        dofs, boxes, pieces = _pieces_of_cells(grid, by_corners)
        across = np.append(np.delete(grid.counts, axis), 1)
        lines = np.delete(boxes, axis, axis=1) @ np.cumprod(across[:0:-1])[::-1]
        shape = math.prod(across.tolist()), self._count, entries.shape[1]
        places = np.ravel_multi_index((lines, boxes[:, axis], pieces), shape)
        self._rows = Rows(grid.V, shape, global_dofs(grid.V, dofs), places)

    def add(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """Add the product of the matrix, or of its transpose, with x to y. Collective."""
        coefficients = FORWARD(self._rows.spread(x), self._length, axis=1).swapaxes(0, 1)
        symbol = self._symbol.conj() if transposed else self._symbol.swapaxes(1, 2)
        values = BACKWARD((coefficients @ symbol).swapaxes(0, 1), self._length, axis=1)
        self._rows.add_to(y, values[:, : self._count])


def _pieces_of_cells(grid: UniformGrid, by_corners: bool) -> tuple[Ints, Ints, Ints]:
    """Return the dof, the box and the number of each piece in the owned cells."""
    dim, cell_count = len(grid.axes), grid.V.mesh.topology.index_map(len(grid.axes)).size_local
    dofs, corners = grid.V.dofmap.list[:cell_count], corner_of_pieces(dim, grid.is_simplex)
    nodes = grid.nodes[dofs]
    boxes = nodes.min(axis=1)
    own_corners = (nodes - boxes[:, None]) @ (2 ** np.arange(dim, dtype=np.int32)[::-1])
    numbers = np.zeros((len(corners), 2**dim), int)
    np.put_along_axis(numbers, corners, np.arange(corners.size).reshape(corners.shape), axis=1)
    pieces = numbers[grid.shapes[:cell_count, None], own_corners]
    if not by_corners:
        return dofs.ravel(), boxes.repeat(dofs.shape[1], axis=0), pieces.ravel()
    # Several simplices of a grid cell share a corner. Count its dof only in the first of them.
    cells, vertices = np.isin(pieces, np.unique(corners, return_index=True)[1]).nonzero()
    return dofs[cells, vertices], boxes[cells], own_corners[cells, vertices]


class DirectionalMatrix(GridMatrix):
    """The context of a PETSc shell for a sum of derivatives along axes, on all dofs.

    Args:
        slabs: The layout of the inner nodes.
        derivatives: The terms of the sum.
        fixed: A mask of the owned dofs that need a Dirichlet condition.
    """

    def __init__(self, slabs: Slabs, derivatives: list[Derivative], fixed: Mask) -> None:
        vars(self).update(vars(_inner_matrix(slabs, derivatives)))
        self._derivatives, self._is_transposed = derivatives, False
        self._needs_boundary_rows = on_any_rank(slabs.comm, (~slabs.is_inner & ~fixed).any())
        self._boundary_dofs = np.flatnonzero(~slabs.is_inner)

    @functools.cached_property
    def _piecewise(self) -> list[_PiecewiseProduct]:
        grid = self.slabs.grid
        extents = np.ptp(boundary_corners(grid.V.mesh, grid.axes)[1], axis=1)
        is_slanted = (extents > np.abs(grid.spacing) / 2).all(axis=1)
        by_corners = not on_any_rank(self.slabs.comm, is_slanted.any())
        return [_PiecewiseProduct(grid, derivative, by_corners) for derivative in self._derivatives]

    def _multiply_all(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        y.zeroEntries()
        for product in self._piecewise:
            product.add(x, y, transposed != self._is_transposed)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x. The rows of dofs that need a Dirichlet condition may be left at zero."""
        on_boundary = largest(self.slabs.comm, x.array_r[self._boundary_dofs])
        has_boundary_values = on_boundary and on_boundary > _ROUNDING * largest(
            self.slabs.comm, x.array_r
        )
        if self._needs_boundary_rows or has_boundary_values:
            self._multiply_all(x, y, transposed=False)
        else:
            super().mult(matrix, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x."""
        self._multiply_all(x, y, transposed=True)

    def transposed(self) -> GridMatrix:
        """Return the context of the transposed matrix."""
        other = super().transposed()
        assert isinstance(other, DirectionalMatrix)
        other._is_transposed = not self._is_transposed
        return other

    def with_all_rows(self) -> "DirectionalMatrix":
        """Return a context whose products also fill the rows of the Dirichlet dofs."""
        other = copy.copy(self)
        other._needs_boundary_rows = True
        return other
