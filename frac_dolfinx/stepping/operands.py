"""The operands' histories: how they start, and how they follow an edit to u."""

from collections import Counter

import numpy as np

from ..assembly.quadrature_functions import QuadratureFunctions
from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import largest, on_any_rank
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup, HistoryVariable, TimeOperator
from ..language.time_operators import VALUE
from ..spaces.fields import Fields
from ..temporal.history import History
from ..temporal.kernels.kernel import KernelTable
from ..temporal.memory import Memory
from ..temporal.scheme import Scheme
from ..temporal.schemes.backward_interpolation import auxiliary_orders
from .joint_plan import JointPlan

NUDGES, _FALLS = (32.0, 32e3), 1.05
"""A slope that falls by the factor between these numbers of roundings is infinite at the start."""


class Operands:
    """Knows the value of every track, given u.

    Attributes:
        groups: The tracks, those in the space of u first.
        quadrature_functions: Evaluates the others.
    """

    def __init__(
        self,
        equation: Equation,
        fields: Fields,
        quadrature_functions: QuadratureFunctions | None,
        kernels: dict[int, KernelTable],
    ) -> None:
        self.groups, self.quadrature_functions, self._kernels = (
            equation.groups,
            quadrature_functions,
            kernels,
        )
        self._needs_initial_rate, self._fields = equation.needs_initial_rate, fields
        self._nodes = quadrature_functions.remembered if quadrature_functions else {}
        held = {symbol for node in self._nodes.values() for symbol in node.expression.inputs}
        inner = (op for group in self.groups for op in group.outputs if op.symbol in held)
        twins: Counter[str] = Counter()
        self._inner: dict[str, TimeOperator] = {}
        for operator in inner:
            if operator is not self.groups[0].newest:
                name = f"results/{operator.variable.prefix}{operator.nominal:.10g}"
                self._inner[f"{name} {twins[name]}"] = operator
                twins[name] += 1
        self._data_at_start: list[tuple[Floats, Floats]] = []

    def size(self, group: HistoryGroup) -> int:
        """Return the number of values that this rank holds of each of a family's tracks."""
        return len(self._nodes[group].values if group in self._nodes else self._fields.labels)

    def group_of(self, name: str) -> HistoryGroup:
        """Return the family that a history belongs to."""
        if name in self._inner:
            return self._inner[name].variable.group
        prefix = name[: name.find("/") + 1]
        return next(f for f in self.groups for variable in f.variables if variable.prefix == prefix)

    def blank_memory(self, scheme: Scheme, tol: float) -> Memory:
        """Return a memory in which everything starts from zero."""
        starts = {
            variable: np.zeros((2, self.size(f))) for f in self.groups for variable in f.variables
        }
        return self._memory(starts, scheme, tol)

    def starts(self, u: Floats, velocity: Floats) -> dict[HistoryVariable, Floats]:
        """Return each track's value and rate as two rows, for the present time and data."""
        starts: dict[HistoryVariable, Floats] = {}
        symbols: dict[object, Floats] = {}
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
        for group in self.groups:
            head, *others = group.variables
            starts[head] = np.array(
                self._pointwise_start(group, symbols) if group in self._nodes else (u, velocity)
            )
            for variable in others:
                terms = [
                    factor * own.at_start @ starts[own.variable] for factor, own in variable.terms
                ]
                starts[variable] = np.sum(terms, axis=0)
            for operator in group.outputs:
                value, _ = symbols[operator.symbol] = operator.at_start @ starts[operator.variable]
                if self.quadrature_functions:
                    self.quadrature_functions.assign(operator.symbol, value)
        return starts

    def memory_from(self, u: Floats, velocity: Floats, scheme: Scheme, tol: float) -> Memory:
        """Return a memory that starts at these values, and the present time and data."""
        starts = self.starts(u, velocity)
        self._data_at_start = [
            (values, values.copy())
            for group, node in self._nodes.items()
            if self.quadrature_functions and group.variables[0] in self._needs_initial_rate
            for values in self.quadrature_functions.data_of(node)
        ]
        return self._memory(starts, scheme, tol)

    def _pointwise_start(
        self, group: HistoryGroup, symbols: dict[object, Floats]
    ) -> tuple[Floats, Floats]:
        assert self.quadrature_functions is not None
        node, comm = self._nodes[group], self._fields.comm
        with np.errstate(all="ignore"):
            value = node.evaluate()
            self._require_finite([value], "at the start")
            if group.variables[0] not in self._needs_initial_rate:
                return value, np.zeros_like(value)
            rate, later = (self.quadrature_functions.rate(node, symbols, nudge) for nudge in NUDGES)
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

    def _memory(self, starts: dict[HistoryVariable, Floats], scheme: Scheme, tol: float) -> Memory:
        histories = {}
        for variable, (value, rate) in starts.items():
            orders = tuple(operator.nominal for operator in variable.operators)
            for name, history in scheme.histories(orders, value, rate, tol).items():
                histories[variable.prefix + name], history.tempering = history, variable.tempering
            if any(operator.kernel.function is not None for operator in variable.operators):
                for link, remaining in auxiliary_orders(orders).items():
                    self._give_kernels(histories[variable.prefix + link], variable, remaining)
        for name, operator in self._inner.items():
            histories[name] = History(np.zeros(self.size(operator.variable.group)), None)
        return Memory(histories)

    def _give_kernels(self, history: History, variable: HistoryVariable, remaining: Floats) -> None:
        fractional = {k: variable.operators[k] for k in (remaining % 1 > 0).nonzero()[0].tolist()}
        history.kernels = {
            k: self.kernel(op) for k, op in fractional.items() if op.kernel.function is not None
        }
        history.has_powers = len(history.kernels) < len(fractional)

    def kernel(self, operator: TimeOperator) -> KernelTable:
        """Return the table of a convolution's kernel."""
        return self._kernels[id(operator.kernel.function)]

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
            group = operator.variable.group
            k = group.outputs.index(operator)
            if group in self._nodes:
                results[name] = plan.pointwise[group].results(self._nodes[group].values)[k]
            else:
                plan.known(np.eye(1, len(plan.weights), k), known := np.empty((1, len(delta))))
                results[name] = plan.weights[k] * delta + known[0]
        return results

    def newest_values(self) -> dict[HistoryGroup, Floats]:
        """Return the sampled operands, as the last solve has left them."""
        return {group: node.values for group, node in self._nodes.items()}

    def changes(
        self, memory: Memory, before: Floats, after: Floats
    ) -> dict[HistoryVariable, Floats]:
        """Return how far the other tracks move with an edit to u. Inner operators stay."""
        heads = {self.groups[0]: after - before}
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
            for name, operator in self._inner.items():
                self.quadrature_functions.assign(operator.symbol, memory[name].value)
            old, new = self._evaluated(before), self._evaluated(after)
            self._require_finite(list(new.values()), "for the edited u")
            heads |= {group: new[group] - old[group] for group in new}
        changes = {group.variables[0]: change for group, change in heads.items()}
        for group in self.groups:
            for variable in group.variables[1:]:
                parts = (
                    factor * changes[own.variable] * (own.kernel == VALUE)
                    for factor, own in variable.terms
                )
                changes[variable] = sum(parts, np.zeros(self.size(group)))
        del changes[self.groups[0].variables[0]]
        return changes

    def _evaluated(self, u: Floats) -> dict[HistoryGroup, Floats]:
        assert self.quadrature_functions is not None
        self.quadrature_functions.assign(self.groups[0].newest.symbol, u)
        with np.errstate(all="ignore"):
            return {group: node.evaluate() for group, node in self._nodes.items()}
