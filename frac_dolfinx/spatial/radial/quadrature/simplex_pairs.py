"""The mean of a function of |x - y| over two simplices: points, segments or triangles.

If simplices S and T of dimensions k and m share a vertex v, then for the function |x - y|^p,
homogeneity about that vertex gives

    mean(S, T) = (k mean(S without v, T) + m mean(S, T without v)) / (k + m + p).

A tabulated function is not homogeneous. There the formula is used with p = 0, and each removal of a
vertex replaces the function by a radial average of itself, which `potentials.cone_means`
precomputes. The recursion ends with disjoint pairs, which are bisected until a Gauss rule is
accurate on them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

import basix

from ....common.arrays import Floats, Ints
from ....numerics.cubics import at_vector
from ....numerics.jit import helper, inlined, larger
from ....numerics.kernel import DistanceKernel, has_table
from ....numerics.simd import WIDTH, aligned_zeros, like, load, total
from .accuracy import AssemblyAccuracy
from .batches import begin_power, finish_power, prefactor

_DEGREES = {1: (5, 7, 9, 11, 15, 19), 2: (4, 5, 6, 8, 10, 12)}
"""The polynomial degrees of the available quadrature rules, on segments (1) and on triangles
(2)."""
_NEGLIGIBLE = 1e-9
"""A pair of sub-simplices is not bisected further if its weight in the mean over the original pair
is below this. Only overlapping simplices in a broken mesh are bisected that far."""
_STACK_SIZE = 256
"""The capacity of the stack of simplex pairs that await integration."""
_MAX_POINTS = 3 * WIDTH
"""The maximum number of points in a quadrature rule, padded to whole SIMD vectors."""


class SimplexRules(NamedTuple):
    """Symmetric quadrature rules on simplices, indexed by dimension and tier (the rule's index).

    Attributes:
        sizes: [dimension, tier]: the number of points.
        points: [dimension, tier, edge, point]: the points' coordinates along the edges from vertex
            0.
        about_centre: [dimension, tier, point, corner]: the points' coordinates along the vectors
            from the centroid to the first two vertices.
        weights: [dimension, tier, point]: the weights, which add up to 1.
        min_gaps: [level, dimension, tier]: the distance to the other simplex, in radii of this
            simplex, beyond which a rule is accurate. The level encodes the tolerance and the
            simplex's size: level = (number of halvings of the tolerance) · `classes` + size class.
        cut_tiers: [level, dimension]: the minimum tier for a pair partly beyond the horizon.
        horizon: The distance beyond which the kernel is zero.
        classes: The number of size classes of simplices. The radius falls by √2 per class.
        largest: The largest radius in the first size class.
    """

    sizes: Ints
    points: Floats
    about_centre: Floats
    weights: Floats
    min_gaps: Floats
    cut_tiers: Ints
    horizon: float
    classes: int
    largest: float


def make_rules(errors: Floats, accuracy: AssemblyAccuracy) -> SimplexRules:
    """Return quadrature rules on simplices, with the distance between simplices that each needs.

    That minimum distance is computed for each row of `errors`, which holds a tolerance for segments
    and a tolerance for triangles.
    """
    fit_errors, dtype = accuracy.fit_errors, accuracy.dtype
    tiers, classes = len(_DEGREES[1]), len(fit_errors.gaps)
    rules = SimplexRules(
        np.ones((3, tiers), dtype=np.int64),
        np.zeros((3, tiers, 2, _MAX_POINTS), dtype),
        np.zeros((3, tiers, _MAX_POINTS, 3), dtype),
        np.zeros((3, tiers, _MAX_POINTS), dtype),
        np.zeros((len(errors) * classes, 3, tiers)),
        np.zeros((len(errors) * classes, 3), dtype=np.int64),
        accuracy.horizon,
        classes,
        fit_errors.largest,
    )
    rules.weights[0, :, 0] = 1.0
    for dim, cell in ((1, basix.CellType.interval), (2, basix.CellType.triangle)):
        for tier, degree in enumerate(_DEGREES[dim]):
            points, weights = basix.make_quadrature(cell, degree)
            rules.sizes[dim, tier] = size = len(weights)
            rules.points[dim, tier, :dim, :size] = points.T
            barycentric = np.column_stack([1 - points.sum(axis=1), points])
            rules.about_centre[dim, tier, :size, :2] = (
                barycentric[:, :2] - barycentric[:, 2:].sum(1)[:, None]
            )
            rules.weights[dim, tier, :size] = weights / weights.sum()
            min_gaps = np.sinh(-np.log(errors[:, dim - 1]) / (degree + 1))
            # A triangle may be closer to the other simplex than the quadrature error bound demands:
            # the bound uses the nearest vertex's distance, and most of a triangle is further away.
            min_gaps = min_gaps if dim == 1 else np.maximum(min_gaps - 0.3, min_gaps / 2)
            rules.min_gaps[:, dim, tier] = min_gaps.repeat(classes)
            # For a tabulated kernel, raise the distance between simplices that this rule needs
            # wherever polynomials of its degree fit the integrand too poorly. The smallest class of
            # simplices is exempt, so that the bisection of close pairs terminates.
            for size_class in range(classes - 1):
                fails = fit_errors.errors[size_class][:, degree] > errors[:, dim - 1, None]
                needed = np.where(fails, fit_errors.gaps[size_class], 0.0).max(axis=1, initial=0.0)
                rules.min_gaps[size_class::classes, dim, tier] = np.maximum(min_gaps, needed)
                rules.cut_tiers[size_class::classes, dim] += (
                    fit_errors.cut[size_class, degree] > errors[:, dim - 1]
                )
    return rules


@inlined
def dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    """Return the dot product of two 3-vectors, whose components may be SIMD vectors."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _between(pairs: Floats, top: int, i: int, j: int) -> tuple[float, float, float]:
    """Return the vector from vertex j to vertex i of the simplex pair pairs[top].

    `pairs` holds coordinates [pair, vertex, axis], with one simplex in the vertices 0 to 2 and the
    other in 3 to 5. A segment or a point repeats its first vertex to fill its three positions.
    """
    return (
        pairs[top, i, 0] - pairs[top, j, 0],
        pairs[top, i, 1] - pairs[top, j, 1],
        pairs[top, i, 2] - pairs[top, j, 2],
    )


@helper
def _centre_offset(pairs: Floats, top: int, k: int, m: int) -> tuple[float, float, float]:
    """Return the vector from the second simplex's centroid to the first's, for pairs[top].

    `pairs` holds coordinates [pair, vertex, axis], with one simplex in the vertices 0 to 2 and the
    other in 3 to 5. k and m are the dimensions of the first and the second simplex.
    """
    x = y = z = 0.0
    for i in range(k + 1):
        for j in range(m + 1):
            d = _between(pairs, top, i, 3 + j)
            x, y, z = x + d[0], y + d[1], z + d[2]
    scale = 1 / ((k + 1) * (m + 1))
    return x * scale, y * scale, z * scale


@inlined
def _farthest(pairs: Floats, top: int, first: int, z: tuple[float, float, float]) -> int:
    """Return the index (0 to 5) in pairs[top] of the vertex v of one simplex that maximises v·z.

    Args:
        pairs: The vertex coordinates [pair, vertex, axis] of a stack of simplex pairs.
        top: The index of the pair in that stack.
        first: 0 to search the first simplex (vertices 0 to 2), or 3 for the second (3 to 5).
        z: The direction, of any length.
    """
    a, b = (
        dot(_between(pairs, top, first + 1, first), z),
        dot(_between(pairs, top, first + 2, first), z),
    )
    return first + ((a > 0) & (a >= b)) + 2 * ((b > 0) & (b > a))


@helper
def gap_between(pairs: Floats, top: int) -> float:
    """Return a lower bound on the distance between the two simplices in pairs[top].

    `pairs` holds coordinates [pair, vertex, axis], with one simplex in the vertices 0 to 2 and the
    other in 3 to 5. A segment or a point repeats its first vertex to fill its three positions. The
    bound comes from at most four steps of Gilbert's algorithm.
    """
    a, b, c = _between(pairs, top, 0, 3), _between(pairs, top, 1, 4), _between(pairs, top, 2, 5)
    z, square = ((a[0] + b[0] + c[0]) / 3, (a[1] + b[1] + c[1]) / 3, (a[2] + b[2] + c[2]) / 3), 0.0
    for _ in range(4):
        i, j = _farthest(pairs, top, 0, (-z[0], -z[1], -z[2])), _farthest(pairs, top, 3, z)
        support = _between(pairs, top, i, j)
        lowest, squared_length = dot(support, z), dot(z, z)
        square = larger(square, larger(lowest, 0.0) ** 2 / (squared_length + 1e-300))
        if lowest >= 0.93 * squared_length:
            break
        move = (support[0] - z[0], support[1] - z[1], support[2] - z[2])
        t = min((squared_length - lowest) / dot(move, move), 1.0)
        z = (z[0] + t * move[0], z[1] + t * move[1], z[2] + t * move[2])
    return math.sqrt(square)


@inlined
def _longest_edge(pairs: Floats, top: int, first: int) -> tuple[float, int, int]:
    """Return half the length of a simplex's longest edge, and the indices of that edge's ends.

    The simplex has the vertices `first` to `first` + 2 of pairs[top], where `pairs` holds
    coordinates [pair, vertex, axis]. The returned indices are vertex indices of `pairs`.
    """
    longest, a, b = 0.0, first, first
    for i, j in ((0, 1), (0, 2), (1, 2)):
        edge = _between(pairs, top, first + i, first + j)
        if dot(edge, edge) > 1.000001 * longest:
            longest, a, b = dot(edge, edge), first + i, first + j
    return math.sqrt(longest) / 2, a, b


@helper
def _mean_square(pairs: Floats, top: int, k: int, m: int) -> float:
    """Return the mean of |x - y|² over the two simplices in pairs[top], of dimensions k and m.

    x runs over the first simplex and y over the second. `pairs` holds coordinates [pair, vertex,
    axis], with one simplex in the vertices 0 to 2 and the other in 3 to 5.
    """
    offset = _centre_offset(pairs, top, k, m)
    result = dot(offset, offset)
    for first, dim in ((0, k), (3, m)):
        for i in range(first, first + dim):
            for j in range(i + 1, first + dim + 1):
                edge = _between(pairs, top, i, j)
                result += dot(edge, edge) / ((dim + 1) ** 2 * (dim + 2))
    return result


@inlined
def tier_for(min_gaps: Floats, dim: int, gap: float, radius: float) -> int:
    """Return the index of the cheapest accurate quadrature rule on one simplex of a pair.

    If no rule is accurate, the number of rules is returned.

    Args:
        min_gaps: [dimension, rule]: the smallest gap / radius at which each rule is accurate.
        dim: The dimension of the simplex.
        gap: The distance to the other simplex of the pair.
        radius: The simplex's size, as half the length of its longest edge.
    """
    tier = 0
    for candidate in range(min_gaps.shape[1]):
        tier += gap < min_gaps[dim, candidate] * radius
    return tier


@inlined
def _exceeds_horizon(pairs: Floats, top: int, horizon: float) -> bool:
    """Return whether |x - y| > `horizon` for some x and y in the two simplices of pairs[top].

    `pairs` holds coordinates [pair, vertex, axis], with one simplex in the vertices 0 to 2 and the
    other in 3 to 5.
    """
    for i in range(3 if horizon < np.inf else 0):
        for j in range(3, 6):
            if dot(_between(pairs, top, i, j), _between(pairs, top, i, j)) > horizon**2:
                return True
    return False


@inlined
def _tier_of_piece(
    rules: SimplexRules, level: int, dim: int, gap: float, radius: float, is_cut: bool
) -> int:
    """Return the index of the cheapest accurate quadrature rule on a piece of a bisected simplex.

    If no rule is accurate, the number of rules is returned.

    Args:
        rules: The available rules.
        level: The whole simplex's index into `rules.min_gaps`, which encodes a tolerance and a size
            class. The tolerance is kept, and the size class is replaced by that of the piece.
        dim: The dimension of the piece.
        gap: The distance from the piece to the simplex with which it is paired.
        radius: Half the length of the piece's longest edge.
        is_cut: Whether the pair is partly within and partly beyond the kernel's horizon.
    """
    size_class, square = 0, rules.largest**2 / 2
    while size_class < rules.classes - 1 and radius**2 <= square:
        size_class, square = size_class + 1, square / 2
    level += size_class - level % rules.classes
    return max(
        tier_for(rules.min_gaps[level], dim, gap, radius), is_cut * rules.cut_tiers[level, dim]
    )


class PairStack(NamedTuple):
    """The simplex pairs that await integration, while `pair_mean` splits one pair into many.

    Attributes:
        pairs: The coordinates [pair, vertex, axis]. The first simplex has the vertices 0 to 2, and
            the second 3 to 5. A segment or a point repeats its first vertex to fill its positions.
        dims: [pair, simplex]: the dimensions of the two simplices.
        factors: The weight of each pair's mean in the mean over the original pair.
        scratch: Scratch space for evaluating a power-law kernel.
    """

    pairs: Floats
    dims: Ints
    factors: Floats
    scratch: Floats


def make_pair_stack(dtype: Any) -> PairStack:
    """Return an empty stack of simplex pairs, with scratch space in the precision `dtype`."""
    pairs, dims = np.zeros((_STACK_SIZE, 6, 3)), np.zeros((_STACK_SIZE, 2), dtype=np.int64)
    return PairStack(
        pairs, dims, np.zeros(_STACK_SIZE), aligned_zeros((2, _MAX_POINTS, WIDTH), dtype)
    )


@inlined
def _gauss_mean(
    kernel: DistanceKernel,
    rules: SimplexRules,
    work: PairStack,
    top: int,
    dropped: int,
    tiers: tuple[int, int],
) -> float:
    """Return the kernel's mean over the two simplices in work.pairs[top], by Gauss quadrature.

    `tiers` holds the index of the rule for each simplex. The loop over the rule with more points is
    vectorised. `dropped` is the number of shared vertices that `pair_mean` has removed from the
    original pair; a tabulated kernel has a separate function for each such number.
    """
    pairs, points, weights, scratch = work.pairs, rules.points, rules.weights, work.scratch
    k, m, first, second, s, t = work.dims[top, 0], work.dims[top, 1], tiers[0], tiers[1], 0, 3
    if rules.sizes[k, first] > rules.sizes[m, second]:
        k, m, first, second, s, t = m, k, second, first, t, s
    origin, rows = _between(pairs, top, t, s), rules.sizes[k, first]
    a, b = _between(pairs, top, s + 1, s), _between(pairs, top, s + 2, s)
    c, d = _between(pairs, top, t + 1, t), _between(pairs, top, t + 2, t)
    result = like(scratch, 0.0)
    for start in range(0, rules.sizes[m, second], WIDTH):
        u, v = load(points, (m, second, 0, start)), load(points, (m, second, 1, start))
        x = origin[0] + u * c[0] + v * d[0]
        y = origin[1] + u * c[1] + v * d[1]
        z = origin[2] + u * c[2] + v * d[2]
        sums = like(scratch, 0.0)
        for p in range(rows):
            xi, eta = points[k, first, 0, p], points[k, first, 1, p]
            point = xi * a[0] + eta * b[0], xi * a[1] + eta * b[1], xi * a[2] + eta * b[2]
            offset = x - point[0], y - point[1], z - point[2]
            if has_table(kernel):
                sums += weights[k, first, p] * at_vector(kernel.table, dropped, dot(offset, offset))
            else:
                begin_power(kernel, scratch, p, offset[0], offset[1], offset[2])
        for p in range(0 if has_table(kernel) else rows):
            sums += weights[k, first, p] * finish_power(kernel, scratch, p)
        result += load(weights, (m, second, start)) * sums
    return prefactor(kernel) * total(result)


@inlined
def _shared_vertex(pairs: Floats, top: int) -> tuple[int, int]:
    matches = 0
    for i in range(3):
        for j in range(3):
            d = _between(pairs, top, i, 3 + j)
            matches |= ((d[0] == 0) & (d[1] == 0) & (d[2] == 0)) << 3 * i + j
    bit = trailing_zeros(matches)
    return (bit // 3, 3 + bit % 3) if matches else (-1, -1)


@inlined
def _duplicate(work: PairStack, top: int) -> None:
    for vertex in range(6):
        for axis in range(3):
            work.pairs[top + 1, vertex, axis] = work.pairs[top, vertex, axis]
    work.dims[top + 1, 0], work.dims[top + 1, 1] = work.dims[top, 0], work.dims[top, 1]


@inlined
def _pad(pairs: Floats, top: int, first: int, dim: int) -> None:
    for spare in range(first + dim + 1, first + 3):
        for axis in range(3):
            pairs[top, spare, axis] = pairs[top, first, axis]


@inlined
def _drop_vertex(work: PairStack, top: int, vertex: int, factor: float) -> None:
    side = vertex // 3
    dim = work.dims[top, side]
    for axis in range(3):
        work.pairs[top, vertex, axis] = work.pairs[top, 3 * side + dim, axis]
    _pad(work.pairs, top, 3 * side, dim - 1)
    work.dims[top, side], work.factors[top] = dim - 1, dim * factor


@helper
def pair_mean(
    kernel: DistanceKernel, rules: SimplexRules, work: PairStack, dim: int, level: int
) -> float:
    """Return the mean of kernel(|x - y|²) for x in one simplex and y in another, which may touch.

    Shared vertices are removed by an exact recursion. The remaining disjoint pairs are bisected
    until a Gauss rule is accurate on them.

    Args:
        kernel: A power law, or a table of the functions that `potentials.cone_means` returns.
        rules: The Gauss rules, and the distances between simplices at which they are accurate.
        work: On entry, work.pairs[0] holds the vertices of the two simplices in its rows 0 to 2 and
            3 to 5; a segment repeats its first vertex. All of `work` is then used as scratch space.
        dim: The dimension of both simplices.
        level: The index into `rules.min_gaps` that selects the tolerance.
    """
    pairs, dims, factors = work.pairs, work.dims, work.factors
    power = 2 * kernel.exponent + (2 if kernel.linear else 0)
    dims[0, 0], dims[0, 1], factors[0] = dim, dim, 1.0
    # `top` is an np.int64 because Numba would compile each helper again for an integer literal.
    top, mean, last_tier = np.int64(0), 0.0, rules.min_gaps.shape[2] - 1
    compensation = 0.0
    while top >= 0:
        k, m, factor = dims[top, 0], dims[top, 1], factors[top]
        i, j = _shared_vertex(pairs, top)
        if i >= 0:
            factor /= k + m + power
            if kernel.offset:
                # Here the kernel is a power of r minus a polynomial (c or c r²). Removing a shared
                # vertex relies on homogeneity, and the polynomial's degree differs from the
                # power's, so a correction is needed, which has a closed form.
                polynomial = (
                    kernel.linear * _mean_square(pairs, top, k, m)
                    if kernel.linear
                    else kernel.constant
                )
                mean -= factor * 2 * kernel.exponent * polynomial
            if k and m:
                _duplicate(work, top)
                _drop_vertex(work, top, i, factor)
                top += 1
            _drop_vertex(work, top, j if m else i, factor)
            continue

        s, t, gap = (
            _longest_edge(pairs, top, 0),
            _longest_edge(pairs, top, 3),
            gap_between(pairs, top),
        )
        is_cut = gap < rules.horizon and _exceeds_horizon(pairs, top, rules.horizon)
        tier_s = _tier_of_piece(rules, level, k, gap, s[0], is_cut)
        tier_t = _tier_of_piece(rules, level, m, gap, t[0], is_cut)
        if max(tier_s, tier_t) <= last_tier or factor < _NEGLIGIBLE:
            tiers = min(tier_s, last_tier), min(tier_t, last_tier)
            # Use compensated (Kahan) summation. The facets of thin cells are bisected into very
            # many pieces, and the resulting means nearly cancel in a matrix entry.
            term = (
                factor * _gauss_mean(kernel, rules, work, top, 2 * dim - k - m, tiers)
                + compensation
            )
            mean, compensation = mean + term, term - ((mean + term) - mean)
            top -= 1
            continue
        splits_t = tier_t > last_tier and (tier_s <= last_tier or t[0] > 1.000001 * s[0])
        _, a, b = t if splits_t else s
        _duplicate(work, top)
        for axis in range(3):
            middle = (pairs[top, a, axis] + pairs[top, b, axis]) / 2
            pairs[top, a, axis] = pairs[top + 1, b, axis] = middle
        _pad(pairs, top, 3 * splits_t, m if splits_t else k)
        factors[top] = factors[top + 1] = factor / 2
        top += 1
    return mean
