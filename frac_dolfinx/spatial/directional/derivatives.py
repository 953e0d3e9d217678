"""The Riesz and the Riemann-Liouville derivatives along coordinate axes."""

import functools
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array
from scipy.special import cosdg, sindg

from dolfinx import fem

from ...common import profiling
from ...common.arrays import Mask
from ...common.errors import integer_in, number_in
from ...common.threads import one_blas_thread
from ...language.types import Expr
from ...linalg.capacity import require_sparse_room
from ...linalg.matrices import (
    advection_matrix,
    from_rows,
    is_assembled,
    is_sparse,
    shell,
    stiffness_matrix,
    transposed_rows,
)
from ...spaces.dofs import bounding_box, check_space, layout
from ...spaces.grid import UniformGrid
from ..antiderivatives import Antiderivatives, antiderivatives, riesz_weight
from ..boxes import BoxGrid, offsets_where
from ..fft.choice import grid_for, needs_fft
from ..fft.directional import Derivative, DirectionalMatrix, directional_matrix
from ..fft.matrix import grid_matrix_of
from ..geometry import check_simplices, crossed_boundary
from ..interval.matrix import interval_matrix, natural_interval_matrix, require_dense_memory
from ..kernels import line
from ..kernels.symbols import tempered_shape
from ..operator import Power, Traits
from ..parametric import ParametricOperator, Rules
from ..parts import MeshPart
from ..sizes import mesh_sizes
from .projections import ProjectedFacets, project_facets
from .rows import Tube, estimate_entries, find_tubes, left_rows

_MISSING_CONDITION = (
    "takes u as zero outside the mesh, so it needs a Dirichlet condition wherever its axis "
    "crosses the boundary. Pass bcs=[zero_boundary(V)], or other Dirichlet values there. For a "
    'wall, an inflow or an outflow, build the operator with boundary="natural".'
)
"""The end of the error message for a boundary dof that needs a Dirichlet condition and has none."""
_SIDES = {"left": (1.0, 0.0), "right": (0.0, 1.0), "both": (1.0, 1.0)}
"""The weights of the (left, right) derivative for each value of `side`."""

_OMITTED_PARAMETERS = (("side", "both"), ("tempering", 0), ("boundary", "absorbing"))
"""The (parameter, value) pairs that are omitted from an operator's repr, and from the parameter
list that identifies the operator in restart files."""


class _AxisData(NamedTuple):
    """The mesh data with which one rank assembles its rows of a derivative along one axis.

    `part` holds the cells that are met by lines parallel to the axis through the supports of the
    owned dofs. `part.marks` flags the boundary dofs at which such lines enter or leave the mesh.
    """

    part: MeshPart
    axis: int
    projected: ProjectedFacets
    tubes: list[Tube]


def _axis_data(V: fem.FunctionSpace, axes: list[int], along: int) -> _AxisData:
    part, axis = MeshPart(V, axes, crossed_boundary(V, axes, [along])), axes.index(along)
    if part.comm.size > 1:
        # Project the dofs along the axis, and put each into a box more than twice as wide as the
        # radius of its projected support. Two dofs whose projected supports overlap then lie in
        # touching boxes, so only the cells of touching boxes are fetched from other ranks.
        x = np.delete(part.x[part.owned], axis, axis=1)
        radii = part.extents(lambda offsets: np.abs(np.delete(offsets, axis, axis=0)).max(axis=0))
        grid = BoxGrid(part.comm, x, widths := 2.001 * radii[part.owned])
        touching = offsets_where(grid.dim, lambda offset: np.abs(offset).max() <= 1)
        part.fetch_near(grid, part.is_owned.nonzero()[0], grid.keys(x, widths), touching)
    projected = project_facets(part.x, part.cells, axis)
    return _AxisData(part, axis, projected, find_tubes(projected, part.is_owned))


