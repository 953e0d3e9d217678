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
from .time_operators import RATE, VALUE, Law

_ALMOST_1 = math.nextafter(1, 0)
"""The order of J¹ under tempering, where a whole order would mean no memory."""


@dataclass(eq=False)
class TimeOperator:
    """An operator on a track.

    Attributes:
        track: What it acts on.
        law: What it does; the tempering is the track's.
        symbol: Stands for the result in forms.
        nominal: The signed order, or the middle of the range that it has to stay in.
    """

    track: "Track"
    law: Law
    symbol: ufl.Coefficient
    nominal: float

    @property
    def at_start(self) -> Floats:
        """The matrix from its track's initial value and rate to those of its result."""
        if self.law == VALUE:
            return np.eye(2)
        return np.array([[0, self.nominal == 1], [self.nominal in (-1, -_ALMOST_1), 0]], float)


class Multiple(NamedTuple):
    """A number times an operator's result."""

    factor: float
    operator: TimeOperator


type Combination = tuple[Multiple, ...]


@dataclass(eq=False)
class Track:
    """A vector whose history is kept.

    Attributes:
        family: Its family.
        prefix: Stands before the names of its histories, also in restart files.
        terms: What it is the sum of, unless it heads the family.
        tempering: The rate at which its past fades.
        operators: Those that act on it. The first gives its value.
    """

    family: "Family"
    prefix: str
    terms: Combination = ()
    tempering: float = 0.0
    operators: list[TimeOperator] = field(default_factory=list)

    def operator(self, law: Law) -> TimeOperator:
        """Return the operator with this law, which is made if it is new."""
        for operator in self.operators:
            if _are_same(operator.law, law):
                return operator
        symbol = ufl.Coefficient(self.family.space)
        self.operators.append(TimeOperator(self, law, symbol, _nominal(law)))
        return self.operators[-1]


class Family:
    """A track, and those that follow from it linearly, dof by dof.

    Attributes:
        space: That of the operators' symbols.
        tracks: Each follows those that it is made of.
        newest: Gives the head's value at the end of a step, wherever the equation holds.
        outputs: The operators whose symbols are in use, once `keep` has been told.
    """

    def __init__(self, space: ufl.FunctionSpace, prefix: str) -> None:
        self.space, self.tracks = space, [Track(self, prefix)]
        self.value = self.tracks[0].operator(VALUE)
        self.newest = TimeOperator(self.tracks[0], VALUE, ufl.Coefficient(space), 0.0)
        self.outputs: list[TimeOperator] = []

    @property
    def operators(self) -> list[TimeOperator]:
        """All operators on all tracks."""
        return [self.newest, *(operator for track in self.tracks for operator in track.operators)]

    def apply(self, law: Law, source: TimeOperator) -> Combination:
        """Return the operators that make up this law's action on the result of another."""
        if source.law == RATE and (both := law.after_first_derivative()):
            return (Multiple(1.0, source.track.operator(both)),)
        terms = (Multiple(1.0, source),)
        if law.tempering:
            return self._tempered(terms, law._replace(tempering=0.0), law.tempering)
        return (Multiple(1.0, self._track(terms).operator(law)),)

    def _tempered(self, terms: Combination, law: Law, rate: float) -> Combination:
        """Write e^(-λt) D^a e^(λt) with kernels that fade, on f' + λf. Nothing then overflows."""
        order = _nominal(law)
        if order == 1:
            derivative = Multiple(1.0, self._track(terms).operator(RATE))
            return (derivative, *(Multiple(rate * factor, own) for factor, own in terms))
        if order > 1:
            return self._tempered(self._tempered(terms, RATE, rate), _lowered(law), rate)
        if order < -1:
            half = Law(order / 2)
            return self._tempered(self._tempered(terms, half, rate), half, rate)
        track = self._track(terms, rate)
        if order < 0:
            return (Multiple(1.0, track.operator(Law(max(order, -_ALMOST_1)))),)
        return Multiple(1.0, track.operator(law)), Multiple(rate, track.operator(_lowered(law)))

    def _track(self, terms: Combination, tempering: float = 0.0) -> Track:
        (factor, first), *others = terms
        if factor == 1 and first.law == VALUE and not (others or tempering):
            return first.track
        for track in self.tracks:
            if (track.terms, track.tempering) == (terms, tempering):
                return track
        parts = [
            (f"{factor:.10g}", own.track.prefix, f"{own.nominal:.10g}") for factor, own in terms
        ]
        prefix = short_hash([parts, f"{tempering:.10g}"])
        twins = sum(track.prefix.startswith(prefix) for track in self.tracks)
        self.tracks.append(Track(self, f"{prefix}{twins}/", terms, tempering))
        self.tracks[-1].operator(VALUE)
        return self.tracks[-1]

    def keep(self, symbols: set[ufl.Coefficient]) -> None:
        """Take these as the symbols in use, and drop what none of them needs."""
        *others, newest = (*self.operators[1:], self.newest)
        self.outputs = [own for own in (*others, newest) if own.symbol in symbols]
        needed = {own for output in self.outputs for chain in chains(output) for own in chain}
        tracks = {self.tracks[0], *(operator.track for operator in needed)}
        self.tracks = [track for track in self.tracks if track in tracks]
        for track in self.tracks:
            track.operators[1:] = [own for own in track.operators[1:] if own in needed]


def chains(operator: TimeOperator) -> Iterator[tuple[TimeOperator, ...]]:
    """Yield each sequence of operators that leads from the family's head to this one."""
    if not operator.track.terms:
        yield (operator,)
    for _, earlier in operator.track.terms:
        yield from ((*chain, operator) for chain in chains(earlier))


def _are_same(law: Law, other: Law) -> bool:
    plain, others = (own._replace(kernel=None) for own in (law, other))
    return law.kernel is other.kernel and type(law.order) is type(other.order) and plain == others


def _nominal(law: Law) -> float:
    if isinstance(law.order, float):
        return law.order
    is_above_1 = isinstance(law.order, fem.Constant) and law.order.value > 1
    return 0.5 + bool(is_above_1) + law.shift


def _lowered(law: Law) -> Law:
    if isinstance(law.order, float):
        return law._replace(order=law.order - 1)
    return law._replace(shift=law.shift - 1)
