"""The entries of a radial operator on a uniform grid, by adaptive quadrature.

Let ψ be the radial function with Δψ = kernel away from 0, and let g(z) = ∫ ∇φ(x) · ∇φ(x + z) dx
for the basis function φ. The entry for the offset k is ∫ ψ(z) g(k + z) dz. The function g is a
polynomial on each simplex of Kuhn's triangulation, for P1 and for Q1 alike. So the integral over a
simplex is a weighted sum of a few values of g, and only the weights need a fine rule.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import roots_sh_legendre

from ...common.arrays import Floats, Ints
from ...numerics.kernel import DistanceKernel, kernel_values
from ...spaces.grid import cell_shapes

_POINTS_PER_AXIS = (5, 7, 10, 15, 22, 33, 50, 75, 110, 170, 250, 400, 600, 1000)
"""The Gauss rules that are tried in turn on a simplex, until two of them agree."""
_MAX_POINTS = 2e8
"""No rule is tried that would need more points than this on all remaining simplices together."""
_BATCH_POINTS = 200_000
"""The potential is evaluated at about this many points at a time, to stay in the cache."""


def polynomial_degree(dim: int, is_simplex: bool) -> int:
    """Return the degree of g on each simplex."""
    return dim if is_simplex else 3 * dim - 2


def _hat(z: Floats) -> Floats:
    return np.maximum(1 - np.abs(z), 0.0)


def _gradient_correlation(z: Floats, spacing: Floats, is_simplex: bool) -> Floats:
    """Return g over the volume of a box, at points z[axis, ...] in units of the spacing.

    g is minus the Laplacian of the autocorrelation of φ. For Q1 that autocorrelation is a product
    of cubic B-splines. For P1 it is the box spline ∫ hat(t) Π hat(z_i - t) dt.
    """
    splines = (np.maximum(2 - np.abs(z), 0) ** 3 - 4 * _hat(z) ** 3) / 6
    total = np.zeros(z.shape[1:])
    for axis, (shift, weight) in itertools.product(range(len(z)), ((-1, -1), (0, 2), (1, -1))):
        t = z[axis] - shift
        others = np.delete(_hat(z - t) if is_simplex else splines, axis, axis=0)
        total += weight / spacing[axis] ** 2 * _hat(t) * others.prod(axis=0)
    return total


@functools.lru_cache(maxsize=64)
def _gauss_rule(count: int, degree: int) -> tuple[Floats, Floats]:
    """Return Gauss points, and their weights times each Lagrange polynomial of this degree."""
    (points, weights), nodes = roots_sh_legendre(count), roots_sh_legendre(degree + 1)[0]
    return points, weights[:, None] * BarycentricInterpolator(nodes, np.eye(degree + 1))(points)


def _collapsed(vertices: Floats, coordinates: list[Floats]) -> Floats:
    """Map the unit cube onto a simplex, with its first coordinate along rays from vertex 0.

    The result is indexed by axis, and then by the entries of each of `coordinates`.
    """
    fractions = np.cumprod(np.meshgrid(*coordinates, indexing="ij"), axis=0)
    points = np.tensordot(np.diff(vertices, axis=0).T, fractions, 1)
    return points + vertices[0].reshape(-1, *[1] * len(coordinates))


class NearEntries:
    """Integrates entries over the simplices in the supports of their basis functions.

    Args:
        potential: The table of ψ, as a function of r².
        moments: For each n up to the `polynomial_degree`, the table of ∫ ψ(ρ r) ρ^(n + d - 1) dρ
            over (0, 1), as a function of r².
        spacing: The spacing of the grid, in the length unit of the tables.
        is_simplex: Whether the elements are P1, as opposed to Q1.
        allowed: Maps rows of offsets to the error that is allowed in their entries.

    Attributes:
        excess: The largest estimated error so far, as a multiple of the allowed error.
    """

    def __init__(
        self,
        potential: DistanceKernel,
        moments: list[DistanceKernel],
        spacing: Floats,
        is_simplex: bool,
        allowed: Callable[[Floats], Floats],
    ) -> None:
        self._potential, self._moments, self._allowed = potential, moments, allowed
        self._spacing, self._is_simplex, self._dim = spacing, is_simplex, len(spacing)
        self._degree, self.excess = polynomial_degree(self._dim, is_simplex), 0.0
        self._support = np.indices((4,) * self._dim).reshape(self._dim, -1).T - 2

    def __call__(self, offsets: Ints) -> Floats:
        """Return the entry for each row of `offsets`, divided by the square of a box's volume."""
        # The box with the lower corner m lies in the support of the offset k if k + m is in it.
        corners = self._support - offsets[:, None]
        lowest, extents = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1)) + 1
        keys = np.ravel_multi_index(tuple((corners - lowest).T), extents).T
        keys, box_of = np.unique(keys, return_inverse=True)
        boxes = np.column_stack(np.unravel_index(keys, extents)) + lowest
        integrals = np.zeros((len(boxes), len(self._support)))
        for vertices in cell_shapes(self._dim, True):
            is_singular = (boxes[:, None] == -vertices).all(axis=2)
            regular = ~is_singular.any(axis=1)
            integrals[regular] += self._integrate(boxes[regular], vertices, self._weights)
            for box, apex in np.argwhere(is_singular):
                from_apex = np.roll(vertices, -apex, axis=0)
                integrals[box] += self._integrate(boxes[[box]], from_apex, self._cone_weights)[0]
        return integrals[box_of.reshape(corners.shape[:2]), np.arange(len(self._support))].sum(
            axis=1
        )

    def _integrate(
        self, boxes: Ints, vertices: Ints, weights: Callable[[Ints, Ints, int], Floats]
    ) -> Floats:
        """Return ∫ ψ g over one simplex of each box, for each place of the box in g's support."""
        nodes = [roots_sh_legendre(self._degree + 1)[0]] * self._dim
        points = _collapsed(vertices, nodes).reshape(self._dim, -1, 1) + self._support.T[:, None]
        values = _gradient_correlation(points, self._spacing, self._is_simplex)
        counts = [count for count in _POINTS_PER_AXIS if count > (self._degree + self._dim) // 2]
        result, allowed = weights(boxes, vertices, counts[0]) @ values, self._allowed(boxes + 0.5)
        remaining, excess = np.arange(len(boxes)), np.zeros(0)
        for count in counts[1:]:
            if not len(remaining) or (
                len(excess) and len(remaining) * count**self._dim > _MAX_POINTS
            ):
                break
            finer = weights(boxes[remaining], vertices, count) @ values
            excess = np.abs(finer - result[remaining]).max(axis=1) / allowed[remaining]
            result[remaining], remaining = finer, remaining[excess > 1]
        self.excess = max(self.excess, excess.max(initial=0.0))
        return result

    def _to_nodes(self, values: Floats, count: int, first_axis: int) -> Floats:
        """Integrate values at Gauss points against Lagrange polynomials, from `first_axis` on."""
        points, weights = _gauss_rule(count, self._degree)
        for axis in reversed(range(first_axis, self._dim)):
            # The Jacobian of the collapsed coordinates is a power of each coordinate.
            values = values @ (points[:, None] ** (self._dim - 1 - axis) * weights)
            values = np.moveaxis(values, -1, values.ndim - self._dim + first_axis)
        return values

    def _weights(self, boxes: Ints, vertices: Ints, count: int) -> Floats:
        """Return, for a simplex of each box, the weights of the values of g at the nodes."""
        points = _collapsed(
            vertices * self._spacing, [_gauss_rule(count, self._degree)[0]] * self._dim
        )
        points, corners = points.reshape(self._dim, -1), boxes * self._spacing
        weights = np.empty((len(boxes), (self._degree + 1) ** self._dim))
        batch, lengths = max(_BATCH_POINTS // points.shape[1], 1), (points**2).sum(axis=0)
        for first in range(0, len(boxes), batch):
            some = corners[first : first + batch]
            squares = (2 * some) @ points + lengths + (some**2).sum(axis=1)[:, None]
            values = kernel_values(self._potential, squares).reshape(-1, *[count] * self._dim)
            weights[first : first + batch] = self._to_nodes(values, count, 0).reshape(len(some), -1)
        return weights

    def _cone_weights(self, boxes: Ints, vertices: Ints, count: int) -> Floats:
        """Return the weights for one simplex whose vertex 0 is the origin, where ψ is singular."""
        on_base = [np.ones(1)] + [_gauss_rule(count, self._degree)[0]] * (self._dim - 1)
        squares = (_collapsed((boxes + vertices) * self._spacing, on_base) ** 2).sum(axis=0)
        moments = np.concatenate([kernel_values(table, squares) for table in self._moments])
        powers = np.vander(roots_sh_legendre(self._degree + 1)[0], increasing=True)
        on_rays = self._to_nodes(moments, count, 1).reshape(len(powers), -1)
        return np.linalg.solve(powers.T, on_rays).reshape(1, -1)
