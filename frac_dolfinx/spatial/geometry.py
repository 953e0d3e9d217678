"""Checks that a nonlocal operator supports a function space, and geometric queries on its mesh."""

from collections.abc import Iterable

import numpy as np

import ufl
from dolfinx import fem, mesh

from ..common.arrays import Floats, Ints, Mask
from ..common.exchange import send
from ..common.parallel import on_any_rank
from ..spaces.dofs import boundary_facets, bounding_box, cell_vertices, owned_size, spanned_axes
from ..spaces.periodic import is_periodic
from .facets import gradients, is_crossed_by_axis, volumes


def check_lagrange(V: fem.FunctionSpace, name: str) -> None:
    """Raise `ValueError` unless `V` is a scalar, continuous Lagrange space."""
    element = V.ufl_element()
    if V.num_sub_spaces or V.value_shape:
        raise ValueError(
            f"{name} needs a scalar space, not a vector or mixed one. Build it on "
            "V.sub(i).collapse()[0], and apply it to components: A(u[i], v[i])."
        )
    if element.family_name != "P" or element.sobolev_space != ufl.H1:
        kind = f"{'discontinuous ' * element.discontinuous}{element.family_name}"
        raise ValueError(f"{name} needs continuous Lagrange elements, not {kind} ones.")


def check_simplices(V: fem.FunctionSpace, name: str, is_local: bool) -> list[int]:
    """Return the coordinate axes that the mesh spans, or raise `ValueError` if `V` is unsupported.

    The singular integrals need straight simplices, a mesh that is not periodic, and degree 1 (up to
    3 in 1D). If `is_local`, the operator is an ordinary derivative, which allows any degree and
    periodic meshes.
    """
    check_lagrange(V, name)
    msh, dim = V.mesh, V.mesh.topology.dim
    if not msh.ufl_cell().is_simplex:
        raise ValueError(
            f"{name} does not support {msh.topology.cell_name()} cells, except with degree 1 on a "
            "uniform grid. On such a grid, leave format out. Otherwise use triangles or "
            "tetrahedra, or SpectralLaplacian, which takes any cell."
        )
    if msh.geometry.cmaps[0].degree > 1:
        raise ValueError(
            f"{name} does not support curved cells (geometry of degree "
            f"{msh.geometry.cmaps[0].degree}). Use a first-order mesh, or SpectralLaplacian."
        )
    degree, highest = V.ufl_element().degree, 3 if dim == 1 else 1
    if degree > highest and not is_local:
        raise ValueError(
            f"{name} does not support degree {degree} in {dim}D. Use degree "
            f"{'1, 2 or 3' if dim == 1 else '1'} on a finer mesh, or SpectralLaplacian."
        )
    if not is_local and is_periodic(msh):
        raise ValueError(
            f"{name} does not support a periodic mesh, except with degree 1 on a uniform box that "
            "is periodic along all axes. On such a box, leave format out. Otherwise use "
            "SpectralLaplacian, which there is the periodic fractional Laplacian."
        )
    axes = spanned_axes(*bounding_box(msh))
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


def boundary_corners(msh: mesh.Mesh, axes: list[int]) -> tuple[Ints, Floats]:
    """Return the owned boundary facets, and corners that span each, as [facet, corner, axis]."""
    dim, facets = len(axes), boundary_facets(msh)
    nodes = mesh.entities_to_geometry(msh, dim - 1, facets)[:, :dim]
    return facets, msh.geometry.x[nodes][:, :, axes]


def crossed_boundary(V: fem.FunctionSpace, axes: list[int], along: Iterable[int]) -> Mask:
    """Return a mask of the owned dofs on boundary facets that some axis in `along` crosses.

    `axes` lists the coordinate axes that the mesh spans, and `along` is a subset of them. An axis
    crosses every facet that is not parallel to it.
    """
    dim, (facets, corners) = len(axes), boundary_corners(V.mesh, axes)
    crossed = np.any([is_crossed_by_axis(corners, axes.index(axis)) for axis in along], axis=0)
    dofs = fem.locate_dofs_topological(V, dim - 1, facets[crossed])
    mask = np.zeros(owned_size(V), dtype=bool)
    mask[dofs[dofs < len(mask)]] = True
    return mask


def aspect_ratios(V: fem.FunctionSpace, axes: list[int]) -> Floats:
    """Return, for each local dof, the largest aspect ratio (length / height) among its cells."""
    dim, result = len(axes), fem.create_vector(V, np.float64)
    corners = cell_vertices(V.mesh)[:, :, axes]
    basis_gradients = gradients(
        corners.reshape(-1, dim), np.arange(corners.size // dim).reshape(-1, dim + 1)
    )
    edges = (corners[:, a] - corners[:, b] for a in range(dim + 1) for b in range(a))
    squares = np.max([np.einsum("ca,ca->c", edge, edge) for edge in edges], axis=0)
    ratios = np.sqrt(squares * (basis_gradients**2).sum(axis=1).max(axis=0))
    for dofs in V.dofmap.list.T:
        np.maximum.at(result.array, dofs, ratios)
    owners, count = V.dofmap.index_map.owners, V.dofmap.index_map.size_local
    ghosts, values = send(V.mesh.comm, owners, V.dofmap.index_map.ghosts, result.array[count:])
    np.maximum.at(result.array, ghosts - V.dofmap.index_map.local_range[0], values)
    result.scatter_forward()
    return result.array.copy()
