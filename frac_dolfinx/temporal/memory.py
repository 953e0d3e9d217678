"""What a scheme remembers, and what it makes of one step."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from ..numerics.jit import compiled
from ..numerics.scans import multiple_plus
from .history import History
from .stencils import MAX_DEGREE, derivative_stencil

_STRETCH = 2048
ERROR_HISTORY_TOL = 1e-3
"""The accuracy of the memory of an estimated error, which needs two digits."""


class Update(NamedTuple):
    """A history's next increment, gain δ + offset, with δ the increment of u."""

    gain: float = 1.0
    offset: Floats | None = None
    stencil: Floats = derivative_stencil(())

    def increment(self, delta: Floats) -> Floats:
        """Return the increment for this δ."""
        return delta if self.offset is None else multiple_plus(self.gain, delta, self.offset)


@dataclass
class Plan:
    """One step: each operator, and u itself, is weight δ + known, with δ the increment of u.

    Attributes:
        dt: The step.
        weights: One for each operator.
        parts: Pairs (C, rows). The known parts are the rows of Σ C @ rows, left unevaluated so
            that terms with one matrix can be added up before any vector is touched.
        updates: How each history follows from δ.
        holds_at: The fraction of the step at which the equation holds.
        load_rule: Pairs (fraction, weight) that average the load, if one time is not enough.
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
        """Set out[b] to the sum over the operators of mixtures[b, k] times their known part."""
        out.fill(0.0)
        for coefficients, rows in self.parts:
            _add_mixed(out, mixtures, coefficients, rows)


@compiled
def _add_mixed(out: Floats, mixtures: Floats, coefficients: Floats, rows: Floats) -> None:
    """Add mixtures @ coefficients @ rows, in stretches that stay in the cache."""
    table = np.zeros((len(out), len(rows)))
    for b in range(len(out)):
        for k in range(len(coefficients)):
            for row in range(len(rows)):
                table[b, row] += mixtures[b, k] * coefficients[k, row]
    for start in range(0, out.shape[1], _STRETCH):
        first, end = np.uint64(start), np.uint64(min(start + _STRETCH, out.shape[1]))
        for row in range(len(rows)):
            for b in range(len(out)):
                # Most terms need only the newest value, and must not read the whole memory.
                factor = table[b, row]
                if factor != 0:
                    for dof in range(first, end):
                        out[b, dof] += factor * rows[row, dof]


class Memory:
    """The histories of u and of the vectors that a scheme derives from it, by name.

    Those of any other operand have a prefix, which ends with a slash. A scheme sees them in turn.

    Attributes:
        smooth_steps: The steps since the start or the last jump.
        prefix: That of the operand whose histories these are.
    """

    def __init__(self, histories: dict[str, History]) -> None:
        self.histories = histories
        self.smooth_steps, self.prefix = 0, ""
        self._gains: dict[str, float] = {}
        self._is_single = not any("/" in name for name in histories)

    def __getitem__(self, name: str) -> History:
        return self.histories[name]

    def of(self, prefix: str) -> "Memory":
        """Return a view of the histories of one operand, under their plain names."""
        if self._is_single:
            return self
        view = Memory(_under(prefix, self.histories))
        view.smooth_steps, view.prefix = self.smooth_steps, prefix
        view._gains = _under(prefix, self._gains)
        return view

    def add_missing(self, blank: "Memory") -> None:
        """Take over the histories that this memory lacks, as having been zero at all its steps."""
        for name, history in blank.histories.items():
            if name not in self.histories:
                self.histories[name], self._is_single = history, False
                history.start_late(self["u"])

    @property
    def elapsed(self) -> float:
        """The time since the start."""
        return self.histories["u"].elapsed

    @property
    def last_step(self) -> float | None:
        """The size of the last step, if there was one."""
        return self.histories["u"].last_step

    @property
    def vectors(self) -> int:
        """The number of stored vectors."""
        return sum(len(history.rows) for history in self.histories.values())

    def commit(self, steps: Iterable[tuple[str, Plan, Floats]]) -> None:
        """Record a solved step, given each operand's prefix, plan and increment."""
        self._gains = {}
        for prefix, plan, delta in steps:
            for link, update in plan.updates.items():
                name = prefix + link
                self.histories[name].append(plan.dt, update.increment(delta), update.stencil)
                self._gains[name] = float(update.gain)
        self.smooth_steps += 1

    def revise(self, value: Floats, is_impulse: Mask | bool) -> None:
        """Make `value` the newest: by an impulse, or else as the result of the last step."""
        change = np.where(is_impulse, 0.0, value - self["u"].value)
        for name, gain in self._gains.items():
            self[name].revise(gain * change)
        self["u"].value[:] = value

    def copy(self) -> "Memory":
        """Return a memory that can take other steps than this one."""
        twin = copy.copy(self)
        twin.histories = {name: history.copy() for name, history in self.histories.items()}
        return twin

    def zeros(self, tol: float) -> "Memory":
        """Return the memory of a vector that was zero at all these steps, with another accuracy."""
        memory = Memory({name: history.zeros(tol) for name, history in self.histories.items()})
        memory.smooth_steps = self.smooth_steps
        return memory

    def describe(self) -> dict[str, Any]:
        """Return all but the histories' rows, as plain data."""
        histories = [
            {"name": name, "vectors": len(history.rows), **history.describe()}
            for name, history in self.histories.items()
        ]
        return {"gains": self._gains, "smooth": self.smooth_steps, "histories": histories}

    def restore(self, description: dict[str, Any], rows: Callable[[str, int], Floats]) -> None:
        """Take over the state that `describe` gave. `rows` gives so many rows of each history."""
        self._gains = description["gains"]
        for history in description["histories"]:
            self[history["name"]].restore(history, rows(history["name"], history["vectors"]))
        # Format 1 knows no jumps.
        self.smooth_steps = description.get("smooth", len(self["u"].ratios(1.0, MAX_DEGREE)))


def _under[T](prefix: str, items: dict[str, T]) -> dict[str, T]:
    own = ((name[len(prefix) :], item) for name, item in items.items() if name.startswith(prefix))
    return {name: item for name, item in own if "/" not in name}
