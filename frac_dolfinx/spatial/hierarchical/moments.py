"""Integrals of the basis functions against Legendre polynomials."""

import itertools

import numpy as np

import basix

from ...common.arrays import Floats, Ints
from ...numerics.jit import compiled
from ...numerics.simd import WIDTH, like, load, store, total
from ..patches import Patches

_CELL_TYPES = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
"""The Basix cell type of the simplex in each dimension."""


def degrees_up_to(dim: int, degree: int, total: bool) -> Ints:
    """Return the multi-indices [polynomial, axis] of all polynomials up to `degree`.

    If `total`, the bound is on the total degree, and lower total degrees come first. Otherwise the
    bound is on the degree along each axis.
    """
    degrees = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    if total:
        degrees = degrees[np.argsort(degrees.sum(axis=1), kind="stable")]
        return degrees[degrees.sum(axis=1) <= degree]
    return degrees


def legendre_table(points: Floats, degrees: Ints) -> Floats:
    """Return [point, polynomial]: the values of tensor-product Legendre polynomials on [-1, 1]^d.

    `points` is indexed [point, axis], and degrees[polynomial, axis] is the degree along each axis.
    """
    table = np.polynomial.legendre.legvander(points, degrees.max())
    return table[:, np.arange(points.shape[1]), degrees].prod(axis=2)


def legendre_moments(
    patches: Patches, dofs: Ints, centres: Floats, maps: Floats, degrees: Ints, exactness: int
) -> Floats:
    """Return the integrals [dof, polynomial] of basis functions times Legendre polynomials.

    Entry [n, p] is ∫ φ(x) P(maps[n] @ (x - x_dof - centres[n])) dx. Here φ is the basis function of
    dofs[n], x_dof is that dof's position, and P is the tensor-product Legendre polynomial with the
    degrees degrees[p] along the axes. So centres[n] is P's origin relative to the dof, and the
    matrix maps[n] maps to P's reference coordinates.

    The quadrature, over the dof's cells in `patches`, is exact for P up to the total degree
    `exactness`.
    """
    dim, size = patches.x.shape[1], patches.cells.shape[1]
    points, weights = basix.make_quadrature(_CELL_TYPES[dim], exactness + size - dim)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    shapes = barycentric
    if dim == 1:
        shapes = np.vander(points[:, 0], size) @ np.linalg.inv(np.vander(patches.nodes))
    padding = (0, 0), (0, -len(points) % WIDTH)
    tables = barycentric.T, shapes.T * weights / weights.sum()
    rule = tuple(np.ascontiguousarray(np.pad(table, padding)) for table in tables)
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
    dim, count, max_degree = x.shape[1], barycentric.shape[1], 1
    for p in range(len(degrees)):
        max_degree = max(max_degree, degrees[p, 0])
    moments, corners = np.zeros((len(dofs), len(degrees))), np.empty((dim, dim + 1))
    table, sums = np.ones((3, max_degree + 1, WIDTH)), np.zeros((len(degrees), WIDTH))
    recurrence = np.empty(max_degree)
    for m in range(max_degree):
        recurrence[m] = (2 * m + 1) / (m + 1)
    for n in range(len(dofs)):
        dof = dofs[n]
        for cell in lists[starts[dof] : starts[dof + 1]]:
            local_dof = 0
            while cells[cell, local_dof] != dof:
                local_dof += 1
            for axis in range(dim):
                for vertex in range(dim + 1):
                    corners[axis, vertex] = 0.0
                    for b in range(dim):
                        offset = x[cells[cell, vertex], b] - x[dof, b] - centres[n, b]
                        corners[axis, vertex] += maps[n, axis, b] * offset
            for first in range(0, count, WIDTH):
                # Start the Legendre recurrence of axis 0 not from 1, but from the quadrature weight
                # times the basis function. Each tensor-product polynomial then includes that factor
                # exactly once.
                store(table, (0, 0), patches.volumes[cell] * load(shapes, (local_dof, first)))
                for axis in range(dim):
                    y = like(table, 0.0)
                    for vertex in range(dim + 1):
                        y += corners[axis, vertex] * load(barycentric, (vertex, first))
                    older, old = like(y, 0.0), load(table, (axis, 0))
                    for m in range(max_degree):
                        older, old = old, recurrence[m] * y * old - (recurrence[m] - 1) * older
                        store(table, (axis, m + 1), old)
                for p in range(len(degrees)):
                    across = load(table, (1, degrees[p, 1]))
                    if dim == 3:
                        across *= load(table, (2, degrees[p, 2]))
                    store(sums, p, load(sums, p) + load(table, (0, degrees[p, 0])) * across)
        for p in range(len(degrees)):
            moments[n, p] = total(load(sums, p))
            store(sums, p, 0.0)
    return moments
