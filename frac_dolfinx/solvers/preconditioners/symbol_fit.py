"""Approximate the inverse of a fractional symbol by a sum of inverse shifted Laplacians.

For s <= 1, the power λ^s of λ = |ξ|² lies below each of its tangent lines a + b λ, and agrees with
the line near the point of contact. Such a line is the symbol of a shifted Laplacian. Let T_j be the
operator in which every power is replaced by the shifted Laplacian that touches it at the wavenumber
ξ_j. For geometrically spaced ξ_j, a positive sum Σ γ_j T_j⁻¹ then approximates the true inverse on
the whole spectrum. Local terms stay unchanged in every T_j, and each shifted Laplacian couples the
same two fields as its power.

In a Helmholtz problem, a negative local term cancels the power at some wavenumber, the resonance.
The first T_j then touches there, so that it has the same resonance, and the others touch above it.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...common.arrays import Floats
from ...common.scalars import SCALAR
from ...language.types import Shape

OperatorKind = tuple[int, int | None]
"""A local operator, as the order of its derivative and its axis, or None for all axes."""
MASS: OperatorKind = (0, None)
"""The local operator of order 0, whose matrix is the mass matrix."""
STIFFNESS: OperatorKind = (2, None)
"""The local operator -Δ, whose matrix is the stiffness matrix."""
Entry = tuple[int, int]
"""A position in a matrix-valued symbol: the test function's field, and the operand's field."""

_SAMPLES = 60
"""The number of wavenumbers at which a symbol is sampled along each direction."""
_RISING = 1 + 1e-9 * np.arange(_SAMPLES)
"""Factors that make the sampled magnitudes of a symbol strictly increasing, so that a magnitude
determines its wavenumber."""
_GOOD_CONDITION = 1.35
"""No more shifted Laplacians are added once the ratio of the largest to the smallest preconditioned
eigenvalue is at most this."""
_MIN_SHARE = 1 / 6
"""Shifted Laplacians are fitted to a fractional power only at wavenumbers where that power
contributes at least this fraction of the determinant of the matrix-valued Fourier symbol."""
_WAVENUMBER_RATIO = 6
"""One shifted Laplacian covers wavenumbers within about this ratio, which limits how many are
tried."""


class ScaledPower(NamedTuple):
    """A term (even + i odd) ξ^order that a nonlocal operator adds to the system's Fourier symbol.

    Attributes:
        order: The exponent of the wavenumber ξ > 0.
        even: The coefficient of the even part, times the operator's factor in the system matrix.
        odd: The coefficient of the odd part, times that factor.
        axis: The coordinate axis along which ξ is taken, or None for the wave vector's length.
        source: The index of the system's nonlocal block that the term comes from.
        shape: If the term is not a pure power, maps ξ to two factors for `even` and `odd`.
    """

    order: float
    even: float
    odd: float
    axis: int | None
    source: int
    shape: Shape | None = None

    def parts(self, wavenumbers: Floats) -> tuple[Floats, Floats]:
        """Return the even part, and the odd part over i, at the given wavenumbers."""
        even, odd = self.shape(wavenumbers) if self.shape else (1.0, 1.0)
        power = wavenumbers**self.order
        return self.even * even * power, self.odd * odd * power

    def at(self, wavenumbers: Floats) -> Floats:
        """Return the complex values of this term of the symbol at the given wavenumbers."""
        even, odd = self.parts(wavenumbers)
        return even + 1j * odd


class Contact(NamedTuple):
    """A term of one entry of a symbol, and the wavenumber at which a local operator touches it."""

    entry: Entry
    power: ScaledPower
    wavenumber: float


ShiftedLaplacian = list[Contact]
"""The local operator that approximates all fractional powers in a Fourier symbol."""


class Symbol(NamedTuple):
    """The matrix-valued Fourier symbol mass + stiffness |ξ|² + Σ powers of a group of fields.

    Attributes:
        mass: The coefficient of the zero-order local term, for each pair of fields.
        stiffness: The coefficient of -Δ, for each pair of fields.
        powers: The terms of the nonlocal operators, for each pair of fields.
        lowest: The smallest wavenumber along each axis.
        highest: The largest wavenumber that the mesh resolves.
    """

    mass: Floats
    stiffness: Floats
    powers: dict[Entry, list[ScaledPower]]
    lowest: Floats
    highest: float


def touching_operator(power: ScaledPower, wavenumber: float) -> dict[OperatorKind, float]:
    """Return the weights of local operators whose sum imitates `power` near ξ = `wavenumber`.

    The sum has the Fourier symbol a + b ξ^d + i c ξ, with d = 2, or d = 4 for orders above 2. Its
    even part is tangent to that of `power` at `wavenumber`, and its odd part has the same
    value there. If `power` is not a pure power, the slope is that of a secant. The weights a, b and
    c are keyed by (order of the derivative, axis).
    """
    # A tangent line lies above a concave function. Above order 2, |ξ|^order is concave in |ξ|⁴ but
    # not in |ξ|², so use the bilaplacian in place of the Laplacian.
    degree = 2 if power.order <= 2 else 4
    (below, even, above), (_, odd, _) = power.parts(wavenumber * np.array([0.5, 1, 2]))
    order = power.order
    if power.shape and power.even:
        # Take the order from a secant, because the symbol of a kernel with a horizon oscillates.
        order = min(max(math.log2((above / below).real) / 2, 0), degree)
    factors = {
        MASS: even * (1 - order / degree),
        (degree, power.axis): even * order / degree / wavenumber**degree,
    }
    if power.odd:
        factors[1, power.axis] = odd / wavenumber
    return factors


def _without_opposite(values: Any, sign: complex) -> Any:
    """Remove from real or complex values any component against the direction of `sign`."""
    return values - sign * np.minimum(np.real(values / sign), 0)


def _resonance(radii: Floats, local: Floats, powers: list[ScaledPower], sign: complex) -> float:
    """Return the wavenumber below which the `local` terms oppose and outweigh the powers, or 0."""
    gains = (np.sum([power.parts(radii)[0] for power in powers], axis=0) / sign).real
    losses = -np.real(local / sign)
    if not ((gains > 0).all() and losses[0] > gains[0]):
        return 0.0
    ratios = np.log(gains / np.maximum(losses, 1e-3 * gains))
    return math.exp(np.interp(0.0, np.maximum.accumulate(ratios), np.log(radii)))


class _SampledSymbol:
    """A Fourier symbol, sampled at wave vectors along each axis and along the diagonal.

    Attributes:
        resonances: For each entry that changes its sign, the wavenumber at which it does.
    """

    def __init__(self, symbol: Symbol) -> None:
        self._radii = np.geomspace(np.linalg.norm(symbol.lowest), symbol.highest, _SAMPLES)
        axes = symbol.lowest > 0
        directions = [axes / np.sqrt(axes.sum()), *np.eye(3)[axes]]
        self._vectors = np.maximum(np.kron(directions, self._radii[:, None]), symbol.lowest)
        # Damp the odd part of the symbol, since for a matrix it vanishes at the mesh's shortest
        # waves.
        self._odd = np.resize(np.cos(np.pi / 2 * self._radii / symbol.highest), len(self._vectors))
        self._local = (
            symbol.mass + symbol.stiffness * self._along(None)[:, None, None] ** 2
        ).astype(SCALAR)
        self.resonances: dict[Entry, float] = {}
        self._powers = {
            entry: self._without_opposite_signs(entry, powers, symbol.highest)
            for entry, powers in symbol.powers.items()
        }
        self._values = self._local.astype(complex)
        for entry, powers in self._powers.items():
            for power in powers:
                even, odd = power.parts(self._along(power.axis))
                self._values[:, *entry] += even + 1j * self._odd * odd
        # The symbol covers only the fields with one element. Without the others, such as a
        # pressure, it may be singular.
        self._is_invertible = bool(np.linalg.slogdet(self._values)[0].all())

    def _without_opposite_signs(
        self, entry: Entry, powers: list[ScaledPower], highest: float
    ) -> list[ScaledPower]:
        """Return the terms `powers` of a symbol's entry, without even parts of the opposite sign.

        The reference is the sign of the whole entry's even part at the wavenumber `highest`. The
        entry's sampled local part is also set to zero, in place, where it opposes that sign without
        causing a resonance. Such terms could make one of the shifted Laplacians singular.
        """
        local = self._local[:, *entry]
        sign = np.sign(local[-1] + sum(power.parts(np.array(highest))[0] for power in powers)) or 1
        if local[0] and (resonance := _resonance(self._radii, local[:_SAMPLES], powers, sign)):
            self.resonances[entry] = resonance
        else:
            local[:] = _without_opposite(local, sign)
        powers = [power._replace(even=_without_opposite(power.even, sign)) for power in powers]
        return [power for power in powers if power.even or power.odd]

    def _along(self, axis: int | None) -> Floats:
        return np.linalg.norm(self._vectors, axis=1) if axis is None else self._vectors[:, axis]

    def _inverse(self, matrices: Floats, entry: Entry) -> Floats:
        """Return row `entry[1]` of the inverse of each of the `matrices`, as [wave vector, field].

        `matrices` holds a symbol's values, as [wave vector, field, field]. If any of them or this
        symbol is singular, each returned row is instead zero except at index `entry[0]`, which
        holds the reciprocal of the matrix's element at `entry`, if that is nonzero.
        """
        row, column = entry
        if self._is_invertible and np.linalg.slogdet(matrices)[0].all():
            return np.linalg.inv(matrices)[:, column]
        inverse, pivots = np.zeros_like(matrices[:, 0]), matrices[:, row, column]
        np.divide(1, pivots, out=inverse[:, row], where=pivots != 0)
        return inverse

    def shifted_laplacians(self, count: int) -> list[ShiftedLaplacian]:
        """Return `count` shifted Laplacians, each tangent to the symbol at a different wavenumber.

        The wavenumbers are spread over the range where the nonlocal terms are a significant part of
        the symbol.
        """
        laplacians: list[ShiftedLaplacian] = [[] for _ in range(count)]
        for entry, powers in self._powers.items():
            sizes: dict[int | None, Floats] = {}
            for power in powers:
                size = np.maximum.accumulate(np.abs(power.at(self._radii))) * _RISING
                sizes[power.axis] = sizes.get(power.axis, 0) + size
            levels = self._levels(entry, np.max([*sizes.values()], axis=0), count) if sizes else []
            for power, (j, level) in itertools.product(powers, enumerate(levels)):
                # For fractional derivatives along different axes, put the points of tangency where
                # their symbols have equal magnitude, which may be at different wavenumbers.
                contact = np.interp(level, np.log(sizes[power.axis]), np.log(self._radii))
                laplacians[j].append(Contact(entry, power, math.exp(contact)))
        return laplacians

    def _levels(self, entry: Entry, size: Floats, count: int) -> list[float]:
        """Return log `size` at the `count` wavenumbers where shifted Laplacians touch the symbol.

        `size` is the magnitude of the nonlocal part of the symbol's `entry`, at each sampled
        wavenumber. The `count` wavenumbers are log-spaced over the range where that part
        contributes at least `_MIN_SHARE` of the symbol's determinant.
        """
        share = size * np.abs(self._inverse(self._values[:_SAMPLES], entry)[:, entry[0]])
        matters = (share >= _MIN_SHARE).nonzero()[0]
        first, last = matters[[0, -1]] if len(matters) else (share.argmax(),) * 2
        positions = first + (last - first) * (np.arange(count) + 0.5) / count
        if entry in self.resonances:
            first = np.interp(
                math.log(self.resonances[entry]), np.log(self._radii), np.arange(_SAMPLES)
            )
            positions = first + (_SAMPLES - 1 - first) * np.arange(count) / (count - 0.5)
        return list(np.interp(positions, np.arange(_SAMPLES), np.log(size)))

    def preconditioned(self, laplacian: ShiftedLaplacian) -> Floats:
        """Return diagonal elements of T⁻¹ S at all sampled wave vectors, as one flat array.

        S is this matrix-valued symbol, and T is S with `laplacian` in place of its fractional
        powers, so 1 means a perfect match. For each entry of S with powers, the element is that of
        the field they act on. The result is invariant under scaling a field or an equation, and
        under reordering the equations.
        """
        local = self._local.astype(complex)
        for entry, power, wavenumber in laplacian:
            for (order, axis), factor in touching_operator(power, wavenumber).items():
                local[:, *entry] += (
                    factor * (1j * self._odd if order == 1 else 1) * self._along(axis) ** order
                )
        ratios = np.concatenate(
            [
                (self._inverse(local, entry) * self._values[:, :, entry[1]]).sum(axis=1)
                for entry in self._powers
            ]
        )
        return np.where(ratios == 0, 1, ratios)


def fit_shifted_laplacians(symbols: list[Symbol]) -> list[tuple[float, list[ShiftedLaplacian]]]:
    """Approximate the inverse of the symbols by a sum Σ γ_j T_j⁻¹ with few terms.

    T_j has shifted Laplacians in place of the fractional powers. For each j, return the weight γ_j
    and the shifted Laplacians of T_j, one for each symbol.
    """
    models = [_SampledSymbol(symbol) for symbol in symbols]
    reach = max(
        math.log(symbol.highest / np.linalg.norm(symbol.lowest), _WAVENUMBER_RATIO)
        * max(1, *(power.order / 2 for powers in symbol.powers.values() for power in powers))
        for symbol in symbols
    )
    fits = []
    for count in range(1, max(math.ceil(reach), 1) + 2):
        fits.append(_fit(models, count))
        if fits[-1][0] <= _GOOD_CONDITION:
            break
    best = min(condition for condition, _ in fits)
    return next(fit for condition, fit in fits if condition <= max(1.1 * best, _GOOD_CONDITION))


def _fit(
    models: list[_SampledSymbol], count: int
) -> tuple[float, list[tuple[float, list[ShiftedLaplacian]]]]:
    """Fit weights γ_j >= 0 so that Σ γ_j T_j⁻¹ S ≈ 1 for each Fourier symbol S in `models`.

    T_j is S with its fractional powers replaced by the jth of `count` shifted Laplacians. The fit
    is by least squares over the sampled wave vectors.

    Returns:
        The ratio of the largest to the smallest |Σ γ_j T_j⁻¹ S|, which estimates the preconditioned
        condition number, and for each γ_j > 0 the pair (γ_j, the shifted Laplacian of each model).
    """
    by_model = [model.shifted_laplacians(count) for model in models]
    table = np.hstack(
        [
            [model.preconditioned(laplacian) for laplacian in laplacians]
            for model, laplacians in zip(models, by_model, strict=True)
        ]
    ).T
    target = np.repeat([1.0, 0.0], len(table))
    weights = nnls(np.vstack([table.real, table.imag]), target, maxiter=100 * count)[0]
    ratio = np.abs(table @ weights)
    pairs = zip(weights, map(list, zip(*by_model, strict=True)), strict=True)
    return ratio.max() / max(ratio.min(), 1e-300), [pair for pair in pairs if pair[0]]
