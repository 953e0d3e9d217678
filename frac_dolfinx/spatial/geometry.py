"""Check a space for the operators with singular integrals, and gather its mesh on every rank."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

import ufl
from dolfinx import fem, mesh

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import on_any_rank
from ..spaces.dofs import bounding_box, cell_vertices, global_dofs, owned_size
from .facets import crosses, volumes


def check_lagrange(V: fem.FunctionSpace, name: str) -> None:
    """Refuse a space that is not scalar, continuous and Lagrange."""
    element = V.ufl_element()
    if V.num_sub_spaces or V.value_shape:
        raise ValueError(
            f"{name} needs a scalar space, not a vector or mixed one. Build it on "
            "V.sub(i).collapse()[0], and apply it to components: A(u[i], v[i])."
        )
    if element.family_name != "P" or element.sobolev_space != ufl.H1:
        kind = f"{'discontinuous ' * element.discontinuous}{element.family_name}"
        raise ValueError(f"{name} needs continuous Lagrange elements, not {kind} ones.")


def check_simplices(V: fem.FunctionSpace, name: str, any_degree: bool) -> list[int]:
    """Refuse what the singular integrals do not cover, and return the axes that the mesh spans."""
    check_lagrange(V, name)
    msh, dim = V.mesh, V.mesh.topology.dim
    if not msh.ufl_cell().is_simplex:
        raise ValueError(
            f"{name} does not support {msh.topology.cell_name()} cells. Use triangles or "
            "tetrahedra, or SpectralLaplacian, which takes any cell."
        )
    if msh.geometry.cmaps[0].degree > 1:
        raise ValueError(
            f"{name} does not support curved cells (geometry of degree "
            f"{msh.geometry.cmaps[0].degree}). Use a first-order mesh, or SpectralLaplacian."
        )
    degree, highest = V.ufl_element().degree, 3 if dim == 1 else 1
    if degree > highest and not any_degree:
        raise ValueError(
            f"{name} does not support degree {degree} in {dim}D. Use degree "
            f"{'1, 2 or 3' if dim == 1 else '1'} on a finer mesh, or SpectralLaplacian."
        )
    lower, upper = bounding_box(msh)
    rounding = 1e-12 * (upper - lower).max() + 1e-15 * np.abs(upper)
    axes = (upper - lower > rounding).nonzero()[0].tolist()
    if len(axes) != dim:
        raise ValueError(
            f"{name} does not support a curved or tilted {dim}D mesh in {len(axes)}D space. Lay "
            "it along the coordinate axes, or use SpectralLaplacian."
        )
    corners = cell_vertices(msh)[:, :, axes].reshape(-1, dim)
    sizes = volumes(corners, np.arange(len(corners)).reshape(-1, dim + 1))
    if on_any_rank(msh.comm, not (sizes > 0).all()):
        raise ValueError(f"{name} found a cell of zero volume: repair the mesh.")
    return axes


def crossed_boundary(V: fem.FunctionSpace, axes: list[int], along: Iterable[int]) -> Mask:
    """Return the owned dofs on those boundary facets that a line `along` some axis crosses."""
    msh, dim = V.mesh, V.mesh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, dim - 1, facets)][:, :, axes]
    crossed = np.any([crosses(corners, axes.index(axis)) for axis in along], axis=0)
    dofs = fem.locate_dofs_topological(V, dim - 1, facets[crossed])
    mask = np.zeros(owned_size(V), dtype=bool)
    mask[dofs[dofs < len(mask)]] = True
    return mask


def gather(comm: MPI.Intracomm, local: Any) -> Any:
    """Return the ranks' arrays, joined along the first axis."""
    local = np.ascontiguousarray(local)
    rows = np.array(comm.allgather(len(local)))
    whole = np.empty((rows.sum(), *local.shape[1:]), dtype=local.dtype)
    comm.Allgatherv(local, (whole, rows * math.prod(local.shape[1:])))
    return whole


@dataclass
class WholeMesh:
    """The mesh in global dof numbers. It is a small fraction of any operator's memory.

    Attributes:
        x: The dofs' coordinates, in units of `length`.
        cells: Each cell's dofs, vertices first.
        nodes: In 1D, where a cell's dofs lie in [0, 1].
        length: A power of two near the mesh's size, so that scaling by it is exact.
        rows: The dofs that this rank owns.
    """

    x: Floats
    cells: Ints
    nodes: Floats
    length: float
    rows: range

    def is_owned(self) -> Mask:
        """Return which dofs this rank owns."""
        numbers = np.arange(len(self.x))
        return (numbers >= self.rows.start) & (numbers < self.rows.stop)


def gather_mesh(V: fem.FunctionSpace, axes: list[int]) -> WholeMesh:
    """Return the whole mesh of a space that `check_simplices` has passed."""
    msh, dim = V.mesh, V.mesh.topology.dim
    dofs, vertices = V.dofmap.list, cell_vertices(msh)[:, :, axes]
    nodes = V.element.interpolation_points[:, 0].copy()
    x = np.zeros((dofs.max(initial=-1) + 1, dim))
    if dim == 1:
        x[dofs] = vertices[:, :1] + nodes[:, None] * (vertices[:, 1:] - vertices[:, :1])
    x[dofs[:, : dim + 1]] = vertices
    x = gather(msh.comm, x[: owned_size(V)])
    cells = global_dofs(V, dofs[: msh.topology.index_map(dim).size_local]).astype(np.int64)
    length = 2.0 ** round(math.log2(np.ptp(x, axis=0).max()))
    rows = range(*V.dofmap.index_map.local_range)
    return WholeMesh(x / length, gather(msh.comm, cells), nodes, length, rows)
