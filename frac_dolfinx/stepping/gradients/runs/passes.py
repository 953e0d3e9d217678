"""Through the times: in a rehearsal, forwards, and back."""

from typing import NamedTuple

import numpy as np

from ....common.arrays import Floats, Mask
from ....common.interrupts import let_through
from ....common.parallel import on_any_rank
from ....numerics.scans import differ
from ....spaces.dofs import owned
from ...engine import Engine, Problem, Schedule
from ..adjoint import Adjoint
from ..controls import Controls
from ..fixtures import Fixtures
from ..objective import Objective
from ..terms import Terms
from .record import DataRecord
from .start import Start
from .sweep import OrderSlopes, Sweep


class Derivatives(NamedTuple):
    """All that is compiled for one functional and one list of controls."""

    controls: Controls
    objective: Objective
    terms: Terms
    orders: OrderSlopes
    start: Start


class Passes:
    """One call's passes through the times."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        derivatives: Derivatives,
        record: DataRecord,
        fixtures: Fixtures,
        schedule: Schedule,
        is_observed: Mask,
    ) -> None:
        self._problem, self._engine, self._derivatives = problem, engine, derivatives
        self._record, self._fixtures, self._schedule = record, fixtures, schedule
        self._is_observed, self._times = is_observed, schedule.ends.tolist()
        self._has_callback = bool(problem.on_time or problem.on_step)
        samples = engine.state.operands.samples
        self._shows_start = is_observed[0] or bool(samples and samples.has_data)
        self._by_u: dict[int, Floats] = {}

    def rehearse(self) -> None:
        """Let `on_time` go through the times."""
        self._record.begin()
        for number, time in enumerate(self._times if self._has_callback else ()):
            if number or self._shows_start:
                self._engine.clock.show(time)
            self._record.rehearse()
        self._problem.t.value = self._times[0]

    def forwards(self) -> float:
        """Take and record the steps, and return the sum of J."""
        engine, state, derivatives = self._engine, self._engine.state, self._derivatives
        derivatives.controls.clear()
        self._record.begin()
        if self._shows_start:
            engine.clock.show(self._times[0])
        engine.system.statistics.steps = 0
        state.catch_up()
        u = state.memory["u"].value.copy()
        self._start = u, state.velocity.values.copy() if state.velocity else np.zeros_like(u)
        self._sweep = Sweep(state, engine.system, self._problem.scheme, derivatives.orders)
        value = self._arrive(0)
        for number, time in enumerate(self._times[1:], start=1):
            self._sweep.before_step(len(self._times) - number)
            trial = engine.step_to(time, self._schedule)
            value += self._arrive(number)
            self._sweep.record(trial)
        return value

    def _arrive(self, number: int) -> float:
        """Check what the callbacks have done at a time, and return J's part there."""
        if self._has_callback:
            self._check_callbacks(self._times[number])
        if not self._is_observed[number]:
            return 0.0
        value, self._by_u[number] = self._derivatives.objective.observe()
        return value

    def _check_callbacks(self, time: float) -> None:
        state = self._engine.state
        if state.frozen.at_start:
            raise ValueError(
                "on_time changes data that multiply u inside a time operator, which has no "
                "gradient. Write them as an expression of t."
            )
        is_edited = differ(owned(self._problem.u), state.memory["u"].value) or state.clock.was_moved
        if on_any_rank(state.clock.comm, is_edited):
            raise ValueError("on_step edits u or t, which has no gradient. Write that into F.")
        self._record.take(time)
        self._fixtures.require_same_matrices()

    def back(self, adjoint: Adjoint) -> None:
        """Take the steps back, and add their parts to the controls' sums."""
        derivatives, problem, sweep = self._derivatives, self._problem, self._sweep
        bars = np.zeros((2, len(self._start[0])))
        if len(self._times) > 1:
            sweep.turn_round()
            derivatives.terms.begin(len(self._times) - 1, self._engine.clock.can_change)
            for number in range(len(self._times) - 1, 0, -1):
                sweep.take_back(adjoint, derivatives.terms, self._by_u.pop(number, None))
                problem.t.value = self._times[number - 1]
                if self._has_callback:
                    self._record.go_back()
                let_through(self._engine.clock.comm)
            derivatives.terms.finish()
            bars = derivatives.start.back(sweep.start_bars(), *self._start)
        derivatives.controls.add(problem.u, bars[0] + self._by_u.get(0, 0.0))
        derivatives.controls.add(problem.velocity, bars[1])
