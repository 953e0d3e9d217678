"""The past of one vector, and the weights that apply a time operator to it."""

import copy
import math
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from .compression import choose_masses
from .kernels import integrals
from .kernels.kernel import KernelTable
from .stencils import MAX_DEGREE
from .weights import as_masses, newest_moments, operator_weights

# Steps stay exact until this many have piled up; all but the newest few are then folded at once.
_FOLD_AT = 32
_KEPT = 6
_EVEN = (1.0,) * _KEPT
_FOLD_COLUMNS = 4096
_PAST = "mass_ages", "widths", "end_ages", "stencils"


class History:
    """A vector's value, its recent increments, and point masses that stand for older ones.

    All are rows of one array, in the order value, masses, increments from old to new, so that a
    time operator is one matrix-vector product. Increments, unlike values, keep their digits
    when steps are tiny. Ages count back from the newest value.

    Attributes:
        elapsed: The time since the start.
        last_step: The size of the last step, if there was one.
        tempering: The rate at which the past fades, under every operator.
        kernels: By the number of an operator, the kernel that it has in place of a power.
        has_powers: Whether any other operator needs its distant past.

    Args:
        value: The value at the start.
        tol: Accuracy of the masses. 0 keeps every step, and None forgets the old ones.
        from_zero: Whether the vector jumps from zero at the start, as it does under an integral.
    """

    def __init__(self, value: Floats, tol: float | None, from_zero: bool = False) -> None:
        self.tol = tol
        self.elapsed = self._since_masses = self.tempering = 0.0
        self.kernels: dict[int, KernelTable] = {}
        self.has_powers = True
        self._local: tuple[object, dict[int, tuple[Floats, Floats]]] = None, {}
        self._storage = np.tile(value, (1 + from_zero, 1))
        self._set_past(
            np.zeros(int(from_zero)),
            np.zeros(0),
            np.zeros(0),
            np.zeros((0, MAX_DEGREE, MAX_DEGREE)),
        )

    def _set_past(
        self, mass_ages: Floats, widths: Floats, end_ages: Floats, stencils: Floats
    ) -> None:
        """Take over these masses and steps, with room for the steps until the next fold."""
        self._masses, self._steps = len(mass_ages), len(widths)
        spare = max(_FOLD_AT - self._steps, self._steps // 2) if self.tol is not None else 2 * _KEPT
        self._ages = np.concatenate([mass_ages, end_ages, np.zeros(spare)])
        self._widths = np.concatenate([widths, np.zeros(spare)])
        self._stencils = np.concatenate([stencils, np.zeros((spare, MAX_DEGREE, MAX_DEGREE))])
        self.last_step = float(widths[-1]) if self._steps else None
        self._ratios: tuple[float, tuple[float, ...]] = 0.0, ()

    def _past(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the masses' ages, and the steps' widths, end ages and stencils."""
        masses, steps = self._masses, self._steps
        return (
            self._ages[:masses],
            self._widths[:steps],
            self._ages[masses : masses + steps],
            self._stencils[:steps],
        )

    @property
    def rows(self) -> Floats:
        """The stored vectors."""
        return self._storage[: 1 + self._masses + self._steps]

    @property
    def value(self) -> Floats:
        """The newest value."""
        return self._storage[0]

    def newest_increments(self, count: int) -> Floats:
        """Return the last `count` increments, oldest first."""
        end = 1 + self._masses + self._steps
        return self._storage[end - count : end]

    def ratios(self, dt: float, count: int) -> tuple[float, ...]:
        """Return up to `count` of the last steps over `dt`, newest first."""
        if self._ratios[0] != dt:
            widths = self._widths[max(self._steps - _KEPT, 0) : self._steps].tolist()
            self._ratios = dt, tuple([width / dt for width in reversed(widths)])
        return self._ratios[1][:count]

    def weights(self, orders: Floats, dt: float, stencil: Floats) -> tuple[Floats, Floats]:
        """Return the weights of the new increment and of `rows`, as `operator_weights` has them."""
        if self.tol is not None or self._masses:
            return self._weights(orders, dt, stencil)
        # Whole orders see only the new step, so on even steps their weights come back.
        if self._local[0] != (key := (dt, orders.tobytes(), stencil.tobytes())):
            self._local = key, {}
        if self._steps not in (known := self._local[1]):
            if any(order % 1 > 0 or order < 0 for order in orders.tolist()):
                return self._weights(orders, dt, stencil)
            known[self._steps] = self._weights(orders, dt, stencil)
            known[self._steps][0].flags.writeable = False
        return known[self._steps]

    def _weights(self, orders: Floats, dt: float, stencil: Floats) -> tuple[Floats, Floats]:
        mass_ages, widths, end_ages, stencils = self._past()
        past = dt, stencil, mass_ages, end_ages, widths, stencils
        powers = orders.tolist() if self.kernels else []
        for k in self.kernels:
            powers[k] = math.nan
        if powers and all(map(math.isnan, powers)):
            weights = np.zeros((len(orders), 2 + self._masses + self._steps))
        else:
            orders = np.array(powers) if powers else orders
            weights = operator_weights(orders, *past, self.tempering, self._since_masses)
        for k, kernel in self.kernels.items():
            kernel.cover(dt, self.elapsed + dt)
            integrals.set_weights(weights[k], *kernel.table, *past)
        return weights[:, -1], weights[:, :-1]

    def newest_moments(self, k: int, order: float, dt: float) -> Floats:
        """Return operator k's integrals of σ^q over a new step, and then its kernel at `dt`."""
        if k in self.kernels:
            return integrals.newest_moments(*self.kernels[k].table, dt)
        return newest_moments(order, dt, self.tempering, integrals.POWERS)

    def append(self, dt: float, increment: Floats, stencil: Floats) -> None:
        """Record a step."""
        if increment.shape != self._storage.shape[1:]:
            increment = np.broadcast_to(increment, self._storage.shape[1:])
        step, used = self._steps, 1 + self._masses + self._steps
        if step == len(self._widths):
            self._set_past(*self._past())
        if used == len(self._storage):
            self._reserve(1 + len(self._ages))
        _record(self._storage, self._ages, used, increment, dt)
        self._widths[step], self._stencils[step] = dt, stencil
        self._steps, self.elapsed, self.last_step = step + 1, self.elapsed + dt, dt
        self._since_masses += dt
        if self._ratios != (dt, _EVEN):
            self._ratios = 0.0, ()
        if self.tol is None and self._steps >= 2 * _KEPT:
            self._forget_old_steps()
        elif self.tol and self._steps >= _FOLD_AT and _is_round(self._steps):
            self._fold(self.tol)

    def revise(self, change: Floats) -> None:
        """Add `change` to the result of the last step."""
        self._storage[0] += change
        if self._steps:
            self.rows[-1] += change

    def _reserve(self, count: int) -> None:
        storage = np.empty((count, self._storage.shape[1]))
        storage[: len(self.rows)] = self.rows
        self._storage = storage

    def _forget_old_steps(self) -> None:
        masses, steps = self._masses, self._steps
        for array, first in (
            (self._storage[1:], masses),
            (self._ages, masses),
            (self._widths, 0),
            (self._stencils, 0),
        ):
            array[:_KEPT] = array[first + steps - _KEPT : first + steps]
        self._masses, self._steps, self._ages[_KEPT:] = 0, _KEPT, 0.0

    def _fold(self, tol: float) -> None:
        """Turn the old steps into masses, and merge them with the earlier masses."""
        mass_ages, widths, end_ages, stencils = self._past()
        # A step stays until it has passed every kink and oscillation of a kernel.
        rough = max((k.smooth_ages(self.elapsed)[0] for k in self.kernels.values()), default=0.0)
        old = min(self._steps - _KEPT, int((end_ages >= rough).sum()))
        if old < _FOLD_AT // 2:
            return
        ages, of_steps = as_masses(end_ages[:old], widths[:old], stencils[:old], self.tempering)
        ages = np.concatenate([mass_ages, ages])
        youngest, oldest = float(ages.min()), max(self.elapsed, float(ages.max()))
        if not self.has_powers:
            gone = max(kernel.negligible_from(tol) for kernel in self.kernels.values())
            oldest = min(oldest, max(gone, 2 * youngest))
        masses = choose_masses(youngest, oldest, tol, self.kernels.values(), self._masses)
        if masses is None:
            return
        moves = masses.moves(np.minimum(ages, oldest))
        moves[:, ages > oldest] = 0.0
        of_masses, of_points = moves[:, : self._masses], moves[:, self._masses :]
        fading = math.exp(-self.tempering * self._since_masses)
        matrix = np.hstack([fading * of_masses, of_points @ of_steps])
        # The kept steps' stencils reach back to a few folded increments, whose rows must stay.
        stencils[:old], self._since_masses = 0, 0.0
        self._replace_past(masses.nodes, matrix, self._steps - old + MAX_DEGREE - 1)

    def _replace_past(self, mass_ages: Floats, matrix: Floats, steps: int) -> None:
        """Set the masses to `matrix` times the rows after the value, and keep `steps` steps."""
        used, first = len(self.rows), 1 + len(mass_ages)
        if first + steps > len(self._storage):
            self._reserve(first + max(steps, _FOLD_AT))
        # Column blocks stay in the cache, and spare a second copy of the whole memory.
        for start in range(0, self._storage.shape[1], _FOLD_COLUMNS):
            block = self._storage[:, start : start + _FOLD_COLUMNS]
            new_masses = matrix @ block[1 : 1 + matrix.shape[1]]
            block[first : first + steps] = block[used - steps : used]
            block[1:first] = new_masses
        self._set_past(mass_ages, *(array[-steps:] for array in self._past()[1:]))

    def copy(self) -> "History":
        """Return a history that shares no array with this one."""
        twin = copy.copy(self)
        for name in ("_storage", "_ages", "_widths", "_stencils"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def zeros(self, tol: float) -> "History":
        """Return the history of a vector that was zero at all these steps."""
        history = History(self.value, None if self.tol is None else tol)
        history.tempering, history.kernels = self.tempering, self.kernels
        history.has_powers = self.has_powers
        history.restore(self.describe(), np.zeros_like(self.rows))
        return history

    def start_late(self, other: "History") -> None:
        """Take over the newest steps of another history, as steps in which nothing changed."""
        self._set_past(np.zeros(0), *(array[-_KEPT:] for array in other._past()[1:]))
        self._storage = np.zeros((1 + self._steps, self._storage.shape[1]))
        self.elapsed = other.elapsed

    def describe(self) -> dict[str, Any]:
        """Return all but `rows`, as plain lists."""
        lists = [array.tolist() for array in self._past()]
        times = {"elapsed": self.elapsed, "since_masses": self._since_masses}
        return times | dict(zip(_PAST, lists, strict=True))

    def restore(self, description: dict[str, Any], rows: Floats) -> None:
        """Take over the state that `describe` and `rows` gave."""
        *ages_and_widths, stencils = (np.array(description[name], dtype=float) for name in _PAST)
        mass_ages, widths, end_ages = ages_and_widths
        self._set_past(mass_ages, widths, end_ages, stencils.reshape(-1, MAX_DEGREE, MAX_DEGREE))
        self.elapsed, self._storage = description["elapsed"], rows
        self._since_masses = description.get("since_masses", 0.0)


@compiled
def _record(rows: Floats, ages: Floats, used: int, increment: Floats, dt: float) -> None:
    for dof, change in enumerate(increment):
        rows[used, dof] = change
        rows[0, dof] += change
    for row in range(used - 1):
        ages[row] += dt


def _is_round(steps: int) -> bool:
    """Return whether the count has three leading bits at most: a fold that failed can wait."""
    return not steps % (1 << (steps.bit_length() - 3))
