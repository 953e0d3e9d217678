"""The Fourier multiplier on a periodic grid: the mass matrix times F⁻¹ diag(symbol) F."""

import math
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...common.parallel import on_any_rank, reduce_sum, shared_errors
from ...common.scalars import IS_COMPLEX
from ...spaces.dofs import owned_size
from ...spaces.grid import UniformGrid, cell_shapes
from .matrix import GridMatrix, require_grid_memory
from .slabs import Slabs
from .transforms import Fourier, whole_stencil

type Symbol = Callable[[Floats], Floats]
"""Maps wave vectors, the columns of an array with a row for each axis, to numbers."""


def wave_numbers(grid: UniformGrid) -> Floats:
    """Return the wavenumber of one period along each axis, with the sign of the grid's spacing."""
    return 2 * np.pi / (grid.counts * grid.spacing)


def periodic_matrix(grid: UniformGrid, symbol: Symbol) -> GridMatrix:
    """Return the matrix of the multiplier, for a symbol with symbol(-ξ) = conj(symbol(ξ))."""
    require_grid_memory(grid, 4.0)
    slabs, dim = Slabs(grid, np.ones(owned_size(grid.V), bool)), len(grid.axes)
    fourier, counts = Fourier(slabs, slabs.shape), grid.counts[:, None]
    shape = (frequencies := fourier.frequencies())[0].shape
    periods = frequencies[-dim:].reshape(dim, -1)
    # On the grid, the highest frequency of an axis equals its negative, so take the mean of both.
    is_highest, units = 2 * periods == -counts, wave_numbers(grid)[:, None]
    with shared_errors(slabs.comm):
        values = np.array(symbol(units * periods))
        ambiguous = is_highest.any(axis=0)
        mirrored = np.where(is_highest, -periods, periods)[:, ambiguous]
        values[ambiguous] = (values[ambiguous] + symbol(units * mirrored)) / 2
    if not on_any_rank(slabs.comm, values.imag.any()):
        values = values.real
    mass = fourier.eigenvalues(whole_stencil(slabs.comm, _mass_stencil(grid))).real
    eigenvalues = mass * values.reshape(shape)
    # On a real build, the coefficients hold one of each pair of opposite frequencies.
    is_single = IS_COMPLEX | (frequencies[-1] == 0) | (2 * frequencies[-1] == -slabs.shape[-1])
    trace = reduce_sum(slabs.comm, np.array([((2 - is_single) * eigenvalues.real).sum()]))[0]
    return GridMatrix(slabs, fourier, eigenvalues, eigenvalues, trace / math.prod(slabs.shape))


def _mass_stencil(grid: UniformGrid) -> Floats:
    dim = len(grid.axes)
    stencil = np.zeros((3,) * dim)
    for vertices in cell_shapes(dim, grid.is_simplex):
        offsets = (vertices[:, None] - vertices).reshape(-1, dim)
        if grid.is_simplex:
            entries = (2 - offsets.any(axis=1)) / math.factorial(dim + 2)
        else:
            entries = np.where(offsets, 1 / 6, 1 / 3).prod(axis=1)
        np.add.at(stencil, tuple(offsets.T + 1), entries)
    return grid.box_volume * stencil
