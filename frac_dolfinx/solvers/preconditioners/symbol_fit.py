"""Approximate the inverse of a fractional symbol by a few inverses of local ones.

A power λ^s with s <= 1 lies below each of its tangents, and near the point of contact the two
agree. So with T_j the operator in which every power is replaced by its tangent at the wavenumber
ξ_j, a positive sum Σ γ_j T_j⁻¹ over a geometric ladder of wavenumbers follows the true inverse
on the whole spectrum. Local terms stay in every T_j as they are, and each tangent stands where
its power does, also between two fields. NumPy and SciPy only.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...common.arrays import Floats
from ...language.types import Shape

# The local operators that tangents are made of: a derivative's order, and its axis.
Base = tuple[int, int | None]
MASS: Base = (0, None)
STIFFNESS: Base = (2, None)
# The field of a term's test function, and that of its operand.
Entry = tuple[int, int]
# The last is the `owner` of the powers.
Tangent = dict[tuple[Entry, Base, int], float]

_SAMPLES = 60
_RISING = 1 + 1e-9 * np.arange(_SAMPLES)
"""Lets a size tell the wavenumber also where a symbol is flat."""
_GOOD_RIPPLE = 1.35
"""The ratio of the largest to the smallest preconditioned eigenvalue that ends the search."""
_MATTERS = 1 / 6
"""A power needs tangents only where it makes up this share of the determinant."""
_WAVENUMBERS_PER_TANGENT = 6
"""One tangent serves a range of wavenumbers of about this ratio."""


class ScaledPower(NamedTuple):
    """A term of an operator's symbol, times its factor. Each owner has its own local operators."""

    order: float
    even: float
    odd: float
    axis: int | None
    owner: int
    shape: Shape | None = None

    def at(self, wavenumbers: Floats) -> Floats:
        """Return its complex values."""
        even, odd = self.shape(wavenumbers) if self.shape else (1.0, 1.0)
        return (self.even * even + 1j * self.odd * odd) * wavenumbers**self.order


class Symbol(NamedTuple):
    """A model of the equations of some fields: the matrix mass + stiffness |ξ|² + Σ powers.

    `lowest` holds the smallest wavenumber along each axis, and `highest` the largest of all.
    """

    mass: Floats
    stiffness: Floats
    powers: dict[Entry, list[ScaledPower]]
    lowest: Floats
    highest: float


def _tangent(power: ScaledPower, wavenumber: float) -> dict[Base, float]:
    """Return the local operator that touches a power at this wavenumber."""
    # Above order 2 the power is concave in the bilaplacian rather than in the Laplacian.
    degree = 2 if power.order <= 2 else 4
    below, value, above = power.at(wavenumber * np.array([0.5, 1, 2])).tolist()
    order = power.order
    if power.shape and power.even:
        # A secant, since the symbol of a kernel with a horizon has ripples.
        order = min(max(math.log2(above.real / below.real) / 2, 0), degree)
    tangent = {
        MASS: value.real * (1 - order / degree),
        (degree, power.axis): value.real * order / degree / wavenumber**degree,
    }
    if power.odd:
        tangent[1, power.axis] = value.imag / wavenumber
    return tangent


