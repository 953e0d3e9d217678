"""The entries of a derivative along one axis, between the pieces of basis functions in two boxes.

A piece is a basis function's restriction to a simplex or to a whole box. Two pieces interact only
if their boxes lie in one line along the axis. With the overlap C(τ) = ∫ p(x) q(x + τ e) dx of two
pieces, the left derivative's entry is ∫ k(z) C(m - z) dz for boxes that are m apart. The integral
is Hadamard's finite part, and C is a polynomial on (-1, 0) and on (0, 1).
"""

import functools
import math

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gamma, hyp1f1, rgamma, roots_sh_legendre

from ...common.arrays import Floats, Ints
from ...spaces.grid import box_corners, cell_shapes

_DEGREE = 5
"""The highest degree of an overlap, which is that of two tetrahedra."""
_DENOMINATOR = 4320
"""The coefficients of the overlaps are multiples of 1 over this number."""
_POINTS, _WEIGHTS = roots_sh_legendre(24)
"""The Gauss rule that integrates the kernel over one box, or over one doubling of the distance."""
_NEGLIGIBLE_DECAY = 45.0
"""The tempered kernel is negligible where λ z exceeds this value."""


def corner_of_pieces(dim: int, is_simplex: bool) -> Ints:
    """Return the number of the box's corner for each cell of the box and each of its vertices."""
    return cell_shapes(dim, is_simplex) @ 2 ** np.arange(dim)[::-1]


def _piece_values(points: Floats, is_simplex: bool) -> Floats:
    """Return a row for each point, with the value of each cell's piece for each of its vertices."""
    dim = points.shape[1]
    if not is_simplex:
        values = np.where(box_corners(dim), points[:, None], 1 - points[:, None]).prod(axis=2)
        return values * ((points > 0) & (points < 1)).all(axis=1)[:, None]
    # The barycentric coordinates are the gaps between 1, the sorted coordinates and 0.
    along_edges = np.einsum("cka,pa->pck", np.diff(cell_shapes(dim, True), axis=1), points)
    gaps = -np.diff(along_edges, axis=2, prepend=1.0, append=0.0)
    return (gaps * (gaps > 0).all(axis=2, keepdims=True)).reshape(len(points), -1)


@functools.cache
def overlaps(dim: int, is_simplex: bool, axis: int) -> Floats:
    """Return c[j, n, p, q] with ∫ p(x) q(x + (j - z) e) dx = Σ c z^n for 0 < z < 1 and j = 0, 1."""
    # If the shift is a multiple of 1/5, both pieces are polynomials on the simplices of a grid that
    # is five times finer. So a Gauss rule on those simplices is exact.
    nodes, weights = roots_sh_legendre(4)
    cube = np.array(np.meshgrid(*[nodes] * dim, indexing="ij")).reshape(dim, -1)
    jacobians = np.prod(cube ** np.arange(dim)[::-1, None], axis=0)
    weights = jacobians * np.prod(np.meshgrid(*[weights] * dim, indexing="ij"), axis=0).ravel()
    edges = np.diff(cell_shapes(dim, True), axis=1)
    in_box = np.einsum("kp,cka->cpa", np.cumprod(cube, axis=0), edges).reshape(-1, dim)
    points = (np.indices((_DEGREE,) * dim).reshape(dim, -1).T[:, None] + in_box).reshape(-1, dim)
    tests = _piece_values(points := points / _DEGREE, is_simplex)
    tests = tests.T * np.resize(weights, len(points)) / _DEGREE**dim
    z = np.linspace(0, 1, _DEGREE + 1)
    samples = [
        [tests @ _piece_values(points + (j - x) * np.eye(dim)[axis], is_simplex) for x in z]
        for j in (0, 1)
    ]
    coefficients = np.einsum("nk,jkpq->jnpq", np.linalg.inv(np.vander(z, increasing=True)), samples)
    return np.rint(coefficients * _DENOMINATOR) / _DENOMINATOR


def piece_derivatives(dim: int, is_simplex: bool, axis: int) -> Floats:
    """Return the matrix D for which the derivative of piece p along an axis is Σ_q D[q, p] q."""
    blocks = []
    for vertices in cell_shapes(dim, is_simplex):
        # The derivative at a vertex is the difference along the cell's edge in that direction.
        edges = vertices[:, None] - vertices
        upper, lower = (edges == np.eye(dim)[axis]).all(axis=2).nonzero()
        differences = np.eye(len(vertices))[upper] - np.eye(len(vertices))[lower]
        block = np.resize(differences[0], (len(vertices),) * 2)
        block[upper] = block[lower] = differences
        blocks.append(block)
    return np.asarray(block_diag(*blocks))


def left_entries(
    overlap: Floats, order: float, tempering: float, count: int, is_riesz: bool
) -> Floats:
    """Return the left derivative's entries [m, p, q] on a unit grid, for m from 0 to `count` - 1.

    The test piece p lies m boxes after the trial piece q. With `is_riesz`, the entries are scaled
    so that adding their transposes gives the Riesz derivative. An `order` in (-1, 0) gives the left
    integral.
    """
    powers = np.arange(_DEGREE + 1)
    z = np.arange(1, count)[:, None] + _POINTS
    kernel = z ** (-1 - order) * np.exp(-tempering * z)
    # The first moment cancels between left and right, and has a pole at order 1.
    exponents = powers[1 + is_riesz :] - order
    singular = np.zeros(_DEGREE + 1)
    singular[1 + is_riesz :] = hyp1f1(exponents, exponents + 1, -tempering) / exponents
    # The derivative of a constant vanishes, also with tempering.
    singular[0] = -_integral_beyond_1(order, tempering)
    moments = np.vstack([singular, (kernel * _WEIGHTS) @ _POINTS[:, None] ** powers])
    entries = np.tensordot(moments, overlap[0], 1)
    entries[1:] += np.tensordot(moments[:-1], overlap[1], 1)
    riesz_factor = gamma(1 + order) * math.sin(math.pi * order / 2) / math.pi
    return np.asarray(entries * (riesz_factor if is_riesz else rgamma(-order)))


def _integral_beyond_1(order: float, tempering: float) -> float:
    if not tempering:
        return 1 / order
    starts = 2.0 ** np.arange(max(math.log2(_NEGLIGIBLE_DECAY / tempering), 1))[:, None]
    z = starts * (1 + _POINTS)
    return float((starts * _WEIGHTS * z ** (-1 - order) * np.exp(-tempering * z)).sum())
