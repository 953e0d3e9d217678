"""The histories that a time scheme stores (`Memory`), and its formulas for one step (`Plan`)."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from ..numerics.array_loops import multiple_plus
from ..numerics.jit import compiled
from .history import History
from .stencils import MAX_DEGREE, derivative_stencil

_BLOCK_COLUMNS = 2048
"""Sums over a history process this many dofs at a time, to stay in the CPU cache."""
ERROR_HISTORY_TOL = 1e-5
"""The compression tolerance for the history of the error estimate. The estimate needs only two
digits, but the errors just after a jump may be far larger than those that remain."""


class Update(NamedTuple):
    """The formula `gain * delta + offset` for a history's increment, given the increment of u.

    `Update()` gives the history the same increment `delta` as u.

    Attributes:
        gain: The factor on `delta`, by default 1.
        offset: A vector with a value for each of this rank's dofs, by default None.
        stencil: The matrix that gives the history's time derivative within the step from its
            latest increments. The default makes the history linear in time within the step.
    """

    gain: float = 1.0
    offset: Floats | None = None
    stencil: Floats = derivative_stencil(())

    def increment(self, delta: Floats) -> Floats:
        """Return the history's increment, given the increment `delta` of u."""
        if self.offset is None:
            return delta if self.gain == 1 else self.gain * delta
        return multiple_plus(self.gain, delta, self.offset)


