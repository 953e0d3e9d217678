"""The mean of a power of |x - y| over two points, segments or triangles.

If they share a vertex, homogeneity about it gives, for dimensions k and m and the power p,

    mean(S, T) = (k mean(S without it, T) + m mean(S, T without it)) / (k + m + p).

That leaves disjoint pairs. These are bisected until a Gauss rule is accurate on them.
"""

import math
from typing import NamedTuple

import numpy as np

import basix

from ...common.arrays import Floats, Ints
from ...numerics.jit import helper, inlined
from ...numerics.power import Kernel, evaluate

_DEGREES = {1: (5, 7, 9, 11, 15, 19), 2: (4, 5, 6, 8, 10, 12)}
# Only simplices that overlap, as in a broken mesh, get this small without coming apart.
_NEGLIGIBLE = 1e-9
_STACK = 256


class Rules(NamedTuple):
    """Symmetric quadrature rules by the dimension of the simplex and by tier.

    Attributes:
        sizes: The number of points.
        points: Their coordinates along the edges from vertex 0, padded to three.
        weights: They add up to 1.
        reach: The gap, in radii of the simplex, beyond which a rule is accurate.
    """

    sizes: Ints
    points: Floats
    weights: Floats
    reach: Floats


def make_rules(errors: tuple[float, float]) -> Rules:
    """Return rules that accept the convergence factors `errors`, on segments and on triangles."""
    tiers, most = len(_DEGREES[1]), 33
    rules = Rules(
        np.ones((3, tiers), dtype=np.int64),
        np.zeros((3, tiers, most, 3)),
        np.ones((3, tiers, most)),
        np.zeros((3, tiers)),
    )
    for dim, cell in ((1, basix.CellType.interval), (2, basix.CellType.triangle)):
        for tier, degree in enumerate(_DEGREES[dim]):
            points, weights = basix.make_quadrature(cell, degree)
            rules.sizes[dim, tier] = size = len(weights)
            rules.points[dim, tier, :size, :dim] = points
            rules.weights[dim, tier, :size] = weights / weights.sum()
            reach = math.sinh(-math.log(errors[dim - 1]) / (degree + 1))
            # The bound is for the nearest corner, and little of a triangle is as near as that.
            rules.reach[dim, tier] = reach if dim == 1 else max(reach - 0.3, reach / 2)
    return rules


@inlined
def _dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _between(pairs: Floats, top: int, i: int, j: int) -> tuple[float, float, float]:
    """Return the vector from vertex j to vertex i. S has the vertices 0 to 2, and T 3 to 5."""
    return (
        pairs[top, i, 0] - pairs[top, j, 0],
        pairs[top, i, 1] - pairs[top, j, 1],
        pairs[top, i, 2] - pairs[top, j, 2],
    )


@helper
def centre_offset(pairs: Floats, top: int, k: int, m: int) -> tuple[float, float, float]:
    """Return the vector from the centroid of T to that of S."""
    x = y = z = 0.0
    for i in range(k + 1):
        for j in range(m + 1):
            d = _between(pairs, top, i, 3 + j)
            x, y, z = x + d[0], y + d[1], z + d[2]
    scale = 1 / ((k + 1) * (m + 1))
    return x * scale, y * scale, z * scale


@helper
def gap_between(pairs: Floats, top: int, k: int, m: int) -> float:
    """Return a lower bound on the distance, from a few steps of Gilbert's algorithm."""
    z, gap = centre_offset(pairs, top, k, m), 0.0
    for _ in range(4):
        lowest, support = np.inf, z
        for i in range(k + 1):
            for j in range(m + 1):
                d = _between(pairs, top, i, 3 + j)
                if _dot(d, z) < lowest:
                    lowest, support = _dot(d, z), d
        square = _dot(z, z)
        gap = max(gap, lowest / math.sqrt(square + 1e-300))
        if lowest >= 0.93 * square:
            break
        move = (support[0] - z[0], support[1] - z[1], support[2] - z[2])
        t = min((square - lowest) / _dot(move, move), 1.0)
        z = (z[0] + t * move[0], z[1] + t * move[1], z[2] + t * move[2])
    return gap


@helper
def _extent(pairs: Floats, top: int, first: int, dim: int) -> tuple[float, float, int, int]:
    """Return half the longest edge, the mean square distance from the centroid, and that edge."""
    longest, total, a, b = 0.0, 0.0, first, first
    for i in range(first, first + dim):
        for j in range(i + 1, first + dim + 1):
            edge = _between(pairs, top, i, j)
            total += _dot(edge, edge)
            if _dot(edge, edge) > 1.000001 * longest:
                longest, a, b = _dot(edge, edge), i, j
    return math.sqrt(longest) / 2, total / ((dim + 1) ** 2 * (dim + 2)), a, b


@inlined
def tier_for(reach: Floats, dim: int, gap: float, radius: float) -> int:
    """Return the cheapest accurate tier, or the number of tiers if none is."""
    tier = 0
    while tier < reach.shape[1] and gap < reach[dim, tier] * radius:
        tier += 1
    return tier


