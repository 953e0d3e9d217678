"""Sum a kernel between one set of points and the same rule in many affine frames."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...numerics.jit import helper
from ...numerics.power import Kernel, evaluate

BATCH = 128


class Batch(NamedTuple):
    """Room for `BATCH` frames, with the frame last so that loops over it vectorise.

    Attributes:
        frames: [origin or one of three edges, coordinate, frame].
        sums: [node, frame], the result.
    """

    frames: Floats
    sums: Floats
    points: Floats
    squares: Floats
    values: Floats


def make_batch(nodes: int) -> Batch:
    """Return an empty batch for rules of up to this many nodes."""
    frames, sums, points = np.zeros((4, 3, BATCH)), np.zeros((nodes, BATCH)), np.zeros((3, BATCH))
    return Batch(frames, sums, points, np.zeros(BATCH), np.zeros(BATCH))


@helper
def sum_over_batch(
    kernel: Kernel, x: Floats, weights: Floats, nodes: Floats, batch: Batch, count: int
) -> None:
    """Set sums[q, m] = Σ_p weights[p] kernel(|x[:, p] - nodes[q] in frame m|²), for m < count."""
    frames, sums, y, squares, values = batch
    # Spare frames hold old data, and cost less to evaluate than a scalar remainder loop.
    count = min((count + 7) & ~7, BATCH)
    for q in range(len(nodes)):
        a, b, c = nodes[q, 0], nodes[q, 1], nodes[q, 2]
        for axis in range(3):
            for m in range(count):
                along = a * frames[1, axis, m] + b * frames[2, axis, m] + c * frames[3, axis, m]
                y[axis, m] = frames[0, axis, m] + along
        for m in range(count):
            sums[q, m] = 0.0
        for p in range(len(nodes)):
            x0, x1, x2, weight = x[0, p], x[1, p], x[2, p], weights[p]
            for m in range(count):
                squares[m] = (y[0, m] - x0) ** 2 + (y[1, m] - x1) ** 2 + (y[2, m] - x2) ** 2
            evaluate(kernel, squares, values, count)
            for m in range(count):
                sums[q, m] += weight * values[m]
