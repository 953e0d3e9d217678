"""The stencil of an operator with a radial kernel on a uniform grid, for P1 or Q1 elements.

An entry is the convolution of the potential ψ of `near_entries` with a piecewise polynomial. Where
ψ is smooth, a finite-difference formula on ψ's values at the nodes gives that convolution. Two such
formulas of different orders are compared, and quadrature takes over wherever they disagree: near
the origin, and at a horizon.
"""

import math

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import largest
from ...numerics.jit import compiled
from ...numerics.kernel import DistanceKernel, kernel_values
from ...spaces.grid import UniformGrid
from ..kernels import potentials
from ..kernels.exact_symbol import exact_symbol
from ..kernels.sampled_kernel import SampledKernel
from ..sizes import MeshSizes
from .matrix import GridMatrix, require_grid_memory, toeplitz_matrix
from .near_entries import NearEntries, polynomial_degree
from .periodic import periodic_matrix
from .slabs import Slabs
from .transforms import own_offsets, stencil_of

_HAT_AVERAGES = (np.array([5 / 6, 1 / 12]), np.array([97 / 120, 1 / 10, -1 / 240]))
"""Symmetric formulas of order 4 and 6 for ∫ hat(t) f(t) dt, as the weights of f(0), f(±1), ..."""
_SECOND_DERIVATIVES = (
    np.array([-5 / 2, 4 / 3, -1 / 12]),
    np.array([-49 / 18, 3 / 2, -3 / 20, 1 / 90]),
)
"""Symmetric formulas of order 4 and 6 for f''(0)."""
_MARGIN = 7
"""The formulas of order 6 together read ψ up to this many nodes away."""
_ERROR_SHARE = 0.03
"""The estimated error of the entries at one distance may use this fraction of the tolerance."""
_NOISE = 1e-12
"""The relative error of the tabulated potential."""
_FIRST_RADIUS = 6
"""The region of quadrature around the origin is first tried with this many nodes to each side."""
_MAX_NEAR_ENTRIES = 2e6
"""The limit on the number of entries in the region around the origin."""
_BATCH_ENTRIES = 30_000
"""Quadrature takes this many entries at a time, which bounds its memory."""


def grid_sizes(grid: UniformGrid) -> MeshSizes:
    """Return the length scales that decide how a kernel is sampled."""
    extents, widths = grid.counts * np.abs(grid.spacing), np.abs(grid.spacing)
    length = 2.0 ** round(math.log2(extents.max()))
    radius, height = float(widths.max()) / length, float(widths.min()) / length / 2
    dofs, diameter = grid.V.dofmap.index_map.size_global, float(np.linalg.norm(extents)) / length
    return MeshSizes(len(widths), dofs, length, radius, radius, radius / height, height, diameter)


def radial_matrix(
    grid: UniformGrid, is_inner: Mask, sampled: SampledKernel, factor: float, tol: float
) -> tuple[GridMatrix, float]:
    """Return the matrix for `factor` times a kernel, and its estimated error. Collective."""
    length, comm, dim = sampled.sizes.length, grid.V.mesh.comm, len(grid.axes)
    spacing, factor = np.abs(grid.spacing) / length, factor * sampled.factor
    if grid.is_periodic:
        symbol = exact_symbol(sampled, float(np.linalg.norm(np.pi / spacing)))
        scale = factor * length**dim
        return periodic_matrix(
            grid, lambda xi: scale * symbol(length * np.linalg.norm(xi, axis=0))
        ), 0.0
    reach = np.minimum(grid.counts - 2, sampled.horizon / spacing + 2).astype(int)
    require_grid_memory(grid, (1 + reach / grid.counts).prod())
    entries = _Entries(sampled, spacing, grid.is_simplex, tol)
    values = entries.within(own_offsets(comm, reach))
    values *= factor * grid.box_volume**2
    matrix = toeplitz_matrix(Slabs(grid, is_inner), stencil_of(reach, values), is_symmetric=True)
    return matrix, _ERROR_SHARE * tol * largest(comm, np.array([entries.excess]))


