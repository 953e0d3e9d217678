"""Integrate a kernel over `WIDTH` pairs of simplices or supports at once, with SIMD vectors."""

from typing import Any, NamedTuple

from ....common.arrays import Floats
from ....numerics.cubics import at_vector
from ....numerics.jit import helper, inlined
from ....numerics.kernel import DistanceKernel, has_table
from ....numerics.power import exp2_minus, log2
from ....numerics.simd import WIDTH, SimdVector, aligned_zeros, like, load, store


class PairBatch(NamedTuple):
    """Arrays for integrating a kernel over `WIDTH` pairs of domains at once, with SIMD vectors.

    A domain is a facet or a basis function's support. The index `side` is 0 for the first domain of
    a pair and 1 for the second. Every array has a further, last index that selects the pair.

    Attributes:
        frames: [side, origin or one of three edges, coordinate]: the affine map of each domain.
        weights: [side, node]: the quadrature weights.
        means: The result: the weighted mean of the kernel over each pair.
        points: [side, node, coordinate]: the mapped quadrature points.
        work: Scratch space for `begin_power` and `finish_power`.
    """

    frames: Floats
    weights: Floats
    means: Floats
    points: Floats
    work: Floats


def make_batch(nodes: int, dtype: Any) -> PairBatch:
    """Return a zeroed batch for quadrature rules of up to `nodes` points, in precision `dtype`."""
    shapes = (2, 4, 3), (2, nodes), (), (2, nodes, 3), (2, nodes**2)
    return PairBatch(*(aligned_zeros((*shape, WIDTH), dtype) for shape in shapes))


@inlined
def begin_power(
    kernel: DistanceKernel, work: Floats, row: int, x: SimdVector, y: SimdVector, z: SimdVector
) -> None:
    """Start to evaluate a power-law kernel at the SIMD vector of r² = x² + y² + z².

    work[0, row] receives `kernel.exponent` · log2(r²), for `finish_power` to exponentiate. If
    `kernel.linear` is nonzero, work[1, row] receives r². Evaluating the kernel in two short loops
    is faster than in one long loop.
    """
    square = x * x + y * y + z * z
    store(work, (0, row), kernel.exponent * log2(square))
    if kernel.linear:
        store(work, (1, row), square)


@inlined
def finish_power(kernel: DistanceKernel, work: Floats, row: int) -> SimdVector:
    """Return a power-law kernel's values from the logarithms that `begin_power` stored in `work`.

    The caller must still multiply the values by `prefactor(kernel)`.
    """
    power = exp2_minus(load(work, (0, row)), kernel.offset)
    return power * load(work, (1, row)) if kernel.linear else power


@inlined
def prefactor(kernel: DistanceKernel) -> float:
    """Return a power-law kernel's prefactor: whichever of `constant` and `linear` is nonzero."""
    return kernel.constant + kernel.linear


@inlined
def place_points(nodes: Floats, batch: PairBatch, side: int) -> None:
    """Map the reference quadrature `nodes` onto one domain of each pair, into `batch.points`.

    `side` is 0 for the first domain of each pair, and 1 for the second.
    """
    frames = batch.frames
    for axis in range(3):
        origin, a = load(frames, (side, 0, axis)), load(frames, (side, 1, axis))
        b, c = load(frames, (side, 2, axis)), load(frames, (side, 3, axis))
        for q in range(len(nodes)):
            point = origin + nodes[q, 0] * a + nodes[q, 1] * b + nodes[q, 2] * c
            store(batch.points, (side, q, axis), point)


@inlined
def sum_over_points(kernel: DistanceKernel, size: int, batch: PairBatch) -> SimdVector:
    """Return Σ w_p v_q kernel(|x_p - y_q|²) for each pair of integration domains in `batch`.

    x_p and w_p are the first domain's `size` quadrature points and weights, and y_q and v_q the
    second's. They must already be in `batch.points` and `batch.weights`.
    """
    _, weights, means, points, work = batch
    result = like(means, 0.0)
    if has_table(kernel):
        for p in range(size):
            x, y, z = load(points, (0, p, 0)), load(points, (0, p, 1)), load(points, (0, p, 2))
            row = like(means, 0.0)
            for q in range(size):
                d = x - load(points, (1, q, 0)), y - load(points, (1, q, 1))
                square = d[0] * d[0] + d[1] * d[1]
                square += (z - load(points, (1, q, 2))) * (z - load(points, (1, q, 2)))
                row += load(weights, (1, q)) * at_vector(kernel.table, 0, square)
            result += load(weights, (0, p)) * row
        return result
    for p in range(size):
        x, y, z = load(points, (0, p, 0)), load(points, (0, p, 1)), load(points, (0, p, 2))
        for q in range(size):
            other = load(points, (1, q, 0)), load(points, (1, q, 1)), load(points, (1, q, 2))
            begin_power(kernel, work, p * size + q, x - other[0], y - other[1], z - other[2])
    for p in range(size):
        row = like(means, 0.0)
        for q in range(size):
            row += load(weights, (1, q)) * finish_power(kernel, work, p * size + q)
        result += load(weights, (0, p)) * row
    return prefactor(kernel) * result


@helper
def integrate_batch(kernel: DistanceKernel, nodes: Floats, batch: PairBatch) -> None:
    """Set `batch.means` to the kernel's mean over each pair of integration domains in `batch`.

    Both domains of a pair use the same reference quadrature `nodes`.
    """
    for side in range(2):
        place_points(nodes, batch, side)
    store(batch.means, 0, sum_over_points(kernel, len(nodes), batch))
