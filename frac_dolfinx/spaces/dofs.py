"""Check and query DOLFINx function spaces, functions, meshes and boundary conditions."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx import fem, la, mesh

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import extremes, on_any_rank, shared_errors
from ..common.scalars import SCALAR
from ..compat import cpp_space, geometry_dofmap
from ..numerics.array_loops import differ

_BUILD = f"this build of DOLFINx and PETSc is for {np.dtype(SCALAR)}"
"""The part of an error message that names the scalar type."""


def check_space(V: Any, user: str) -> None:
    """Raise an error unless `V` is a function space in double precision, and no subspace."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{user} needs a dolfinx.fem.FunctionSpace, got {type(V).__name__}.")
    if len(V.component()):
        raise ValueError(f"{user} needs a whole space, not a subspace: use V.sub(i).collapse()[0].")
    if np.dtype(PETSc.RealType) != np.float64:
        raise TypeError(
            f"This PETSc is built for {np.dtype(PETSc.ScalarType)}, and frac_dolfinx needs double "
            "precision. Switch to a build for float64 or complex128."
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"The mesh is {V.mesh.geometry.x.dtype}: create it with dtype=np.float64.")


def check_function(name: str, function: Any, V: fem.FunctionSpace | None = None) -> None:
    """Raise an error unless `function` is a `Function` of PETSc's type, in `V` if given."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, got {type(function).__name__}.")
    check_space(function.function_space, name)
    if function.dtype != SCALAR:
        raise TypeError(f"{name} is {function.dtype}, but {_BUILD}. Leave dtype out.")
    if V is not None and not same_space(function.function_space, V):
        raise ValueError(
            f"{name} is on another mesh or in another space. Interpolate it into this one."
        )


def as_whole_function(u: Any) -> fem.Function:
    """Return `u`, collapsed if it is a component of another function."""
    if isinstance(u, fem.Function) and len(u.function_space.component()):
        u = u.collapse()
    check_function("u", u)
    return u


def same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Return whether two spaces have the same mesh, element and numbering of the dofs."""
    return _same_dofs(cpp_space(V), cpp_space(W), V.mesh.comm)


def _same_dofs(V: Any, W: Any, comm: MPI.Comm) -> bool:
    """Return whether two C++ spaces have the same mesh, element and dofmap.

    A collapsed subspace may number its dofs differently from a new space of the same element.
    """
    if V is W:
        return True
    if V.mesh is not W.mesh or V.element.signature != W.element.signature:
        return False
    alike = V.dofmap.bs == W.dofmap.bs and np.array_equal(V.dofmap.map(), W.dofmap.map())
    return not on_any_rank(comm, not alike)


def owned_size(V: fem.FunctionSpace) -> int:
    """Return the number of scalar dofs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def layout(V: fem.FunctionSpace) -> tuple[int, int]:
    """Return the owned and the global number of scalar dofs, as PETSc takes them."""
    return owned_size(V), V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def owned(function: fem.Function) -> Floats:
    """Return a view of the values that this rank owns."""
    return function.x.array[: owned_size(function.function_space)]


def values_of(item: fem.Function | fem.Constant) -> Floats:
    """Return a view of the values of a `Function` or `Constant`, in double precision."""
    # Test for attributes rather than for the type: the value of a Dirichlet condition may be a C++
    # Function or Constant, which has the same attributes as its Python wrapper.
    if not (hasattr(item, "x") or hasattr(item, "value")):
        raise TypeError(f"F holds {item}, which is neither a fem.Function nor a fem.Constant.")
    values = item.x.array if hasattr(item, "x") else item.value
    if values.dtype not in (np.float64, SCALAR):
        raise TypeError(f"{item} in F is {values.dtype}, but {_BUILD}.")
    return values


def copy_of(item: fem.Function | fem.Constant) -> fem.Function | fem.Constant:
    """Return an independent copy of a `Function` or `Constant`."""
    if isinstance(item, fem.Constant):
        return fem.Constant(item.ufl_domain(), item.value.copy())
    return item.copy()


def assign(function: fem.Function, values: Floats) -> None:
    """Set the owned values and update the ghosts."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def interpolate(function: fem.Function, formula: Callable[[Floats], Any]) -> None:
    """Interpolate `formula`, a callable of x that may also return one number, into `function`.

    If `formula` raises an exception on any rank, all ranks raise it.
    """

    def values(x: Floats) -> Floats:
        result = np.asarray(formula(x), dtype=function.dtype)
        return np.full(x.shape[1], result) if result.ndim == 0 else result

    with shared_errors(function.function_space.mesh.comm):
        function.interpolate(values)


def global_dofs(V: fem.FunctionSpace, dofs: Ints) -> Ints:
    """Return the global numbers of local scalar dofs."""
    blocks, within = np.divmod(dofs.ravel(), V.dofmap.index_map_bs)
    first = V.dofmap.index_map.local_to_global(blocks.astype(np.int32)) * V.dofmap.index_map_bs
    return (first + within).reshape(dofs.shape)


