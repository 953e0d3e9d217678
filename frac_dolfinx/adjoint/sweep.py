"""All tracks of a run on their tapes, and the way back through their time operators."""

from typing import NamedTuple

import numpy as np

from ..assembly.substitution import SampledStep
from ..common.arrays import Floats
from ..language.history_variables import Family, TimeOperator, Track
from ..solvers.system import System
from ..stepping.attempt import Trial
from ..stepping.orders import Reading
from ..stepping.state import State
from ..temporal.scheme import Scheme
from .controls import Controls
from .pullback import FactorSlopes, Pullback
from .single_solve import Adjoint, Solved
from .tape import VECTORS_PER_STEP, Tape
from .terms import Terms

_DECAY = 1e-3
"""A stretch ends when a field has fallen by this, or its sums would lose the field's digits."""
_TABLE_BYTES = 8_000
"""What a step's coefficients take, with a compressed memory."""


class OrderSlopes:
    """The derivatives of the orders by the controls.

    Attributes:
        uniform: Those of the orders that are the same everywhere, if they have any.
        in_space: Those of the others.
    """

    def __init__(self, state: State, controls: Controls) -> None:
        self.uniform: dict[TimeOperator, FactorSlopes] = {}
        self.in_space: dict[TimeOperator, Pullback] = {}
        samples = state.operands.samples
        for operator in (own for track in state.orders.nominal.orders for own in track.operators):
            if samples and operator.law.varies_in_space:
                points = samples.remembered[operator.track.family].points
                form = points.form([operator.law.order] * points.count)
                if pullback := Pullback(form, controls, samples.domains):
                    self.in_space[operator] = pullback
            elif slopes := FactorSlopes(operator.law.order, controls):
                self.uniform[operator] = slopes


def bytes_per_step(state: State) -> int:
    """Return about what this rank stores of a step."""
    total = 0
    for track in state.orders.nominal.orders:
        vectors = VECTORS_PER_STEP + sum(own.law.varies_in_space for own in track.operators)
        total += 8 * vectors * state.operands.size(track.family) + _TABLE_BYTES
    return total


class _Step(NamedTuple):
    """What a step needs beside the tapes: its size, the time before it, and its weights."""

    dt: float
    elapsed: float
    weights: Floats
    sampled: dict[Family, list[Floats | float]]


class _Newest:
    """A track in the step that is being taken back.

    Attributes:
        results: A row for each operator, and after those the tape's other rows.
        weights: Each operator's derivative by the increment.
        later: The bar of the increment, from all later steps.
        bars: Those of the operators.
    """

    def __init__(self, track: Track, tape: Tape, reading: Reading | None) -> None:
        self.results, weights, self.later = tape.newest()
        self._count = len(reading.orders[track]) if reading else len(track.operators)
        self.weights, self.bars = weights[: len(track.operators)], np.zeros((0, 0))
        self._mixtures: dict[int, Floats] = {}
        self._reading = reading
        for k, operator in enumerate(track.operators if reading else ()):
            if reading and operator in reading.fields:
                mixture = self._mixtures[k] = self.mixture(operator, operator.law.by_order)
                if self.weights.ndim == 1:
                    self.weights = np.outer(self.weights, np.ones(len(self.later)))
                self.weights[k] = weights[: self._count].dot(mixture)
                self.results[k] = self.mixed(mixture)

    def mixture(self, operator: TimeOperator, derivatives: int) -> Floats:
        """Return each row's share, at each point, in an operator whose order varies in space."""
        assert self._reading is not None
        field, first = self._reading.fields[operator]
        shares = np.zeros((self._count, len(self.later)))
        for row, series in enumerate(field.to_series(derivatives).T, start=first):
            shares[row] = field.evaluate(series)
        return shares

    def mixed(self, mixture: Floats) -> Floats:
        """Return the values of such a mixture."""
        return np.einsum("kp,kp->p", mixture, self.results[: self._count])

    def by_order(self, number: int) -> Floats:
        """Return the derivative by its order of the varied operator with this number."""
        return self.results[self._count + number]

    def increment_bar(self) -> Floats:
        """Return the bar of the increment."""
        if self.weights.ndim == 1:
            return self.weights.dot(self.bars) + self.later
        return np.einsum("kp,kp->p", self.weights, self.bars) + self.later

    def prescribe(self) -> Floats:
        """Return the bar of a new value that is given, so that the increment is it less the old."""
        total = self.increment_bar()
        self.bars[0] -= total
        return total

    def row_bars(self) -> Floats:
        """Return the bars of the tape's rows."""
        if not self._mixtures:
            return self.bars
        bars = np.zeros((self._count, len(self.later)))
        for k, own in enumerate(self.bars):
            if k in self._mixtures:
                bars += own * self._mixtures[k]
            else:
                bars[k] += own
        return bars


