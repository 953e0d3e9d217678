"""The matrices and vectors of an equation, assembled again only when their data change."""

from collections.abc import Hashable

from petsc4py import PETSc

import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from ..common import profiling
from ..common.arrays import Floats, Mask
from ..common.parallel import on_any_rank
from ..language.compilation import compile_form
from ..language.equation import Coupling, KnownAction
from ..language.types import Data, Operator, Traits
from ..linalg.matrices import as_sparse, is_assembled, is_sparse, is_symmetric, product, state_of
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import owned
from ..spaces.fields import Fields
from .components import Component, embed


def form_key(form: ufl.Form) -> Hashable:
    """Return a key that is equal for forms that assemble to the same matrix, vector or scalar."""
    markers = [
        (integral.subdomain_id(), id(integral.subdomain_data())) for integral in form.integrals()
    ]
    return form.signature(), *map(id, (*form.coefficients(), *form.constants())), *markers


def form_data(form: ufl.Form) -> list[Data]:
    """Return the `Function`s and `Constant`s of a form."""
    return [*form.coefficients(), *form.constants()]


def assemble_owned(forms: list[fem.Form], vector: la.Vector) -> Floats:
    """Assemble a sum of linear forms into `vector`, and return a view of the owned values."""
    with profiling.ASSEMBLY:
        vector.array.fill(0.0)
        for form in forms:
            fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


def _conjugated(x: PETSc.Vec) -> PETSc.Vec:
    (result := x.copy()).conjugate()
    return result


