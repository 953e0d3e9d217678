"""Build, combine and inspect PETSc matrices and vectors on DOLFINx spaces."""

import itertools
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array, hstack

import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import on_any_rank
from ..common.scalars import SCALAR, zeros
from ..compat import without_inodes
from ..language.compilation import compile_form
from ..spaces.dofs import layout
from ..spaces.fields import Fields
from .garbage import as_context

_Structure = PETSc.Mat.Structure
_ADOPTED_ENTRIES = 100_000
"""In serial, a matrix with more nonzeros than this is built on the caller's CSR arrays, instead of
on a copy of them."""
_ASYMMETRY = 1e-13
"""A matrix counts as symmetric if its relative asymmetry is below this tolerance, which is about
100 times the asymmetry that rounding errors in assembly cause."""
_PIN_STIFFNESS = 1e100
"""The diagonal entry that `pin` gives a dof to force the solution to zero there. It dwarfs the
other matrix entries in any physical units."""


def assemble(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form, without boundary conditions."""
    matrix = petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def mass_matrix(V: fem.FunctionSpace) -> PETSc.Mat:
    """Return the `PETSc.Mat` of the form (u, v) on `V`, with no boundary condition applied."""
    return assemble(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)


def integrals_of_basis(V: fem.FunctionSpace) -> Floats:
    """Return the integral of each owned basis function, summed over its components."""
    v = ufl.TestFunction(V)
    total = sum(v[index] for index in np.ndindex(v.ufl_shape))
    vector = fem.assemble_vector(compile_form(total * ufl.dx))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: layout(V)[0]].real.copy()


def stiffness_matrix(V: fem.FunctionSpace, axis: int | None = None) -> PETSc.Mat:
    """Return the `PETSc.Mat` of the form (∇u, ∇v) on `V`, with no boundary condition applied.

    With an `axis` of 0, 1 or 2, the form has only the derivatives along x, y or z.
    """
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if axis is None:
        return assemble(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    return assemble(ufl.inner(u.dx(axis), v.dx(axis)) * ufl.dx)


def advection_matrix(V: fem.FunctionSpace, axis: int) -> PETSc.Mat:
    """Return the matrix of (∂u/∂x_axis, v)."""
    return assemble(ufl.inner(ufl.TrialFunction(V).dx(axis), ufl.TestFunction(V)) * ufl.dx)


def upwind_advection_matrix(V: fem.FunctionSpace, axis: int, sign: float) -> PETSc.Mat:
    """Return the matrix of (∂u/∂x_axis, v), plus a boundary term that makes it semidefinite.

    The term acts where the flow with the velocity `sign` enters, and has that sign.
    """
    u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)[axis]
    inflow = (sign * abs(normal) - normal) / 2
    return assemble(ufl.inner(u.dx(axis), v) * ufl.dx + inflow * ufl.inner(u, v) * ufl.ds)


def from_rows(
    rows: fem.FunctionSpace, columns: fem.FunctionSpace, starts: Ints, indices: Ints, values: Floats
) -> PETSc.Mat:
    """Return a sparse matrix from this rank's compressed rows, with sorted global columns."""
    csr = (
        starts.astype(PETSc.IntType),
        indices.astype(PETSc.IntType, copy=False),
        values.astype(SCALAR, copy=False),
    )
    sizes, comm = (layout(rows), layout(columns)), rows.mesh.comm
    if comm.size == 1 and len(values) > _ADOPTED_ENTRIES:
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def transposed_rows(comm: MPI.Intracomm, rows: csr_array) -> csr_array:
    """Return this rank's rows of the transpose, given its rows of a square matrix."""
    columns = rows.T.tocsr()
    if comm.size == 1:
        return columns
    ends = np.cumsum([0, *comm.allgather(rows.shape[0])])
    blocks = [columns[start:end] for start, end in itertools.pairwise(ends)]
    del columns
    # Unlike mpi4py's default pickling, pkl5 has no limit of 2 GB on a message.
    return hstack(pkl5.Intracomm(comm).alltoall(blocks), format="csr")


def from_columns(V: fem.FunctionSpace, columns: Floats) -> PETSc.Mat:
    """Return a dense PETSc matrix that is stored in `columns`, if that has PETSc's type.

    `columns[j]` holds the entries of the matrix's column j in the rows that this rank owns.
    """
    array = columns.astype(SCALAR, copy=False).ravel() if columns.size else None
    matrix = PETSc.Mat().createDense((layout(V), layout(V)), array=array, comm=V.mesh.comm)
    matrix.assemble()
    return matrix


def diagonal_matrix(V: fem.FunctionSpace, values: Floats) -> PETSc.Mat:
    """Return the sparse matrix with these owned values on its diagonal."""
    start = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
    return from_rows(V, V, np.arange(len(values) + 1), start + np.arange(len(values)), values)


def shell(V: fem.FunctionSpace, context: Any, width: int = 1) -> PETSc.Mat:
    """Return a PETSc shell that calls `context.mult`, with `width` rows for each dof of `V`."""
    sizes = tuple(width * size for size in layout(V))
    matrix = PETSc.Mat().createPython((sizes, sizes), as_context(context), comm=V.mesh.comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def ghosted(V: fem.FunctionSpace, values: Floats) -> PETSc.Vec:
    """Return a ghosted PETSc vector that shares the array `values` of owned and ghost dofs.

    DOLFINx's `x.petsc_vec` is avoided: it lives on another communicator, on which PETSc's garbage
    cleanup is never run, so it would not be freed in parallel.
    """
    ghosts, bs = V.dofmap.index_map.ghosts.astype(PETSc.IntType), V.dofmap.index_map_bs
    return PETSc.Vec().createGhostWithArray(ghosts, values, layout(V), bs, V.mesh.comm)


def new_vector(V: fem.FunctionSpace) -> PETSc.Vec:
    """Return a vector in `V`'s layout, without ghosts."""
    return PETSc.Vec().createMPI(layout(V), comm=V.mesh.comm)


class ArrayVector:
    """A PETSc vector that shares a NumPy array, which avoids the cost of `Vec.array` calls."""

    def __init__(self, V: fem.FunctionSpace, width: int = 1) -> None:
        sizes = tuple(width * size for size in layout(V))
        self.values = zeros(sizes[0])
        self.vector = PETSc.Vec().createWithArray(self.values, sizes, comm=V.mesh.comm)

    def holding(self, values: Floats | float) -> PETSc.Vec:
        """Copy `values` into the vector's owned entries, and return the PETSc vector."""
        self.values[:] = values
        # Invalidate the norms that PETSc has cached for the old values.
        self.vector.stateIncrease()
        return self.vector


def product(matrix: PETSc.Mat, values: Floats, transposed: bool = False) -> Floats:
    """Return matrix · x, or matrixᵀ · x, at the owned dofs, given x's `values`. Collective."""
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    x.array[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    result = y.array.copy()
    x.destroy()
    y.destroy()
    return result


def pruned(rows: fem.FunctionSpace, columns: fem.FunctionSpace, matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of a sparse matrix without the zeros that it stores."""
    starts, indices, values = matrix.getValuesCSR()
    kept = values != 0
    starts = np.concatenate([[0], np.cumsum(kept)])[starts]
    return from_rows(rows, columns, starts, indices[kept], values[kept])


def is_sparse(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is stored as compressed rows."""
    return "aij" in matrix.getType()


def is_assembled(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is sparse or dense, as opposed to matrix-free."""
    return is_sparse(matrix) or "dense" in matrix.getType()


def state_of(matrix: PETSc.Mat) -> tuple[int, int]:
    """Return numbers that differ for another matrix, and change with the entries of this one."""
    return matrix.id, matrix.stateGet()


def has_diagonal(matrix: PETSc.Mat) -> bool:
    """Return whether `matrix.getDiagonal` works, which for a Python shell is up to its context."""
    return matrix.getType() != "python" or hasattr(matrix.getPythonContext(), "getDiagonal")


def as_sparse(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return an assembled matrix in AIJ format: the matrix itself if it is AIJ, or else a copy."""
    if matrix.getType() in ("seqaij", "mpiaij"):
        return matrix
    return matrix.convert("aij", out=PETSc.Mat())


def combine(
    V: fem.FunctionSpace,
    terms: list[tuple[float, PETSc.Mat]],
    fixed: Mask,
    out: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """Return Σ factor · matrix, with identity rows and columns at the dofs marked in `fixed`.

    If `out` is given, the result overwrites it. It must be the result of an earlier call whose
    matrices had the same sparsity patterns.
    """
    if out is None:
        out = diagonal_matrix(V, np.zeros(len(fixed)))
        for factor, matrix in terms:
            # PETSc skips a zero factor, which would leave this matrix out of the sparsity pattern.
            out.axpy(factor or np.finfo(float).tiny, matrix, _Structure.DIFFERENT_NONZERO_PATTERN)
        out = without_inodes(out) if V.mesh.comm.size == 1 else out
    else:
        out.zeroEntries()
        for factor, matrix in terms:
            out.axpy(factor, matrix, _Structure.SUBSET_NONZERO_PATTERN)
    out.zeroRowsColumns((out.getOwnershipRange()[0] + fixed.nonzero()[0]).astype(PETSc.IntType))
    return out


def pin(matrix: PETSc.Mat, dofs: Ints) -> None:
    """Decouple some owned dofs, so that a solve gives zero there whatever their load is."""
    rows = (matrix.getOwnershipRange()[0] + dofs).astype(PETSc.IntType)
    matrix.zeroRowsColumns(rows, diag=_PIN_STIFFNESS)


def rigid_motions(V: fem.FunctionSpace) -> PETSc.NullSpace | None:
    """Return the rigid-body modes of `V`, as a near-null space for algebraic multigrid.

    Return None unless `V` is a nodal vector space in 2D or 3D, as for a displacement.
    """
    dim = V.mesh.geometry.dim
    is_nodal_vector = V.value_shape == (dim,) == (V.dofmap.index_map_bs,)
    if dim == 1 or not (is_nodal_vector and V.element.interpolation_ident):
        return None
    nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    coordinates = PETSc.Vec().createWithArray(
        nodes.astype(SCALAR).ravel(), layout(V), dim, V.mesh.comm
    )
    return PETSc.NullSpace().createRigidBody(coordinates)


def is_symmetric(matrix: PETSc.Mat, fields: Fields, fixed: Mask) -> bool:
    """Return whether an assembled matrix is real and symmetric on the dofs not marked in `fixed`.

    The test is relative, and compares products with a random vector. Within one field of a mixed
    space, a row's asymmetry is compared with the magnitude of that row. Between two fields, it is
    compared with the magnitude of the whole block that couples them.
    """
    x, product, transposed = (ArrayVector(fields.V) for _ in range(3))
    diagonal = np.abs(matrix.getDiagonal().array)
    for field in range(len(fields)):
        in_field = fields.labels == field
        matrix.mult(x.holding(fields.random[0] * (in_field & ~fixed)), product.vector)
        matrix.multTranspose(x.vector, transposed.vector)
        coupling_size = fields.maxima(product.values * ~fixed)[0][fields.labels]
        scale = np.where(in_field, diagonal + np.abs(product.values), coupling_size)
        asymmetry = np.abs(product.values - transposed.values) + np.abs(product.values.imag)
        differs = asymmetry > _ASYMMETRY * scale
        if on_any_rank(fields.comm, (differs & ~fixed).any()):
            return False
    return True
