"""Precondition a high fractional power by a lower power and repeated solves with K + σ M.

K is the stiffness matrix, M is the mass matrix, and σ is a positive shift.
"""

import math

from petsc4py import PETSc

import numpy as np

from ...assembly.components import Component
from ...common.arrays import Floats, Mask
from ...linalg.matrices import ArrayVector, combine, product
from ...linalg.sparse_solvers import auxiliary_solver
from .symbol_fit import Entry, ScaledPower, Symbol

_MAX_ORDER = 4
"""The highest order of a power that a local operator, the shifted bilaplacian, can replace."""
_MAX_SYMBOL_RANGE = 1e13
"""A power of order above 2 is lowered if its symbol varies by more than this factor over the mesh's
wavenumbers, because rounding would spoil the shifted bilaplacian."""
_MIN_SHIFT_FRACTION = 0.1
"""The lower limit on √σ in the shifted Laplacian K + σ M, as a fraction of the lowest wavenumber ξ.
At this limit the shift is negligible: ξ² + σ ≈ ξ²."""


def is_too_high(symbol: Symbol, entry: Entry) -> bool:
    """Return whether the order of a symbol's entry is too high for a local operator to match."""
    order = max(power.order for power in symbol.powers[entry])
    spread = float(symbol.highest / np.linalg.norm(symbol.lowest)) ** order
    return order > _MAX_ORDER or (order > 2 and spread > _MAX_SYMBOL_RANGE)


def lowered(symbol: Symbol, entry: Entry) -> tuple[ScaledPower, float, int]:
    """Lower the highest power of the wavenumber ξ in one entry of a Fourier symbol, in place.

    ξ^order becomes σ^k ξ^(order - 2k), where k = ⌈order / 2⌉ - 1 leaves an order of at most 2. The
    shift σ is the ξ² at which that power overtakes the entry's other terms, so the new symbol is
    too small by a factor of about (1 + ξ² / σ)^k. Return the original power, σ and k.
    """
    *others, leading = sorted(symbol.powers[entry], key=lambda x: (x.order, x.even.real))
    others = [power for power in others if power.order <= _MAX_ORDER]
    radii = np.geomspace(_MIN_SHIFT_FRACTION * np.linalg.norm(symbol.lowest), symbol.highest, 200)
    other_terms = abs(symbol.mass[entry]) + abs(symbol.stiffness[entry]) * radii**2
    other_terms += sum(np.abs(power.at(radii)) for power in others)
    shift = float(
        radii[other_terms >= abs(leading.even) * radii**leading.order].max(initial=radii[0]) ** 2
    )
    count = math.ceil(leading.order / 2) - 1
    lower = leading._replace(order=leading.order - 2 * count, even=leading.even * shift**count)
    symbol.powers[entry] = [*others, lower]
    return leading, shift, count


class Smoother:
    """Multiplies one field's load by (σ M (K + σ M)⁻¹)^count, which damps its short waves.

    M is `mass`, K is `stiffness` and σ is `shift`. `rows` selects the field from the system's
    vector, and `fixed` is a mask of the field's Dirichlet dofs, which stay unchanged.
    """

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
        """Return `load` with this field's entries smoothed, and all other entries unchanged."""
        field_load = self._rows.restrict(load) * ~self._fixed
        others = load - self._rows.extend(field_load)
        for _ in range(self._count):
            self._solver.solve(self._x.holding(field_load), self._y.vector)
            field_load = self._shift * product(self._mass, self._y.values) * ~self._fixed
        return others + self._rows.extend(field_load)
