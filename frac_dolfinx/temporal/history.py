"""The stored history of one vector, and the weights that apply a time operator to it."""

import copy
import math
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from .compression import choose_nodes
from .kernels import integrals
from .kernels.kernel import KernelTable
from .stencils import MAX_DEGREE, derivative_stencil, first_part
from .weights import as_quadrature, newest_moments, operator_weights

_COMPRESS_AT = 32
"""The history is compressed once this many uncompressed steps have accumulated."""
_KEPT_STEPS = 6
"""This many of the newest steps are never compressed or dropped."""
LAST_INCREMENTS = _KEPT_STEPS + MAX_DEGREE - 1
"""The number of increments that the interpolants of the uncompressed newest steps use."""
_UNIFORM_RATIOS = (1.0,) * _KEPT_STEPS
"""The sizes of the latest steps divided by dt, when all steps are equal. In that case the cached
ratios remain valid after another step."""
_BLOCK_COLUMNS = 4096
"""Compression processes this many dofs at a time, so that they stay in the CPU cache."""
_PAST_KEYS = "mass_ages", "widths", "end_ages", "stencils"
"""The keys in a restart file for the compressed history's nodes, and for the uncompressed steps'
sizes, end ages and stencils."""


class History:
    """A vector's newest value, its recent increments, and its compressed older history.

    The compressed history is a quadrature rule for integrals ∫ k(t - τ) d(value): its nodes are
    ages t - τ, counted back from the newest value, and each node has a vector of weights.

    The value, the quadrature weights and the increments (oldest first) are the rows of one array,
    so that a time operator is one matrix-vector product. Increments, unlike values, lose no digits
    to cancellation when steps are tiny.

    Attributes:
        elapsed: The time since the start of the run.
        last_step: The size of the last time step, or None before the first.
        tempering: The rate λ in the factor e^(-λ (t - τ)) on the kernel of every operator.
        kernels: The tabulated kernel of each `Convolution`, by the index of its time operator.
        has_powers: Whether a fractional `Dt` or `Jt`, with its power-law kernel, acts on this
            history.

    Args:
        value: The vector's initial value.
        tol: The relative accuracy of the compressed history. 0 keeps every step uncompressed, and
            None drops all but the last few steps.
        from_zero: Whether the vector counts as zero before the start, so that the initial value is
            a jump. A fractional integral needs this.
    """

    def __init__(self, value: Floats, tol: float | None, from_zero: bool = False) -> None:
        self.tol = tol
        self.elapsed = self._since_compression = self.tempering = 0.0
        self.kernels: dict[int, KernelTable] = {}
        self.has_powers = True
        self._integer_order_weights: tuple[object, dict[int, tuple[Floats, Floats]]] = None, {}
        self._storage = np.tile(value, (1 + from_zero, 1))
        self._set_past(
            np.zeros(int(from_zero)),
            np.zeros(0),
            np.zeros(0),
            np.zeros((0, MAX_DEGREE, MAX_DEGREE)),
        )

    def _set_past(
        self, node_ages: Floats, widths: Floats, end_ages: Floats, stencils: Floats
    ) -> None:
        """Store the compression nodes, and the uncompressed steps' sizes, end ages and stencils.

        The arrays get spare room for the steps that are added until the next compression.
        """
        self._node_count, self._step_count = len(node_ages), len(widths)
        spare = (
            max(_COMPRESS_AT - self._step_count, self._step_count // 2)
            if self.tol is not None
            else 2 * _KEPT_STEPS
        )
        self._ages = np.concatenate([node_ages, end_ages, np.zeros(spare)])
        self._widths = np.concatenate([widths, np.zeros(spare)])
        self._stencils = np.concatenate([stencils, np.zeros((spare, MAX_DEGREE, MAX_DEGREE))])
        self.last_step = float(widths[-1]) if self._step_count else None
        self._ratios: tuple[float, tuple[float, ...]] = 0.0, ()

    def _past(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the compressed history's nodes, and the steps' sizes, end ages and stencils."""
        nodes, steps = self._node_count, self._step_count
        return (
            self._ages[:nodes],
            self._widths[:steps],
            self._ages[nodes : nodes + steps],
            self._stencils[:steps],
        )

    @property
    def rows(self) -> Floats:
        """An array whose rows are the value, the compressed history's weights, the increments."""
        return self._storage[: 1 + self._node_count + self._step_count]

    @property
    def value(self) -> Floats:
        """The vector's value at the end of the last step."""
        return self._storage[0]

    def newest_increments(self, count: int) -> Floats:
        """Return the last `count` increments, oldest first."""
        end = 1 + self._node_count + self._step_count
        return self._storage[end - count : end]

    def ratios(self, dt: float, count: int) -> tuple[float, ...]:
        """Return the sizes of up to `count` last steps, divided by `dt`, newest first."""
        if self._ratios[0] != dt:
            widths = self._widths[
                max(self._step_count - _KEPT_STEPS, 0) : self._step_count
            ].tolist()
            self._ratios = dt, tuple([width / dt for width in reversed(widths)])
        return self._ratios[1][:count]

    def weights(self, orders: Floats, dt: float, stencil: Floats) -> tuple[Floats, Floats]:
        """Return the weights (new, old) that evaluate time operators after a further step `dt`.

        Operator k is new[k] · (the next increment) + old[k] @ self.rows. For a = orders[k], it is ∫
        (t - τ)^(-a) y'(τ) dτ / Γ(1 - a), where y is the stored vector. The order 0 selects the new
        value of y itself, and NaN gives zero weights. `stencil` is the matrix from
        `derivative_stencil` that gives y' on the new step from the increments.
        """
        if self.tol is not None or self._node_count:
            return self._weights(orders, dt, stencil)
        # Integer orders involve only the new step's stencil, so their weights repeat on uniform
        # steps and can be cached.
        if self._integer_order_weights[0] != (key := (dt, orders.tobytes(), stencil.tobytes())):
            self._integer_order_weights = key, {}
        if self._step_count not in (cache := self._integer_order_weights[1]):
            if any(order % 1 > 0 or order < 0 for order in orders.tolist()):
                return self._weights(orders, dt, stencil)
            cache[self._step_count] = self._weights(orders, dt, stencil)
            cache[self._step_count][0].flags.writeable = False
        return cache[self._step_count]

    def _weights(self, orders: Floats, dt: float, stencil: Floats) -> tuple[Floats, Floats]:
        node_ages, widths, end_ages, stencils = self._past()
        past = dt, stencil, node_ages, end_ages, widths, stencils
        powers = orders.tolist() if self.kernels else []
        for k in self.kernels:
            powers[k] = math.nan
        if powers and all(map(math.isnan, powers)):
            weights = np.zeros((len(orders), 2 + self._node_count + self._step_count))
        else:
            orders = np.array(powers) if powers else orders
            weights = operator_weights(orders, *past, self.tempering, self._since_compression)
        for k, kernel in self.kernels.items():
            kernel.cover(dt, self.elapsed + dt)
            integrals.set_weights(weights[k], *kernel.table, *past)
        return weights[:, -1], weights[:, :-1]

    def value_in_last_step(self, fraction: float) -> Floats:
        """Return the vector at a fraction of the last step: 0 at the step's start, 1 at its end."""
        if fraction == 1 or not self._step_count:
            return self.value
        powers, count = np.arange(1, MAX_DEGREE + 1), min(MAX_DEGREE, self._step_count)
        by_lag = ((1 - fraction) ** powers / powers) @ self._stencils[self._step_count - 1]
        return self.value - by_lag[:count][::-1] @ self.newest_increments(count)

    def operator_in_last_step(self, kernel: float | KernelTable, fraction: float) -> Floats:
        """Return a time operator's result at a positive fraction of the last step.

        `kernel` is the order of a derivative, in (0, 1], or the kernel of a convolution.
        """
        node_ages, widths, end_ages, stencils = self._past()
        dt = widths.item(-1)
        earlier = node_ages - dt, end_ages[:-1] - dt, widths[:-1], stencils[:-1]
        past = fraction * dt, first_part(stencils[-1], fraction), *earlier
        if isinstance(kernel, KernelTable):
            kernel.cover(fraction * dt, self.elapsed)
            integrals.set_weights(weights := np.zeros(len(self.rows)), *kernel.table, *past)
        else:
            since_compression = self._since_compression - dt
            weights = operator_weights(np.array([kernel]), *past, self.tempering, since_compression)
        return weights.ravel() @ self.rows

    def newest_moments(self, k: int, order: float, dt: float) -> Floats:
        """Return ∫₀¹ K(σ dt) σ^q dσ for q = 0, 1, ..., then K(dt), for operator k's kernel K."""
        if k in self.kernels:
            return integrals.newest_moments(*self.kernels[k].table, dt)
        return newest_moments(order, dt, self.tempering, integrals.POWERS)

    def append(self, dt: float, increment: Floats, stencil: Floats) -> None:
        """Add a step of size `dt` to the history, and compress or drop old steps when due.

        The stored vector changes by `increment`. `stencil` is the matrix from `derivative_stencil`
        that gives the vector's time derivative on this step from the increments.
        """
        if increment.shape != self._storage.shape[1:]:
            increment = np.broadcast_to(increment, self._storage.shape[1:])
        step, used = self._step_count, 1 + self._node_count + self._step_count
        if step == len(self._widths):
            self._set_past(*self._past())
        if used == len(self._storage):
            self._reserve(1 + len(self._ages))
        _record(self._storage, self._ages, used, increment, dt)
        self._widths[step], self._stencils[step] = dt, stencil
        self._step_count, self.elapsed, self.last_step = step + 1, self.elapsed + dt, dt
        self._since_compression += dt
        if self._ratios != (dt, _UNIFORM_RATIOS):
            self._ratios = 0.0, ()
        if self.tol is None and self._step_count >= 2 * _KEPT_STEPS:
            self._forget_old_steps()
        elif (
            self.tol and self._step_count >= _COMPRESS_AT and _is_compression_due(self._step_count)
        ):
            self._compress(self.tol)

    def revise(self, change: Floats) -> None:
        """Add `change` to the newest value and to the last step's increment."""
        self._storage[0] += change
        if self._step_count:
            self.rows[-1] += change

    def _reserve(self, count: int) -> None:
        storage = np.empty((count, self._storage.shape[1]), self._storage.dtype)
        storage[: len(self.rows)] = self.rows
        self._storage = storage

    def _forget_old_steps(self) -> None:
        nodes, steps = self._node_count, self._step_count
        for array, first in (
            (self._storage[1:], nodes),
            (self._ages, nodes),
            (self._widths, 0),
            (self._stencils, 0),
        ):
            array[:_KEPT_STEPS] = array[first + steps - _KEPT_STEPS : first + steps]
        self._node_count, self._step_count, self._ages[_KEPT_STEPS:] = 0, _KEPT_STEPS, 0.0

    def _compress(self, tol: float) -> None:
        """Merge the old steps into the quadrature rule of the compressed history."""
        node_ages, widths, end_ages, stencils = self._past()
        # Compress only steps that are older than the last kink or oscillation of any kernel.
        smooth_from = max(
            (k.smooth_ages(self.elapsed)[0] for k in self.kernels.values()), default=0.0
        )
        old_steps = min(self._step_count - _KEPT_STEPS, int((end_ages >= smooth_from).sum()))
        if old_steps < _COMPRESS_AT // 2:
            return
        ages, step_weights = as_quadrature(
            end_ages[:old_steps], widths[:old_steps], stencils[:old_steps], self.tempering
        )
        ages = np.concatenate([node_ages, ages])
        youngest, oldest = float(ages.min()), max(self.elapsed, float(ages.max()))
        if not self.has_powers:
            negligible_age = max(kernel.negligible_from(tol) for kernel in self.kernels.values())
            oldest = min(oldest, max(negligible_age, 2 * youngest))
        interpolation = choose_nodes(youngest, oldest, tol, self.kernels.values(), self._node_count)
        if interpolation is None:
            return
        transfer = interpolation.transfer_matrix(np.minimum(ages, oldest))
        transfer[:, ages > oldest] = 0.0
        from_nodes, from_gauss_points = (
            transfer[:, : self._node_count],
            transfer[:, self._node_count :],
        )
        decay = math.exp(-self.tempering * self._since_compression)
        matrix = np.hstack([decay * from_nodes, from_gauss_points @ step_weights])
        # The stencils of the kept steps use up to MAX_DEGREE - 1 increments of compressed steps.
        # Keep those rows, with zero stencils so that they do not count twice.
        stencils[:old_steps], self._since_compression = 0, 0.0
        self._replace_past(
            interpolation.nodes, matrix, self._step_count - old_steps + MAX_DEGREE - 1
        )

    def _replace_past(self, node_ages: Floats, matrix: Floats, steps: int) -> None:
        """Replace the quadrature rule for the distant past by one at the ages `node_ages`.

        The vectors at the new nodes are `matrix` times the vectors at the old nodes followed by the
        oldest increments. Only the newest `steps` increments are kept.
        """
        used, first = len(self.rows), 1 + len(node_ages)
        if first + steps > len(self._storage):
            self._reserve(first + max(steps, _COMPRESS_AT))
        # Work on blocks of columns, which stay in the CPU cache and avoid a second copy of the
        # whole history.
        for start in range(0, self._storage.shape[1], _BLOCK_COLUMNS):
            block = self._storage[:, start : start + _BLOCK_COLUMNS]
            node_weights = matrix @ block[1 : 1 + matrix.shape[1]]
            block[first : first + steps] = block[used - steps : used]
            block[1:first] = node_weights
        self._set_past(node_ages, *(array[-steps:] for array in self._past()[1:]))

    def copy(self) -> "History":
        """Return a history that shares no array with this one."""
        duplicate = copy.copy(self)
        for name in ("_storage", "_ages", "_widths", "_stencils"):
            setattr(duplicate, name, getattr(self, name).copy())
        return duplicate

    def zeros(self, tol: float) -> "History":
        """Return an all-zero history with the same time steps, and compression tolerance `tol`."""
        history = History(self.value, None if self.tol is None else tol)
        history.tempering, history.kernels = self.tempering, self.kernels
        history.has_powers = self.has_powers
        history.restore(self.describe(), np.zeros_like(self.rows))
        return history

    def start_late(self, other: "History") -> None:
        """Make this a zero history with the newest time steps and elapsed time of `other`."""
        self._set_past(np.zeros(0), *(array[-_KEPT_STEPS:] for array in other._past()[1:]))
        self._storage = np.zeros_like(self._storage, shape=(1 + self._step_count, len(self.value)))
        self.elapsed = other.elapsed

    def assume_past(
        self, elapsed: float, dt: float, increments: Floats, ages: Floats, weights: Floats
    ) -> None:
        """Give a history without steps a past that is known from elsewhere.

        Args:
            elapsed: The time since the start of the run.
            dt: The size of each of the newest steps.
            increments: The changes in the newest `LAST_INCREMENTS` steps, oldest first. The first
                `MAX_DEGREE` - 1 only serve the interpolants of the others.
            ages: The nodes of a quadrature rule for the past before those other steps.
            weights: A vector for each of `ages`.
        """
        if self.tol is None:
            ages, weights = ages[:0], weights[:0]
        else:
            interpolation = choose_nodes(float(ages.min()), elapsed, self.tol, (), 0)
            assert interpolation is not None
            ages, weights = interpolation.nodes, interpolation.transfer_matrix(ages) @ weights
        stencils = np.zeros((LAST_INCREMENTS, MAX_DEGREE, MAX_DEGREE))
        stencils[-_KEPT_STEPS:] = derivative_stencil((1.0,) * (MAX_DEGREE - 1))
        end_ages = dt * np.arange(LAST_INCREMENTS)[::-1]
        self._set_past(ages, np.full(LAST_INCREMENTS, dt), end_ages, stencils)
        self.elapsed, self._storage = elapsed, np.vstack([self.value, weights, increments])

    def describe(self) -> dict[str, Any]:
        """Return the history's state other than `rows`, as numbers and lists for JSON."""
        lists = [array.tolist() for array in self._past()]
        times = {"elapsed": self.elapsed, "since_masses": self._since_compression}
        return times | dict(zip(_PAST_KEYS, lists, strict=True))

    def restore(self, description: dict[str, Any], rows: Floats) -> None:
        """Restore the history from a result of `describe` and the stored vectors `rows`."""
        *ages_and_widths, stencils = (
            np.array(description[name], dtype=float) for name in _PAST_KEYS
        )
        node_ages, widths, end_ages = ages_and_widths
        self._set_past(node_ages, widths, end_ages, stencils.reshape(-1, MAX_DEGREE, MAX_DEGREE))
        self.elapsed, self._storage = description["elapsed"], rows
        self._since_compression = description.get("since_masses", 0.0)


@compiled
def _record(rows: Floats, ages: Floats, used: int, increment: Floats, dt: float) -> None:
    for dof, change in enumerate(increment):
        rows[used, dof] = change
        rows[0, dof] += change
    for row in range(used - 1):
        ages[row] += dt


def _is_compression_due(steps: int) -> bool:
    """Return whether `steps` has at most three significant bits: 32, 40, 48, 56, 64, 80, ...

    A compression that has failed is thus retried at growing intervals, and not at every step.
    """
    return not steps % (1 << (steps.bit_length() - 3))
