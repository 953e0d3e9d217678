"""The integral fractional Laplacian."""

import functools
import math

import numpy as np

from dolfinx import fem

from ...common.errors import number_in
from ...language.types import Expr
from ...linalg.matrices import stiffness_matrix
from ...spaces.dofs import bounding_box, check_space
from ..fft.choice import grid_for
from ..geometry import check_simplices, crossed_boundary
from ..interval.matrix import require_dense_memory
from ..kernels.line import checked_tempering, tempered_power
from ..kernels.sampled_kernel import KernelDefinition
from ..operator import Power, Traits
from ..parametric import Rules
from ..sizes import MeshSizes
from .kernels import laplacian_constant
from .operator import MISSING_CONDITION, RadialOperator, checked_horizon, checked_tol, faster_format


class FractionalLaplacian(RadialOperator):
    r"""The integral fractional Laplacian :math:`(-\Delta)^s`, for functions that vanish outside.

    With :math:`w` and :math:`v` extended by zero outside the mesh, the operator's bilinear form is

    .. math::

        A(w, v) = \frac{C}{2} \iint \frac{(w(x) - w(y)) (v(x) - v(y))}{|x - y|^{d+2s}} \, dx \, dy,
        \qquad C = \frac{4^s s \, \Gamma(s + d/2)}{\pi^{d/2} \, \Gamma(1 - s)}.

    Both integrals run over all of :math:`d`-dimensional space. The Fourier symbol is
    :math:`|\xi|^{2s}`, so diffusion enters a residual as `+ A(u, v)`.

    The solver must be given zero Dirichlet values on the whole boundary of the mesh. For nonzero
    data outside a domain, mesh a collar of cells around the domain and constrain the collar's dofs.

    On a box from `meshes.periodic_box` that is periodic along all axes, the operator is the
    `FourierMultiplier` with its symbol, and needs no Dirichlet condition.

    Args:
        V: A scalar Lagrange space: of degree 1 on triangles or tetrahedra, or of degree 1 to 3 on
            intervals. On a uniform grid, degree 1 on quadrilaterals or hexahedra also works.
        s: The power, in (0, 1]. The operator's order is :math:`2s`. At :math:`s = 1` the operator
            is :math:`-\Delta`, and its matrix is sparse. Give a number, a `fem.Constant` whose
            value may change, or a `fem.Function` or an expression of x. If :math:`s` varies in
            space, the operator at :math:`x` is that of the constant power :math:`s(x)`.
        format: How the matrix is stored: "dense", "hierarchical", or on a uniform grid "fft". The
            time and memory of the last two grow almost linearly with the number of dofs. The
            default, "auto", takes the fastest format.
        tol: The relative error that inexact matrix entries may cause in a solution, from 1e-10 to
            0.1. The default is 1e-5 in 1D and 2D, and 1e-3 in 3D.
        tempering: A rate :math:`\lambda \ge 0`, by default 0: a number or a `fem.Constant`. The
            kernel is multiplied by :math:`e^{-\lambda |x - y|}`, and :math:`C` does not change.
        horizon: A positive distance beyond which the kernel is zero, by default infinite. A finite
            horizon makes the matrix sparse.

    Example:
        Solve :math:`(-\Delta)^{1/2} u = 1` on (0, 1), whose solution is :math:`\sqrt{x (1 - x)}`.

        >>> A = frac.FractionalLaplacian(V, 0.5)
        >>> u = frac.solve(A(u, v) - v * ufl.dx, u, bcs=bcs)
        >>> x = ufl.SpatialCoordinate(msh)[0]
        >>> print(f"{frac.errornorm(u, ufl.sqrt(x * (1 - x))):.0e}")
        9e-03
    """

    _ORDER, _ORDER_PER_UNIT, _MAX_ORDER = "s", 2.0, 1.0

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float | Expr,
        *,
        format: str = "auto",
        tol: float | None = None,
        tempering: float | Expr = 0.0,
        horizon: float = math.inf,
    ) -> None:
        check_space(V, "FractionalLaplacian")
        self._horizon, self._tol = checked_horizon(horizon), checked_tol(tol, V.mesh.topology.dim)
        self._grid = grid_for(V, "FractionalLaplacian", format, ("dense", "hierarchical"))
        self._given_format = format
        super().__init__(V)
        self._build_for(s=s, tempering=tempering)

    def _checked_order(self, order: float) -> float:
        hint = "The operator's order is 2s: if that is what was given, halve it."
        return number_in("s", order, 0, 1, "(]", hint)

    def _build(self, rules: Rules, s: float, tempering: float) -> None:
        V, grid, format, horizon = self.V, self._grid, self._given_format, self._horizon
        tempering = checked_tempering(tempering, 2 * s, np.ptp(bounding_box(V.mesh), axis=0).max())
        if format == "dense" and s < 1 and horizon == math.inf:
            require_dense_memory(V, 'Use format="hierarchical".')
        axes = grid.axes if grid else check_simplices(V, "FractionalLaplacian", is_local=s == 1)
        self._parameters = {"s": s, "tempering": tempering, "horizon": horizon, **self._variables}
        if not self._parameters["tempering"] and horizon == math.inf:
            self._parameters = {"s": self._parameters["s"]}
        self._s, self._tempering, self._sampled = s, tempering, None
        self._power = s if not tempering and horizon == math.inf else None
        # On the boundary, a function like (1 - |x|²)^s turns a coordinate error of 1e-14 into a
        # value of 1e-14^s, which must still count as zero.
        self._boundary_tol = min(max(1e-14**s, RadialOperator._boundary_tol), 0.05)
        if s < 1:
            self._build_in_format(grid, axes, format, rules)
            return
        self._format = faster_format(V) if format == "auto" else format
        traits = Traits(
            crossed_boundary(V, axes, axes), (Power(2.0, 1.0),), True, MISSING_CONDITION
        )
        self.define(stiffness_matrix(V), traits)

    def _kernel(self, sizes: MeshSizes) -> tuple[KernelDefinition, float]:
        power, rate = sizes.dim + 2 * self._s, self._tempering
        function = functools.partial(tempered_power, power, rate, sizes.length)
        definition = KernelDefinition(
            function, f"The kernel of {self}", self._horizon, rate and 1 / rate
        )
        return definition, laplacian_constant(sizes.dim, self._s) * sizes.length**-power