def _check_natural(name: str, order: float, tempering: float) -> None:
    hint = "A flux needs an order above 1: for lower orders, leave boundary out."
    number_in(f'The order of {name} with boundary="natural"', order, 1, 2, "(]", hint)
    if tempering:
        raise ValueError(
            f'{name} takes no tempering with boundary="natural", got tempering={tempering:g}. '
            "Leave boundary out, and extend the mesh beyond the region of interest."
        )


class _Directional(ParametricOperator):
    """The left, the right or the Riesz derivative along one axis, or summed over all axes."""

    _tol = 1e-8
    """The relative accuracy of the interpolation between orders, if the order varies in space."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        order: float | Expr,
        side: str,
        axis: int | None,
        tempering: float | Expr,
        format: str,
        boundary: str,
    ) -> None:
        check_space(V, type(self).__name__)
        if boundary not in ("absorbing", "natural"):
            raise ValueError(f'boundary must be "absorbing" or "natural", got {boundary!r}.')
        if axis is not None:
            axis = integer_in("axis", axis, 0, V.mesh.geometry.dim - 1)
        self._grid, self._given_format = grid_for(V, type(self).__name__, format, ()), format
        self._side, self._axis, self._boundary = side, axis, boundary
        self._is_natural = boundary == "natural"
        super().__init__(V)
        self._build_for(order=order, tempering=tempering)

    def _check_varying_order(self) -> None:
        if self._is_natural:
            raise ValueError(
                f"{type(self).__name__} takes no order that varies in space with "
                'boundary="natural", because that operator would not conserve mass. Use a number '
                "or a fem.Constant."
            )

    def _checked_order(self, order: float) -> float:
        return number_in(f"The order of {type(self).__name__}", order, 0, 2, "(]")

    def _build(self, rules: Rules, order: float, tempering: float) -> None:
        V, name, grid, side, axis = self.V, type(self).__name__, self._grid, self._side, self._axis
        tempering = line.checked_tempering(
            tempering, order, np.ptp(bounding_box(V.mesh), axis=0).max()
        )
        if self._is_natural:
            _check_natural(name, order, tempering)
        is_local = order == 2 or (order == 1 and side != "both")
        self._axes = grid.axes if grid else check_simplices(V, name, is_local)
        if axis is not None and axis not in self._axes:
            raise ValueError(f"The mesh is flat along axis {axis}: choose from {self._axes}.")
        given = {
            "order": order,
            "side": side,
            "axis": axis,
            "tempering": tempering,
            "boundary": self._boundary,
        } | self._variables
        # Restart files store and compare the operator's parameters, so omit the parameters that
        # have no effect, such as a tempering of 0.
        self._parameters = {k: v for k, v in given.items() if (k, v) not in _OMITTED_PARAMETERS}
        self._order, self._tempering = order, tempering
        vars(self).pop("_shell_with_all_rows", None)

        self._along = along = self._axes if axis is None else [axis]
        if side == "both":
            # The symbol Σ |ξ_k|^a is within a constant factor of |ξ|^a, so approximate it by a
            # radial symbol.
            size = len(along) ** ((2 - order) / 4)
            symbol = Power(order, -size, axis=axis if len(self._axes) > 1 else None)
        else:
            # cosdg and sindg are exact at multiples of 90°, so at an integer order the symbol's
            # even or odd part is exactly zero.
            even, odd = float(cosdg(90 * order)), float(sindg(90 * order))
            symbol = Power(order, even, odd if side == "left" else -odd, axis)
        if tempering and not is_local:
            symbol = symbol._replace(shape=functools.partial(tempered_shape, order, tempering))
        symbols, self._fixed = [symbol], crossed_boundary(V, self._axes, along)
        self._fixed &= not self._is_natural

        if order == 2:
            matrix = -stiffness_matrix(V, axis)
            if tempering and side != "both":
                left = advection_matrix(V, along[0])
                matrix.axpy(2 * tempering, left if side == "left" else left.transpose(PETSc.Mat()))
                symbols.append(Power(1.0, 0.0, 2 * tempering * (1 if side == "left" else -1), axis))
        elif is_local:
            left = advection_matrix(V, along[0])
            matrix = left if side == "left" else left.transpose(PETSc.Mat())
        else:
            with profiling.NONLOCAL_ASSEMBLY:
                matrix = self._fft_matrix(grid) if grid else self._assembled_matrix()
        symmetric = side == "both" or (order == 2 and not tempering)
        traits = Traits(self._fixed, tuple(symbols), symmetric, _MISSING_CONDITION)
        self.define(matrix, traits._replace(is_natural=self._is_natural))
        if grid and self._given_format == "auto" and not (is_local or needs_fft(grid)):
            self._assemble_on_demand = self._assembled_matrix

    @property
    def matrix(self) -> PETSc.Mat:
        """The operator's `PETSc.Mat`, with the rows of all dofs."""
        matrix = super().matrix
        is_partial = isinstance(grid_matrix_of(matrix), DirectionalMatrix)
        return self._shell_with_all_rows if is_partial else matrix

    @functools.cached_property
    def _shell_with_all_rows(self) -> PETSc.Mat:
        return shell(self.V, self._matrix.getPythonContext().with_all_rows())

    @property
    def fast_matrix(self) -> PETSc.Mat:
        """The matrix for the solvers. By FFT, it skips the rows of the Dirichlet dofs if it can."""
        return self._matrix

    @property
    def format(self) -> str:
        """How the matrix is stored, as one of "fft", "sparse" and, in 1D, "dense"."""
        if not is_assembled(self.fast_matrix):
            return "fft"
        return "sparse" if is_sparse(self.fast_matrix) else "dense"

    def _fft_matrix(self, grid: UniformGrid) -> PETSc.Mat:
        derivatives = [
            Derivative(
                self._axes.index(axis), self._order, self._side, self._tempering, self._is_natural
            )
            for axis in self._along
        ]
        is_all_fixed = self._along == self._axes and not self._is_natural
        on_boundary = self._fixed if is_all_fixed else self.dofs_without_tests()
        return shell(self.V, directional_matrix(grid, derivatives, ~on_boundary, self._fixed))

    def _assembled_matrix(self) -> PETSc.Mat:
        if len(self._axes) > 1:
            return self._sparse_matrix()
        require_dense_memory(
            self.V,
            "Use a uniform or a coarser mesh, or in place of Riesz the hierarchical format of "
            "-FractionalLaplacian(V, order / 2).",
        )
        G, scale = self._kernel(part := MeshPart(self.V, self._axes, self._fixed))
        weights = tuple(scale * weight for weight in _SIDES[self._side])
        if self._is_natural:
            return natural_interval_matrix(self.V, part, self._order, weights)
        return interval_matrix(self.V, part, G, weights, self._fixed)

    def dofs_without_tests(self) -> Mask:
        return crossed_boundary(self.V, self._axes, self._axes)

    @one_blas_thread()
    def _kernel(self, part: MeshPart) -> tuple[Antiderivatives, float]:
        """Return the kernel's antiderivatives, and a factor for the matrix entries. Collective.

        The antiderivatives take distances in units of `part.length`. The factor converts the
        entries that are computed from them to the mesh's true units.
        """
        scale, is_riesz = part.length ** (len(self._axes) - self._order), self._side == "both"
        if self._is_natural and is_riesz:
            return antiderivatives(self._order, riesz=False), scale * riesz_weight(self._order)
        if not self._tempering:
            return antiderivatives(self._order, is_riesz), scale
        sizes, highest = (
            mesh_sizes(self.V, part, part.is_owned),
            2 * self.V.ufl_element().degree + 4,
        )
        G, factor = line.tempered(sizes, self._order, self._tempering, is_riesz, highest)
        return G, scale * factor

    @one_blas_thread()
    def _sparse_matrix(self) -> PETSc.Mat:
        V, comm, side, along = self.V, self.V.mesh.comm, self._side, self._along
        axis_data = [_axis_data(V, self._axes, axis) for axis in along]
        entries = sum(estimate_entries(data.projected, data.tubes) for data in axis_data)
        description, remedy = f"{self} on {layout(V)[1]} dofs", "Use a coarser mesh or more nodes."
        require_sparse_room(comm, entries * sum(_SIDES[side]), description, remedy)

        (G, scale), total = self._kernel(axis_data[0].part), None
        for part, axis, projected, tubes in axis_data:
            x, owned = part.x[:, axis].copy(), range(part.owned.start, part.owned.stop)
            rows = left_rows(projected, G, tubes, x, part.marks, owned, self._is_natural)
            rows.sort_indices()
            if comm.size > 1:
                columns = part.numbers.astype(PETSc.IntType)[rows.indices]
                rows = csr_array((rows.data, columns, rows.indptr), shape=layout(V))
            total = rows if total is None else total + rows
        assert total is not None
        total.data *= scale
        del rows
        if side != "left":
            total = (
                transposed_rows(comm, total) + total
                if side == "both"
                else transposed_rows(comm, total)
            )
        return from_rows(V, V, total.indptr, total.indices, total.data)


