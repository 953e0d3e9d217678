"""Nonlocal diffusion with any radial kernel."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...spaces.dofs import check_space
from ..geometry import check_simplices
from ..kernels.sampled_kernel import KernelDefinition, SampledKernel
from ..sizes import MeshSizes
from .kernels import RadialKernel, tabulated
from .operator import RadialOperator, checked_horizon, checked_tol, faster_format


class NonlocalDiffusion(RadialOperator):
    """The operator ∫ (w(x) - w(y)) kernel(|x - y|) dy, with w = 0 outside the mesh.

    With a positive kernel it is positive definite, like -Δ. It needs zero Dirichlet values on the
    whole boundary of the mesh. For data outside a domain, mesh a collar and constrain its dofs.

    Args:
        V: Lagrange elements of degree 1 on triangles or tetrahedra, or up to 3 on intervals.
        kernel: Maps an array of distances to an array. It is smooth below the horizon and less
            singular than r^(-d - 2). Without a horizon it falls faster than r^-d.
        horizon: The distance at which the kernel is cut off. The matrix is then sparse.
        tol: The relative accuracy of a solution. The default is 1e-5, and 1e-3 in 3D.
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
    ) -> None:
        check_space(V, "NonlocalDiffusion")
        if not callable(kernel):
            raise TypeError(
                f"kernel must map an array of distances to an array, got {kernel!r}. For a "
                "constant c write lambda r: c, and give a horizon."
            )
        horizon, axes = checked_horizon(horizon), check_simplices(V, "NonlocalDiffusion", False)
        tolerance, name = checked_tol(tol, len(axes)), getattr(kernel, "__name__", "<function>")
        super().__init__(V, kernel=name, horizon=horizon)
        self._format = faster_format(V)
        self._signature: list[float] = []

        def make_kernel(sizes: MeshSizes) -> RadialKernel:
            definition = KernelDefinition(
                kernel, f"The kernel {name} of NonlocalDiffusion", horizon
            )
            sampled = SampledKernel(definition, sizes, sizes.dim, tolerance)
            self._signature = _signature(sampled)
            return tabulated(sampled, 1.0, V.ufl_element().degree, tolerance)

        self._assemble(axes, make_kernel, tolerance)

    def identity(self) -> list[object]:
        """Return the class name, horizon and kernel moments, for comparison with a restart file."""
        name, _, horizon = super().identity()
        return [name, horizon, *self._signature]


def _signature(sampled: SampledKernel) -> list[float]:
    sizes = sampled.sizes
    radii = np.geomspace(sizes.min_radius, sizes.diameter, 4)
    inside = sampled.moments.inside[[sampled.octaves.edge_at(r) for r in radii], 0]
    moments = *inside, sampled.moments.outside[sampled.octaves.edge_at(sizes.min_radius), 0]
    return [float(f"{sampled.factor * moment:.8g}") for moment in moments]
