"""A matrix on a uniform grid, which is applied by FFT."""

import copy
import math

from petsc4py import PETSc

import numpy as np
from scipy import fft

from ...common.arrays import Floats
from ...common.parallel import own_share, reduce_sum
from ...linalg.capacity import require_memory
from ...spaces.grid import UniformGrid
from .slabs import Slabs
from .transforms import Fourier, Sine, Stencil

_BYTES_PER_PADDED_NODE = 40
"""The peak memory for each node of the padded grid, while the entries are transformed."""


def require_grid_memory(grid: UniformGrid, padding: float) -> None:
    """Raise `MemoryError` unless the grid fits in memory, at `padding` times its size."""
    comm, nodes = grid.V.mesh.comm, math.prod(grid.counts.tolist())
    needed = _BYTES_PER_PADDED_NODE * padding * nodes / comm.size
    remedy = "Use more nodes, or for a mesh that fills little of its grid another format."
    require_memory(comm, needed, f"The FFT on a grid of {nodes} boxes", remedy)


class GridMatrix:
    """The context of a PETSc shell: a circulant matrix, restricted to the inner nodes of a grid.

    The rows and the columns of all other dofs are zero.

    Attributes:
        slabs: The layout of the inner nodes.
        eigenvalues: This rank's eigenvalues of the matrix on a periodic grid. On any other grid,
            those of the nearest matrix that the sine transform diagonalises.
        skew: The magnitude of what `eigenvalues` leave out of the symbol, such as an advection.
        has_powers: Whether the operator's `Traits` describe its symbol well enough for a sparse
            preconditioner.
    """

    has_powers = True

    def __init__(
        self, slabs: Slabs, fourier: Fourier, symbol: Floats, eigenvalues: Floats, diagonal: float
    ) -> None:
        self.slabs, self._fourier, self._symbol = slabs, fourier, symbol
        self.eigenvalues, self._diagonal = eigenvalues, diagonal
        self.skew: Floats | float = 0.0

    def _multiply(self, symbol: Floats, x: PETSc.Vec, y: PETSc.Vec) -> None:
        coefficients = self._fourier.forward(self.slabs.spread(x))
        coefficients *= symbol
        y.zeroEntries()
        self.slabs.add_to(y, self._fourier.backward(coefficients))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._multiply(self._symbol, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x."""
        self._multiply(self._symbol.conj(), x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Write the diagonal entry of an inner node to all of the vector `diagonal`."""
        diagonal.set(self._diagonal)

    def transposed(self) -> "GridMatrix":
        """Return the context of the transposed matrix."""
        other = copy.copy(self)
        other._symbol, other.eigenvalues = self._symbol.conj(), self.eigenvalues.conj()
        return other


def toeplitz_matrix(slabs: Slabs, stencil: Stencil, is_symmetric: bool) -> GridMatrix:
    """Return the matrix with this stencil on the inner nodes of a grid that is not periodic."""
    sizes = zip(slabs.shape, stencil.reach, strict=True)
    fourier, sine = (
        Fourier(slabs, tuple(fft.next_fast_len(n + k, True) for n, k in sizes)),
        Sine(slabs),
    )
    symbol, rows = fourier.eigenvalues(stencil), own_share(slabs.comm, 2 * stencil.reach[0] + 1)
    first, *others = stencil.reach
    diagonal = stencil.rows[first - rows.start, *others] if first in rows else 0.0
    matrix = GridMatrix(
        slabs,
        fourier,
        symbol.real.copy() if is_symmetric else symbol,
        sine.eigenvalues(stencil),
        float(reduce_sum(slabs.comm, np.array([diagonal]))[0]),
    )
    if not is_symmetric:
        matrix.skew = skew_part(sine, stencil)
    return matrix


def skew_part(sine: Sine, stencil: Stencil) -> Floats:
    """Return the magnitude of the parts of a stencil's symbol that are odd along one axis."""
    parts = [np.abs(sine.eigenvalues(stencil, axis)) for axis in range(len(stencil.reach))]
    return np.sum(parts, axis=0)


def grid_matrix_of(matrix: PETSc.Mat) -> GridMatrix | None:
    """Return the context of a matrix if it is applied by FFT, and otherwise None."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, GridMatrix) else None
