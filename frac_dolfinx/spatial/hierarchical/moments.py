"""Integrals of the basis functions against Legendre polynomials."""

import itertools
from typing import NamedTuple

import numpy as np

import basix

from ...common.arrays import Floats, Ints
from ...numerics.jit import compiled
from ..facets import incidence, volumes

_CELLS = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


class Patches(NamedTuple):
    """The cells around each dof.

    Attributes:
        x: The dofs' coordinates.
        cells: Each cell's dofs, vertices first.
        volumes: Each cell's volume.
        cells_of: Each dof's cells, as compressed rows.
        nodes: In 1D, where the dofs of a cell lie in [0, 1].
    """

    x: Floats
    cells: Ints
    volumes: Floats
    cells_of: tuple[Ints, Ints]
    nodes: Floats


def make_patches(x: Floats, cells: Ints, nodes: Floats) -> Patches:
    """Return the patches of a mesh."""
    return Patches(x, cells, volumes(x, cells), incidence(cells, len(x)), nodes)


def degrees_up_to(dim: int, degree: int, total: bool) -> Ints:
    """Return the degree along each axis of the polynomials up to an axial or a total degree.

    For a total degree the lower ones come first.
    """
    degrees = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    if total:
        degrees = degrees[np.argsort(degrees.sum(axis=1), kind="stable")]
        return degrees[degrees.sum(axis=1) <= degree]
    return degrees


def legendre_table(points: Floats, degrees: Ints) -> Floats:
    """Return the products of Legendre polynomials with these degrees, at each point."""
    table = np.polynomial.legendre.legvander(points, degrees.max())
    return table[:, np.arange(points.shape[1]), degrees].prod(axis=2)


def legendre_moments(
    patches: Patches, dofs: Ints, centres: Floats, maps: Floats, degrees: Ints, exactness: int
) -> Floats:
    """Return ∫ φ(x) P(maps (x - x_dof - centres)) dx for each dof and each polynomial P.

    The quadrature is exact for polynomials P up to the total degree `exactness`.
    """
    dim, size = patches.x.shape[1], patches.cells.shape[1]
    points, weights = basix.make_quadrature(_CELLS[dim], exactness + size - dim)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    shapes = barycentric
    if dim == 1:
        shapes = np.vander(points[:, 0], size) @ np.linalg.inv(np.vander(patches.nodes))
    rule = (
        np.ascontiguousarray(barycentric.T),
        np.ascontiguousarray(shapes.T * weights / weights.sum()),
    )
    padded = np.ascontiguousarray(np.pad(degrees, ((0, 0), (0, 3 - dim))))
    frames = np.ascontiguousarray(centres), np.ascontiguousarray(maps)
    return _integrate(patches, dofs, frames, padded, rule)


@compiled
def _integrate(
    patches: Patches,
    dofs: Ints,
    frames: tuple[Floats, Floats],
    degrees: Ints,
    rule: tuple[Floats, Floats],
) -> Floats:
    x, cells, (starts, lists) = patches.x, patches.cells, patches.cells_of
    (centres, maps), (barycentric, shapes) = frames, rule
    dim, count, top = x.shape[1], barycentric.shape[1], 1
    for p in range(len(degrees)):
        top = max(top, degrees[p, 0])
    moments = np.zeros((len(dofs), len(degrees)))
    table, sums = np.ones((3, top + 1, count)), np.empty((len(degrees), count))
    for n in range(len(dofs)):
        dof = dofs[n]
        sums[:] = 0.0
        for k in range(starts[dof], starts[dof + 1]):
            cell, own = lists[k], 0
            while cells[cell, own] != dof:
                own += 1
            for axis in range(dim):
                table[axis, 1] = 0.0
                for vertex in range(dim + 1):
                    corner = 0.0
                    for b in range(dim):
                        offset = x[cells[cell, vertex], b] - x[dof, b] - centres[n, b]
                        corner += maps[n, axis, b] * offset
                    for q in range(count):
                        table[axis, 1, q] += corner * barycentric[vertex, q]
                for m in range(1, top):
                    up, down = (2 * m + 1) / (m + 1), m / (m + 1)
                    for q in range(count):
                        rising = up * table[axis, 1, q] * table[axis, m, q]
                        table[axis, m + 1, q] = rising - down * table[axis, m - 1, q]
            volume = patches.volumes[cell]
            for p in range(len(degrees)):
                along_x, along_y, along_z = (
                    np.uint64(degrees[p, 0]),
                    np.uint64(degrees[p, 1]),
                    np.uint64(degrees[p, 2]),
                )
                for q in range(count):
                    product = table[0, along_x, q] * table[1, along_y, q] * table[2, along_z, q]
                    sums[p, q] += volume * shapes[own, q] * product
        for p in range(len(degrees)):
            for q in range(count):
                moments[n, p] += sums[p, q]
    return moments
