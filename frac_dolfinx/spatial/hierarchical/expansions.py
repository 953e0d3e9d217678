"""The far field of the hierarchical format: Legendre expansions on the boxes of a tree.

Between two far boxes, the kernel is replaced by its L² projection on polynomials of some total
degree. The error is then orthogonal to smooth functions, so it hardly affects a solution. The boxes
are regular, so one coupling matrix serves all pairs of boxes with the same offset on a level. For a
power law, that matrix serves all levels.
"""

import functools

import numpy as np

from ...common.arrays import Floats, Ints
from ...numerics.jit import compiled
from ...numerics.kernel import DistanceKernel, kernel_values
from .moments import degrees_up_to, legendre_table

_CHUNK_SIZE = 128
"""The maximum number of well-separated box pairs whose far-field interactions are computed
together, by one matrix-matrix product."""


class LegendreExpansion:
    """Legendre polynomials up to a total degree, on a unit box enlarged by the factor `margin`."""

    def __init__(self, dim: int, degree: int, margin: float) -> None:
        self.degrees, self.half_width = degrees_up_to(dim, degree, total=True), margin / 2
        points, weights = np.polynomial.legendre.leggauss(degree + 2)
        grid = degrees_up_to(dim, degree + 1, total=False)
        self._points = points[grid]
        table = legendre_table(self._points, self.degrees) * weights[grid].prod(axis=1)[:, None]
        self._project = (table * (self.degrees + 0.5).prod(axis=1)).T

    def transfers(self) -> Floats:
        """Return the matrices T that transfer Legendre moments from a child box to its parent.

        There is one T for each octant that the child may occupy:
        parent moments += child moments @ T.
        """
        dim = self._points.shape[1]
        sides = (np.arange(2**dim)[:, None] >> np.arange(dim) & 1) - 0.5
        shifted = (self._points + sides[:, None] / self.half_width) / 2
        return np.array(
            [self._project @ legendre_table(points, self.degrees) for points in shifted]
        )

    def couplings(
        self, kernel: DistanceKernel, offsets: Ints, widths: Floats
    ) -> tuple[Floats, Ints]:
        """Return the multipole-to-local matrices C between far boxes, and their sizes.

        C[p, q] is the coefficient of P_p(y) P_q(x) in the Legendre expansion of the kernel, for y
        in the source box and x in the target box. So the target's local expansion gains (source's
        moments) @ C.

        There is one C for each offsets[k] (target - source, in box widths), for boxes of width
        widths[k]. Row k of the first result begins with that C, flattened, and item k of the second
        is its side length. A power-law kernel needs fewer terms at larger offsets.
        """
        between = (self._points[None] - self._points[:, None]) * self.half_width
        squares, totals = (between**2).sum(axis=2), self.degrees.sum(axis=1)
        # Each added polynomial degree divides the expansion error by about 2 |offset|, where the
        # offset between two boxes is in box widths. Truncate each offset's expansion so that it is
        # as accurate as the full expansion for the closest far boxes, which have |offset|² = 8.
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
            # By symmetry, derive this offset's coupling matrix from that of the offset with sorted,
            # non-negative components: reflecting an axis negates the Legendre polynomials that are
            # odd along it, and swapping axes permutes the polynomials.
            signs, axes = (-1.0) ** (self.degrees[:size] @ (offset < 0)), np.abs(offset).argsort()
            order, canonical = swapped(*axes)[:size], projected(size, width, *np.abs(offset)[axes])
            matrix[: size**2] = (signs[:, None] * canonical[order][:, order] * signs).ravel()
        return matrices, sizes


@compiled
def upward_pass(
    basis: Floats, boxes: Ints, links: Ints, transfers: Floats, x: Floats, moments: Floats
) -> None:
    """Run the upward pass of the fast multipole method, which computes each box's moments.

    Moment p of a box is Σ x[i] ∫ φ_i P_p over the dofs i in the box and its descendants, where φ_i
    is a basis function and P_p is the box's pth Legendre polynomial.

    Args:
        basis: [dof i, p]: ∫ φ_i P_p, for the dof's own box.
        boxes: The box of each dof.
        links: Rows (child box, parent box, the child's octant), with parents before their children.
        transfers: For each octant, the matrix T in: parent's moments += child's moments @ T.
        x: The dof values.
        moments: [box, p]: the output, which must be zero on entry.
    """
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
    """Convert source boxes' moments to far target boxes' local expansions (multipole-to-local).

    For each pair of boxes, fields[target] += scales[target] · moments[source] @ C. The coupling
    matrix C depends on the offset between the boxes, and may cover only the leading polynomials.

    Args:
        pairs: Rows (target box, source box, index of C).
        starts: The bounds of the chunks of `pairs`. A chunk shares one C, so it takes one
            matrix-matrix product.
        couplings: The flattened square matrices C, one per row, and the side length of each.
        scales: For each target box, the factor that scales C to the box's true size.
        moments: [box, polynomial]: the integrals of the operand against Legendre polynomials.
        fields: [box, polynomial]: the Legendre coefficients of the local expansions, added to.
    """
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
    """Sort far box pairs into chunks that share a coupling matrix, for use in `couple`.

    Each row of `pairs` is (target box, source box, index of the offset between the two boxes). The
    pairs in a chunk have the same offset.

    Returns:
        The sorted rows, and the index at which each chunk starts.
    """
    # Process a limited range of target boxes at a time, so that their local expansions and the
    # moments of their source boxes stay in the processor's cache.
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
    """Run the downward pass of the fast multipole method, and add the result to `y`.

    Each box's local expansion Σ fields[box, p] P_p, in its Legendre polynomials P_p, is added to
    those of its children. Then y[i] gains the integral of the basis function φ_i times the local
    expansion of dof i's box.

    Args:
        basis: [dof i, p]: ∫ φ_i P_p, for the dof's own box.
        boxes: The box of each dof.
        links: Rows (child box, parent box, the child's octant), with parents before their children.
        transposed: For each octant, the matrix T in: fields[child] += fields[parent] @ T.
        fields: [box, p]: the coefficients of the local expansions, updated in place.
        y: The vector to add to, with one value per dof.
    """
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
