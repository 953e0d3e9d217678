"""Approximate the inverse of a fractional symbol by a few inverses of local ones.

A power λ^s with s <= 1 lies below each of its tangents, and near the point of contact the two
agree. So with T_j the operator in which every power is replaced by its tangent at the wavenumber
ξ_j, a positive sum Σ γ_j T_j⁻¹ over a geometric ladder of wavenumbers follows the true inverse
on the whole spectrum. Local terms stay in every T_j as they are. NumPy and SciPy only.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..arrays import Floats
from ..spatial.operator import Power

# The local operators that tangents are made of: a derivative's order, and its axis.
Base = tuple[int, int | None]
MASS: Base = (0, None)

_SAMPLES = 60
_GOOD_RIPPLE = 1.35


class Symbol(NamedTuple):
    """A model of the equation for one component: mass + stiffness |ξ|² + Σ powers.

    `lowest` holds the smallest wavenumber along each axis, and `highest` the largest of all.
    """

    mass: float
    stiffness: float
    powers: list[Power]
    lowest: Floats
    highest: float


def _tangent(power: Power, wavenumber: float) -> dict[Base, float]:
    """Return the local operator that touches a power at this wavenumber."""
    # Above order 2 the power is concave in the bilaplacian rather than in the Laplacian.
    degree = 2 if power.order <= 2 else 4
    size = wavenumber**power.order
    tangent = {
        MASS: power.even * size * (1 - power.order / degree),
        (degree, power.axis): power.even * size * power.order / degree / wavenumber**degree,
    }
    if power.odd:
        tangent[1, power.axis] = power.odd * size / wavenumber
    return tangent


class _Model:
    """A symbol, sampled along the axes and the diagonal."""

    def __init__(self, symbol: Symbol) -> None:
        self._radii = np.geomspace(np.linalg.norm(symbol.lowest), symbol.highest, _SAMPLES)
        axes = symbol.lowest > 0
        directions = [axes / np.sqrt(axes.sum()), *np.eye(3)[axes]]
        self._vectors = np.maximum(np.kron(directions, self._radii[:, None]), symbol.lowest)
        self._local = symbol.mass + symbol.stiffness * self._along(None) ** 2
        top = self._local[-1] + sum(p.even * symbol.highest**p.order for p in symbol.powers)
        sign = math.copysign(1, top)
        # Terms that oppose the leading one would make the tangents singular: Krylov gets those.
        self._local = sign * np.maximum(sign * self._local, 0)
        self._powers = [p._replace(even=sign * max(sign * p.even, 0)) for p in symbol.powers]
        self._powers = [p for p in self._powers if p.even or p.odd]
        self.values = self._local + sum(
            complex(p.even, p.odd) * self._along(p.axis) ** p.order for p in self._powers
        )
        self._sizes: dict[int | None, Floats] = {}
        for p in self._powers:
            size = math.hypot(p.even, p.odd) * self._radii**p.order
            self._sizes[p.axis] = self._sizes.get(p.axis, 0) + size

    def _along(self, axis: int | None) -> Floats:
        return np.linalg.norm(self._vectors, axis=1) if axis is None else self._vectors[:, axis]

    def ladder(self, count: int) -> list[dict[Base, float]]:
        """Return `count` tangents, spread over the wavenumbers at which the powers matter."""
        if not self._powers:
            return [{} for _ in range(count)]
        total = np.max(list(self._sizes.values()), axis=0)
        matters = (total >= 0.2 * np.abs(self._local[:_SAMPLES])).nonzero()[0]
        first, last = matters[[0, -1]] if len(matters) else (_SAMPLES - 1, _SAMPLES - 1)
        positions = first + (last - first) * (np.arange(count) + 0.5) / count
        ladder = []
        for level in np.interp(positions, np.arange(_SAMPLES), np.log(total)):
            tangent: dict[Base, float] = {}
            for power in self._powers:
                # Powers along different axes must touch at one size, not at one wavenumber.
                contact = np.interp(level, np.log(self._sizes[power.axis]), np.log(self._radii))
                for base, factor in _tangent(power, math.exp(contact)).items():
                    tangent[base] = tangent.get(base, 0.0) + factor
            ladder.append(tangent)
        return ladder

    def over(self, tangent: dict[Base, float]) -> Floats:
        """Return the symbol over that of the local terms plus `tangent`."""
        local = self._local + sum(
            factor * (1j if order == 1 else 1) * self._along(axis) ** order
            for (order, axis), factor in tangent.items()
        )
        return np.divide(self.values, local, out=np.ones(len(local), complex), where=local != 0)


def fit_tangents(symbols: list[Symbol]) -> list[tuple[float, list[dict[Base, float]]]]:
    """Return as few pairs (γ_j, each component's tangent j) as follow the inverse closely."""
    models = [_Model(symbol) for symbol in symbols]
    # The spectrum needs about one tangent for each factor of 10 in the wavenumber.
    reach = max(
        math.log(symbol.highest / np.linalg.norm(symbol.lowest), 6)
        * max(1, *(power.order / 2 for power in symbol.powers))
        for symbol in symbols
    )
    fits = []
    for count in range(1, max(math.ceil(reach), 1) + 2):
        ladders = [model.ladder(count) for model in models]
        table = np.hstack(
            [
                [m.over(tangent) for tangent in ladder]
                for m, ladder in zip(models, ladders, strict=True)
            ]
        ).T
        target = np.repeat([1.0, 0.0], len(table))
        weights = nnls(np.vstack([table.real, table.imag]), target, maxiter=100 * count)[0]
        ratio = np.abs(table @ weights)
        pairs = zip(weights, map(list, zip(*ladders, strict=True)), strict=True)
        fits.append((ratio.max() / max(ratio.min(), 1e-300), [pair for pair in pairs if pair[0]]))
        if fits[-1][0] <= _GOOD_RIPPLE:
            break
    best = min(ripple for ripple, _ in fits)
    return next(fit for ripple, fit in fits if ripple <= max(1.1 * best, _GOOD_RIPPLE))
