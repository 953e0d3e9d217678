"""The base class of all nonlocal operators, and `MatrixOperator` for a user's own matrix."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

import numpy as np
from scipy import sparse

import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import largest, on_any_rank, shared_errors
from ..common.scalars import IS_COMPLEX, SCALAR, inner
from ..common.threads import one_blas_thread
from ..language.nonlocal_terms import NonlocalTerm, Residual, check_pointwise
from ..language.types import Expr, Power, Traits
from ..linalg import garbage
from ..linalg.matrices import (
    combine,
    from_columns,
    from_rows,
    is_assembled,
    mass_matrix,
    new_vector,
    product,
)
from ..linalg.sparse_solvers import mass_solver
from ..spaces.dofs import (
    MeshMotionCheck,
    assign,
    check_function,
    check_space,
    layout,
    owned,
    owned_size,
)
from .parameters import Parameter

__all__ = ["MatrixOperator", "NonlocalOperator", "Power", "Traits"]

_ZERO_RTOL = 1e-10
"""A dof value below this fraction of a function's maximum counts as zero."""


class NonlocalOperator:
    """The base class of the space operators: a bilinear form A(w, v), stored as a PETSc matrix.

    The constructor of a subclass calls `super().__init__(V, **parameters)` and then `define`.

    Args:
        V: The function space on which the operator is defined.
        **parameters: Numbers or strings that identify the operator in messages and restart files.
    """

    # Keep the names `_matrix` and `_traits`: users' subclasses may assign these attributes directly
    # instead of calling `define`.
    _matrix: PETSc.Mat
    _traits: Traits
    _assemble_on_demand: Callable[[], PETSc.Mat] | None = None

    def __init__(self, V: fem.FunctionSpace, **parameters: object) -> None:
        check_space(V, type(self).__name__)
        garbage.collect_on_all_meshes(V.mesh)
        self._V, self._parameters = V, parameters
        self._mass_solver: PETSc.KSP | None = None
        self._mesh = MeshMotionCheck(V.mesh)

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value!r}" for name, value in self._parameters.items())
        return f"{type(self).__name__}(V{parameters})"

    def define(self, matrix: PETSc.Mat, traits: Traits) -> None:
        """Set the operator's matrix, in `V`'s parallel layout, and its `Traits` for the solvers."""
        self._matrix, self._traits, self._assemble_on_demand = matrix, traits, None

    def identity(self) -> list[object]:
        """Return the class name and parameters, which identify the operator in restart files."""
        return [type(self).__name__, *map(_json_value, self._parameters.values())]

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space on which the operator is defined."""
        return self._V

    @property
    def matrix(self) -> PETSc.Mat:
        r"""The operator's `PETSc.Mat`, with no Dirichlet condition applied.

        Entry :math:`(i, j)` is :math:`A(\phi_j, \phi_i)` for the basis functions :math:`\phi` of
        `V`, so the rows belong to the test functions. For `SpectralLaplacian` and for the formats
        "hierarchical" and "fft", it is a shell, which multiplies vectors but has no entries.

        If `format="auto"` chose the FFT in place of a dense or sparse matrix, the first use of this
        property assembles that matrix, and the operator uses it from then on. All ranks must take
        part in that. They must also if the order or the tempering is no plain number, because the
        matrix is then built again whenever their values have changed.
        """
        self.follow_parameters()
        if self._assemble_on_demand:
            self.check_mesh()
            self.define(self._assemble_on_demand(), self._traits)
        return self._matrix

    @property
    def fast_matrix(self) -> PETSc.Mat:
        """The `PETSc.Mat` that the solvers multiply by: like `matrix`, but it assembles nothing."""
        return self._matrix if self._assemble_on_demand else self.matrix

    @property
    def has_entries(self) -> bool:
        """Whether `matrix` is dense or sparse, as opposed to a shell."""
        return bool(self._assemble_on_demand) or is_assembled(self.fast_matrix)

    @property
    def traits(self) -> Traits:
        """The operator's `Traits`, which give its Fourier symbol, symmetry and Dirichlet dofs."""
        return self._traits

    @property
    def variable_parameters(self) -> Mapping[str, Parameter]:
        """The order and the tempering by name, where they are UFL expressions."""
        return {}

    def follow_parameters(self) -> None:
        """Bring the matrix and the traits up to date with the variable parameters. Collective."""

    def __call__(self, w: Expr, v: Expr) -> Residual:
        r"""Return the term `A(w, v)` of a residual.

        The term is already integrated, so add it to UFL forms without a measure such as `dx`. A
        scalar coefficient `d` multiplies the operator's result: `d * A(w, v)` is `A(w, d * v)`.
        On a complex build the second argument is conjugated, as in `ufl.inner`, but `d` is not.

        Both arguments are interpolated into the operator's space `A.V`. So neither argument may
        contain a derivative in space.

        Args:
            w: Any expression of the unknown, its time operators, x, t and known data.
            v: The test function or one of its components, possibly times an expression like `w`.

        Example:
            The residual of :math:`u_t + (1 + x) (-\Delta)^{0.7} (u^3) = 0` is

            >>> A, x = frac.FractionalLaplacian(V, 0.7), ufl.SpatialCoordinate(msh)[0]
            >>> F = frac.Dt(u) * v * ufl.dx + (1 + x) * A(u**3, v)
        """
        for name, expr, is_test in (("first", w, False), ("second", v, True)):
            if not isinstance(expr, ufl.core.expr.Expr):
                raise TypeError(
                    f"The {name} argument of {self} must be a UFL expression: {expr!r}."
                )
            arguments = ufl.algorithms.extract_arguments(expr)
            if any(argument.number() for argument in arguments):
                raise ValueError(
                    f"{self} cannot take a trial function: pass the fem.Function u instead, or "
                    "use the `matrix` attribute."
                )
            if bool(arguments) != is_test:
                raise ValueError(
                    f"Call {self} as A(u, v): the function first, then the test function. "
                    "For the number A(u, u), call A.energy(u)."
                )
            if expr.ufl_free_indices or expr.ufl_shape != self.V.value_shape:
                raise ValueError(
                    f"{self} cannot take {expr}, which has not the shape {self.V.value_shape} of "
                    "its space. On a mixed or vector space use components, and the collapsed "
                    "subspace for the operator."
                )
            check_pointwise(expr, f"The {name} argument of {self}")
        try:
            check_integrand_arity(apply_algebra_lowering(v), tuple(arguments))
        except ArityMismatch as error:
            raise ValueError(f"The second argument of {self} must be linear in v: {v}.") from error
        return Residual(ufl.Form([]), (NonlocalTerm(self, w, v, ufl.as_ufl(1)),))

    @one_blas_thread()
    def apply(self, w: fem.Function) -> fem.Function:
        r"""Return the operator applied to `w`, as a new `fem.Function`.

        The result is the projection :math:`g` with :math:`(g, v) = A(w, v)` for all test functions
        :math:`v`. Both :math:`g` and :math:`v` vanish on the whole boundary, with two exceptions.
        For `SpectralLaplacian` they vanish only at the operator's Dirichlet dofs, and for
        `MatrixOperator` they need not vanish anywhere.

        Args:
            w: A `fem.Function` in the operator's space `A.V`.

        Example:
            The spectral operator :math:`(-\Delta)^{1/2}` multiplies :math:`\sin \pi x` by
            :math:`\pi`.

            >>> u.interpolate(lambda x: np.sin(np.pi * x[0]))
            >>> g = frac.SpectralLaplacian(V, 0.5, bcs=bcs).apply(u)
            >>> print(f"{g.x.array.max():.2f}")
            3.14
        """
        self._check_argument(w)
        fixed = self.dofs_without_tests()
        if self._mass_solver is None:
            self._mass_solver = mass_solver(combine(self.V, [(1.0, mass_matrix(self.V))], fixed))
        x, load = new_vector(self.V), new_vector(self.V)
        x.array[:] = owned(w)
        self.fast_matrix.mult(x, load)
        load.array[fixed] = 0.0
        self._mass_solver.solve(load, x)
        result = fem.Function(self.V)
        assign(result, x.array)
        return result

    @one_blas_thread()
    def energy(self, w: fem.Function) -> complex:
        r"""Return the number :math:`A(w, w)`, the same on every rank.

        The result is a `float`, unless the build is complex and the operator is not symmetric.

        Args:
            w: A `fem.Function` in the operator's space `A.V`.

        Example:
            For :math:`w = \sin \pi x`, the spectral operator :math:`(-\Delta)^{1/2}` gives
            :math:`\pi / 2`.

            >>> u.interpolate(lambda x: np.sin(np.pi * x[0]))
            >>> print(f"{frac.SpectralLaplacian(V, 0.5, bcs=bcs).energy(u):.2f}")
            1.57
        """
        self._check_argument(w)
        self._require_zero_at_fixed_dofs(owned(w))
        energy = inner(self.V.mesh.comm, owned(w), product(self.fast_matrix, owned(w))).item()
        return energy.real if self.traits.symmetric else energy

    def _require_zero_at_fixed_dofs(self, values: Floats) -> None:
        """Raise `ValueError` unless `values` vanish at the Dirichlet dofs. Collective."""
        comm = self.V.mesh.comm
        if largest(comm, values[self.traits.fixed]) > _ZERO_RTOL * largest(comm, values):
            raise ValueError(
                f"The energy of {self} needs a function that is zero where the operator needs "
                "Dirichlet conditions. Subtract the boundary values first."
            )

    def _check_argument(self, w: fem.Function) -> None:
        check_function("w", w, self.V)
        self.check_mesh()
        self.check_data()
        self.follow_parameters()
        if on_any_rank(self.V.mesh.comm, not np.isfinite(owned(w)).all()):
            raise NonFiniteDataError("w holds NaN or infinity.")
        self.check_operand(owned(w))

    def dofs_without_tests(self) -> Mask:
        """Return a mask of the owned dofs at which the result of `apply` is zero. Collective."""
        return self.traits.fixed

    def check_mesh(self) -> None:
        """Raise an error if the mesh has moved since the matrix was assembled. Collective."""
        self._mesh.check(self)

    def check_data(self, unknown: Floats | None = None) -> None:
        """Raise an error if the operator's coefficients have changed or alias the array `unknown`.

        The base class has no coefficients, and checks nothing.
        """

    def check_conditions(self, fixed: Mask) -> None:
        """Warn if a solver's Dirichlet dofs, the mask `fixed`, do not suit the operator.

        This is a collective hook for subclasses. The base class checks nothing.
        """

    def check_operand(self, values: Floats) -> None:
        """Raise an error if the operator cannot act on a function with these owned dof values.

        This is a collective hook for subclasses: for example, an operator may need a function that
        vanishes on the boundary. The base class checks nothing.
        """