def cell_dofs(V: fem.FunctionSpace) -> Ints:
    """Return the scalar dofs of each local cell; a subspace uses its parent's numbering."""
    blocks, size = V.dofmap.list, V.dofmap.bs
    return (blocks[:, :, None] * size + np.arange(size)).reshape(
        len(blocks), blocks.shape[1] * size
    )


def leaf_spaces(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces of `V` that have no subspaces themselves, or `V` if it has none."""
    if not V.num_sub_spaces:
        yield V
    for index in range(V.num_sub_spaces):
        yield from leaf_spaces(V.sub(index))


def cell_vertices(msh: mesh.Mesh) -> Floats:
    """Return the three coordinates of each vertex of each local cell."""
    corners = msh.ufl_cell().num_vertices
    return msh.geometry.x[geometry_dofmap(msh)[:, :corners]]


def owned_cells(msh: mesh.Mesh) -> Ints:
    """Return the local numbers of the cells that this rank owns."""
    return np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)


def smallest_cell_size(msh: mesh.Mesh) -> float:
    """Return the least diameter of any cell of the mesh. Collective."""
    return extremes(msh.comm, msh.h(msh.topology.dim, owned_cells(msh)))[0]


def bounding_box(msh: mesh.Mesh) -> tuple[Floats, Floats]:
    """Return the lower and upper corners of the mesh's bounding box. Collective."""
    x = msh.geometry.x
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    msh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return -corners[0], corners[1]


def spanned_axes(lower: Floats, upper: Floats) -> list[int]:
    """Return the coordinate axes along which a bounding box is wider than rounding."""
    rounding = 1e-12 * (upper - lower).max() + 1e-15 * np.abs(upper)
    return [int(axis) for axis in np.flatnonzero(upper - lower > rounding)]


class MeshMotionCheck:
    """Notices when the nodes of a mesh are moved, after matrices were assembled on it."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._comm, self._nodes = msh.comm, msh.geometry.x.reshape(-1)
        self._seen = self._nodes.copy()

    def check(self, user: object) -> None:
        """Raise `ValueError` if the mesh has moved since this object was created. Collective."""
        if on_any_rank(self._comm, differ(self._nodes, self._seen)):
            raise ValueError(
                f"The mesh has moved since {user} assembled its matrices. Move it back, or build "
                "operators and steppers after the move. Histories cannot follow a moving mesh."
            )


def boundary_facets(msh: mesh.Mesh) -> Ints:
    """Return the owned facets on the boundary. Collective.

    On an interval without ghost cells, DOLFINx 0.11 also reports the points between ranks as
    exterior facets, and this function leaves them out.
    """
    topology = msh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    if topology.dim > 1 or msh.comm.size == 1:
        return facets
    counts, cells = la.vector(topology.index_map(0)), topology.connectivity(1, 0).array
    np.add.at(counts.array, cells[: 2 * topology.index_map(1).size_local], 1.0)
    counts.scatter_reverse(la.InsertMode.add)
    return facets[counts.array[facets] == 1]


def check_ds(msh: mesh.Mesh) -> None:
    """Raise `ValueError` if `ds` would include the points between ranks in 1D. Collective."""
    count = len(boundary_facets(msh))
    if on_any_rank(msh.comm, count != len(mesh.exterior_facet_indices(msh.topology))):
        raise ValueError(
            "On a 1D mesh without ghost cells, DOLFINx's ds takes in the points between ranks. "
            "Create the mesh with GhostMode.shared_facet, or tag the ends and write ds(tag)."
        )


def boundary_dofs(msh: mesh.Mesh, V: Any) -> Any:
    """Return the dofs of `V` on the boundary, in the form that `fem.dirichletbc` takes.

    `V` is a function space, or a pair (subspace, collapsed subspace).
    """
    return fem.locate_dofs_topological(V, msh.topology.dim - 1, boundary_facets(msh))


def checked_conditions(V: fem.FunctionSpace, bcs: Any) -> tuple[fem.DirichletBC, ...]:
    """Return `bcs` as a tuple, after making sure that they are Dirichlet conditions on `V`."""
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"bcs must hold dolfinx.fem.DirichletBC objects, got {bc!r}. The constraints of "
                "dolfinx_mpc are not supported: for a periodic domain use a periodic mesh, such "
                "as scifem makes."
            )
        space = cpp_space(bc)
        is_on_V = cpp_space(V).contains(space) or (
            not space.component() and _same_dofs(cpp_space(V), space, V.mesh.comm)
        )
        if not is_on_V:
            raise ValueError(
                "A boundary condition is on another space or mesh. Build it on the unknown's "
                "space, or for a component on V.sub(i) rather than on the collapsed space."
            )
    return conditions


def constrained_mask(V: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC]) -> Mask:
    """Return which owned dofs have a Dirichlet condition."""
    mask = np.zeros(owned_size(V), dtype=bool)
    for bc in bcs:
        # Ignore the number of owned dofs that `dof_indices` also returns: it is right only if the
        # user passed the dofs to `fem.dirichletbc` in sorted order.
        dofs = bc.dof_indices()[0]
        mask[dofs[dofs < len(mask)]] = True
    return mask
