"""Through the times: forwards, back, and once more for a check."""

from typing import NamedTuple

from ..common.arrays import Floats, Mask
from ..common.interrupts import handle_deferred_signals
from ..common.parallel import on_any_rank
from ..linalg.capacity import require_memory
from ..numerics.scans import differ
from ..spaces.dofs import owned
from ..stepping.engine import Engine, Problem, Schedule
from .controls import Controls
from .fixed_inputs import FixedInputs
from .objective import Objective
from .record import DataRecord
from .single_solve import Adjoint
from .start import Start
from .sweep import OrderDerivatives, Sweep, bytes_per_step
from .terms import Terms


class Derivatives(NamedTuple):
    """All that is compiled for one functional and one list of controls."""

    controls: Controls
    objective: Objective
    terms: Terms
    orders: OrderDerivatives
    start: Start


class Passes:
    """One call's passes through the times."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        derivatives: Derivatives,
        record: DataRecord,
        fixed_inputs: FixedInputs,
        schedule: Schedule,
        is_observed: Mask,
    ) -> None:
        self._problem, self._engine, self._derivatives = problem, engine, derivatives
        self._record, self._fixed_inputs, self._schedule = record, fixed_inputs, schedule
        self._is_observed, self._times = is_observed, schedule.ends.tolist()
        self._has_callback = bool(problem.on_time or problem.on_step)
        # A plain run asks on_time about the start only for this.
        quadrature_functions = engine.state.operands.quadrature_functions
        self._shows_start = bool(quadrature_functions and quadrature_functions.has_data)
        self._sweep = Sweep(engine.state, engine.system, problem.scheme, derivatives.orders)
        self._u = owned(problem.u).copy()
        self._velocity = (
            engine.state.velocity.values.copy() if engine.state.velocity else 0 * self._u
        )
        self._by_u: dict[int, Floats] = {}

    def replay(self) -> None:
        """Let `on_time` go through the times again, from the data of the start."""
        if not (self._problem.on_time or self._fixed_inputs.has_shells):
            return
        clock, start = self._engine.clock, self._times[0]
        compare = self._record.compare if self._has_callback else lambda _: None
        self._record.begin()
        if self._is_observed[0]:
            clock.show(start)
            compare(start)
            self._record.undo()
        for number, time in enumerate(self._times):
            if number or self._shows_start:
                clock.show(time)
            compare(time)
            self._fixed_inputs.require_same_matrices()
        # The run itself has refused a kernel that changes from step to step.
        self._fixed_inputs.require_same_kernels()

    def require_room(self, taken: int = 0) -> None:
        """Refuse what cannot fit after so many steps, which show how the data change."""
        left, state = len(self._times) - 1 - taken, self._engine.state
        size = left * (bytes_per_step(state) + self._record.size / max(taken, 1))
        size += self._is_observed[taken:].sum() * self._u.nbytes
        what = f"Keeping the states of {left:,} {'more ' * bool(taken)}steps for a gradient"
        comm = self._problem.u.function_space.mesh.comm
        require_memory(comm, size, what, "Take fewer steps, or more nodes.")

    def forwards(self) -> float:
        """Take and record the steps, and return the sum of J."""
        engine, record, value = self._engine, self._record, 0.0
        self._derivatives.controls.clear()
        record.begin()
        if self._is_observed[0]:
            engine.clock.show(self._times[0])
            self._check_callbacks(0, self._u)
            value += self._observe(0)
            record.undo()
        if self._shows_start:
            engine.clock.show(self._times[0])
        engine.system.statistics.steps = 0
        engine.state.catch_up()
        self._check_callbacks(0, self._u)
        for number, time in enumerate(self._times[1:], start=1):
            self._sweep.before_step(len(self._times) - number)
            step = engine.step_to(time, self._schedule)
            self._check_callbacks(number, engine.state.memory["u"].value)
            self._sweep.record(step)
            value += self._observe(number) if self._is_observed[number] else 0.0
            if self._has_callback and number > 1 and number.bit_count() == 1:
                self.require_room(number)
        self._fixed_inputs.require_same_kernels()
        return value

    def _observe(self, number: int) -> float:
        value, self._by_u[number] = self._derivatives.objective.observe()
        return value

    def _check_callbacks(self, number: int, u: Floats) -> None:
        if not self._has_callback:
            return
        state = self._engine.state
        if state.frozen.at_start:
            raise ValueError(
                "on_time changes data that multiply u inside a time operator, which has no "
                "gradient. Write them as an expression of t."
            )
        is_edited = differ(owned(self._problem.u), u) or state.clock.was_moved
        if on_any_rank(state.clock.comm, is_edited):
            raise ValueError(
                "on_step or on_time edits u or t, which has no gradient. Write that into F, and "
                "set the initial value before the call."
            )
        self._record.take(self._times[number], bool(self._problem.on_step))
        self._fixed_inputs.require_same_matrices()

    def back(self, adjoint: Adjoint) -> None:
        """Take the steps back, and add their parts to the controls' sums."""
        (controls, _, terms, _, start), problem = self._derivatives, self._problem
        steps, clock = len(self._times) - 1, self._engine.clock
        self._sweep.turn_round()
        terms.begin(steps, clock.can_change)
        for number in range(steps, 0, -1):
            self._sweep.take_back(adjoint, terms, self._by_u.pop(number, None))
            problem.t.value = self._times[number - 1]
            if self._has_callback:
                self._record.go_back()
            handle_deferred_signals(clock.comm)
        terms.finish()
        of_u, of_velocity = start.back(self._sweep.start_bars(), self._u, self._velocity)
        controls.add(problem.u, of_u + self._by_u.get(0, 0.0))
        controls.add(problem.velocity, of_velocity)
