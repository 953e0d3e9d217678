"""Precondition a high power, whose tangents rounding would spoil."""

import math

from petsc4py import PETSc

import numpy as np

from ...assembly.components import Component
from ...common.arrays import Floats, Mask
from ...linalg.matrices import ArrayVector, combine, product
from ...linalg.sparse_solvers import auxiliary_solver
from .symbol_fit import Entry, ScaledPower, Symbol

_HIGHEST_ORDER, _MOST_SPREAD = 4, 1e13
"""Tangents exist up to the first, and keep some digits while the symbol spans the second."""
_BELOW_ALL = 0.1
"""Of the lowest wavenumber: from there on, ξ² + σ is as good as ξ²."""


def is_too_high(symbol: Symbol, entry: Entry) -> bool:
    """Return whether an entry's leading power has no usable tangent."""
    order = max(power.order for power in symbol.powers[entry])
    spread = float(symbol.highest / np.linalg.norm(symbol.lowest)) ** order
    return order > _HIGHEST_ORDER or (order > 2 and spread > _MOST_SPREAD)


def lowered(symbol: Symbol, entry: Entry) -> tuple[ScaledPower, float, int]:
    """Replace an entry's leading ξ^order by σ^k ξ^(order - 2k), and return it with σ and k.

    At ξ² = σ it overtakes the other terms. So the symbol is now (1 + ξ² / σ)^k times too small.
    """
    *others, leading = sorted(symbol.powers[entry])
    others = [power for power in others if power.order <= _HIGHEST_ORDER]
    radii = np.geomspace(_BELOW_ALL * np.linalg.norm(symbol.lowest), symbol.highest, 200)
    rest = abs(symbol.mass[entry]) + abs(symbol.stiffness[entry]) * radii**2
    rest += sum(np.abs(power.at(radii)) for power in others)
    shift = float(
        radii[rest >= abs(leading.even) * radii**leading.order].max(initial=radii[0]) ** 2
    )
    count = math.ceil(leading.order / 2) - 1
    lower = leading._replace(order=leading.order - 2 * count, even=leading.even * shift**count)
    symbol.powers[entry] = [*others, lower]
    return leading, shift, count


class Smoother:
    """Multiplies one field's load by (σ M (K + σ M)⁻¹)^count."""

    def __init__(
        self,
        rows: Component,
        mass: PETSc.Mat,
        stiffness: PETSc.Mat,
        fixed: Mask,
        shift: float,
        count: int,
    ) -> None:
        self._rows, self._mass, self._shift, self._count = rows, mass, shift, count
        self._fixed, self._x, self._y = fixed, ArrayVector(rows.V), ArrayVector(rows.V)
        terms = [(1.0, stiffness), (shift, mass)]
        self._solver = auxiliary_solver(rows.V, combine(rows.V, terms, self._fixed))

    def __call__(self, load: Floats) -> Floats:
        """Return the owned values of the whole space."""
        part = self._rows.restrict(load) * ~self._fixed
        others = load - self._rows.extend(part)
        for _ in range(self._count):
            self._solver.solve(self._x.holding(part), self._y.vector)
            part = self._shift * product(self._mass, self._y.values) * ~self._fixed
        return others + self._rows.extend(part)