@dataclass
class Plan:
    """One time step, with each time operator as weight · δ + known, for the increment δ of u.

    Attributes:
        dt: The size of the time step.
        weights: The factor on δ in each time operator, where u itself counts as an operator.
        parts: Pairs (C, rows), where row k of Σ C @ rows is the known part of operator k. The sum
            is left unevaluated, so that operators which multiply the same finite element matrix can
            first be combined in the small coefficient arrays C.
        updates: For each history, by name, the formula for its increment in terms of δ.
        holds_at: The fraction of the step at which the equation is imposed: 1 at its end, 0.5 at
            its midpoint.
        load_rule: Quadrature pairs (fraction of the step, weight) that average the load over the
            step. If empty, the load is evaluated at `holds_at`.
    """

    dt: float
    weights: Floats
    parts: list[tuple[Floats, Floats]] = field(default_factory=list)
    updates: dict[str, Update] = field(default_factory=dict)
    holds_at: float = 1.0
    load_rule: tuple[tuple[float, float], ...] = ()

    def add_known(self, factors: Floats, vector: Floats) -> None:
        """Add factors[k] times `vector` to the known part of operator k."""
        self.parts.append((factors[:, None], vector[None]))

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (the known part of time operator k)."""
        out.fill(0.0)
        for coefficients, rows in self.parts:
            _add_triple_product(out, mixtures, coefficients, rows)


@compiled
def _add_triple_product(out: Floats, mixtures: Floats, coefficients: Floats, rows: Floats) -> None:
    """Add mixtures @ coefficients @ rows to `out`, in column blocks that fit the CPU cache."""
    table = np.zeros((len(out), len(rows)), mixtures.dtype)
    for b in range(len(out)):
        for k in range(len(coefficients)):
            for row in range(len(rows)):
                table[b, row] += mixtures[b, k] * coefficients[k, row]
    for start in range(0, out.shape[1], _BLOCK_COLUMNS):
        first, end = np.uint64(start), np.uint64(min(start + _BLOCK_COLUMNS, out.shape[1]))
        for row in range(len(rows)):
            for b in range(len(out)):
                # Skip zero factors: most terms use only the newest value, and should not read the
                # whole history.
                factor = table[b, row]
                if factor != 0:
                    for dof in range(first, end):
                        out[b, dof] += factor * rows[row, dof]


class Memory:
    """The histories, by name, of u and of a scheme's auxiliary variables, such as the velocity.

    The histories of any other operand of a time operator have names with a prefix that ends with a
    slash. A scheme is given one operand's histories at a time, without the prefix.

    Attributes:
        smooth_steps: The number of steps since the start or since the last jump in the solution.
        prefix: In a view returned by `of`, the name prefix of the history variable that it shows.
    """

    def __init__(self, histories: dict[str, History]) -> None:
        self.histories = histories
        self.smooth_steps, self.prefix = 0, ""
        self._gains: dict[str, float] = {}
        self._has_one_variable = not any("/" in name for name in histories)

    def __getitem__(self, name: str) -> History:
        return self.histories[name]

    @property
    def is_at_breakpoint(self) -> bool:
        """Whether the last step ended at a jump or a kink, across which no stencil may reach."""
        return not self.smooth_steps and self.last_step is not None

    def of(self, prefix: str) -> "Memory":
        """Return a view of the histories whose names have this prefix, with the prefix removed."""
        if self._has_one_variable:
            return self
        view = Memory(_with_prefix_removed(prefix, self.histories))
        view.smooth_steps, view.prefix = self.smooth_steps, prefix
        view._gains = _with_prefix_removed(prefix, self._gains)
        return view

    def add_missing(self, blank: "Memory") -> None:
        """Add the histories of `blank` that this memory lacks, as zero at all past steps."""
        for name, history in blank.histories.items():
            if name not in self.histories:
                self.histories[name], self._has_one_variable = history, False
                history.start_late(self["u"])

    @property
    def elapsed(self) -> float:
        """The time since the start of the run."""
        return self.histories["u"].elapsed

    @property
    def last_step(self) -> float | None:
        """The size of the last time step, or None before the first."""
        return self.histories["u"].last_step

    @property
    def vectors(self) -> int:
        """The number of vectors stored in all histories together."""
        return sum(len(history.rows) for history in self.histories.values())

    def commit(self, steps: Iterable[tuple[str, Plan, Floats]]) -> None:
        """Record a solved step, given (prefix, plan, increment) for each history variable."""
        self._gains = {}
        for prefix, plan, delta in steps:
            for auxiliary, update in plan.updates.items():
                name = prefix + auxiliary
                self.histories[name].append(plan.dt, update.increment(delta), update.stencil)
                self._gains[name] = float(update.gain)
        self.smooth_steps += 1

    def revise(self, value: Floats, is_impulse: Mask | bool) -> None:
        """Overwrite the newest value of u with `value`.

        Where `is_impulse` is true, the past increments stay as they are. Elsewhere the change is
        added to the last step's increment of u, and the histories that the scheme derives from u,
        such as the velocity, change to match.
        """
        change = np.where(is_impulse, 0.0, value - self["u"].value)
        for name, gain in self._gains.items():
            self[name].revise(gain * change)
        self["u"].value[:] = value

    def copy(self) -> "Memory":
        """Return a copy of all histories, which can be advanced without changing the original."""
        duplicate = copy.copy(self)
        duplicate.histories = {name: history.copy() for name, history in self.histories.items()}
        return duplicate

    def zeros(self, tol: float) -> "Memory":
        """Return all-zero histories with the same time steps, and compression tolerance `tol`."""
        memory = Memory({name: history.zeros(tol) for name, history in self.histories.items()})
        memory.smooth_steps = self.smooth_steps
        return memory

    def describe(self) -> dict[str, Any]:
        """Return the memory's state other than the stored vectors, as data for JSON."""
        histories = [
            {"name": name, "vectors": len(history.rows), **history.describe()}
            for name, history in self.histories.items()
        ]
        return {"gains": self._gains, "smooth": self.smooth_steps, "histories": histories}

    def restore(self, description: dict[str, Any], rows: Callable[[str, int], Floats]) -> None:
        """Restore the state from `describe`; `rows(name, count)` gives a history's vectors."""
        self._gains = description["gains"]
        for history in description["histories"]:
            self[history["name"]].restore(history, rows(history["name"], history["vectors"]))
        # Restart files of format 1 do not record jumps, so all their steps count as smooth.
        self.smooth_steps = description.get("smooth", len(self["u"].ratios(1.0, MAX_DEGREE)))


def _with_prefix_removed[T](prefix: str, items: dict[str, T]) -> dict[str, T]:
    stripped = (
        (name[len(prefix) :], item) for name, item in items.items() if name.startswith(prefix)
    )
    return {name: item for name, item in stripped if "/" not in name}