class Block:
    """One matrix in the sum that makes up the system matrix.

    Attributes:
        matrix: The PETSc matrix, which may be sparse, dense or a shell.
        version: A number, equal on all ranks, that changes whenever the matrix's values do.
        is_antilinear: Whether the matrix multiplies the conjugate of a vector. The Jacobian of a
            term that is not holomorphic, such as |u|² u, has such a block.
    """

    matrix: PETSc.Mat
    version: int = -1
    is_antilinear = False

    def refresh(self) -> None:
        """Bring the matrix up to date."""
        raise NotImplementedError

    def mult(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """Set y to the product of the matrix, or of its transpose, with x."""
        x = _conjugated(x) if self.is_antilinear else x
        (self.matrix.multTranspose if transposed else self.matrix.mult)(x, y)

    def mult_add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add the product of the matrix with x to y."""
        self.matrix.multAdd(_conjugated(x) if self.is_antilinear else x, y, y)

    def times(self, values: Floats) -> Floats:
        """Return the product with a vector that is given by its owned values. Collective."""
        return product(self.matrix, values.conj() if self.is_antilinear else values)

    @property
    def has_entries(self) -> bool:
        """Whether the matrix is assembled, so that `entries` can be called."""
        return is_assembled(self.matrix)

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is stored in a sparse format."""
        return is_sparse(self.matrix)

    def entries(self) -> PETSc.Mat:
        """Return the block as a sparse matrix."""
        return as_sparse(self.matrix)

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return whether the matrix is known to be real and symmetric on the free dofs."""
        return is_assembled(self.matrix) and is_symmetric(self.matrix, fields, fixed)


class LocalBlock(Block):
    """The matrix of a bilinear form."""

    is_fixed = True
    """Whether the matrix is independent of the Newton iterate."""

    def __init__(
        self, form: ufl.Form, data_versions: DataVersions, compiled: fem.Form | None = None
    ) -> None:
        self._data_versions, self._keys = data_versions, data_versions.watch(form_data(form))
        self.form, self._compiled = form, compiled or compile_form(form)
        self.matrix = petsc.create_matrix(self._compiled)

    def refresh(self) -> None:
        """Assemble the matrix if its data have changed."""
        version = self._data_versions.version(self._keys)
        if version != self.version:
            self._assemble()
            self.version = version

    def _assemble(self) -> None:
        with profiling.ASSEMBLY:
            self.matrix.zeroEntries()
            petsc.assemble_matrix(self.matrix, self._compiled)
            self.matrix.assemble()


class JacobianBlock(LocalBlock):
    """The matrix of a form that depends on the Newton iterate, reassembled by every `refresh`."""

    is_fixed = False

    def __init__(self, compiled: fem.Form) -> None:
        self._compiled = compiled
        self.matrix = petsc.create_matrix(compiled)

    def refresh(self) -> None:
        """Assemble the matrix."""
        self._assemble()
        self.version += 1

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return False: a Jacobian symmetric at one Newton iterate may not be so at the next."""
        return False


class OperatorBlock(Block):
    """One matrix in the sum that makes up the system matrix, which involves a nonlocal operator."""

    operator: Operator

    @property
    def traits(self) -> Traits:
        """The present traits of the nonlocal operator."""
        return self.operator.traits

    def mult(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """Set y to the product of the matrix, or of its transpose, with x."""
        with profiling.NONLOCAL_PRODUCT:
            super().mult(x, y, transposed)

    def mult_add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add the product of the matrix with x to y."""
        with profiling.NONLOCAL_PRODUCT:
            super().mult_add(x, y)

    @property
    def has_entries(self) -> bool:
        """Whether the nonlocal operator can give its entries, so that `entries` can be called."""
        return self.operator.has_entries

    def assemble_operator(self) -> PETSc.Mat:
        """Return the operator's assembled matrix, with which all products are taken from now on."""
        return self.operator.matrix

    def entries(self) -> PETSc.Mat:
        """Return the block as a sparse matrix."""
        return self.with_matrix(as_sparse(self.assemble_operator()))

    def with_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return this block with the sparse `matrix` in place of the nonlocal operator's matrix."""
        raise NotImplementedError


class NonlocalBlock(OperatorBlock):
    """The matrix of a nonlocal operator, between two components of `V`."""

    def __init__(self, V: fem.FunctionSpace, coupling: Coupling) -> None:
        self.operator = coupling.operator
        self.rows = Component(V, coupling.rows, self.operator.V)
        self.columns = Component(V, coupling.columns, self.operator.V)
        self.on_diagonal = coupling.rows == coupling.columns
        self._state: tuple[int, int] | None = None
        self.refresh()

    def refresh(self) -> None:
        """Embed the operator's matrix in the unknown's space again, if that matrix has changed.

        A matrix that the user has supplied may change at any time.
        """
        state = state_of(self.operator.fast_matrix)
        if on_any_rank(self.operator.V.mesh.comm, state != self._state):
            self.matrix = embed(self.operator.fast_matrix, self.rows, self.columns)
            self._state, self.version = state, self.version + 1

    def assemble_operator(self) -> PETSc.Mat:
        """Return the operator's assembled matrix, with which all products are taken from now on."""
        matrix = self.operator.matrix
        self.refresh()
        return matrix

    def entries(self) -> PETSc.Mat:
        """Return the block as a sparse matrix."""
        return self.matrix if self.is_sparse else super().entries()

    def with_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the sparse `matrix` embedded at the nonlocal operator's rows and columns."""
        return embed(matrix, self.rows, self.columns)

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return whether the matrix is known to be symmetric on the free dofs."""
        if self.traits.symmetric is None:
            return super().is_symmetric(fields, fixed)
        return self.traits.symmetric and self.on_diagonal


class Load:
    """A vector that is computed again only when its data change."""

    def __init__(self, data: list[Data], data_versions: DataVersions) -> None:
        self._data_versions, self._keys = data_versions, data_versions.watch(data)
        self._version = -1

    def refresh(self, values: Floats) -> None:
        """Recompute the load into the caller's array `values` if the load's data have changed."""
        version = self._data_versions.version(self._keys)
        if version != self._version:
            values[:] = self._compute()
            self._version = version

    def _compute(self) -> Floats:
        raise NotImplementedError


class LocalLoad(Load):
    """The vector of a linear form."""

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form, data_versions: DataVersions) -> None:
        super().__init__(form_data(form), data_versions)
        self.form, self._compiled, self._vector = form, compile_form(form), fem.create_vector(V)

    def _compute(self) -> Floats:
        return assemble_owned([self._compiled], self._vector)


class NonlocalLoad(Load):
    """A nonlocal operator applied to a known function."""

    def __init__(
        self, V: fem.FunctionSpace, action: KnownAction, data_versions: DataVersions
    ) -> None:
        self.operator, rows, columns = action.coupling
        parameters = self.operator.variable_parameters.values()
        data = [action.function, *(item for parameter in parameters for item in parameter.data)]
        super().__init__(data, data_versions)
        self.function = action.function
        if len(self.function.function_space.component()):
            raise ValueError(
                f"{self.operator} cannot take f.sub(i) of a known function: use ufl.split(f)[i]."
            )
        self.rows = Component(V, rows, self.operator.V)
        self.columns = Component(self.function.function_space, columns, self.operator.V)

    def refresh(self, values: Floats) -> None:
        """Recompute the load into the caller's array `values` if it may have changed."""
        # A nonlocal operator without a known Fourier symbol wraps a user's matrix, which may change
        # at any time. So always recompute the load.
        if not self.operator.traits.symbol:
            self._version = -1
        super().refresh(values)

    def _compute(self) -> Floats:
        self.operator.follow_parameters()
        values = self.columns.restrict(owned(self.function))
        self.operator.check_operand(values)
        with profiling.NONLOCAL_PRODUCT:
            return self.rows.extend(product(self.operator.fast_matrix, values))