def _json_value(value: object) -> object:
    if isinstance(value, Parameter):
        return "variable"
    if not isinstance(value, float):
        return value
    # JSON cannot represent infinity, so non-finite values are stored as strings.
    return float(f"{value:.12g}") if np.isfinite(value) else str(value)


class MatrixOperator(NonlocalOperator):
    r"""A matrix of your own, as an operator that can stand in a residual.

    For a matrix :math:`B` and functions with the dof values :math:`w_j` and :math:`v_i`,

    .. math:: A(w, v) = \sum_{i,j} v_i B_{ij} w_j.

    Args:
        V: Any function space.
        matrix: The matrix :math:`B`, whose rows belong to the test functions, in one of two forms:

            - A sparse, dense or shell `PETSc.Mat` in the parallel layout of `V`. If you assemble
              new values into it between time steps, the stepper uses them.
            - A NumPy or SciPy sparse array with this rank's rows and all columns, which is copied.

    Example:
        Solve :math:`-u'' = 8`, whose solution has the maximum 1, with an assembled matrix.

        >>> from frac_dolfinx.extend import stiffness_matrix
        >>> A = frac.MatrixOperator(V, stiffness_matrix(V))
        >>> u = frac.solve(A(u, v) - 8 * v * ufl.dx, u, bcs=bcs)
        >>> print(f"{u.x.array.max():.3f}")
        1.000
    """

    def __init__(self, V: fem.FunctionSpace, matrix: PETSc.Mat | Floats | sparse.sparray) -> None:
        super().__init__(V)
        if not isinstance(matrix, PETSc.Mat):
            matrix = _from_array(V, matrix)
        if on_any_rank(V.mesh.comm, not matrix or matrix.getSizes() != (layout(V), layout(V))):
            raise ValueError(
                f"The matrix must have V's layout, here (local, global) = {layout(V)} for rows and "
                f"for columns, got {matrix.getSizes() if matrix else 'an empty PETSc.Mat'}."
            )
        if on_any_rank(V.mesh.comm, not (matrix.assembled or matrix.getType() == "python")):
            raise ValueError("The matrix is not assembled: call matrix.assemble() first.")
        self.define(matrix, Traits(np.zeros(owned_size(V), dtype=bool)))


def _from_array(V: fem.FunctionSpace, rows: Floats | sparse.sparray) -> PETSc.Mat:
    with shared_errors(V.mesh.comm):
        if not (isinstance(rows, np.ndarray) or sparse.issparse(rows)) or not np.can_cast(
            rows.dtype, SCALAR, "same_kind"
        ):
            raise TypeError(
                f"matrix must be a PETSc.Mat, or a {'real ' * (not IS_COMPLEX)}NumPy or SciPy "
                f"sparse array, got {type(rows).__name__} {getattr(rows, 'dtype', '')}."
            )
        if rows.shape != layout(V):
            raise ValueError(
                f"The array must hold this rank's rows in V's layout, with all columns: the shape "
                f"{layout(V)}, got {rows.shape}."
            )
    if not on_any_rank(V.mesh.comm, sparse.issparse(rows)):
        return from_columns(V, np.array(rows.T, dtype=SCALAR, order="C"))
    compressed = sparse.csr_array(rows, dtype=SCALAR, copy=True)
    compressed.sum_duplicates()
    return from_rows(V, V, compressed.indptr, compressed.indices, compressed.data)
