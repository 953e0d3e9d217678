"""The integral fractional Laplacian."""

import functools
import math

import numpy as np

from dolfinx import fem

from ...common.errors import number_in
from ...linalg.matrices import stiffness_matrix
from ...spaces.dofs import bounding_box, check_space
from ..geometry import check_simplices, crossed_boundary
from ..interval.matrix import require_dense_memory
from ..kernels.line import checked_tempering, tempered_power
from ..kernels.sampled_kernel import KernelDefinition, SampledKernel
from ..operator import Power, Traits
from ..sizes import MeshSizes
from .kernels import RadialKernel, laplacian_constant, power_law, tabulated
from .operator import MISSING_CONDITION, RadialOperator, checked_horizon, checked_tol, faster_format


class FractionalLaplacian(RadialOperator):
    """The integral fractional Laplacian, with w = 0 outside the mesh.

    A(w, v) = ((-Δ)^s w, v) = C / 2 ∫∫ (w(x) - w(y)) (v(x) - v(y)) / |x - y|^(d + 2s) dx dy over all
    of space, with C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 - s)). Its Fourier symbol is |ξ|^(2s).

    It needs zero Dirichlet values on the whole boundary of the mesh. For data outside a domain,
    mesh a collar around it and constrain the collar's dofs.

    Args:
        V: Lagrange elements of degree 1 on triangles or tetrahedra, or up to 3 on intervals.
        s: In (0, 1]. The operator's order is 2s. At 1 it is -Δ, and its matrix is sparse.
        format: "dense", "hierarchical" for near-linear time and memory, or "auto" for the faster.
        tol: The relative accuracy of a solution. The default is 1e-5, and 1e-3 in 3D.
        tempering: λ, which multiplies the kernel by e^(-λr). C stays as it is.
        horizon: The distance at which the kernel is cut off. The matrix is then sparse.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float,
        *,
        format: str = "auto",
        tol: float | None = None,
        tempering: float = 0.0,
        horizon: float = math.inf,
    ) -> None:
        check_space(V, "FractionalLaplacian")
        hint = "The operator's order is 2s: if that is what was given, halve it."
        s, horizon = number_in("s", s, 0, 1, "(]", hint), checked_horizon(horizon)
        tempering = checked_tempering(tempering, 2 * s, np.ptp(bounding_box(V.mesh), axis=0).max())
        if format not in ("auto", "dense", "hierarchical"):
            raise ValueError(f'format must be "auto", "dense" or "hierarchical", got {format!r}.')
        if format == "dense" and s < 1 and horizon == math.inf:
            require_dense_memory(V, 'Use format="hierarchical".')
        axes = check_simplices(V, "FractionalLaplacian", is_local=s == 1)
        tol, is_plain = checked_tol(tol, len(axes)), not tempering and horizon == math.inf
        super().__init__(
            V, s=s, **({} if is_plain else {"tempering": tempering, "horizon": horizon})
        )
        self._format = faster_format(V) if format == "auto" else format
        # On the boundary, a function like (1 - |x|²)^s turns a coordinate error of 1e-14 into a
        # value of 1e-14^s, which must still count as zero.
        self._boundary_tol = min(max(1e-14**s, self._boundary_tol), 0.05)

        def kernel(sizes: MeshSizes) -> RadialKernel:
            if is_plain:
                return power_law(sizes, s, tol)
            power, length = sizes.dim + 2 * s, sizes.length
            function = functools.partial(tempered_power, power, tempering, length)
            definition = KernelDefinition(
                function, f"The kernel of {self}", horizon, tempering and 1 / tempering
            )
            factor = laplacian_constant(sizes.dim, s) * length**-power
            sampled = SampledKernel(definition, sizes, sizes.dim, tol)
            return tabulated(sampled, factor, V.ufl_element().degree, tol)

        if s == 1:
            fixed = crossed_boundary(V, axes, axes)
            self.define(
                stiffness_matrix(V), Traits(fixed, (Power(2.0, 1.0),), True, MISSING_CONDITION)
            )
        else:
            self._assemble(axes, kernel, tol)
