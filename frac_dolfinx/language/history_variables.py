"""The variables whose history a run stores, and the time operators that act on them.

The unknown u is a history variable, and so is each operand that is evaluated at quadrature points.
Each of these is the base of a group, whose other variables are linear combinations of time
operators on earlier ones. For example, Dt(Jt(u, b)) adds the variable Jt(u, b) to the group of u.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..common.arrays import Floats
from .fingerprint import short_hash
from .time_operators import RATE, VALUE, MemoryKernel

_ALMOST_1 = math.nextafter(1, 0)
"""The largest float below 1. A tempered integral of order 1 is given this order instead, because
tempering acts on the stored history, and an operator of integer order stores none."""


@dataclass(eq=False)
class TimeOperator:
    """A time operator applied to one history variable.

    Attributes:
        variable: The history variable that the operator acts on.
        kernel: The operator's memory kernel, without the tempering, which `variable` holds.
        symbol: The placeholder coefficient that stands for the operator's result in forms.
        nominal: The order, negative for an integral. For a variable order, the midpoint of its
            allowed range, such as 0.5 for (0, 1].
    """

    variable: "HistoryVariable"
    kernel: MemoryKernel
    symbol: ufl.Coefficient
    nominal: float

    @property
    def at_start(self) -> Floats:
        """The 2 × 2 matrix that gives the initial state of this operator's result.

        It maps the operand's (value, time derivative) at the initial time to the same pair for the
        result.
        """
        if self.kernel == VALUE:
            return np.eye(2)
        return np.array([[0, self.nominal == 1], [self.nominal in (-1, -_ALMOST_1), 0]], float)


class ScaledOperator(NamedTuple):
    """A number times the result of a time operator."""

    factor: float
    operator: TimeOperator


type Combination = tuple[ScaledOperator, ...]


@dataclass(eq=False)
class HistoryVariable:
    """A time-dependent vector, such as u, whose past values are stored for time operators.

    Attributes:
        group: The group of history variables that this variable belongs to.
        prefix: The prefix of the names of this variable's histories, in memory and in restart
            files.
        terms: The scaled time operators whose sum defines this variable. Empty for the first
            variable of a group.
        tempering: The rate λ in the factor e^(-λ (t - τ)) on all kernels that act on this variable.
        operators: The time operators that act on this variable. The first is the identity.
    """

    group: "HistoryGroup"
    prefix: str
    terms: Combination = ()
    tempering: float = 0.0
    operators: list[TimeOperator] = field(default_factory=list)

    def operator(self, kernel: MemoryKernel) -> TimeOperator:
        """Return the time operator with this kernel on the variable, creating it if needed."""
        for operator in self.operators:
            if _are_same(operator.kernel, kernel):
                return operator
        symbol = ufl.Coefficient(self.group.space)
        self.operators.append(TimeOperator(self, kernel, symbol, _nominal_order(kernel)))
        return self.operators[-1]


class HistoryGroup:
    """A base variable, such as u, and the variables that linear time operators derive from it.

    All are history variables: vectors whose past values are stored. For example, Dt(Jt(u, b)) puts
    the variable Jt(u, b) into the group of u.

    Attributes:
        space: The function space of the time operators' placeholder coefficients.
        variables: The history variables, the base variable first, and each after those that define
            it.
        newest: The operator that gives the base variable's value at the end of a step, even if the
            scheme imposes the equation at another time, such as the midpoint.
        outputs: The time operators whose results the residual uses; set by `keep`.
    """

    def __init__(self, space: ufl.FunctionSpace, prefix: str) -> None:
        self.space, self.variables = space, [HistoryVariable(self, prefix)]
        self.value = self.variables[0].operator(VALUE)
        self.newest = TimeOperator(self.variables[0], VALUE, ufl.Coefficient(space), 0.0)
        self.outputs: list[TimeOperator] = []

    @property
    def operators(self) -> list[TimeOperator]:
        """All time operators on all history variables of the group."""
        return [
            self.newest,
            *(operator for variable in self.variables for operator in variable.operators),
        ]

    def apply(self, kernel: MemoryKernel, source: TimeOperator) -> Combination:
        """Apply the time operator with this `kernel` to the result of the operator `source`.

        Return the composition as a linear combination of this group's time operators.
        """
        if source.kernel == RATE and (composed := kernel.after_first_derivative()):
            return (ScaledOperator(1.0, source.variable.operator(composed)),)
        terms = (ScaledOperator(1.0, source),)
        if kernel.tempering:
            return self._tempered(terms, kernel._replace(tempering=0.0), kernel.tempering)
        return (ScaledOperator(1.0, self._variable(terms).operator(kernel)),)

    def _tempered(self, terms: Combination, kernel: MemoryKernel, rate: float) -> Combination:
        """Return e^(-λt) D^a (e^(λt) f) for f = Σ terms, as a sum of scaled operators.

        For 0 < a < 1 this is the kernel of D^a, times e^(-λ (t - τ)), applied to f' + λf. The
        factor e^(λt), which could overflow, is never formed.
        """
        order = _nominal_order(kernel)
        if order == 1:
            derivative = ScaledOperator(1.0, self._variable(terms).operator(RATE))
            return (
                derivative,
                *(ScaledOperator(rate * factor, operator) for factor, operator in terms),
            )
        if order > 1:
            return self._tempered(self._tempered(terms, RATE, rate), _one_order_lower(kernel), rate)
        if kernel.integral is not None:
            if order < -1:
                # J^b = J^(b - 1) J¹, where the first factor has an order in (0, 1].
                inner = self._tempered(terms, MemoryKernel(-1.0), rate)
                return self._tempered(inner, kernel._replace(shift=1.0), rate)
            return (ScaledOperator(1.0, self._variable(terms, rate).operator(kernel)),)
        if order < -1:
            half = MemoryKernel(order / 2)
            return self._tempered(self._tempered(terms, half, rate), half, rate)
        variable = self._variable(terms, rate)
        if order < 0:
            return (ScaledOperator(1.0, variable.operator(MemoryKernel(max(order, -_ALMOST_1)))),)
        return ScaledOperator(1.0, variable.operator(kernel)), ScaledOperator(
            rate, variable.operator(_one_order_lower(kernel))
        )

    def _variable(self, terms: Combination, tempering: float = 0.0) -> HistoryVariable:
        (factor, first), *others = terms
        if factor == 1 and first.kernel == VALUE and not (others or tempering):
            return first.variable
        for variable in self.variables:
            if (variable.terms, variable.tempering) == (terms, tempering):
                return variable
        description = [
            (f"{factor:.10g}", operator.variable.prefix, f"{operator.nominal:.10g}")
            for factor, operator in terms
        ]
        prefix = short_hash([description, f"{tempering:.10g}"])
        duplicates = sum(variable.prefix.startswith(prefix) for variable in self.variables)
        self.variables.append(HistoryVariable(self, f"{prefix}{duplicates}/", terms, tempering))
        self.variables[-1].operator(VALUE)
        return self.variables[-1]

    def keep(self, symbols: set[ufl.Coefficient]) -> None:
        """Set `outputs` to the time operators whose placeholder coefficients are in `symbols`.

        Drop the operators and history variables that these outputs do not depend on.
        """
        *others, newest = (*self.operators[1:], self.newest)
        self.outputs = [operator for operator in (*others, newest) if operator.symbol in symbols]
        needed = {
            operator for output in self.outputs for chain in chains(output) for operator in chain
        }
        variables = {self.variables[0], *(operator.variable for operator in needed)}
        self.variables = [variable for variable in self.variables if variable in variables]
        for variable in self.variables:
            variable.operators[1:] = [
                operator for operator in variable.operators[1:] if operator in needed
            ]


def chains(operator: TimeOperator) -> Iterator[tuple[TimeOperator, ...]]:
    """Yield each sequence of nested time operators that ends in `operator`, innermost first.

    The innermost operator acts on the base variable of the operator's group, such as u.
    """
    if not operator.variable.terms:
        yield (operator,)
    for _, earlier in operator.variable.terms:
        yield from ((*chain, operator) for chain in chains(earlier))


def _are_same(kernel: MemoryKernel, other: MemoryKernel) -> bool:
    fields, other_fields = (k._replace(function=None) for k in (kernel, other))
    return (
        kernel.function is other.function
        and type(kernel.order) is type(other.order)
        and fields == other_fields
    )


def _nominal_order(kernel: MemoryKernel) -> float:
    if isinstance(kernel.order, float):
        return kernel.order
    sign, given = (1, kernel.order) if kernel.integral is None else (-1, kernel.integral)
    is_above_1 = isinstance(given, fem.Constant) and given.value.real > 1
    return sign * (0.5 + bool(is_above_1)) + kernel.shift


def _one_order_lower(kernel: MemoryKernel) -> MemoryKernel:
    if isinstance(kernel.order, float):
        return kernel._replace(order=kernel.order - 1)
    return kernel._replace(shift=kernel.shift - 1)
