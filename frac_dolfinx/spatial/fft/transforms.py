"""The Fourier and the sine transform on slabs, and the eigenvalues of a stencil under each."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import fft

from ...common.arrays import Floats, Ints
from ...common.parallel import own_share
from ...common.scalars import IS_COMPLEX
from .slabs import Slabs, with_two_axes

FORWARD, BACKWARD = (fft.fft, fft.ifft) if IS_COMPLEX else (fft.rfft, fft.irfft)
"""The Fourier transform of values of PETSc's scalar type along one axis, and its inverse."""


class Stencil(NamedTuple):
    """The entries of a matrix that depend only on the offset (node of row) - (node of column).

    Attributes:
        reach: For each axis of the slabs, the largest offset.
        rows: This rank's share, along the first axis, of the entries from -reach to reach.
    """

    reach: tuple[int, ...]
    rows: Floats


def own_offsets(comm: MPI.Comm, reach: Ints) -> list[range]:
    """Return, for each axis of a grid, the offsets that this rank holds of a `Stencil`."""
    ranges = [range(-k, k + 1) for k in reach.tolist()]
    rows = own_share(comm, 1 if len(ranges) == 1 else len(ranges[0]))
    ranges[0] = (
        ranges[0][: len(ranges[0]) * len(rows)]
        if len(ranges) == 1
        else ranges[0][rows.start : rows.stop]
    )
    return ranges


def stencil_of(reach: Ints, own_entries: Floats) -> Stencil:
    """Return the stencil of which this rank has the entries at its `own_offsets`."""
    rows = own_entries.reshape(-1, 2 * reach[0] + 1) if len(reach) == 1 else own_entries
    return Stencil(with_two_axes(reach, 0), rows)


def whole_stencil(comm: MPI.Comm, entries: Floats) -> Stencil:
    """Return the stencil of which every rank has all entries, with the offset 0 in the middle."""
    reach = np.array(entries.shape) // 2
    first = own_offsets(comm, reach)[0]
    return stencil_of(reach, entries[first.start + reach[0] : first.stop + reach[0]])


class Fourier:
    """The Fourier transform of values on slabs, padded with zeros to some `lengths`."""

    def __init__(self, slabs: Slabs, lengths: tuple[int, ...]) -> None:
        self._slabs, self.lengths = slabs, lengths
        # Real values need only one of each pair of opposite frequencies.
        self._columns = lengths[-1] if IS_COMPLEX else lengths[-1] // 2 + 1

    def _along(self, array: Floats, axis: int) -> Floats:
        if axis == array.ndim - 1:
            return np.asarray(FORWARD(array, self.lengths[axis]))
        return np.asarray(fft.fft(array, self.lengths[axis], axis, overwrite_x=True))

    def forward(self, rows: Floats) -> Floats:
        """Return this rank's Fourier coefficients. Rows of zeros are not transformed."""
        return self._slabs.forward(rows, self._along)

    def backward(self, coefficients: Floats) -> Floats:
        """Return this rank's rows of values, and destroy `coefficients`."""

        def along(array: Floats, axis: int) -> Floats:
            inverse = BACKWARD if axis == array.ndim - 1 else fft.ifft
            values = inverse(array, self.lengths[axis], axis, overwrite_x=True)
            return np.asarray(values[(slice(None),) * axis + (slice(self._slabs.shape[axis]),)])

        return self._slabs.backward(coefficients, along, self._columns)

    def eigenvalues(self, stencil: Stencil) -> Floats:
        """Return the eigenvalues of the circulant matrix with this stencil. Collective."""

        def along(array: Floats, axis: int) -> Floats:
            wrapped = np.roll(_resized(array, axis, self.lengths[axis]), -stencil.reach[axis], axis)
            return self._along(wrapped, axis)

        return self._slabs.forward(stencil.rows, along, 2 * stencil.reach[0] + 1)

    def frequencies(self) -> Ints:
        """Return the signed number of periods along each axis, for this rank's coefficients."""
        numbers = [(np.arange(n) + n // 2) % n - n // 2 for n in self.lengths]
        numbers[-1] = numbers[-1][own_share(self._slabs.comm, self._columns)]
        return np.array(np.meshgrid(*numbers, indexing="ij"))


class Sine:
    """The sine transform of values on slabs, which vanish on the sides of the grid."""

    def __init__(self, slabs: Slabs) -> None:
        self._slabs = slabs

    def forward(self, rows: Floats) -> Floats:
        """Return this rank's sine coefficients."""
        return self._slabs.forward(rows, lambda array, axis: fft.dst(array, 1, axis=axis))

    def backward(self, coefficients: Floats) -> Floats:
        """Return this rank's rows of values, and destroy `coefficients`."""

        def along(array: Floats, axis: int) -> Floats:
            return np.asarray(fft.idst(array, 1, axis=axis, overwrite_x=True))

        return self._slabs.backward(coefficients, along, self._slabs.shape[-1])

    def eigenvalues(self, stencil: Stencil, odd_axis: int | None = None) -> Floats:
        """Return a stencil's symbol at the sines, averaged over the signs of their frequencies.

        With an `odd_axis`, return the part of the symbol that is odd along that axis instead. That
        part is imaginary, and no sine transform can represent it. Collective.
        """

        def along(array: Floats, axis: int) -> Floats:
            reach, size = stencil.reach[axis], self._slabs.shape[axis]
            moved = np.moveaxis(array, axis, -1)
            ahead, behind = moved[..., reach:], moved[..., reach::-1]
            if axis == odd_axis:
                result = fft.dst(_resized(ahead - behind, -1, size + 1)[..., 1:] / 2, 1)
            else:
                result = fft.dct(_resized(ahead + behind, -1, size + 2) / 2, 1)[..., 1:-1]
            return np.moveaxis(result, -1, axis)

        eigenvalues = self._slabs.forward(stencil.rows, along, 2 * stencil.reach[0] + 1)
        return np.ascontiguousarray(eigenvalues)


def _resized(array: Floats, axis: int, length: int) -> Floats:
    """Return `array` with zeros appended along an axis, up to `length`."""
    padding = [(0, 0)] * array.ndim
    padding[axis] = (0, length - array.shape[axis])
    return np.pad(array, padding)
