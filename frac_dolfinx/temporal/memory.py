"""What a scheme remembers, and what it makes of one step."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .history import History
from .stencils import MAX_DEGREE, slope_stencil

# Below this many stored numbers, a NumPy call costs more than reading them all.
_SMALL = 30_000
ERROR_HISTORY_TOL = 1e-3
"""The accuracy of the memory of an estimated error, which needs two digits."""


class Update(NamedTuple):
    """A history's next increment, gain δ + offset, with δ the increment of u."""

    gain: float = 1.0
    offset: Floats | None = None
    stencil: Floats = slope_stencil(())

    def increment(self, delta: Floats) -> Floats:
        """Return the increment for this δ."""
        return delta if self.offset is None else self.gain * delta + self.offset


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
            table = mixtures.dot(coefficients)
            if rows.size < _SMALL:
                out += table.dot(rows)
                continue
            # Most terms need only the newest value, and must not read the whole memory.
            for factors, result in zip(table, out, strict=True):
                if len(used := factors.nonzero()[0]):
                    result += factors[used[0] : used[-1] + 1] @ rows[used[0] : used[-1] + 1]


class Memory:
    """The histories of u and of the vectors that a scheme derives from it, by name.

    Attributes:
        smooth_steps: The steps since the start or the last jump.
    """

    def __init__(self, histories: dict[str, History]) -> None:
        self.histories = histories
        self.smooth_steps = 0
        self._gains: dict[str, float] = {}

    def __getitem__(self, name: str) -> History:
        return self.histories[name]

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

    def commit(self, plan: Plan, delta: Floats) -> None:
        """Record a solved step."""
        for name, update in plan.updates.items():
            self.histories[name].append(plan.dt, update.increment(delta), update.stencil)
        self._gains = {name: float(update.gain) for name, update in plan.updates.items()}
        self.smooth_steps += 1

    def revise(self, value: Floats, is_impulse: Mask) -> None:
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

    def describe(self) -> tuple[dict[str, Any], list[Floats]]:
        """Return the state as plain data, and the vectors."""
        histories = [
            {"name": name, "vectors": len(history.rows), **history.describe()}
            for name, history in self.histories.items()
        ]
        vectors = [row for history in self.histories.values() for row in history.rows]
        return {"gains": self._gains, "smooth": self.smooth_steps, "histories": histories}, vectors

    def restore(self, description: dict[str, Any], vectors: Iterator[Floats]) -> None:
        """Take over the state that `describe` gave, and its share of the vectors."""
        self._gains = description["gains"]
        for history in description["histories"]:
            rows = np.array([next(vectors) for _ in range(history["vectors"])])
            self[history["name"]].restore(history, rows)
        # Format 1 knows no jumps.
        self.smooth_steps = description.get("smooth", len(self["u"].ratios(1.0, MAX_DEGREE)))
