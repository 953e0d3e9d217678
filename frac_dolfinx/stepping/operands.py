"""The initial values of the time operators' operands, and how they change if the user edits u."""

from collections import Counter

import numpy as np

from ..assembly.quadrature_functions import QuadratureFunctions
from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import largest, on_any_rank
from ..common.scalars import zeros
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

NUDGES = (32.0, 32e3)
"""An operand's initial time derivative is evaluated at these two delays after the start, in units
of the rounding error of t. Comparing the two results reveals a singularity."""
_SINGULAR_RATIO = 1.05
"""An operand's initial time derivative counts as infinite, as for √t, if it falls by more than this
factor between two times just after the start (`NUDGES`)."""


class Operands:
    """Computes, from u, the operands of the time operators, whose histories a run stores.

    Attributes:
        groups: The groups of history variables, beginning with the group in the space of u.
        quadrature_functions: Evaluates the operands at quadrature points; None if there are none.
    """

    def __init__(
        self,
        equation: Equation,
        fields: Fields,
        quadrature_functions: QuadratureFunctions | None,
        kernels: dict[int, KernelTable],
    ) -> None:
        self.groups, self._kernels = equation.groups, kernels
        self.quadrature_functions = quadrature_functions
        self._needs_initial_rate, self._fields = equation.needs_initial_rate, fields
        self._pointwise = quadrature_functions.by_group if quadrature_functions else {}
        inputs = {
            symbol for operand in self._pointwise.values() for symbol in operand.expression.inputs
        }
        inner = (op for group in self.groups for op in group.outputs if op.symbol in inputs)
        duplicates: Counter[str] = Counter()
        self._inner: dict[str, TimeOperator] = {}
        for operator in inner:
            if operator is not self.groups[0].newest:
                name = f"results/{operator.variable.prefix}{operator.nominal:.10g}"
                self._inner[f"{name} {duplicates[name]}"] = operator
                duplicates[name] += 1
        self._data_at_start: list[tuple[Floats, Floats]] = []

    def size(self, group: HistoryGroup) -> int:
        """Return the length, on this rank, of each history variable in `group`."""
        return len(
            self._pointwise[group].values if group in self._pointwise else self._fields.labels
        )

    def group_of(self, name: str) -> HistoryGroup:
        """Return the group of history variables that the history with this name belongs to."""
        if name in self._inner:
            return self._inner[name].variable.group
        prefix = name[: name.find("/") + 1]
        return next(
            group
            for group in self.groups
            for variable in group.variables
            if variable.prefix == prefix
        )

    def blank_memory(self, scheme: Scheme, tol: float) -> Memory:
        """Return new histories for u and all operands, with zero initial values and velocities."""
        starts = {
            variable: zeros(2, self.size(group))
            for group in self.groups
            for variable in group.variables
        }
        return self._memory(starts, scheme, tol)

    def starts(self, u: Floats, velocity: Floats) -> dict[HistoryVariable, Floats]:
        """Return each history variable's initial value and time derivative, as two rows.

        They are computed from the initial value `u` and the initial `velocity` of the unknown.
        """
        starts: dict[HistoryVariable, Floats] = {}
        symbols: dict[object, Floats] = {}
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
        for group in self.groups:
            base, *others = group.variables
            starts[base] = np.array(
                self._pointwise_start(group, symbols) if group in self._pointwise else (u, velocity)
            )
            for variable in others:
                terms = [
                    factor * operator.at_start @ starts[operator.variable]
                    for factor, operator in variable.terms
                ]
                starts[variable] = np.sum(terms, axis=0)
            for operator in group.outputs:
                value, _ = symbols[operator.symbol] = operator.at_start @ starts[operator.variable]
                if self.quadrature_functions:
                    self.quadrature_functions.assign(operator.symbol, value)
        return starts

    def memory_from(self, u: Floats, velocity: Floats, scheme: Scheme, tol: float) -> Memory:
        """Return new histories that start from `u` and `velocity`, at the current time and data."""
        starts = self.starts(u, velocity)
        self._data_at_start = [
            (values, values.copy())
            for group, operand in self._pointwise.items()
            if self.quadrature_functions and group.variables[0] in self._needs_initial_rate
            for values in self.quadrature_functions.data_values(operand)
        ]
        return self._memory(starts, scheme, tol)

    def _pointwise_start(
        self, group: HistoryGroup, symbols: dict[object, Floats]
    ) -> tuple[Floats, Floats]:
        assert self.quadrature_functions is not None
        operand, comm = self._pointwise[group], self._fields.comm
        with np.errstate(all="ignore"):
            value = operand.evaluate()
            self._require_finite([value], "at the start")
            if group.variables[0] not in self._needs_initial_rate:
                return value, np.zeros_like(value)
            rate, later = (
                self.quadrature_functions.rate(operand, symbols, nudge) for nudge in NUDGES
            )
        if not largest(comm, rate) <= _SINGULAR_RATIO * largest(comm, later) < np.inf:
            raise NonFiniteDataError(
                "The operand of a Dt of order above 1 has no finite slope (time derivative) at "
                "the start."
            )
        return value, rate

    def _require_finite(self, vectors: list[Floats], when: str) -> None:
        if on_any_rank(self._fields.comm, not all(np.isfinite(vector).all() for vector in vectors)):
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
                for auxiliary, remaining in auxiliary_orders(orders).items():
                    self._attach_kernels(
                        histories[variable.prefix + auxiliary], variable, remaining
                    )
        for name, operator in self._inner.items():
            histories[name] = History(zeros(self.size(operator.variable.group)), None)
        return Memory(histories)

    def _attach_kernels(
        self, history: History, variable: HistoryVariable, remaining: Floats
    ) -> None:
        fractional = {k: variable.operators[k] for k in (remaining % 1 > 0).nonzero()[0].tolist()}
        history.kernels = {
            k: self.kernel(op) for k, op in fractional.items() if op.kernel.function is not None
        }
        history.has_powers = len(history.kernels) < len(fractional)

    def kernel(self, operator: TimeOperator) -> KernelTable:
        """Return the table of a convolution's kernel."""
        return self._kernels[id(operator.kernel.function)]

    def check_first_step(self) -> None:
        """Raise `ValueError` if the first step changed data inside a `Dt` of order above 1.

        Such a `Dt` needs its operand's initial time derivative, which is unknown for a `Constant`
        or `Function` that the user updates.
        """
        moved = any((now != start).any() for now, start in self._data_at_start)
        if self._data_at_start and on_any_rank(self._fields.comm, moved):
            raise ValueError(
                "A Constant or a Function has changed in the first step, inside a Dt of order "
                "above 1. Such a Dt needs the initial time derivative of its operand: write the "
                "data as an expression of t."
            )

    def inner_results(self, plan: JointPlan, delta: Floats) -> dict[str, Floats]:
        """Return, by history name, the new results of time operators nested in other operands.

        Only operands that are evaluated at quadrature points count, such as Dt(u)² in Jt(Dt(u)²).
        `delta` is the increment of u in the solved step.
        """
        results = {}
        for name, operator in self._inner.items():
            group = operator.variable.group
            k = group.outputs.index(operator)
            if group in self._pointwise:
                results[name] = plan.pointwise[group].results(self._pointwise[group].values)[k]
            else:
                plan.known(np.eye(1, len(plan.weights), k), known := zeros(1, len(delta)))
                results[name] = plan.weights[k] * delta + known[0]
        return results

    def newest_values(self) -> dict[HistoryGroup, Floats]:
        """Return the operands that are stored at quadrature points, as of the last solve."""
        return {group: operand.values for group, operand in self._pointwise.items()}

    def changes(
        self, memory: Memory, before: Floats, after: Floats
    ) -> dict[HistoryVariable, Floats]:
        """Return how each history variable other than u changes if u goes from `before` to `after`.

        The results of time operators inside an operand are held fixed.
        """
        base_changes = {self.groups[0]: after - before}
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
            for name, operator in self._inner.items():
                self.quadrature_functions.assign(operator.symbol, memory[name].value)
            old, new = self._evaluated(before), self._evaluated(after)
            self._require_finite(list(new.values()), "for the edited u")
            base_changes |= {group: new[group] - old[group] for group in new}
        changes = {group.variables[0]: change for group, change in base_changes.items()}
        for group in self.groups:
            for variable in group.variables[1:]:
                terms = (
                    factor * changes[operator.variable] * (operator.kernel == VALUE)
                    for factor, operator in variable.terms
                )
                changes[variable] = sum(terms, zeros(self.size(group)))
        del changes[self.groups[0].variables[0]]
        return changes

    def _evaluated(self, u: Floats) -> dict[HistoryGroup, Floats]:
        assert self.quadrature_functions is not None
        self.quadrature_functions.assign(self.groups[0].newest.symbol, u)
        with np.errstate(all="ignore"):
            return {group: operand.evaluate() for group, operand in self._pointwise.items()}