class Workspace(NamedTuple):
    """A stack of pairs with their dimensions and weights, and room for quadrature."""

    pairs: Floats
    dims: Ints
    factors: Floats
    points: Floats
    squares: Floats
    values: Floats


def make_workspace() -> Workspace:
    """Return an empty workspace."""
    pairs, dims = np.zeros((_STACK, 6, 3)), np.zeros((_STACK, 2), dtype=np.int64)
    return Workspace(pairs, dims, np.zeros(_STACK), np.zeros((2, 3, 33)), *np.zeros((2, 33**2)))


@helper
def _gauss_mean(
    kernel: Kernel, rules: Rules, work: Workspace, top: int, tiers: tuple[int, int]
) -> float:
    pairs, points, squares, values = work.pairs, work.points, work.squares, work.values
    k, m = work.dims[top, 0], work.dims[top, 1]
    for side in range(2):
        dim, tier = work.dims[top, side], tiers[side]
        for axis in range(3):
            origin = pairs[top, 3 * side, axis]
            a, b = pairs[top, 3 * side + 1, axis] - origin, pairs[top, 3 * side + 2, axis] - origin
            for q in range(rules.sizes[dim, tier]):
                along = rules.points[dim, tier, q, 0] * a + rules.points[dim, tier, q, 1] * b
                points[side, axis, q] = origin + along
    rows, columns = rules.sizes[k, tiers[0]], rules.sizes[m, tiers[1]]
    for p in range(rows):
        x, y, z = points[0, 0, p], points[0, 1, p], points[0, 2, p]
        for q in range(columns):
            square = (x - points[1, 0, q]) ** 2 + (y - points[1, 1, q]) ** 2
            squares[np.uint64(p * columns + q)] = square + (z - points[1, 2, q]) ** 2
    evaluate(kernel, squares, values, rows * columns)
    total = 0.0
    for p in range(rows):
        row = 0.0
        for q in range(columns):
            row += rules.weights[m, tiers[1], q] * values[np.uint64(p * columns + q)]
        total += rules.weights[k, tiers[0], p] * row
    return total


@helper
def _shared_vertex(pairs: Floats, top: int, k: int, m: int) -> tuple[int, int]:
    for i in range(k + 1):
        for j in range(m + 1):
            d = _between(pairs, top, i, 3 + j)
            if _dot(d, d) == 0:
                return i, 3 + j
    return -1, -1


@helper
def pair_mean(kernel: Kernel, rules: Rules, work: Workspace, dim: int) -> float:
    """Return the mean of kernel(|x - y|²) over the two simplices in work.pairs[0]."""
    pairs, dims, factors = work.pairs, work.dims, work.factors
    power = 2 * kernel.exponent + (2 if kernel.slope else 0)
    dims[0, 0], dims[0, 1], factors[0] = dim, dim, 1.0
    # Numba would compile a helper once more for each integer literal that it is given.
    top, total, last_tier = np.int64(0), 0.0, rules.reach.shape[1] - 1
    while top >= 0:
        k, m, factor = dims[top, 0], dims[top, 1], factors[top]
        s, t = _extent(pairs, top, np.int64(0), k), _extent(pairs, top, np.int64(3), m)
        i, j = _shared_vertex(pairs, top, k, m)
        if i < 0:
            gap = gap_between(pairs, top, k, m)
            tier_s, tier_t = (
                tier_for(rules.reach, k, gap, s[0]),
                tier_for(rules.reach, m, gap, t[0]),
            )
            if max(tier_s, tier_t) <= last_tier or factor < _NEGLIGIBLE:
                tiers = min(tier_s, last_tier), min(tier_t, last_tier)
                total += factor * _gauss_mean(kernel, rules, work, top, tiers)
                top -= 1
                continue

        for vertex in range(6):
            for axis in range(3):
                pairs[top + 1, vertex, axis] = pairs[top, vertex, axis]
        dims[top + 1, 0], dims[top + 1, 1] = k, m
        if i < 0:
            _, _, a, b = (
                t if tier_t > last_tier and (tier_s <= last_tier or t[0] > 1.000001 * s[0]) else s
            )
            for axis in range(3):
                middle = (pairs[top, a, axis] + pairs[top, b, axis]) / 2
                pairs[top, a, axis] = pairs[top + 1, b, axis] = middle
            factors[top] = factors[top + 1] = factor / 2
        else:
            factor /= k + m + power
            # The polynomial that the kernel leaves out has another degree, and a closed mean.
            offset = centre_offset(pairs, top, k, m)
            polynomial = kernel.constant + kernel.slope * (_dot(offset, offset) + s[1] + t[1])
            total -= factor * 2 * kernel.exponent * kernel.offset * polynomial
            for axis in range(3):
                pairs[top, i, axis] = pairs[top, k, axis]
                pairs[top + 1, j, axis] = pairs[top + 1, 3 + m, axis]
            dims[top, 0], dims[top + 1, 1] = k - 1, m - 1
            factors[top], factors[top + 1] = k * factor, m * factor
        top += 1
    return total
