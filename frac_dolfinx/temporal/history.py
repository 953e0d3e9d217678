"""The past of one vector, and the weights that apply a time operator to it."""

import functools
from typing import Any

import numpy as np
from scipy.special import rgamma

from ..arrays import Floats
from .compression import GAUSS_POINTS, GAUSS_WEIGHTS, PANEL_RATIO, merge_masses, step_quadrature
from .stencils import MAX_DEGREE

# Steps stay exact until this many have piled up; all but the newest few are then folded at once.
_FOLD_AT = 32
_KEPT = 6
_FOLD_COLUMNS = 4096
_POWERS = np.arange(MAX_DEGREE)
_GAUSS_MOMENTS = GAUSS_WEIGHTS[:, None] * GAUSS_POINTS[:, None] ** _POWERS


@functools.lru_cache(maxsize=16)
def _order_factors(orders: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
    """Return -a, 1 / Γ(1 - a), and ∫₀¹ σ^(q - a) dσ / Γ(1 - a) with its limit at a = 1."""
    a = np.array(orders)[:, None]
    moments = np.hstack([rgamma(2 - a), rgamma(1 - a) / (_POWERS[1:] + 1 - a)])
    return -a, rgamma(1 - a), moments


@functools.lru_cache(maxsize=2 * _FOLD_AT)
def _increment_of(steps: int, orders: int) -> Any:
    """Return where each (order, step, lag) lands in a table of increments padded on the left."""
    position = np.arange(steps)[:, None] - _POWERS + MAX_DEGREE
    return (np.arange(orders)[:, None, None] * (steps + MAX_DEGREE) + position).ravel()


class History:
    """A vector's value, its recent increments, and point masses that stand for older ones.

    All are rows of one array, in the order value, masses, increments from old to new, so that a
    time operator is one matrix-vector product. Increments, unlike values, keep their digits
    when steps are tiny. Ages count back from the newest value.

    Args:
        value: The value at the start.
        tol: Accuracy of the masses. 0 keeps every step, and None forgets the old ones.
        from_zero: Whether the vector jumps from zero at the start, as it does under an integral.
    """

    def __init__(self, value: Floats, tol: float | None, from_zero: bool = False) -> None:
        self.tol = tol
        self.elapsed = 0.0
        self.mass_ages = np.zeros(int(from_zero))
        self.widths = np.zeros(0)
        self.end_ages = np.zeros(0)
        self.stencils = np.zeros((0, MAX_DEGREE, MAX_DEGREE))
        self._storage = np.tile(value, (1 + from_zero, 1))

    @property
    def rows(self) -> Floats:
        """The stored vectors."""
        return self._storage[: 1 + len(self.mass_ages) + len(self.widths)]

    @property
    def value(self) -> Floats:
        """The newest value."""
        return self._storage[0]

    def newest_increments(self, count: int) -> Floats:
        """Return the last `count` increments, oldest first."""
        rows = self.rows
        return rows[len(rows) - count :]

    def ratios(self, dt: float, count: int) -> tuple[float, ...]:
        """Return up to `count` of the last steps over `dt`, newest first."""
        return tuple((self.widths[: -count - 1 : -1] / dt).tolist())

    def weights(
        self, orders: tuple[float, ...], dt: float, stencil: Floats
    ) -> tuple[Floats, Floats]:
        """Return the weights of the new increment and of `rows`, after a step `dt`.

        Each order a in [-2, 1] gives ∫ age^(-a) / Γ(1 - a) d(value), with the slope on the new
        step given by `stencil`.
        """
        exponents, scales, new_moments = _order_factors(orders)
        steps, first = len(self.widths), 1 + len(self.mass_ages)
        by_lag = np.zeros((len(orders), steps + 1, MAX_DEGREE))
        by_lag[:, -1] = (new_moments * dt**exponents) @ stencil
        old = np.zeros((len(orders), first + steps))
        if self.tol is not None:
            old[:, 1:first] = scales * (self.mass_ages + dt) ** exponents
            moments = self._moments(self.end_ages + dt, exponents) * scales[:, :, None]
            by_lag[:, :-1] = (moments[:, :, None, :] @ self.stencils)[:, :, 0]
        table = np.bincount(_increment_of(steps + 1, len(orders)), by_lag.ravel())
        table = table.reshape(len(orders), -1)
        old[:, first:] = table[:, MAX_DEGREE:-1]
        return table[:, -1], old

    def _moments(self, ages: Floats, exponents: Floats) -> Floats:
        """Return ∫₀¹ (age + σ width)^(-a) σ^q dσ by order, stored step and power."""
        points = ages[:, None] + self.widths[:, None] * GAUSS_POINTS
        moments = points ** exponents[:, :, None] @ _GAUSS_MOMENTS
        for step in (self.widths > (PANEL_RATIO - 1) * ages).nonzero()[0]:
            sigma, weights = step_quadrature(ages[step], self.widths[step])
            kernel = weights * (ages[step] + sigma * self.widths[step]) ** exponents
            moments[:, step] = kernel @ sigma[:, None] ** _POWERS
        return moments

    def append(self, dt: float, increment: Floats, stencil: Floats) -> None:
        """Record a step."""
        used = len(self.rows)
        if used == len(self._storage):
            self._reserve(used + max(_FOLD_AT - len(self.widths), used // 2, 1))
        self._storage[used] = increment
        self._storage[0] += increment
        self.elapsed += dt
        self.mass_ages = self.mass_ages + dt
        self.end_ages = np.concatenate([self.end_ages + dt, [0.0]])
        self.widths = np.concatenate([self.widths, [dt]])
        self.stencils = np.concatenate([self.stencils, stencil[None]])
        if self.tol is None and len(self.widths) >= 2 * _KEPT:
            self._replace_past(np.zeros(0), np.zeros((0, used)), _KEPT)
        elif self.tol and len(self.widths) >= _FOLD_AT:
            self._fold(self.tol)

    def revise(self, change: Floats) -> None:
        """Add `change` to the result of the last step."""
        self._storage[0] += change
        if len(self.widths):
            self.rows[-1] += change

    def _reserve(self, count: int) -> None:
        storage = np.empty((count, self._storage.shape[1]))
        storage[: len(self.rows)] = self.rows
        self._storage = storage

    def _fold(self, tol: float) -> None:
        """Turn all but the newest steps into masses, and merge them with the earlier masses."""
        masses, steps = len(self.mass_ages), len(self.widths)
        ages, densities = [self.mass_ages], []
        for step in range(steps - _KEPT):
            age, width = self.end_ages[step], self.widths[step]
            if width > (PANEL_RATIO - 1) * age:
                sigma, weights = step_quadrature(age, width)
                moments = weights[:, None] * sigma[:, None] ** _POWERS
            else:
                sigma, moments = GAUSS_POINTS, _GAUSS_MOMENTS
            ages.append(age + sigma * width)
            densities.append(moments @ self.stencils[step])
        new_ages, moves = merge_masses(np.concatenate(ages), self.elapsed, tol)

        of_steps = np.zeros((len(new_ages), MAX_DEGREE + steps))
        start = masses
        for step, density in enumerate(densities):
            block = moves[:, start : start + len(density)] @ density
            of_steps[:, step + 1 : step + 1 + MAX_DEGREE] += block[:, ::-1]
            start += len(density)
        # The kept steps' stencils reach back to a few folded increments, whose rows must stay.
        self.stencils[:-_KEPT] = 0
        matrix = np.hstack([moves[:, :masses], of_steps[:, MAX_DEGREE:]])
        self._replace_past(new_ages, matrix, _KEPT + MAX_DEGREE - 1)

    def _replace_past(self, mass_ages: Floats, matrix: Floats, steps: int) -> None:
        """Set the masses to `matrix` times the rows after the value, and keep `steps` steps."""
        used, first = len(self.rows), 1 + len(mass_ages)
        if first + steps > len(self._storage):
            self._reserve(first + _FOLD_AT)
        # Column blocks stay in the cache, and spare a second copy of the whole memory.
        for start in range(0, self._storage.shape[1], _FOLD_COLUMNS):
            block = self._storage[:, start : start + _FOLD_COLUMNS]
            new_masses = matrix @ block[1:used]
            block[first : first + steps] = block[used - steps : used]
            block[1:first] = new_masses
        self.mass_ages = mass_ages
        self.widths, self.end_ages = self.widths[-steps:], self.end_ages[-steps:]
        self.stencils = self.stencils[-steps:]

    def describe(self) -> dict[str, Any]:
        """Return all but `rows`, as plain lists."""
        names = ("mass_ages", "widths", "end_ages", "stencils")
        return {"elapsed": self.elapsed} | {name: getattr(self, name).tolist() for name in names}

    def restore(self, description: dict[str, Any], rows: Floats) -> None:
        """Take over the state that `describe` and `rows` gave."""
        self.elapsed = description["elapsed"]
        self.mass_ages = np.array(description["mass_ages"], dtype=float)
        self.widths = np.array(description["widths"], dtype=float)
        self.end_ages = np.array(description["end_ages"], dtype=float)
        self.stencils = np.reshape(description["stencils"], (-1, MAX_DEGREE, MAX_DEGREE))
        self._storage = rows.copy()
