"""The operands' histories: how they start, and how they follow an edit to u."""

from collections import Counter

import numpy as np

from ..assembly.quadrature_functions import Samples
from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import largest, on_any_rank
from ..language.equation import Equation
from ..language.history_variables import Family, TimeOperator, Track
from ..language.time_operators import VALUE
from ..spaces.fields import Fields
from ..temporal.history import History
from ..temporal.kernels.kernel import Kernel
from ..temporal.memory import Memory
from ..temporal.scheme import Scheme
from ..temporal.schemes.backward_interpolation import links
from .joint_plan import JointPlan

NUDGES, _FALLS = (32.0, 32e3), 1.05
"""A slope that falls by the factor between these numbers of roundings is infinite at the start."""


class Operands:
    """Knows the value of every track, given u.

    Attributes:
        families: The tracks, those in the space of u first.
        samples: Evaluates the others.
    """

    def __init__(
        self,
        equation: Equation,
        fields: Fields,
        samples: Samples | None,
        kernels: dict[int, Kernel],
    ) -> None:
        self.families, self.samples, self._kernels = equation.families, samples, kernels
        self._with_rate, self._fields = equation.with_rate, fields
        self._nodes = samples.remembered if samples else {}
        held = {symbol for node in self._nodes.values() for symbol in node.sample.inputs}
        inner = (op for family in self.families for op in family.outputs if op.symbol in held)
        twins: Counter[str] = Counter()
        self._inner: dict[str, TimeOperator] = {}
        for operator in inner:
            if operator is not self.families[0].newest:
                name = f"results/{operator.track.prefix}{operator.nominal:.10g}"
                self._inner[f"{name} {twins[name]}"] = operator
                twins[name] += 1
        self._data_at_start: list[tuple[Floats, Floats]] = []

    def size(self, family: Family) -> int:
        """Return the number of values that this rank holds of each of a family's tracks."""
        return len(self._nodes[family].values if family in self._nodes else self._fields.labels)

    def family_of(self, name: str) -> Family:
        """Return the family that a history belongs to."""
        if name in self._inner:
            return self._inner[name].track.family
        prefix = name[: name.find("/") + 1]
        return next(f for f in self.families for track in f.tracks if track.prefix == prefix)

    def blank_memory(self, scheme: Scheme, tol: float) -> Memory:
        """Return a memory in which everything starts from zero."""
        starts = {track: np.zeros((2, self.size(f))) for f in self.families for track in f.tracks}
        return self._memory(starts, scheme, tol)

    def starts(self, u: Floats, velocity: Floats) -> dict[Track, Floats]:
        """Return each track's value and rate as two rows, for the present time and data."""
        starts: dict[Track, Floats] = {}
        symbols: dict[object, Floats] = {}
        if self.samples:
            self.samples.read_data()
        for family in self.families:
            head, *others = family.tracks
            starts[head] = np.array(
                self._sampled_start(family, symbols) if family in self._nodes else (u, velocity)
            )
            for track in others:
                terms = [factor * own.at_start @ starts[own.track] for factor, own in track.terms]
                starts[track] = np.sum(terms, axis=0)
            for operator in family.outputs:
                value, _ = symbols[operator.symbol] = operator.at_start @ starts[operator.track]
                if self.samples:
                    self.samples.assign(operator.symbol, value)
        return starts

    def memory_from(self, u: Floats, velocity: Floats, scheme: Scheme, tol: float) -> Memory:
        """Return a memory that starts at these values, and the present time and data."""
        starts = self.starts(u, velocity)
        self._data_at_start = [
            (values, values.copy())
            for family, node in self._nodes.items()
            if self.samples and family.tracks[0] in self._with_rate
            for values in self.samples.data_of(node)
        ]
        return self._memory(starts, scheme, tol)

    def _sampled_start(
        self, family: Family, symbols: dict[object, Floats]
    ) -> tuple[Floats, Floats]:
        assert self.samples is not None
        node, comm = self._nodes[family], self._fields.comm
        with np.errstate(all="ignore"):
            value = node.evaluate()
            self._require_finite([value], "at the start")
            if family.tracks[0] not in self._with_rate:
                return value, np.zeros_like(value)
            rate, later = (self.samples.rate(node, symbols, nudge) for nudge in NUDGES)
        if not largest(comm, rate) <= _FALLS * largest(comm, later) < np.inf:
            raise NonFiniteDataError(
                "The operand of a Dt of order above 1 has no finite slope at the start."
            )
        return value, rate

    def _require_finite(self, vectors: list[Floats], when: str) -> None:
        if on_any_rank(self._fields.comm, not all(np.isfinite(own).all() for own in vectors)):
            raise NonFiniteDataError(
                f"The operand of a time operator gives NaN or infinity {when}."
            )

    def _memory(self, starts: dict[Track, Floats], scheme: Scheme, tol: float) -> Memory:
        histories = {}
        for track, (value, rate) in starts.items():
            orders = tuple(operator.nominal for operator in track.operators)
            for name, history in scheme.histories(orders, value, rate, tol).items():
                histories[track.prefix + name], history.tempering = history, track.tempering
            if any(operator.law.kernel is not None for operator in track.operators):
                for link, remaining in links(orders).items():
                    self._give_kernels(histories[track.prefix + link], track, remaining)
        for name, operator in self._inner.items():
            histories[name] = History(np.zeros(self.size(operator.track.family)), None)
        return Memory(histories)

    def _give_kernels(self, history: History, track: Track, remaining: Floats) -> None:
        fractional = {k: track.operators[k] for k in (remaining % 1 > 0).nonzero()[0].tolist()}
        history.kernels = {
            k: self.kernel(op) for k, op in fractional.items() if op.law.kernel is not None
        }
        history.has_powers = len(history.kernels) < len(fractional)

    def kernel(self, operator: TimeOperator) -> Kernel:
        """Return the table of a convolution's kernel."""
        return self._kernels[id(operator.law.kernel)]

    def check_first_step(self) -> None:
        """Refuse data that move from the start where an operand's initial slope is needed."""
        moved = any((now != start).any() for now, start in self._data_at_start)
        if self._data_at_start and on_any_rank(self._fields.comm, moved):
            raise ValueError(
                "A Constant or a Function has changed in the first step, inside a Dt of order "
                "above 1. That needs its slope at the start: write it as an expression of t."
            )

    def inner_results(self, plan: JointPlan, delta: Floats) -> dict[str, Floats]:
        """Return what the operators inside sampled operands gave in the step just solved."""
        results = {}
        for name, operator in self._inner.items():
            family = operator.track.family
            k = family.outputs.index(operator)
            if family in self._nodes:
                results[name] = plan.sampled[family].results(self._nodes[family].values)[k]
            else:
                plan.known(np.eye(1, len(plan.weights), k), known := np.empty((1, len(delta))))
                results[name] = plan.weights[k] * delta + known[0]
        return results

    def newest_values(self) -> dict[Family, Floats]:
        """Return the sampled operands, as the last solve has left them."""
        return {family: node.values for family, node in self._nodes.items()}

    def changes(self, memory: Memory, before: Floats, after: Floats) -> dict[Track, Floats]:
        """Return how far the other tracks move with an edit to u. Inner operators stay."""
        heads = {self.families[0]: after - before}
        if self.samples:
            self.samples.read_data()
            for name, operator in self._inner.items():
                self.samples.assign(operator.symbol, memory[name].value)
            old, new = self._evaluated(before), self._evaluated(after)
            self._require_finite(list(new.values()), "for the edited u")
            heads |= {family: new[family] - old[family] for family in new}
        changes = {family.tracks[0]: change for family, change in heads.items()}
        for family in self.families:
            for track in family.tracks[1:]:
                parts = (
                    factor * changes[own.track] * (own.law == VALUE) for factor, own in track.terms
                )
                changes[track] = sum(parts, np.zeros(self.size(family)))
        del changes[self.families[0].tracks[0]]
        return changes

    def _evaluated(self, u: Floats) -> dict[Family, Floats]:
        assert self.samples is not None
        self.samples.assign(self.families[0].newest.symbol, u)
        with np.errstate(all="ignore"):
            return {family: node.evaluate() for family, node in self._nodes.items()}