class Riesz(_Directional):
    r"""The Riesz derivative along one coordinate axis, or its sum over all axes.

    With :math:`w` extended by zero outside the mesh, the bilinear form for the order :math:`a` is

    .. math:: A(w, v) = -\frac{(D_L^a w + D_R^a w, \, v)}{2 \cos(\pi a / 2)},

    or its limit at :math:`a = 1`. Here :math:`D_L^a` and :math:`D_R^a` are the left and the right
    derivative of `RiemannLiouville`. The Fourier symbol along axis :math:`k` is :math:`-|\xi_k|^a`,
    so diffusion enters a residual as `- A(u, v)`.

    In 1D, `Riesz(V, a)` is minus `FractionalLaplacian(V, a / 2)`. In 2D and 3D the two operators
    differ, because the Riesz derivative acts only along the axes.

    By default the boundary absorbs: the solver must be given Dirichlet values, zero or not,
    wherever lines parallel to the axis cross it. With `boundary="natural"`, both one-sided
    derivatives take the natural form of `RiemannLiouville`, and no condition is required.

    On a box from `meshes.periodic_box` that is periodic along all axes, the operator is the
    `FourierMultiplier` with its symbol, and needs no Dirichlet condition.

    Args:
        V: A scalar Lagrange space: of degree 1 on triangles or tetrahedra, or of degree 1 to 3 on
            intervals. On a uniform grid, degree 1 on quadrilaterals or hexahedra also works.
        order: The order :math:`a`, in (0, 2]: a number, a `fem.Constant` whose value may change,
            or a `fem.Function` or an expression of x. If :math:`a` varies in space, the operator
            at :math:`x` is that of the constant order :math:`a(x)`.
        axis: 0, 1 or 2 for the derivative along x, y or z. The default, None, sums over all axes.
        tempering: A rate :math:`\lambda \ge 0`, by default 0: a number or a `fem.Constant`. It
            tempers both one-sided derivatives as in `RiemannLiouville`.
        format: "fft" to apply the matrix by FFT, which needs a uniform grid. The default, "auto",
            does so where that is possible and faster.
        boundary: "absorbing", the default, or "natural". A natural boundary needs an order above 1
            that is constant in space, and no tempering.

    Example:
        Solve :math:`-\partial^a u / \partial |x|^a = 1` on (0, 1) with :math:`a = 1.5`. The exact
        maximum is :math:`2^{-a} / \Gamma(1 + a) = 0.266`.

        >>> A = frac.Riesz(V, 1.5)
        >>> u = frac.solve(-A(u, v) - v * ufl.dx, u, bcs=bcs)
        >>> print(f"{u.x.array.max():.3f}")
        0.265
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        order: float | Expr,
        *,
        axis: int | None = None,
        tempering: float | Expr = 0.0,
        format: str = "auto",
        boundary: str = "absorbing",
    ) -> None:
        super().__init__(V, order, "both", axis, tempering, format, boundary)


class RiemannLiouville(_Directional):
    r"""The left or the right Riemann-Liouville derivative along one coordinate axis.

    The bilinear form is :math:`A(w, v) = (D^a w, v)`, with :math:`w` extended by zero outside the
    mesh. With :math:`m = \lceil a \rceil`, the left derivative along the coordinate :math:`x` is

    .. math::

        D_L^a w(x) = \frac{1}{\Gamma(m-a)} \frac{d^m}{dx^m}
        \int_{-\infty}^x (x-y)^{m-1-a} w(y) \, dy.

    The right derivative is the mirror image of the left one, and has the transposed matrix. Their
    Fourier symbols are :math:`(i \xi)^a` on the left and :math:`(-i \xi)^a` on the right. Above
    order 1, diffusion enters a residual as `- A(u, v)`.

    By default the boundary absorbs: the solver must be given Dirichlet values, zero or not,
    wherever lines parallel to the axis cross it. With `boundary="natural"` the form is

    .. math:: A(w, v) = -(J^{2-a} \partial w, \, \partial v),

    where :math:`\partial` is the derivative along the axis, and the left or the right integral
    :math:`J` runs over the mesh only. The flux :math:`-J^{2-a} \partial w` is the Caputo flux of
    Kelly, Sankaranarayanan and Meerschaert (2019). It is zero through a boundary without a
    condition, and `ds` terms give other fluxes.

    On a box from `meshes.periodic_box` that is periodic along all axes, the operator is the
    `FourierMultiplier` with its symbol, and needs no Dirichlet condition.

    Args:
        V: A scalar Lagrange space: of degree 1 on triangles or tetrahedra, or of degree 1 to 3 on
            intervals. On a uniform grid, degree 1 on quadrilaterals or hexahedra also works.
        order: The order :math:`a`, in (0, 2]: a number, a `fem.Constant` whose value may change,
            or a `fem.Function` or an expression of x. If :math:`a` varies in space, the operator
            at :math:`x` is that of the constant order :math:`a(x)`.
        side: "left", the default, or "right".
        axis: 0, 1 or 2 for the derivative along x, y or z. The default is 0.
        tempering: A rate :math:`\lambda \ge 0`, by default 0: a number or a `fem.Constant`. The
            tempered derivative has the Fourier symbol :math:`(\lambda \pm i \xi)^a - \lambda^a`.
        format: "fft" to apply the matrix by FFT, which needs a uniform grid. The default, "auto",
            does so where that is possible and faster.
        boundary: "absorbing", the default, or "natural". A natural boundary needs an order above 1
            that is constant in space, and no tempering.

    Example:
        Solve :math:`D_L^{1.5} u = f` on (0, 1), where :math:`f` belongs to :math:`u = x^2 - x^3`.

        >>> x = ufl.SpatialCoordinate(msh)[0]
        >>> f = (4 * x**0.5 - 8 * x**1.5) / np.sqrt(np.pi)
        >>> A = frac.RiemannLiouville(V, 1.5)
        >>> u = frac.solve(A(u, v) - f * v * ufl.dx, u, bcs=bcs)
        >>> frac.errornorm(u, x**2 - x**3) < 1e-3
        True
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        order: float | Expr,
        *,
        side: str = "left",
        axis: int = 0,
        tempering: float | Expr = 0.0,
        format: str = "auto",
        boundary: str = "absorbing",
    ) -> None:
        if side not in ("left", "right"):
            raise ValueError(f'side must be "left" or "right", got {side!r}. For both use Riesz.')
        axis = integer_in("axis", axis, 0, 2)
        super().__init__(V, order, side, axis, tempering, format, boundary)