class _Model:
    """A symbol, sampled along the diagonal and the axes."""

    def __init__(self, symbol: Symbol) -> None:
        self._radii = np.geomspace(np.linalg.norm(symbol.lowest), symbol.highest, _SAMPLES)
        axes = symbol.lowest > 0
        directions = [axes / np.sqrt(axes.sum()), *np.eye(3)[axes]]
        self._vectors = np.maximum(np.kron(directions, self._radii[:, None]), symbol.lowest)
        # On the mesh's shortest waves, the odd part of any matrix vanishes.
        self._odd = np.resize(np.cos(np.pi / 2 * self._radii / symbol.highest), len(self._vectors))
        self._local = symbol.mass + symbol.stiffness * self._along(None)[:, None, None] ** 2
        self._powers = {
            entry: self._without_opposition(entry, powers, symbol.highest)
            for entry, powers in symbol.powers.items()
        }
        self._values = self._local.astype(complex)
        for entry, powers in self._powers.items():
            for p in powers:
                values = p.at(self._along(p.axis))
                self._values[:, *entry] += values.real + 1j * self._odd * values.imag
        # These fields' equations may need others, of another element, to be solvable.
        self._is_whole = bool(np.linalg.slogdet(self._values)[0].all())

    def _without_opposition(
        self, entry: Entry, powers: list[ScaledPower], highest: float
    ) -> list[ScaledPower]:
        """Drop the terms that oppose the leading one, and so would make tangents singular."""
        local = self._local[:, *entry]
        sign = math.copysign(1, local[-1] + sum(p.at(np.array(highest)).real for p in powers))
        local[:] = sign * np.maximum(sign * local, 0)
        powers = [p._replace(even=sign * max(sign * p.even, 0)) for p in powers]
        return [p for p in powers if p.even or p.odd]

    def _along(self, axis: int | None) -> Floats:
        return np.linalg.norm(self._vectors, axis=1) if axis is None else self._vectors[:, axis]

    def _inverse(self, matrices: Floats, entry: Entry) -> Floats:
        """Return the row of each inverse that gives the entry's operand."""
        row, column = entry
        if self._is_whole and np.linalg.slogdet(matrices)[0].all():
            return np.linalg.inv(matrices)[:, column]
        inverse, pivots = np.zeros_like(matrices[:, 0]), matrices[:, row, column]
        np.divide(1, pivots, out=inverse[:, row], where=pivots != 0)
        return inverse

    def ladder(self, count: int) -> list[Tangent]:
        """Return `count` tangents, spread over the wavenumbers at which the powers matter."""
        ladder: list[Tangent] = [{} for _ in range(count)]
        for entry, powers in self._powers.items():
            sizes: dict[int | None, Floats] = {}
            for p in powers:
                size = np.maximum.accumulate(np.abs(p.at(self._radii))) * _RISING
                sizes[p.axis] = sizes.get(p.axis, 0) + size
            levels = self._levels(entry, np.max([*sizes.values()], axis=0), count) if sizes else []
            for power, (rung, level) in itertools.product(powers, enumerate(levels)):
                # Powers along different axes must touch at one size, not at one wavenumber.
                contact = np.interp(level, np.log(sizes[power.axis]), np.log(self._radii))
                for base, factor in _tangent(power, math.exp(contact)).items():
                    key = entry, base, power.owner
                    ladder[rung][key] = ladder[rung].get(key, 0.0) + factor
        return ladder

    def _levels(self, entry: Entry, size: Floats, count: int) -> list[float]:
        """Return the logarithms of the sizes at which to touch an entry's powers."""
        share = size * np.abs(self._inverse(self._values[:_SAMPLES], entry)[:, entry[0]])
        matters = (share >= _MATTERS).nonzero()[0]
        first, last = matters[[0, -1]] if len(matters) else (share.argmax(),) * 2
        positions = first + (last - first) * (np.arange(count) + 0.5) / count
        return list(np.interp(positions, np.arange(_SAMPLES), np.log(size)))

    def over(self, tangent: Tangent) -> Floats:
        """Return the diagonal of T⁻¹ times the symbol, for the fields under a power.

        No scaling of a field or of an equation changes it, nor the order of the equations.
        """
        local = self._local.astype(complex)
        for (entry, (order, axis), _), factor in tangent.items():
            local[:, *entry] += (
                factor * (1j * self._odd if order == 1 else 1) * self._along(axis) ** order
            )
        ratios = [
            (self._inverse(local, entry) * self._values[:, :, entry[1]]).sum(axis=1)
            for entry in self._powers
        ]
        return np.where(np.ravel(ratios) == 0, 1, np.ravel(ratios))


def fit_tangents(symbols: list[Symbol]) -> list[tuple[float, list[Tangent]]]:
    """Return as few pairs (γ_j, each symbol's tangent j) as follow the inverse closely."""
    models = [_Model(symbol) for symbol in symbols]
    reach = max(
        math.log(symbol.highest / np.linalg.norm(symbol.lowest), _WAVENUMBERS_PER_TANGENT)
        * max(1, *(power.order / 2 for powers in symbol.powers.values() for power in powers))
        for symbol in symbols
    )
    fits = []
    for count in range(1, max(math.ceil(reach), 1) + 2):
        fits.append(_fit(models, count))
        if fits[-1][0] <= _GOOD_RIPPLE:
            break
    best = min(ripple for ripple, _ in fits)
    return next(fit for ripple, fit in fits if ripple <= max(1.1 * best, _GOOD_RIPPLE))


def _fit(models: list[_Model], count: int) -> tuple[float, list[tuple[float, list[Tangent]]]]:
    """Return the ripple of the best sum of `count` tangents, and those that it uses."""
    ladders = [model.ladder(count) for model in models]
    table = np.hstack(
        [[m.over(tangent) for tangent in ladder] for m, ladder in zip(models, ladders, strict=True)]
    ).T
    target = np.repeat([1.0, 0.0], len(table))
    weights = nnls(np.vstack([table.real, table.imag]), target, maxiter=100 * count)[0]
    ratio = np.abs(table @ weights)
    pairs = zip(weights, map(list, zip(*ladders, strict=True)), strict=True)
    return ratio.max() / max(ratio.min(), 1e-300), [pair for pair in pairs if pair[0]]
