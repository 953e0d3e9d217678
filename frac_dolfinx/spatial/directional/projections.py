"""The facets of a mesh projected along an axis, and the jumps of P1 derivatives across them."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ..facets import collect_facets, gradients, incidence, is_crossed_by_axis


class ProjectedFacets(NamedTuple):
    """The facets that are not parallel to an axis, with their projections along that axis.

    The axis is the coordinate axis of a derivative. A facet's projection is the segment (2D) or
    triangle (3D) that remains when that coordinate is dropped.

    Attributes:
        dofs: Each facet's vertices, then its two opposite vertices; the last is -1 on the boundary.
        jumps: For each of `dofs`, the jump of its basis function's derivative along the axis.
        entering: 1 where a line along the axis enters the mesh, -1 where it leaves, and 0 inside.
        corners: [facet, vertex]: the two coordinates across the axis, then the coordinate along it.
        gradients: [facet, function]: the gradients, within the projection, of the barycentric
            coordinates of vertices 1 and 2, and of the coordinate along the axis.
        boxes: [lower or upper, coordinate, facet]: the facets' bounding boxes.
        sizes: The projections' lengths or areas.
        facets_of: Each dof's facets, as a CSR pair (offsets, facets).
    """

    dofs: Ints
    jumps: Floats
    entering: Floats
    corners: Floats
    gradients: Floats
    boxes: Floats
    sizes: Floats
    facets_of: tuple[Ints, Ints]


def project_facets(x: Floats, cells: Ints, axis: int) -> ProjectedFacets:
    """Return the facets of a mesh, projected along the coordinate `axis`."""
    dim, cells = x.shape[1], np.sort(cells, axis=1)
    derivatives = gradients(x, cells)[:, axis]
    # The jump of a derivative across a facet is taken in the direction of the axis. So a cell
    # contributes with a plus sign if it lies on the facet's side of higher coordinates, that is, if
    # the basis function of the cell's vertex opposite the facet increases along the axis.
    dofs, jumps = collect_facets(cells, np.sign(derivatives)[:, None] * derivatives)
    on_boundary = dofs[:, -1] < 0
    keep = is_crossed_by_axis(x[dofs[:, :dim]], axis)
    dofs, jumps, on_boundary = dofs[keep], jumps[keep], on_boundary[keep]

    across = np.delete(x, axis, axis=1)
    corners = np.zeros((len(dofs), 3, 3))
    corners[:, :dim, : dim - 1], corners[:, :dim, 2] = across[dofs[:, :dim]], x[dofs[:, :dim], axis]
    corners[:, dim:] = corners[:, :1]
    edges = corners[:, 1:dim] - corners[:, :1]
    facet_gradients = np.zeros((len(dofs), 3, 2))
    facet_gradients[:, : dim - 1, : dim - 1] = np.linalg.inv(edges[:, :, : dim - 1]).transpose(
        0, 2, 1
    )
    facet_gradients[:, 2] = np.einsum("fv,fvc->fc", edges[:, :, 2], facet_gradients[:, : dim - 1])
    sizes = np.abs(np.linalg.det(edges[:, :, : dim - 1])) / (dim - 1)

    to_opposite = np.zeros((len(dofs), 2))
    to_opposite[:, : dim - 1] = across[dofs[:, dim]] - corners[:, 0, : dim - 1]
    height = (
        x[dofs[:, dim], axis] - corners[:, 0, 2] - (facet_gradients[:, 2] * to_opposite).sum(axis=1)
    )
    boxes = np.ascontiguousarray([corners.min(axis=1).T, corners.max(axis=1).T])
    entering = np.sign(height) * on_boundary
    starts, lists = incidence(dofs, len(x))
    return ProjectedFacets(
        dofs,
        jumps,
        entering,
        corners,
        facet_gradients,
        boxes,
        sizes,
        (starts, lists.astype(np.uint32)),
    )