class _Entries:
    """Computes entries in the length unit of a sampled kernel, over a box's squared volume."""

    def __init__(
        self, sampled: SampledKernel, spacing: Floats, is_simplex: bool, tol: float
    ) -> None:
        self._sampled, self._spacing, self._tol = sampled, spacing, tol
        dim, octaves = len(spacing), sampled.octaves
        axes = np.eye(dim, dtype=int)
        self._directions = np.vstack([axes, np.ones(dim, int) if is_simplex else axes])
        # Any constant may be added to ψ. The one that makes ψ small saves digits.
        edge = potentials.edge_of_smallest_magnitude(sampled, 2, sampled.sizes.diameter)
        laplacian = potentials.laplacian(sampled, edge)
        moments = [potentials.radial_derivative(sampled, laplacian) / octaves.r]
        for power in range(dim + 1, dim + polynomial_degree(dim, is_simplex) + 1):
            moments.append(
                octaves.integral(laplacian * octaves.r ** (power - 1), 0) / octaves.r**power
            )
        self._shortest, self._longest = (
            spacing.min() / 8,
            sampled.sizes.diameter + 1e3 * spacing.max(),
        )
        self._longest = min(self._longest, octaves.edges[-2])
        self._potential = self._table(-laplacian, self._longest)
        tables = [self._table(-moment, 2 * spacing.max()) for moment in moments]
        self._near = NearEntries(self._potential, tables, spacing, is_simplex, self._allowed)

    @property
    def excess(self) -> float:
        """The largest estimated error, as a multiple of the allowed error."""
        return self._near.excess

    def _table(self, values: Floats, longest: float) -> DistanceKernel:
        table = self._sampled.octaves.cubic_table([values], self._shortest, longest, 16)
        return DistanceKernel(table=table)

    def _allowed(self, offsets: Floats) -> Floats:
        """Return the error allowed in the entries of these offsets.

        An error at the distance r matters relative to the symbol at the wavenumber 1 / r. The
        errors of all entries at about that distance add up like random numbers.
        """
        volume, radius = self._spacing.prod(), self._spacing.max()
        r = np.maximum(np.linalg.norm(offsets * self._spacing, axis=1), radius)
        count = r ** len(self._spacing) / volume
        allowed = _ERROR_SHARE * self._tol * self._sampled.envelope(r) / volume / np.sqrt(count)
        potential = kernel_values(self._potential, np.minimum(r, self._longest) ** 2)
        return allowed + _NOISE * np.abs(potential) / self._spacing.min() ** 2

    def within(self, ranges: list[range]) -> Floats:
        """Return the entries for all offsets in a box, which has a range on each axis."""
        if not all(ranges):
            return np.zeros([len(offsets) for offsets in ranges])
        near, lower = self._around_origin(), np.array([offsets.start for offsets in ranges])
        values, is_rough = self._by_differences(ranges)
        radius = np.array(near.shape) // 2
        first, end = (np.clip(x - lower, 0, values.shape) for x in (-radius, radius + 1))
        if (first < end).all():
            inside = tuple(map(slice, first, end))
            values[inside] = near[tuple(map(slice, first + lower + radius, end + lower + radius))]
            is_rough[inside] = False
        values[is_rough] = self._by_quadrature(np.argwhere(is_rough) + lower)
        return values

    def _around_origin(self) -> Floats:
        """Return the entries in a box around the origin, on whose sides differences suffice."""
        radius = np.ceil(_FIRST_RADIUS * self._spacing.max() / self._spacing).astype(int)
        while True:
            values, is_rough = self._by_differences([range(-k, k + 1) for k in radius.tolist()])
            if is_rough.sum() == is_rough[(slice(1, -1),) * len(radius)].sum():
                break
            if values.size > _MAX_NEAR_ENTRIES:
                self._near.excess = math.inf
                return values
            radius += radius // 2
        # Finite differences miss a horizon shorter than a cell, so always integrate the entries
        # that are up to two nodes from the diagonal.
        is_rough[tuple(slice(k - 2, k + 3) for k in radius)], total = True, values.sum()
        values[is_rough] = self._by_quadrature(np.argwhere(is_rough) - radius)
        # The entries from finite differences add up to zero over an infinite grid, as the true ones
        # do. A smooth solution is very sensitive to that sum, so restore it on the diagonal.
        values[tuple(radius)] += total - values.sum()
        return values

    def _by_quadrature(self, offsets: Ints) -> Floats:
        batches = np.split(offsets, range(_BATCH_ENTRIES, len(offsets), _BATCH_ENTRIES))
        return (
            np.concatenate([self._near(batch) for batch in batches])
            if len(offsets)
            else np.zeros(0)
        )

    def _by_differences(self, ranges: list[range]) -> tuple[Floats, Floats]:
        """Return the entries in a box by finite differences, and where those are inaccurate."""
        padded = [np.arange(x.start - _MARGIN - 1, x.stop + _MARGIN + 1) for x in ranges]
        along_axes = np.ix_(*((k * h) ** 2 for k, h in zip(padded, self._spacing, strict=True)))
        squares = np.asarray(sum(along_axes))
        potential = kernel_values(
            self._potential, np.clip(squares, self._shortest**2, self._longest**2, squares)
        )
        del squares
        low, high = (self._convolved(potential, order) for order in (0, 1))
        errors = np.abs(np.subtract(low, high, out=low), out=low)
        # The allowed error is costly, so test only the entries that exceed its least value.
        lower, upper = (np.array([x[end] for x in ranges]) for end in (0, -1))
        farthest = np.maximum(np.abs(lower), np.abs(upper))
        least = self._allowed(np.outer(np.geomspace(1e-9, 1, 200), farthest)).min()
        is_rough = errors > least
        is_rough[is_rough] = errors[is_rough] > self._allowed(np.argwhere(is_rough) + lower - 1)
        # The two formulas may agree by chance, so the neighbours of an inaccurate entry count too.
        rough, inside = np.argwhere(is_rough), (slice(1, -1),) * len(ranges)
        for move in np.vstack([np.eye(len(ranges), dtype=int), -np.eye(len(ranges), dtype=int)]):
            is_rough[tuple(np.clip(rough + move, 0, np.array(is_rough.shape) - 1).T)] = True
        return high[inside], is_rough[inside]

    def _convolved(self, potential: Floats, order: int) -> Floats:
        strides, flat = np.array(potential.strides) // potential.itemsize, potential.reshape(-1)
        values = np.zeros_like(flat)
        for stride, width in zip(strides, self._spacing, strict=True):
            _add_formula(values, flat, stride, -_SECOND_DERIVATIVES[order] / width**2)
        spare = np.empty_like(values)
        for stride in self._directions @ strides:
            spare[:] = 0.0
            _add_formula(spare, values, stride, _HAT_AVERAGES[order])
            values, spare = spare, values
        return values.reshape(potential.shape)[(slice(_MARGIN, -_MARGIN),) * potential.ndim]


@compiled
def _add_formula(out: Floats, values: Floats, stride: int, weights: Floats) -> None:
    """Add a symmetric formula along one direction of a flattened array, away from its ends."""
    reach = (len(weights) - 1) * stride
    for first in range(reach, len(values) - reach, 4096):
        count = min(4096, len(values) - reach - first)
        target, middle = out[first : first + count], values[first : first + count]
        for k in range(len(weights)):
            ahead, behind = values[first + k * stride :], values[first - k * stride :]
            for i in range(count):
                target[i] += weights[k] * (ahead[i] + behind[i] if k else middle[i])