def _position(operator: TimeOperator) -> int:
    """Return an operator's row. A family's newest value is that of its head."""
    track = operator.track
    return 0 if operator is track.family.newest else track.operators.index(operator)


class Sweep:
    """Records the steps of one run, and takes them back one by one."""

    def __init__(self, state: State, system: System, scheme: Scheme, orders: OrderSlopes) -> None:
        self._state, self._system, self._orders = state, system, orders
        self._families, self._steps = state.operands.families, list[_Step]()
        self._varied = {
            track: [own for own in track.operators if own in orders.uniform]
            for track in state.orders.nominal.orders
        }
        self._tapes = {t: Tape(scheme, [*map(_position, own)]) for t, own in self._varied.items()}
        self._outputs = {
            family: [(own.track, _position(own)) for own in family.outputs]
            for family in self._families
        }
        self._selections = {
            track: np.array(
                [
                    [output == (track, k) for output in self._outputs[track.family]]
                    for k in range(len(track.operators))
                ],
                dtype=float,
            )
            for track in self._tapes
        }
        self._has_fields = any(own.law.varies_in_space for t in self._tapes for own in t.operators)
        self._peaks, self._elapsed = np.zeros(len(system.fields)), 0.0

    def before_step(self, steps_left: int) -> None:
        """Start new stretches where they are due. Collective."""
        memory = self._state.memory
        sizes = self._system.fields.maxima(memory["u"].value)[0]
        has_decayed = (sizes < _DECAY * self._peaks).any()
        self._peaks = sizes if has_decayed else np.maximum(self._peaks, sizes)
        self._elapsed = memory.elapsed
        for track, tape in self._tapes.items():
            if has_decayed or tape.is_due:
                tape.begin_stretch(memory.of(track.prefix), steps_left)

    def record(self, trial: Trial) -> None:
        """Take in an accepted step."""
        joint, dt = trial.joint, trial.plan.dt
        for step, increment in zip(joint.steps, trial.increments, strict=True):
            self._tapes[step.track].record(step.orders, dt, increment)
        sampled = {family: step.weights for family, step in joint.sampled.items()}
        self._steps.append(_Step(dt, self._elapsed, joint.weights, sampled))

    def turn_round(self) -> None:
        """End the record."""
        for tape in self._tapes.values():
            tape.turn_round()

    def take_back(self, adjoint: Adjoint, terms: Terms, by_u: Floats | None) -> None:
        """Undo the last step, whose data must be in place, given J's derivative there."""
        step, head = self._steps.pop(), self._families[0].tracks[0]
        reading = self._state.orders(step.dt, step.elapsed) if self._has_fields else None
        newest = {track: _Newest(track, tape, reading) for track, tape in self._tapes.items()}

        def through_time(family: Family, bars: Floats) -> Floats:
            for track in family.tracks:
                newest[track].bars = self._selections[track].dot(bars)
            if by_u is not None and family is head.family:
                newest[head].bars[0] += by_u
            *others, own_head = family.tracks[::-1]
            for track in others:
                total = newest[track].prescribe()
                for factor, operator in track.terms:
                    newest[operator.track].bars[_position(operator)] += factor * total
            return (
                newest[head].increment_bar() if own_head is head else newest[own_head].prescribe()
            )

        left = adjoint.back(self._solved(step, newest), through_time, terms)
        fixed = self._system.conditions.dofs
        newest[head].bars[0, fixed] -= left[fixed]
        self._add_orders(newest)
        for track, tape in self._tapes.items():
            tape.take_back(newest[track].row_bars())

    def _solved(self, step: _Step, newest: dict[Track, _Newest]) -> Solved:
        of_u, *others = (
            np.array([newest[track].results[k] for track, k in self._outputs[family]])
            for family in self._families
        )
        sampled = {
            family: SampledStep(newest[family.tracks[0]].results[0], step.sampled[family], values)
            for family, values in zip(self._families[1:], others, strict=True)
        }
        return Solved(step.weights, of_u, sampled)

    def _add_orders(self, newest: dict[Track, _Newest]) -> None:
        for track, operators in self._varied.items():
            for number, operator in enumerate(operators):
                bar = newest[track].bars[_position(operator)]
                self._orders.uniform[operator].add(bar.dot(newest[track].by_order(number)))
        for operator, pullback in self._orders.in_space.items():
            own, samples = newest[operator.track], self._state.operands.samples
            assert samples is not None
            points = samples.remembered[operator.track.family].points
            slope = own.mixed(own.mixture(operator, operator.law.by_order + 1))
            pullback.add(points.scale * points.spread(own.bars[_position(operator)] * slope))

    def start_bars(self) -> dict[Track, Floats]:
        """Return the bars of each track's initial value and rate, once all steps are undone."""
        return {track: tape.start_bars() for track, tape in self._tapes.items()}
