"""Join the plans of all tracks into one substitution.

A scheme plans each track as if it were the unknown. A track that is a sum of earlier operators has
the increment gain δ + offset, with δ that of its family's head, and so has every operator on it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..assembly.substitution import SampledStep
from ..common.arrays import Floats
from ..language.history_variables import Family, TimeOperator, Track
from ..temporal.memory import Memory, Plan, Update
from ..temporal.scheme import Orders
from .orders import Reading

type Planner = Callable[[Memory, Orders, float], Plan]


class TrackStep(NamedTuple):
    """One track's part in a step.

    Attributes:
        track: The track.
        orders: Those of its operators.
        plan: Its operators, in terms of its own increment.
        follows: That increment, in terms of the head's.
    """

    track: Track
    orders: Orders
    plan: Plan
    follows: Update


class JointPlan:
    """One step of all tracks, as a `Substitution`.

    Attributes:
        families: The tracks.
        steps: Each track's part; that of u is the first.
        of_u: The plan of u alone.
        weights: One for each operator in the space of u.
        known: Gives their known parts.
        sampled: The same for each sampled operand.
    """

    def __init__(
        self, planner: Planner, families: list[Family], memory: Memory, reading: Reading, dt: float
    ) -> None:
        self.families, self._memory, self._reading = families, memory, reading
        self.steps: list[TrackStep] = []
        for track, orders in reading.orders.items():
            plan = planner(memory.of(track.prefix), orders, dt)
            follows = self._following(track, plan) if track.terms else _ITSELF
            self.steps.append(TrackStep(track, orders, plan, follows))
        unknown, self.of_u = families[0], self.steps[0].plan
        joint = self.of_u
        if unknown.outputs != unknown.tracks[0].operators:
            joint = self._joined(unknown, unknown.outputs)
        self.weights, self.known = joint.weights, joint.known
        self.sampled = {family: self._sampled(family) for family in families[1:]}

    def _step_of(self, track: Track) -> TrackStep:
        return next(step for step in self.steps if step.track is track)

    def _following(self, track: Track, plan: Plan) -> Update:
        gain, offset = 0.0, -self._known_part(track, plan, 0)
        for factor, operator in track.terms:
            step, k = self._step_of(operator.track), operator.track.operators.index(operator)
            weight = step.plan.weights[k]
            gain += factor * weight * step.follows.gain
            offset += factor * self._known_part(step.track, step.plan, k)
            if step.follows.offset is not None:
                offset += factor * weight * step.follows.offset
        return Update(gain, offset)

    def _known_part(self, track: Track, plan: Plan, k: int) -> Floats:
        result = np.empty((1, len(self._memory[track.prefix + "u"].value)))
        plan.known(np.eye(1, len(plan.weights), k), result)
        return result[0]

    def _rows(self, operator: TimeOperator) -> Floats:
        """Return the mixtures of its track's orders that give an operator: one, or a series."""
        step = self._step_of(operator.track)
        if operator in self._reading.fields:
            field, first = self._reading.fields[operator]
            series = field.to_series(operator.law.by_order)
            return np.pad(series, ((0, 0), (first, len(step.orders) - first - len(series))))
        if operator is operator.track.family.newest:
            return np.eye(1, len(step.orders)) * (step.plan.holds_at == 1)
        return np.eye(1, len(step.orders), operator.track.operators.index(operator))

    def _joined(self, family: Family, outputs: list[TimeOperator]) -> Plan:
        """Return the plan for the rows of these operators, in terms of the head's increment."""
        blocks = [self._rows(operator) for operator in outputs]
        owners = np.repeat(np.arange(len(outputs)), list(map(len, blocks)))
        joint = Plan(self.of_u.dt, np.zeros(len(owners)))
        for track in family.tracks:
            _, orders, plan, (gain, offset, _) = self._step_of(track)
            mixtures = np.zeros((len(owners), len(orders)))
            for number, (operator, rows) in enumerate(zip(outputs, blocks, strict=True)):
                if operator.track is track:
                    mixtures[owners == number] = rows
            weights = mixtures.dot(plan.weights)
            joint.weights += gain * weights
            joint.parts += [(mixtures.dot(table), rows) for table, rows in plan.parts]
            if offset is not None:
                joint.add_known(weights, offset)
        if self.of_u.holds_at != 1 and family.newest in outputs:
            is_newest = 1.0 * (owners == outputs.index(family.newest))
            joint.weights += is_newest
            joint.add_known(is_newest, self._memory[family.tracks[0].prefix + "u"].value)
        return joint

    def _sampled(self, family: Family) -> SampledStep:
        joint = self._joined(family, [*family.outputs, family.newest])
        rows = np.empty(
            (len(joint.weights), len(self._memory[family.tracks[0].prefix + "u"].value))
        )
        joint.known(np.eye(len(rows)), rows)
        weights: list[Floats | float] = []
        known, first = [], 0
        for operator in family.outputs:
            if operator in self._reading.fields:
                field = self._reading.fields[operator][0]
                own = slice(first, first := first + len(field.nodes))
                weights.append(field.evaluate(joint.weights[own]))
                known.append(field.evaluate(rows[own]))
            else:
                weights.append(float(joint.weights[first]))
                known.append(rows[first])
                first += 1
        return SampledStep(rows[-1], weights, np.array(known))

    def increments(self, delta: Floats, operands: Mapping[Family, Floats]) -> list[Floats]:
        """Return each track's increment, given that of u and the sampled operands' new values."""
        heads = {family: own - self.sampled[family].previous for family, own in operands.items()}
        return [step.follows.increment(heads.get(step.track.family, delta)) for step in self.steps]

    def commit(self, memory: Memory, increments: list[Floats]) -> None:
        """Record the solved step."""
        pairs = zip(self.steps, increments, strict=False)
        memory.commit([(step.track.prefix, step.plan, own) for step, own in pairs])


_ITSELF = Update()
