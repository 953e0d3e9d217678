"""The base class of operators with a radial kernel: storage formats and boundary conditions."""

import math
import warnings

from petsc4py import PETSc

from dolfinx import fem

from ...common import profiling
from ...common.arrays import Floats
from ...common.errors import AccuracyWarning, number_in
from ...common.parallel import largest, shared_errors
from ...common.threads import one_blas_thread
from ...linalg.matrices import shell
from ...spaces.dofs import layout
from ...spaces.grid import UniformGrid
from ..antiderivatives import Antiderivatives
from ..fft.choice import needs_fft
from ..fft.radial import grid_sizes, radial_matrix
from ..geometry import crossed_boundary
from ..hierarchical.matrix import HierarchicalMatrix
from ..interval.matrix import interval_matrix
from ..kernels.sampled_kernel import KernelDefinition, SampledKernel
from ..kernels.symbols import radial_symbol
from ..operator import Power, Traits
from ..parametric import ParametricOperator, Rules
from ..parts import MeshPart
from ..sizes import MeshSizes, mesh_sizes
from .dense import dense_matrix
from .entries import RadialEntries
from .kernels import RadialKernel, power_law, tabulated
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


class RadialOperator(ParametricOperator):
    """The base class of operators ∫ (w(x) - w(y)) k(|x - y|) dy, with w = 0 outside the mesh."""

    _format: str
    _power: float | None = None
    """The power s if the kernel is that of (-Δ)^s, which can be assembled without sampling it."""
    _sampled: SampledKernel | None = None
    _boundary_tol = 1e-10
    """A function to which the operator is applied counts as zero on the boundary if its values
    there are at most this fraction of its largest absolute value."""

    def _kernel(self, sizes: MeshSizes) -> tuple[KernelDefinition, float]:
        """Return the kernel, and a factor by which it is multiplied."""
        raise NotImplementedError

    def _sample(self, sizes: MeshSizes) -> SampledKernel:
        """Return the sampled kernel. The user's function is read only in the first call."""
        if self._sampled is None:
            definition, self._factor = self._kernel(sizes)
            self._sampled = SampledKernel(definition, sizes, sizes.dim, self._tol)
        self._sampled.sizes = sizes
        return self._sampled

    @one_blas_thread()
    def _build_in_format(
        self, grid: UniformGrid | None, axes: list[int], format: str, rules: Rules
    ) -> None:
        """Define the operator: by FFT if there is a `grid`, and otherwise in the given format."""
        self._axes, self._fixed = axes, crossed_boundary(self.V, axes, axes)
        self._quadrature_rules = rules
        self._format = faster_format(self.V) if format == "auto" else format
        may_assemble = format == "auto" and not (grid and needs_fft(grid))
        with profiling.NONLOCAL_ASSEMBLY:
            if not (grid and self._define_by_fft(grid, may_assemble)):
                self._assemble()

    def _define_by_fft(self, grid: UniformGrid, may_assemble: bool) -> bool:
        """Define the operator by FFT, unless that misses `tol` and another format is allowed."""
        with shared_errors(self.V.mesh.comm):
            sampled = self._sample(grid_sizes(grid))
        self._check_kernel()
        context, error = radial_matrix(grid, ~self._fixed, sampled, self._factor, self._tol)
        if error > self._tol:
            if may_assemble:
                return False
            warnings.warn(
                f"The entries of {self} may leave an error of {min(error, 1):.0e}, above "
                f"tol={self._tol:g}. Use cells with more equal sides, or a larger tol.",
                AccuracyWarning,
                stacklevel=8,
            )
        symbol = (
            Power(2 * self._power, 1.0) if self._power else radial_symbol(sampled, self._factor)
        )
        self.define(shell(self.V, context), Traits(self._fixed, (symbol,), True, MISSING_CONDITION))
        if may_assemble and (self._format == "dense" or sampled.horizon < math.inf):
            self._assemble_on_demand = self._assemble
        self._format = "fft"
        return True

    def _mesh_part(self) -> tuple[MeshPart, MeshSizes]:
        # Boundary dofs get no matrix entries in 2D and 3D, but the two end points in 1D do.
        part = MeshPart(self.V, self._axes, ~self._fixed | (len(self._axes) == 1))
        return part, mesh_sizes(self.V, part, part.marks)

    @one_blas_thread()
    def _assemble(self) -> PETSc.Mat:
        """Define the operator in the dense, hierarchical or sparse format; return its matrix."""
        V, fixed, (part, sizes) = self.V, self._fixed, self._mesh_part()
        with shared_errors(part.comm):
            if self._power:
                kernel = power_law(sizes, self._power, self._tol)
            else:
                kernel = tabulated(
                    self._sample(sizes), self._factor, V.ufl_element().degree, self._tol
                )
        accuracy = self._quadrature_rules.setdefault("accuracy", kernel.accuracy)
        kernel = kernel._replace(accuracy=accuracy)
        self._check_kernel()
        self._warn_of_rounding(sizes, kernel, self._tol)
        if kernel.accuracy.horizon < math.inf:
            self._format, matrix = "sparse", sparse_matrix(V, part, kernel)
        elif self._format == "hierarchical":
            matrix = shell(V, HierarchicalMatrix(V, part, RadialEntries(kernel)))
        elif isinstance(kernel.integrated, Antiderivatives):
            self._format, weights = "dense", (-kernel.scale,) * 2
            matrix = interval_matrix(V, part, kernel.integrated, weights, fixed)
        else:
            self._format, matrix = "dense", dense_matrix(V, part, RadialEntries(kernel))
        self.define(matrix, Traits(fixed, (kernel.symbol,), True, MISSING_CONDITION))
        return matrix

    def _kernel_signature(self) -> list[float]:
        """Return numbers that tell apart the kernels of operators with equal parameters."""
        return []

    def _check_kernel(self) -> None:
        """Raise `ValueError` if the kernel is not the same on all ranks. Collective."""
        own = (
            [x for x in self._parameters.values() if isinstance(x, float)],
            self._kernel_signature(),
        )
        if len(set(map(str, self.V.mesh.comm.allgather(own)))) > 1:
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
            stacklevel=10,
        )

    @property
    def format(self) -> str:
        """How the matrix is stored, as one of "fft", "dense", "hierarchical" and "sparse".

        With a horizon, "sparse" takes the place of "dense" and "hierarchical". A
        `FractionalLaplacian` with `s=1` has a sparse matrix, whatever this property says.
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
