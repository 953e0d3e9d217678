"""Nonlocal diffusion with any radial kernel."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...spaces.dofs import check_space
from ..fft.choice import grid_for, needs_fft
from ..geometry import check_simplices
from ..kernels.sampled_kernel import KernelDefinition
from ..sizes import MeshSizes
from .operator import RadialOperator, checked_horizon, checked_tol


class NonlocalDiffusion(RadialOperator):
    r"""Nonlocal diffusion with a radial kernel of your own, for functions that vanish outside.

    For a kernel :math:`k`, the operator is :math:`\int (w(x) - w(y)) \, k(|x - y|) \, dy`. With
    :math:`w` and :math:`v` extended by zero outside the mesh, its bilinear form is

    .. math:: A(w, v) = \frac{1}{2} \iint (w(x) - w(y)) (v(x) - v(y)) \, k(|x - y|) \, dx \, dy.

    Both integrals run over all of :math:`d`-dimensional space. A positive kernel makes the operator
    positive definite, so diffusion enters a residual as `+ A(u, v)`.

    The solver must be given zero Dirichlet values on the whole boundary of the mesh. For nonzero
    data outside a domain, mesh a collar of cells around the domain and constrain the collar's dofs.

    On a box from `meshes.periodic_box` that is periodic along all axes, the operator is the
    `FourierMultiplier` with its symbol, and needs no Dirichlet condition.

    Args:
        V: A scalar Lagrange space: of degree 1 on triangles or tetrahedra, or of degree 1 to 3 on
            intervals. On a uniform grid, degree 1 on quadrilaterals or hexahedra also works.
        kernel: A Python function that maps a NumPy array of distances :math:`r` to :math:`k(r)`.
            The kernel must be smooth below the horizon, and less singular at 0 than
            :math:`r^{-d-2}`. Without a horizon it must decay faster than :math:`r^{-d}`.
        horizon: A positive distance beyond which the kernel is zero, by default infinite. A finite
            horizon makes the matrix sparse.
        tol: The relative error that inexact matrix entries may cause in a solution, from 1e-10 to
            0.1. The default is 1e-5 in 1D and 2D, and 1e-3 in 3D.
        format: "fft" to apply the matrix by FFT, which needs a uniform grid. The default, "auto",
            does so where that is possible and faster.

    Example:
        The constant kernel :math:`3 / \delta^3` with a small horizon :math:`\delta` approximates
        :math:`-u''`. The solution of :math:`-u'' = 8` has the maximum 1.

        >>> delta = 1e-3
        >>> A = frac.NonlocalDiffusion(V, lambda r: 3 / delta**3, horizon=delta)
        >>> u = frac.solve(A(u, v) - 8 * v * ufl.dx, u, bcs=bcs)
        >>> print(A.format, f"{u.x.array.max():.2f}")
        sparse 1.00
    """

    _boundary_tol = 1e-7
    """A function to which the operator is applied counts as zero on the boundary if its values
    there are at most this fraction of its largest absolute value."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Callable[[Floats], Floats],
        *,
        horizon: float = math.inf,
        tol: float | None = None,
        format: str = "auto",
    ) -> None:
        check_space(V, "NonlocalDiffusion")
        if not callable(kernel):
            raise TypeError(
                f"kernel must map an array of distances to an array, got {kernel!r}. For a "
                "constant c write lambda r: c, and give a horizon."
            )
        horizon, grid = checked_horizon(horizon), grid_for(V, "NonlocalDiffusion", format, ())
        axes = grid.axes if grid else check_simplices(V, "NonlocalDiffusion", False)
        self._tol, name = checked_tol(tol, len(axes)), getattr(kernel, "__name__", "<function>")
        super().__init__(V, kernel=name, horizon=horizon)
        self._definition = KernelDefinition(
            kernel, f"The kernel {name} of NonlocalDiffusion", horizon
        )
        self._needs_mesh_sizes = not (grid and needs_fft(grid))
        self._build_in_format(grid, axes, format, {})

    def _kernel(self, sizes: MeshSizes) -> tuple[KernelDefinition, float]:
        return self._definition, 1.0

    def identity(self) -> list[object]:
        """Return the class name, horizon and kernel moments, for comparison with a restart file."""
        if self._needs_mesh_sizes and self.format == "fft":
            # The moments depend on the last digit of the cell size, so measure that size as the
            # other formats do. A restart file then fits every format.
            self._sample(self._mesh_part()[1])
            self._needs_mesh_sizes = False
        name, _, horizon = super().identity()
        return [name, horizon, *self._kernel_signature()]

    def _kernel_signature(self) -> list[float]:
        assert self._sampled is not None
        sampled, sizes = self._sampled, self._sampled.sizes
        radii = np.geomspace(sizes.min_radius, sizes.diameter, 4)
        inside = sampled.moments.inside[[sampled.octaves.edge_at(r) for r in radii], 0]
        moments = *inside, sampled.moments.outside[sampled.octaves.edge_at(sizes.min_radius), 0]
        return [float(f"{sampled.factor * moment:.8g}") for moment in moments]
