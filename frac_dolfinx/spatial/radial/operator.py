"""The base class of operators with a radial kernel: storage formats and boundary conditions."""

import math
import warnings
from collections.abc import Callable

from dolfinx import fem

from ...common import profiling
from ...common.arrays import Floats
from ...common.errors import AccuracyWarning, number_in
from ...common.parallel import largest, shared_errors
from ...common.threads import one_blas_thread
from ...linalg.matrices import shell
from ...spaces.dofs import layout
from ..antiderivatives import Antiderivatives
from ..geometry import crossed_boundary
from ..hierarchical.matrix import HierarchicalMatrix
from ..interval.matrix import interval_matrix
from ..operator import NonlocalOperator, Traits
from ..parts import MeshPart
from ..sizes import MeshSizes, mesh_sizes
from .dense import dense_matrix
from .entries import RadialEntries
from .kernels import RadialKernel
from .quadrature.accuracy import DEFAULT_TOL, attainable_tol
from .sparse import sparse_matrix

MISSING_CONDITION = "needs u = 0 on the whole boundary of the mesh: pass bcs=[zero_boundary(V)]."
"""The end of the error message for a boundary dof that has no Dirichlet condition."""
_DENSE_LIMITS = {1: 1200, 2: 4500, 3: 6000}
"""By dimension, the number of dofs up to which the dense format is faster than the hierarchical."""


def checked_tol(tol: float | None, dim: int) -> float:
    """Validate `tol` and return it, or return the default for this dimension if it is None."""
    return DEFAULT_TOL[dim] if tol is None else number_in("tol", tol, 1e-10, 0.1, "[]")


def checked_horizon(horizon: float) -> float:
    """Return `horizon` as a float, or raise an error unless it is positive."""
    return number_in("horizon", horizon, 0, math.inf, "(]")


def faster_format(V: fem.FunctionSpace) -> str:
    """Return "dense" or "hierarchical", whichever is faster for the number of dofs in `V`."""
    return "dense" if layout(V)[1] <= _DENSE_LIMITS[V.mesh.topology.dim] else "hierarchical"


class RadialOperator(NonlocalOperator):
    """The base class of operators ∫ (w(x) - w(y)) k(|x - y|) dy, with w = 0 outside the mesh."""

    _format: str
    _boundary_tol = 1e-10
    """A function to which the operator is applied counts as zero on the boundary if its values
    there are at most this fraction of its largest absolute value."""

    def _assemble(
        self, axes: list[int], make_kernel: Callable[[MeshSizes], RadialKernel], tol: float
    ) -> None:
        V, dim = self.V, len(axes)
        fixed = crossed_boundary(V, axes, axes)
        # Boundary dofs get no matrix entries in 2D and 3D, but the two end points in 1D do.
        part = MeshPart(V, axes, ~fixed | (dim == 1))
        sizes = mesh_sizes(V, part, part.marks)
        with one_blas_thread(), profiling.NONLOCAL_ASSEMBLY:
            with shared_errors(part.comm):
                kernel = make_kernel(sizes)
            self._check_kernel()
            self._warn_of_rounding(sizes, kernel, tol)
            if kernel.accuracy.horizon < math.inf:
                self._format, matrix = "sparse", sparse_matrix(V, part, kernel)
            elif self._format == "hierarchical":
                matrix = shell(V, HierarchicalMatrix(V, part, RadialEntries(kernel)))
            elif isinstance(kernel.integrated, Antiderivatives):
                matrix = interval_matrix(V, part, kernel.integrated, (-kernel.scale,) * 2, fixed)
            else:
                matrix = dense_matrix(V, part, RadialEntries(kernel))
        self.define(matrix, Traits(fixed, (kernel.symbol,), True, MISSING_CONDITION))

    def _check_kernel(self) -> None:
        """Raise `ValueError` if the kernel is not the same on all ranks. Collective."""
        if len(set(map(str, self.V.mesh.comm.allgather(self.identity())))) > 1:
            raise ValueError(f"{self} needs the same kernel function on every rank.")

    def _warn_of_rounding(self, sizes: MeshSizes, kernel: RadialKernel, tol: float) -> None:
        if (error := attainable_tol(kernel.cancellation)) <= tol:
            return
        cause = f"their sizes differ by {sizes.max_radius / sizes.min_radius:.0e}"
        if kernel.accuracy.horizon < math.inf:
            cause = (
                f"the horizon is {kernel.accuracy.horizon / sizes.min_radius:.0e} "
                "times the smallest cell"
            )
        warnings.warn(
            f"Rounding may leave an error of {min(error, 1):.0e} in {type(self).__name__}, above "
            f"tol={tol:g}: cells are up to {sizes.aspect_ratio:.0e} times as long as they are "
            f"thick, and {cause}. Use a more even mesh, or a larger tol.",
            AccuracyWarning,
            stacklevel=4,
        )

    @property
    def format(self) -> str:
        """How the matrix is stored, as one of "dense", "hierarchical" and "sparse".

        The format is "sparse" if the operator has a horizon. A `FractionalLaplacian` with `s=1`
        also has a sparse matrix, whatever this property says.
        """
        return self._format

    def check_operand(self, values: Floats) -> None:
        """Raise `ValueError` unless the function with these dof `values` vanishes on the boundary.

        Collective.
        """
        comm = self.V.mesh.comm
        on_boundary = largest(comm, values[self.traits.fixed])
        if on_boundary > self._boundary_tol * largest(comm, values):
            raise ValueError(
                f"{self} got the value {on_boundary:.3g} on the boundary of the mesh, where it "
                "needs 0. Its data live outside the domain, not on the boundary. For a constant c "
                "there, write A(u - c, v). For other data, mesh a collar around the domain, "
                "constrain all of its dofs, and let the data fall to zero at its outer edge. With "
                "a horizon, make the collar one cell wider than that."
            )
