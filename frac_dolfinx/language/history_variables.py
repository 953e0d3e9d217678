"""What a run remembers, and the time operators that read it.

A track is a vector with a history. The unknown is one, and so is an operand that is sampled at
quadrature points. Each heads a family of tracks that are sums of operators on earlier ones.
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
"""The order of J¹ under tempering, where a whole order would mean no memory."""


@dataclass(eq=False)
class TimeOperator:
    """An operator on a track.

    Attributes:
        variable: What it acts on.
        kernel: What it does; the tempering is the track's.
        symbol: Stands for the result in forms.
        nominal: The signed order, or the middle of the range that it has to stay in.
    """

    variable: "HistoryVariable"
    kernel: MemoryKernel
    symbol: ufl.Coefficient
    nominal: float

    @property
    def at_start(self) -> Floats:
        """The matrix from its track's initial value and rate to those of its result."""
        if self.kernel == VALUE:
            return np.eye(2)
        return np.array([[0, self.nominal == 1], [self.nominal in (-1, -_ALMOST_1), 0]], float)


class Multiple(NamedTuple):
    """A number times an operator's result."""

    factor: float
    operator: TimeOperator


type Combination = tuple[Multiple, ...]


@dataclass(eq=False)
class HistoryVariable:
    """A vector whose history is kept.

    Attributes:
        group: Its family.
        prefix: Stands before the names of its histories, also in restart files.
        terms: What it is the sum of, unless it heads the family.
        tempering: The rate at which its past fades.
        operators: Those that act on it. The first gives its value.
    """

    group: "HistoryGroup"
    prefix: str
    terms: Combination = ()
    tempering: float = 0.0
    operators: list[TimeOperator] = field(default_factory=list)

    def operator(self, kernel: MemoryKernel) -> TimeOperator:
        """Return the operator with this law, which is made if it is new."""
        for operator in self.operators:
            if _are_same(operator.kernel, kernel):
                return operator
        symbol = ufl.Coefficient(self.group.space)
        self.operators.append(TimeOperator(self, kernel, symbol, _nominal(kernel)))
        return self.operators[-1]


class HistoryGroup:
    """A track, and those that follow from it linearly, dof by dof.

    Attributes:
        space: That of the operators' symbols.
        variables: Each follows those that it is made of.
        newest: Gives the head's value at the end of a step, wherever the equation holds.
        outputs: The operators whose symbols are in use, once `keep` has been told.
    """

    def __init__(self, space: ufl.FunctionSpace, prefix: str) -> None:
        self.space, self.variables = space, [HistoryVariable(self, prefix)]
        self.value = self.variables[0].operator(VALUE)
        self.newest = TimeOperator(self.variables[0], VALUE, ufl.Coefficient(space), 0.0)
        self.outputs: list[TimeOperator] = []

    @property
    def operators(self) -> list[TimeOperator]:
        """All operators on all tracks."""
        return [
            self.newest,
            *(operator for variable in self.variables for operator in variable.operators),
        ]

    def apply(self, kernel: MemoryKernel, source: TimeOperator) -> Combination:
        """Return the operators that make up this law's action on the result of another."""
        if source.kernel == RATE and (both := kernel.after_first_derivative()):
            return (Multiple(1.0, source.variable.operator(both)),)
        terms = (Multiple(1.0, source),)
        if kernel.tempering:
            return self._tempered(terms, kernel._replace(tempering=0.0), kernel.tempering)
        return (Multiple(1.0, self._variable(terms).operator(kernel)),)

    def _tempered(self, terms: Combination, kernel: MemoryKernel, rate: float) -> Combination:
        """Write e^(-λt) D^a e^(λt) with kernels that fade, on f' + λf. Nothing then overflows."""
        order = _nominal(kernel)
        if order == 1:
            derivative = Multiple(1.0, self._variable(terms).operator(RATE))
            return (derivative, *(Multiple(rate * factor, own) for factor, own in terms))
        if order > 1:
            return self._tempered(self._tempered(terms, RATE, rate), _lowered(kernel), rate)
        if order < -1:
            half = MemoryKernel(order / 2)
            return self._tempered(self._tempered(terms, half, rate), half, rate)
        variable = self._variable(terms, rate)
        if order < 0:
            return (Multiple(1.0, variable.operator(MemoryKernel(max(order, -_ALMOST_1)))),)
        return Multiple(1.0, variable.operator(kernel)), Multiple(
            rate, variable.operator(_lowered(kernel))
        )

    def _variable(self, terms: Combination, tempering: float = 0.0) -> HistoryVariable:
        (factor, first), *others = terms
        if factor == 1 and first.kernel == VALUE and not (others or tempering):
            return first.variable
        for variable in self.variables:
            if (variable.terms, variable.tempering) == (terms, tempering):
                return variable
        parts = [
            (f"{factor:.10g}", own.variable.prefix, f"{own.nominal:.10g}") for factor, own in terms
        ]
        prefix = short_hash([parts, f"{tempering:.10g}"])
        twins = sum(variable.prefix.startswith(prefix) for variable in self.variables)
        self.variables.append(HistoryVariable(self, f"{prefix}{twins}/", terms, tempering))
        self.variables[-1].operator(VALUE)
        return self.variables[-1]

    def keep(self, symbols: set[ufl.Coefficient]) -> None:
        """Take these as the symbols in use, and drop what none of them needs."""
        *others, newest = (*self.operators[1:], self.newest)
        self.outputs = [own for own in (*others, newest) if own.symbol in symbols]
        needed = {own for output in self.outputs for chain in chains(output) for own in chain}
        variables = {self.variables[0], *(operator.variable for operator in needed)}
        self.variables = [variable for variable in self.variables if variable in variables]
        for variable in self.variables:
            variable.operators[1:] = [own for own in variable.operators[1:] if own in needed]


def chains(operator: TimeOperator) -> Iterator[tuple[TimeOperator, ...]]:
    """Yield each sequence of operators that leads from the family's head to this one."""
    if not operator.variable.terms:
        yield (operator,)
    for _, earlier in operator.variable.terms:
        yield from ((*chain, operator) for chain in chains(earlier))


def _are_same(kernel: MemoryKernel, other: MemoryKernel) -> bool:
    plain, others = (own._replace(function=None) for own in (kernel, other))
    return (
        kernel.function is other.function
        and type(kernel.order) is type(other.order)
        and plain == others
    )


def _nominal(kernel: MemoryKernel) -> float:
    if isinstance(kernel.order, float):
        return kernel.order
    is_above_1 = isinstance(kernel.order, fem.Constant) and kernel.order.value > 1
    return 0.5 + bool(is_above_1) + kernel.shift


def _lowered(kernel: MemoryKernel) -> MemoryKernel:
    if isinstance(kernel.order, float):
        return kernel._replace(order=kernel.order - 1)
    return kernel._replace(shift=kernel.shift - 1)
