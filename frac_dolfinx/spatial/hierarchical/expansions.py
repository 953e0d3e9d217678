"""The far field of the hierarchical format: Legendre expansions on the boxes of a tree.

Between two far boxes the kernel is replaced by its L² projection on polynomials of some total
degree. The error is then orthogonal to smooth functions, which is what a solution feels. The
boxes are regular, so one matrix serves all pairs at one offset: on all levels, for a power.
"""

import functools

import numpy as np

from ...common.arrays import Floats, Ints
from ...numerics.jit import compiled
from ...numerics.kernel import DistanceKernel, kernel_values
from .moments import degrees_up_to, legendre_table

_CHUNK_SIZE = 128


class LegendreExpansion:
    """Polynomials up to a total degree, on a box that is stretched by `margin` to hold supports."""

    def __init__(self, dim: int, degree: int, margin: float) -> None:
        self.degrees, self.half_width = degrees_up_to(dim, degree, total=True), margin / 2
        points, weights = np.polynomial.legendre.leggauss(degree + 2)
        grid = degrees_up_to(dim, degree + 1, total=False)
        self._points = points[grid]
        table = legendre_table(self._points, self.degrees) * weights[grid].prod(axis=1)[:, None]
        self._project = (table * (self.degrees + 0.5).prod(axis=1)).T

    def transfers(self) -> Floats:
        """Return, for each octant, the matrix T with: a parent's moments += a child's @ T."""
        dim = self._points.shape[1]
        sides = (np.arange(2**dim)[:, None] >> np.arange(dim) & 1) - 0.5
        shifted = (self._points + sides[:, None] / self.half_width) / 2
        return np.array(
            [self._project @ legendre_table(points, self.degrees) for points in shifted]
        )

    def couplings(
        self, kernel: DistanceKernel, offsets: Ints, widths: Floats
    ) -> tuple[Floats, Ints]:
        """Return matrices C with target += source @ C, for boxes at target - source.

        Each row starts with a matrix of the size given: a power needs fewer terms further away.
        """
        between = (self._points[None] - self._points[:, None]) * self.half_width
        squares, totals = (between**2).sum(axis=2), self.degrees.sum(axis=1)
        # The error falls by about 2 |offset| with each degree, and is largest at |offset|² = 8.
        terms = (totals[-1] + 1) * np.log(32) / np.log(4 * (offsets**2).sum(axis=1))
        sizes = np.searchsorted(totals, np.ceil(terms - 0.3))
        if not kernel.is_power:
            sizes[:] = len(totals)
        matrices = np.zeros((len(offsets), len(totals) ** 2))
        numbers = {tuple(degree): k for k, degree in enumerate(self.degrees.tolist())}

        @functools.cache
        def projected(size: int, width: float, *offset: int) -> Floats:
            x = squares + between @ (2.0 * np.array(offset)) + np.dot(offset, offset)
            return (
                self._project[:size] @ kernel_values(kernel, width**2 * x) @ self._project[:size].T
            )

        @functools.cache
        def swapped(*axes: int) -> Ints:
            return np.array([numbers[tuple(degree)] for degree in self.degrees[:, axes].tolist()])

        for matrix, offset, width, size in zip(matrices, offsets, widths, sizes, strict=True):
            # A mirror image changes the sign of the odd polynomials, and a swap their order.
            signs, axes = (-1.0) ** (self.degrees[:size] @ (offset < 0)), np.abs(offset).argsort()
            order, canonical = swapped(*axes)[:size], projected(size, width, *np.abs(offset)[axes])
            matrix[: size**2] = (signs[:, None] * canonical[order][:, order] * signs).ravel()
        return matrices, sizes


@compiled
def upward_pass(
    basis: Floats, boxes: Ints, links: Ints, transfers: Floats, x: Floats, moments: Floats
) -> None:
    """Add the moments of `x` to the dofs' boxes, and up `links` (child, parent, octant)."""
    size = basis.shape[1]
    for dof in range(len(x)):
        box, value = boxes[dof], x[dof]
        for p in range(size):
            moments[box, p] += value * basis[dof, p]
    for link in range(len(links) - 1, -1, -1):
        child, parent, octant = links[link, 0], links[link, 1], links[link, 2]
        for p in range(size):
            value = moments[child, p]
            for q in range(size):
                moments[parent, q] += value * transfers[octant, p, q]


@compiled
def couple(
    pairs: Ints,
    starts: Ints,
    couplings: tuple[Floats, Ints],
    scales: Floats,
    moments: Floats,
    fields: Floats,
) -> None:
    """Add to each target's field what its far sources make, with one matrix product per offset."""
    buffers = np.empty((2, _CHUNK_SIZE * moments.shape[1]))
    for group in range(len(starts) - 1):
        first, count = starts[group], starts[group + 1] - starts[group]
        size = couplings[1][pairs[first, 2]]
        matrix = couplings[0][pairs[first, 2], : size * size].reshape(size, size)
        sources = buffers[0, : count * size].reshape(count, size)
        results = buffers[1, : count * size].reshape(count, size)
        for m in range(count):
            source = np.uint64(pairs[first + m, 1])
            for p in range(size):
                sources[m, p] = moments[source, p]
        np.dot(sources, matrix, results)
        for m in range(count):
            target = np.uint64(pairs[first + m, 0])
            scale = scales[target]
            for p in range(size):
                fields[target, p] += scale * results[m, p]


def in_chunks(pairs: Ints) -> tuple[Ints, Ints]:
    """Sort (target, source, offset) for `couple`, and return where each of its products starts."""
    # Going through the targets in stretches keeps their fields and sources in the cache.
    groups = pairs[:, 0] // (8 * _CHUNK_SIZE) * (pairs[:, 2].max(initial=0) + 1) + pairs[:, 2]
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    within = np.arange(len(groups)) - np.searchsorted(groups, groups)
    starts = np.append((within % _CHUNK_SIZE == 0).nonzero()[0], len(groups))
    return pairs[order].astype(np.int32), starts


@compiled
def downward_pass(
    basis: Floats, boxes: Ints, links: Ints, transposed: Floats, fields: Floats, y: Floats
) -> None:
    """Pass the fields down `links`, and add them, tested with the basis functions, to `y`."""
    size = basis.shape[1]
    for link in range(len(links)):
        child, parent, octant = links[link, 0], links[link, 1], links[link, 2]
        for q in range(size):
            value = fields[parent, q]
            for p in range(size):
                fields[child, p] += value * transposed[octant, q, p]
    for dof in range(len(y)):
        total = 0.0
        for p in range(size):
            total += basis[dof, p] * fields[boxes[dof], p]
        y[dof] += total
