"""What a scheme remembers, and what it makes of one step."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .history import History
from .stencils import slope_stencil

# Below this many stored numbers, a NumPy call costs more than reading them all.
_SMALL = 30_000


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
    """The histories of u and of the vectors that a scheme derives from it, by name."""

    def __init__(self, histories: dict[str, History]) -> None:
        self.histories = histories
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
            self._gains[name] = float(update.gain)

    def revise(self, value: Floats) -> None:
        """Make `value` the result of the last step."""
        change = value - self["u"].value
        for name, gain in self._gains.items():
            self[name].revise(gain * change)
        self["u"].value[:] = value

    def describe(self) -> tuple[dict[str, Any], list[Floats]]:
        """Return the state as plain data, and the vectors."""
        histories = [
            {"name": name, "vectors": len(history.rows), **history.describe()}
            for name, history in self.histories.items()
        ]
        vectors = [row for history in self.histories.values() for row in history.rows]
        return {"gains": self._gains, "histories": histories}, vectors

    def restore(self, description: dict[str, Any], vectors: Floats) -> None:
        """Take over the state that `describe` gave."""
        self._gains = description["gains"]
        ends = np.cumsum([history["vectors"] for history in description["histories"]])
        for history, rows in zip(description["histories"], np.split(vectors, ends), strict=False):
            self[history["name"]].restore(history, rows)
