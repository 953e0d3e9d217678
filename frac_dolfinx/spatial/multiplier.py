"""The operator with a given Fourier symbol, on a periodic box."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx import fem

from ..common import profiling
from ..common.arrays import Floats
from ..common.parallel import on_any_rank, shared_errors
from ..linalg.matrices import shell
from ..spaces.dofs import check_space, owned_size
from ..spaces.grid import UniformGrid, find_grid
from .fft.periodic import periodic_matrix, wave_numbers
from .geometry import check_lagrange
from .kernels.symbols import interpolated_shape
from .operator import NonlocalOperator, Power, Traits

_SYMMETRY_TOL = 1e-10
"""The relative tolerance of the test that a symbol maps real functions to real functions."""
_SAMPLES = 24
"""The number of wavenumbers at which a symbol is sampled, for restart files and preconditioners."""


class FourierMultiplier(NonlocalOperator):
    r"""The operator with a Fourier symbol of your own, on a fully periodic box.

    For the symbol :math:`\sigma`, the operator multiplies each wave :math:`e^{i \xi \cdot x}` by
    :math:`\sigma(\xi)`. It acts on the trigonometric interpolant of the nodal values, so the matrix
    is the mass matrix times :math:`F^{-1} \operatorname{diag}(\sigma) F`, where :math:`F` is the
    discrete Fourier transform.

    Args:
        V: A scalar Lagrange space of degree 1 on a mesh from `meshes.periodic_box`, periodic along
            all axes.
        symbol: A Python function that maps wave vectors, as an array of shape (d, n), to n finite
            numbers. They may be complex, but :math:`\sigma(-\xi)` must be the conjugate of
            :math:`\sigma(\xi)`, so that real functions stay real. The wave vector 0 is included.

    Example:
        The Hilbert transform has the symbol :math:`-i \operatorname{sign} \xi`, and turns
        :math:`\cos x` into :math:`\sin x`.

        >>> circle = frac.meshes.periodic_box(MPI.COMM_WORLD, [[0], [2 * np.pi]], [64])
        >>> w = fem.Function(fem.functionspace(circle, ("Lagrange", 1)))
        >>> w.interpolate(lambda x: np.cos(x[0]))
        >>> H = frac.FourierMultiplier(w.function_space, lambda xi: -1j * np.sign(xi[0]))
        >>> frac.errornorm(H.apply(w), lambda x: np.sin(x[0])) < 1e-2
        True
    """

    def __init__(self, V: fem.FunctionSpace, symbol: Callable[[Floats], Any]) -> None:
        check_space(V, "FourierMultiplier")
        if not callable(symbol):
            raise TypeError(f"symbol must map an array of wave vectors to numbers, got {symbol!r}.")
        check_lagrange(V, "FourierMultiplier")
        if (grid := find_grid(V)) is None or not grid.is_periodic:
            raise ValueError(
                "FourierMultiplier needs elements of degree 1 on a uniform box that is periodic "
                "along all axes. Create the mesh with frac.meshes.periodic_box."
            )
        super().__init__(V, symbol=getattr(symbol, "__name__", "<function>"))
        checked = functools.partial(_checked_values, symbol)
        with profiling.NONLOCAL_ASSEMBLY:
            context = periodic_matrix(grid, checked)
        context.has_powers = False
        with shared_errors(V.mesh.comm):
            wavenumbers, self._samples = _samples(grid, checked)
        is_symmetric = not on_any_rank(V.mesh.comm, np.iscomplexobj(context.eigenvalues))
        traits = Traits(
            np.zeros(owned_size(V), bool), (_power(wavenumbers, self._samples),), is_symmetric
        )
        self.define(shell(V, context), traits)

    def identity(self) -> list[object]:
        """Return the class name and samples of the symbol, for comparison with a restart file."""
        samples = self._samples[:, ::4].ravel()
        return [type(self).__name__, *(float(f"{x:.8g}") for x in (*samples.real, *samples.imag))]


def _checked_values(symbol: Callable[[Floats], Any], vectors: Floats) -> Floats:
    """Return the user's symbol at the columns of `vectors`, or raise `ValueError`."""
    count = vectors.shape[1]
    if not count:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        result = np.asarray(symbol(np.hstack([vectors, -vectors])))
    if result.dtype.kind not in "fiubc" or result.shape != (2 * count,):
        raise ValueError(
            "symbol must map wave vectors of shape (d, n) to n numbers, but gives the shape "
            f"{result.shape} for {(len(vectors), 2 * count)}. Component k of the vectors is xi[k], "
            "and their lengths are np.linalg.norm(xi, axis=0)."
        )
    values, opposite = (1.0 * result).reshape(2, count)
    for column in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"symbol gives {values[column]} at the wave vector {vectors[:, column]}. Choose a "
            "finite value there, for example with np.where."
        )
    is_complex = np.abs(values - opposite.conj()) > _SYMMETRY_TOL * np.abs(values).max()
    for column in np.flatnonzero(is_complex)[:1]:
        raise ValueError(
            f"symbol gives {values[column]} at the wave vector {vectors[:, column]}, and "
            f"{opposite[column]} at its negative. These must be conjugates, so that real functions "
            "stay real. A first derivative has the symbol 1j * xi[0]."
        )
    return values


def _samples(grid: UniformGrid, symbol: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Return wavenumbers that cover the grid, and a row with the symbol along each axis."""
    lowest = np.abs(wave_numbers(grid))
    wavenumbers = np.geomspace(lowest.min(), (lowest * grid.counts).max() / 2, _SAMPLES)
    return wavenumbers, np.array([symbol(np.outer(e, wavenumbers)) for e in np.eye(len(lowest))])


def _power(wavenumbers: Floats, samples: Floats) -> Power:
    """Return a radial symbol of about the magnitude of the samples, for a sparse preconditioner."""
    sizes = np.abs(samples).mean(axis=0)
    sizes = np.maximum(sizes, 1e-12 * sizes.max() + 1e-300)
    slope = math.log(sizes[-1] / sizes[-4]) / math.log(wavenumbers[-1] / wavenumbers[-4])
    order = min(max(slope, 0.0), 4.0)
    ratios = sizes / wavenumbers**order
    shape = functools.partial(interpolated_shape, np.log(wavenumbers), np.log(ratios / ratios[-1]))
    return Power(order, math.copysign(ratios[-1], samples[:, -1].real.sum()), shape=shape)
