"""The base class of all nonlocal operators, and `MatrixOperator` for a user's own matrix."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, shared_errors
from ..common.threads import one_blas_thread
from ..language.nonlocal_terms import NonlocalTerm, Residual, check_pointwise
from ..language.types import Expr, Power, Traits
from ..linalg import garbage
from ..linalg.matrices import combine, from_columns, from_rows, mass_matrix, new_vector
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

__all__ = ["MatrixOperator", "NonlocalOperator", "Power", "Traits"]


class NonlocalOperator:
    """A bilinear form A(w, v) on `V` that is stored as a PETSc matrix.

    A subclass calls `super().__init__(V, **parameters)` and then `define`. The parameters identify
    the operator in messages and in restart files.
    """

    # Keep the names `_matrix` and `_traits`: users' subclasses may assign these attributes directly
    # instead of calling `define`.
    _matrix: PETSc.Mat
    _traits: Traits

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
        self._matrix, self._traits = matrix, traits

    def identity(self) -> list[object]:
        """Return the class name and parameters, which identify the operator in restart files."""
        return [type(self).__name__, *map(_json_value, self._parameters.values())]

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space on which the operator is defined."""
        return self._V

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix A(φ_j, φ_i) in `V`'s layout. Rows are test functions."""
        return self._matrix

    @property
    def traits(self) -> Traits:
        """What solvers need to know: dofs that need Dirichlet values, Fourier symbol, symmetry."""
        return self._traits

    def __call__(self, w: Expr, v: Expr) -> Residual:
        """Return the term A(w, v), to be added to a form.

        Args:
            w: Any expression of the unknown, its time operators, x, t and data, without
                derivatives in space. It is interpolated into `V`.
            v: The test function, or a component of it, times such an expression.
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
                    f"Call {self} as A(u, v): the function first, then the test function."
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
        """Return the `Function` g with (g, v) = A(w, v) for all test functions v.

        For `SpectralLaplacian`, g and v vanish where the operator has Dirichlet conditions. For the
        operators that take w = 0 outside the mesh, g and v vanish on the whole boundary.
        """
        check_function("w", w, self.V)
        self.check_mesh()
        self.check_data()
        if on_any_rank(self.V.mesh.comm, not np.isfinite(owned(w)).all()):
            raise NonFiniteDataError("w holds NaN or infinity.")
        self.check_operand(owned(w))
        fixed = self.dofs_without_tests()
        if self._mass_solver is None:
            self._mass_solver = mass_solver(combine(self.V, [(1.0, mass_matrix(self.V))], fixed))
        x, load = new_vector(self.V), new_vector(self.V)
        x.array[:] = owned(w)
        self.matrix.mult(x, load)
        load.array[fixed] = 0.0
        self._mass_solver.solve(load, x)
        result = fem.Function(self.V)
        assign(result, x.array)
        return result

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
    if not isinstance(value, float):
        return value
    # JSON cannot represent infinity, so non-finite values are stored as strings.
    return float(f"{value:.12g}") if np.isfinite(value) else str(value)


class MatrixOperator(NonlocalOperator):
    """The user's own matrix as an operator: A(w, v) = vᵀ matrix w.

    Args:
        V: Any function space.
        matrix: A sparse, dense or shell `PETSc.Mat` in `V`'s parallel layout, with test functions
            as rows. Values that are reassembled between time steps take effect. Alternatively, a
            NumPy or SciPy sparse array with this rank's rows and all columns, which is copied.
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
        if (
            not (isinstance(rows, np.ndarray) or sparse.issparse(rows))
            or rows.dtype.kind not in "fiub"
        ):
            raise TypeError(
                "matrix must be a PETSc.Mat, or a real NumPy or SciPy sparse array, got "
                f"{type(rows).__name__} {getattr(rows, 'dtype', '')}."
            )
        if rows.shape != layout(V):
            raise ValueError(
                f"The array must hold this rank's rows in V's layout, with all columns: the shape "
                f"{layout(V)}, got {rows.shape}."
            )
    if not on_any_rank(V.mesh.comm, sparse.issparse(rows)):
        return from_columns(V, np.array(rows.T, dtype=float, order="C"))
    compressed = sparse.csr_array(rows, dtype=float, copy=True)
    compressed.sum_duplicates()
    return from_rows(V, V, compressed.indptr, compressed.indices, compressed.data)
