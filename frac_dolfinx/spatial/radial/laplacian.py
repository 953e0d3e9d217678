"""The integral fractional Laplacian."""

from dolfinx import fem

from ...common.arrays import Floats
from ...common.errors import number_in
from ...common.parallel import largest
from ...linalg.matrices import shell, stiffness_matrix
from ...spaces.dofs import check_space, layout
from ..geometry import check_simplices, crossed_boundary
from ..hierarchical.matrix import HierarchicalMatrix
from ..interval.matrix import interval_matrix, require_dense_room
from ..operator import NonlocalOperator, Power, Traits
from ..parts import MeshPart
from .accuracy import DEFAULT_TOL
from .dense import dense_matrix
from .entries import LaplacianEntries

# The sizes, by dimension, up to which the dense format is the faster one.
_DENSE_LIMITS = {1: 1200, 2: 4500, 3: 6000}


class FractionalLaplacian(NonlocalOperator):
    """The integral fractional Laplacian, with w = 0 outside the mesh.

    A(w, v) = ((-Δ)^s w, v) = C / 2 ∫∫ (w(x) - w(y)) (v(x) - v(y)) / |x - y|^(d + 2s) dx dy over all
    of space, with C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 - s)). Its Fourier symbol is |ξ|^(2s).

    It needs zero Dirichlet values on the whole boundary of the mesh. For data outside a domain,
    mesh a collar around it and constrain the collar's dofs.

    Args:
        V: Lagrange elements of degree 1 on triangles or tetrahedra, or up to 3 on intervals.
        s: In (0, 1]. The operator's order is 2s.
        format: "dense", "hierarchical" for near-linear time and memory, or "auto" for the faster.
        tol: The relative accuracy of a solution. The default is 1e-5, and 1e-3 in 3D.
    """

    def __init__(
        self, V: fem.FunctionSpace, s: float, *, format: str = "auto", tol: float | None = None
    ) -> None:
        check_space(V, "FractionalLaplacian")
        hint = "The operator's order is 2s: if that is what was given, halve it."
        s = number_in("s", s, 0, 1, "(]", hint)
        if format not in ("auto", "dense", "hierarchical"):
            raise ValueError(f'format must be "auto", "dense" or "hierarchical", got {format!r}.')
        if format == "dense" and s < 1:
            require_dense_room(V, 'Use format="hierarchical".')
        axes = check_simplices(V, "FractionalLaplacian", any_degree=s == 1)
        dim = len(axes)
        tol = DEFAULT_TOL[dim] if tol is None else number_in("tol", tol, 1e-10, 0.1, "[]")
        if format == "auto":
            format = "dense" if layout(V)[1] <= _DENSE_LIMITS[dim] else "hierarchical"
        super().__init__(V, s=s)
        self._format, self._s = format, s

        fixed = crossed_boundary(V, axes, axes)
        missing = "needs u = 0 on the whole boundary of the mesh: pass bcs=[zero_boundary(V)]."
        if s == 1:
            matrix = stiffness_matrix(V)
        elif dim == 1 and format == "dense":
            matrix = interval_matrix(V, axes, 2 * s, (-1.0, -1.0), fixed)
        else:
            # In 1D the ends keep their entries.
            part = MeshPart(V, axes, ~fixed | (dim == 1))
            entries = LaplacianEntries(V, part, s, tol)
            if format == "dense":
                matrix = dense_matrix(V, part, entries)
            else:
                matrix = shell(V, HierarchicalMatrix(V, part, entries))
        self.define(matrix, Traits(fixed, (Power(2 * s, 1.0),), True, missing))

    @property
    def format(self) -> str:
        """The format in use, "dense" or "hierarchical". At s = 1 the matrix is sparse in both."""
        return self._format

    def check_operand(self, values: Floats) -> None:
        """Refuse values that do not vanish on the boundary."""
        comm = self.V.mesh.comm
        on_boundary = largest(comm, values[self.traits.fixed])
        # A function like (1 - |x|²)^s turns the rounding of a coordinate into its s-th power.
        rounding = min(max(1e-14**self._s, 1e-10), 0.05)
        if on_boundary > rounding * largest(comm, values):
            raise ValueError(
                f"{self} got the value {on_boundary:.3g} on the boundary of the mesh, where it "
                "needs 0. Its data live outside the domain, not on the boundary. For a constant c "
                "there, write A(u - c, v). For other data, mesh a collar around the domain, "
                "constrain all of its dofs, and let the data fall to zero at its outer edge."
            )
