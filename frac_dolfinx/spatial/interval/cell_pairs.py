"""Matrix entries of fractional derivatives in 1D, for any polynomial degree and cell sizes.

An entry is a sum over pairs of cells of ∫∫ φ_i(x) G_0(x - y) φ_j(y), with the kernel G_0. Separated
cells use Gauss rules, on panels that double in length away from the gap. Where cells touch,
integration by parts gives the Hadamard finite part; the dropped terms cancel because the basis
functions are continuous. No step subtracts large numbers, so the cell sizes may span any number of
decades.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import roots_sh_legendre

from ...common.arrays import Floats, Ints
from ...numerics.cubics import at_point, next_breakpoint
from ...numerics.jit import allocating_helper, compiled, helper, inlined
from ...numerics.kernel import evaluate
from ..antiderivatives import Antiderivatives, antiderivative
from ..block_layout import BlockLayout
from ..patches import Patches

_MAX_POINTS = 12
"""The maximum number of Gauss points on one quadrature panel (a subinterval of a cell)."""
_DISTANCE_POINTS = 8
"""The number of Gauss points per subinterval, when a double integral of the kernel over x and y is
computed as a 1D integral over the distance x - y."""


class IntervalMesh(NamedTuple):
    """The cells of a 1D mesh, with their basis functions and Gauss rules.

    Attributes:
        ends: The lower and the upper end of each cell.
        dofs: Each cell's dofs, from its lower end to its upper end.
        shapes: [derivative, function, power]: the monomial coefficients of the shape functions on
            [0, 1], in the order of `dofs`.
        points: [number of points, point]: the Gauss points on [0, 1].
        weights: [number of points, point]: the Gauss weights.
        min_distances: For each number of Gauss points, the smallest distance from an interval to
            the kernel's singularity, in interval lengths, at which the rule is accurate.
        tabulated: [number of points, point, function]: Gauss weight times shape function.
    """

    ends: Floats
    dofs: Ints
    shapes: Floats
    points: Floats
    weights: Floats
    min_distances: Floats
    tabulated: Floats


def make_interval_mesh(x: Floats, cells: Ints, nodes: Floats) -> IntervalMesh:
    """Return the `IntervalMesh` for dof coordinates x, cell dofs, and basis `nodes` in [0, 1]."""
    size = len(nodes)
    dofs = cells[:, np.argsort(nodes)]
    dofs = np.where((x[cells[:, 0]] < x[cells[:, 1]])[:, None], dofs, dofs[:, ::-1])
    shapes = np.zeros((size, size, size))
    shapes[0] = np.linalg.inv(polynomial.polyvander(np.sort(nodes), size - 1)).T
    for m in range(1, size):
        shapes[m, :, :-1] = shapes[m - 1, :, 1:] * np.arange(1, size)
    points, weights = np.zeros((2, _MAX_POINTS + 1, _MAX_POINTS))
    min_distances = np.full(_MAX_POINTS + 1, np.inf)
    for n in range(size, _MAX_POINTS + 1):
        points[n, :n], weights[n, :n] = roots_sh_legendre(n)
        min_distances[n] = (np.cosh(np.log(1e13) / (2 * n - size + 1)) - 1) / 2
    tabulated = weights[:, :, None] * (polynomial.polyvander(points, size - 1) @ shapes[0].T)
    ends = np.ascontiguousarray(x[dofs[:, [0, -1]]])
    return IntervalMesh(
        ends, np.ascontiguousarray(dofs), shapes, points, weights, min_distances, tabulated
    )


def differentiated(line: IntervalMesh) -> IntervalMesh:
    """Return `line` with each shape function replaced by its derivative on [0, 1]."""
    shapes = np.roll(line.shapes, -1, axis=0)
    shapes[-1] = 0.0
    values = polynomial.polyvander(line.points, len(shapes) - 1) @ shapes[0].T
    return line._replace(shapes=shapes, tabulated=line.weights[:, :, None] * values)


@helper
def _shape(shapes: Floats, derivative: int, function: int, x: float) -> float:
    value = 0.0
    for power in range(shapes.shape[2] - 1, -1, -1):
        value = value * x + shapes[derivative, function, power]
    return value


@helper
def _add_corner(
    shapes: Floats,
    G: Antiderivatives,
    z: float,
    sign: float,
    upper: tuple[float, float],
    lower: tuple[float, float],
    block: Floats,
) -> None:
    """Add to block[i, j] one corner's term of a double integral that is integrated by parts.

    The integral is ∫∫ φ_i(x) G_0(z) φ_j(y) over a rectangle in (x, y). x and y are positions in two
    cells, each measured from the end that faces the other cell, and z is the distance between them.
    The term is sign · Σ (-1)^(m + n) G_(m+n+2)(z) φ_i^(m)(x) φ_j^(n)(y) at the corner, summed over
    all derivatives m and n of the shape functions φ.

    Args:
        shapes: [derivative, function, power]: the monomial coefficients of the φ on [0, 1].
        G: The kernel G_0 and its kth antiderivatives G_k.
        z: The distance at the corner.
        sign: 1 or -1, alternating around the rectangle.
        upper: The corner's x as a fraction of its cell's length, and that length.
        lower: The same for y.
        block: The element matrix to add to.
    """
    size = len(block)
    for m in range(size):
        for n in range(size):
            factor = sign * antiderivative(G, m + n + 2, z) / ((-upper[1]) ** m * (-lower[1]) ** n)
            for i in range(size):
                row = factor * _shape(shapes, m, i, upper[0])
                for j in range(size):
                    block[i, j] += row * _shape(shapes, n, j, lower[0])


@helper
def _panel_rule(
    line: IntervalMesh, start: float, end: float, length: float, distance: float, rule: Floats
) -> int:
    """Choose a Gauss rule for the part [start, end] of a cell, and return its number of points.

    The cell is [0, length]. The smaller the `distance` from that part to the kernel's singularity,
    the more points are used. Row q of the output `rule` is set to the position of point q, then its
    weight times each shape function.
    """
    width, count = end - start, len(line.shapes)
    while count < _MAX_POINTS and distance < line.min_distances[count] * width:
        count += 1
    for q in range(count):
        rule[q, 0] = start + width * line.points[count, q]
        for i in range(len(line.shapes)):
            if width == length:
                rule[q, i + 1] = width * line.tabulated[count, q, i]
            else:
                value = _shape(line.shapes, 0, i, rule[q, 0] / length)
                rule[q, i + 1] = width * line.weights[count, q] * value
    return count


@helper
def _panel_end(start: float, gap: float, first: float, length: float) -> float:
    end = 2 * start + gap if start else first
    return length if length - start <= 1.3 * (end - start) else end


class _PanelBuffers(NamedTuple):
    """Scratch arrays for a double integral over two subintervals (panels) of cells.

    They hold the Gauss rule on each panel, and the squared distances and kernel values between the
    two rules' points.
    """

    upper: Floats
    lower: Floats
    squares: Floats
    values: Floats


type _Panel = tuple[float, float, float]
"""A quadrature panel (a subinterval of one cell in a pair of cells), as (start, end, cell length).
Start and end are measured from the end of the cell that faces the other cell."""


@inlined
def _add_by_rules(
    line: IntervalMesh,
    G: Antiderivatives,
    gap: float,
    up: _Panel,
    down: _Panel,
    buffers: _PanelBuffers,
    block: Floats,
) -> None:
    """Add ∫∫ φ_i(x) G_0(gap + x + y) φ_j(y) to block[i, j], by a tensor-product Gauss rule.

    G_0 is the kernel, and φ_i and φ_j are shape functions of two cells that are `gap` apart. x and
    y are measured from the cells' facing ends, and range over the subintervals `up` and `down`,
    which must not touch. `buffers` is scratch space.
    """
    (upper, lower, squares, values), distance = buffers, (gap + up[0] + down[0]) / G.roughness
    above = _panel_rule(line, up[0], up[1], up[2], distance, upper)
    below = _panel_rule(line, down[0], down[1], down[2], distance, lower)
    for p in range(above):
        for q in range(below):
            squares[p * below + q] = (gap + upper[p, 0] + lower[q, 0]) ** 2
    evaluate(G.kernel, squares, values, above * below)
    for p in range(above):
        for j in range(len(block)):
            total = 0.0
            for q in range(below):
                total += values[p * below + q] * lower[q, j + 1]
            for i in range(len(block)):
                block[i, j] += upper[p, i + 1] * total


@inlined
def _add_diagonal(
    line: IntervalMesh, z: float, weight: float, up: _Panel, down: _Panel, block: Floats
) -> None:
    """Add to block[i, j] `weight` times the integral of φ_i(x) φ_j(z - x) over x.

    φ_i and φ_j are shape functions of two cells, and each cell's coordinate starts at its end that
    faces the other cell. The integral covers the x in the subinterval `up` for which z - x is in
    the subinterval `down`.
    """
    size, start = len(block), max(up[0], z - down[1])
    width = min(up[1], z - down[0]) - start
    for q in range(size):
        x, scaled_weight = (
            start + width * line.points[size, q],
            weight * width * line.weights[size, q],
        )
        for i in range(size):
            row = scaled_weight * _shape(line.shapes, 0, i, x / up[2])
            for j in range(size):
                block[i, j] += row * _shape(line.shapes, 0, j, (z - x) / down[2])


@helper
def _add_by_distance(
    line: IntervalMesh, G: Antiderivatives, gap: float, up: _Panel, down: _Panel, block: Floats
) -> None:
    """Add ∫∫ φ_i(x) G_0(gap + x + y) φ_j(y) to block[i, j], with x + y as the outer variable.

    φ_i and φ_j are shape functions of two cells that are `gap` apart. x and y are measured from the
    cells' facing ends, and range over the subintervals `up` and `down`, which must not touch. The
    range of x + y is split into pieces on which the tabulated kernel G_0 is smooth.
    """
    table, z, last = G.kernel.table, up[0] + down[0], min(up[1] + down[1], G.horizon - gap)
    while z < last:
        end = min(math.sqrt(next_breakpoint(table, (gap + z) ** 2, G.pieces)) - gap, last)
        for corner in (up[0] + down[1], up[1] + down[0]):
            end = corner if z < corner < end else end
        for q in range(_DISTANCE_POINTS):
            point = z + (end - z) * line.points[_DISTANCE_POINTS, q]
            weight = (end - z) * line.weights[_DISTANCE_POINTS, q]
            _add_diagonal(
                line, point, weight * at_point(table, 0, (gap + point) ** 2), up, down, block
            )
        z = end


@inlined
def _add_panels(
    line: IntervalMesh,
    G: Antiderivatives,
    gap: float,
    up: _Panel,
    down: _Panel,
    buffers: _PanelBuffers,
    block: Floats,
) -> None:
    """Add ∫∫ φ_i(x) G_0(gap + x + y) φ_j(y) to block[i, j], by a rule that suits the kernel G_0.

    φ_i and φ_j are shape functions of two cells that are `gap` apart. x and y are measured from the
    cells' facing ends, and range over the subintervals `up` and `down`, which must not touch.
    `buffers` is scratch space.

    A tensor-product Gauss rule is used, unless G_0 is tabulated and either is too rough for that
    rule or is cut off at its horizon within the range. Then x + y is the outer variable.
    """
    needed = G.roughness * line.min_distances[-1] * max(up[1] - up[0], down[1] - down[0])
    if G.pieces and (gap + up[0] + down[0] < needed or gap + up[1] + down[1] > G.horizon):
        _add_by_distance(line, G, gap, up, down, block)
    else:
        _add_by_rules(line, G, gap, up, down, buffers, block)


@allocating_helper
def _cell_blocks(
    line: IntervalMesh,
    G: Antiderivatives,
    sides: tuple[float, float],
    cell: int,
    others: Ints,
    out: Floats,
) -> None:
    """Set out[m] to the element matrix between `cell` and the cell others[m].

    out[m, i, j] = ∫ φ_i D φ_j, for shape function i of `cell` and j of others[m], each numbered
    from its cell's lower end. D is sides[0] · (left derivative) + sides[1] · (right derivative),
    with the kernel in `G`. Terms that cancel on assembling a continuous basis are omitted.
    """
    size, shapes = len(line.shapes), line.shapes
    block = np.empty((size, size))
    buffers = _PanelBuffers(
        np.empty((_MAX_POINTS, size + 1)),
        np.empty((_MAX_POINTS, size + 1)),
        np.empty(_MAX_POINTS**2),
        np.empty(_MAX_POINTS**2),
    )
    for m in range(len(others)):
        is_above = line.ends[cell, 0] >= line.ends[others[m], 0]
        upper, lower = (cell, others[m]) if is_above else (others[m], cell)
        # In the element matrix `block`, each cell's shape functions are numbered, and its positions
        # are measured, from the end that faces the other cell. `up` and `down` are the cells'
        # lengths.
        up, down = (
            line.ends[upper, 1] - line.ends[upper, 0],
            line.ends[lower, 1] - line.ends[lower, 0],
        )
        gap = line.ends[upper, 0] - line.ends[lower, 1]
        left = sides[0] if is_above else 0.0
        right = sides[1] if upper == lower or not is_above else 0.0
        for i in range(size):
            for j in range(size):
                block[i, j] = 0.0
        a = 0.0 if (left or right) and upper != lower and gap < G.horizon else up
        if upper == lower:
            _add_corner(shapes, G, up, 1.0, (1.0, up), (1.0, down), block)
        first = gap if gap > 0 else min(up, down)
        while a < up:
            a_end, b = _panel_end(a, gap, first, up), 0.0
            while b < down:
                b_end, distance = _panel_end(b, gap, first, down), gap + a + b
                if distance <= 0:
                    for x, y, sign in ((a_end, b_end, 1.0), (a_end, 0.0, -1.0), (0.0, b_end, -1.0)):
                        _add_corner(shapes, G, x + y, sign, (x / up, up), (y / down, down), block)
                else:
                    _add_panels(line, G, gap, (a, a_end, up), (b, b_end, down), buffers, block)
                b = b_end
            a = a_end
        for i in range(size):
            for j in range(size):
                out[m, i, j] = left * block[i, size - 1 - j] + right * block[j, size - 1 - i]


@compiled
def fill_dense(
    line: IntervalMesh,
    G: Antiderivatives,
    sides: tuple[float, float],
    cell_factors: Floats,
    first_row: int,
    columns: Floats,
) -> None:
    """Add this rank's rows of a 1D fractional derivative's matrix to `columns`, transposed.

    Entry (i, j) goes to columns[j, i - first_row], where `first_row` is the first owned dof. The
    operator is sides[0] · (left derivative) + sides[1] · (right derivative), with the kernel in
    `G`. The shape functions of each cell are multiplied by its entry of `cell_factors`.
    """
    count, size = line.dofs.shape
    all_cells, blocks = np.arange(count), np.empty((count, size, size))
    for cell in range(count):
        computed = False
        for i in range(size):
            row = line.dofs[cell, i] - first_row
            if 0 <= row < columns.shape[1]:
                if not computed:
                    _cell_blocks(line, G, sides, cell, all_cells, blocks)
                    computed = True
                for other in range(count):
                    factor = cell_factors[cell] * cell_factors[other]
                    for j in range(size):
                        columns[line.dofs[other, j], row] += factor * blocks[other, i, j]


@compiled
def fill_blocks(
    line: IntervalMesh,
    G: Antiderivatives,
    patches: Patches,
    layout: BlockLayout,
    groups: Ints,
    values: Floats,
) -> None:
    """Add the left derivative's matrix H to the dense blocks that `layout` places in `values`.

    A `BlockLayout` stands for the symmetric matrix H + Hᵀ, and Hᵀ is the right derivative's matrix.
    So the result represents the left plus the right derivative.

    Args:
        line: The cells of the 1D mesh.
        G: The left derivative's kernel and its antiderivatives.
        patches: The cells around each dof. Only its active dofs get entries.
        layout: Where the block between each two groups of dofs lies in `values`.
        groups: The group of each dof in `layout`.
        values: The flat array to add to.
    """
    (count, size), (dofs, starts, records) = line.dofs.shape, layout
    first_cells, cells = patches.cells_of
    seen, others = np.full(count, -1), np.empty(count, dtype=np.int64)
    blocks, sums = np.empty((count, size, size)), np.zeros(len(patches.x))
    for cell in range(count):
        other_count = 0
        for dof in line.dofs[cell]:
            if not patches.active[dof]:
                continue
            for group in records[starts[groups[dof]] : starts[groups[dof] + 1], 0]:
                for other in cells[first_cells[dofs[group]] : first_cells[dofs[group + 1]]]:
                    if seen[other] != cell and line.ends[other, 0] <= line.ends[cell, 0]:
                        seen[other], others[other_count] = cell, other
                        other_count += 1
        _cell_blocks(line, G, (1.0, 0.0), cell, others[:other_count], blocks)
        for i, dof in enumerate(line.dofs[cell]):
            if not patches.active[dof]:
                continue
            group = groups[dof]
            for m in range(other_count):
                for j in range(size):
                    sums[line.dofs[others[m], j]] += blocks[m, i, j]
            for k in range(starts[group], starts[group + 1]):
                row, first = (
                    records[k, 1] + (dof - dofs[group]) * records[k, 2],
                    dofs[records[k, 0]],
                )
                for j in range(first, dofs[records[k, 0] + 1]):
                    values[row + (j - first) * records[k, 3]] += sums[j]
            for m in range(other_count):
                for j in range(size):
                    sums[line.dofs[others[m], j]] = 0.0
