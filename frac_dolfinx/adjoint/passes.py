"""The passes of a gradient computation: forward, backward, and a replay that checks `on_time`."""

from typing import NamedTuple

from ..common.arrays import Floats, Mask
from ..common.interrupts import handle_deferred_signals
from ..common.parallel import on_any_rank
from ..linalg.capacity import require_memory
from ..numerics.array_loops import differ
from ..spaces.dofs import owned
from ..stepping.engine import Engine, Problem, Schedule
from .controls import Controls
from .fixed_inputs import FixedInputs
from .objective import Objective
from .record import DataRecord
from .single_solve import AdjointSolver
from .start import InitialDataAdjoint
from .sweep import OrderDerivatives, ReverseSweep, bytes_per_step
from .terms import TermDerivatives


class CompiledDerivatives(NamedTuple):
    """The compiled derivatives for one functional J and one list of controls."""

    controls: Controls
    objective: Objective
    terms: TermDerivatives
    orders: OrderDerivatives
    start: InitialDataAdjoint


class GradientPasses:
    """Runs the forward pass and the backward (adjoint) pass of one gradient computation.

    A third pass, `replay`, checks that the user's `on_time` callback depends only on the time.
    """

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        derivatives: CompiledDerivatives,
        record: DataRecord,
        fixed_inputs: FixedInputs,
        schedule: Schedule,
        is_observed: Mask,
    ) -> None:
        self._problem, self._engine, self._derivatives = problem, engine, derivatives
        self._record, self._fixed_inputs, self._schedule = record, fixed_inputs, schedule
        self._is_observed, self._times = is_observed, schedule.ends.tolist()
        self._has_callback = engine.clock.has_callback or bool(problem.on_step)
        # As in a run without gradients, call on_time at the initial time only if the operand of a
        # time operator contains a `Constant` or `Function` besides t, as c in Dt(c * u**2).
        functions = engine.state.operands.quadrature_functions
        self._calls_at_start = bool(functions and functions.has_data)
        self._sweep = ReverseSweep(engine.state, engine.system, problem.scheme, derivatives.orders)
        self._u = owned(problem.u).copy()
        self._velocity = (
            engine.state.velocity.values.copy() if engine.state.velocity else 0 * self._u
        )
        self._dJ_du: dict[int, Floats] = {}

    def replay(self) -> None:
        """Call `on_time` again at every time, and check that it sets the same data as before."""
        if not (self._engine.clock.has_callback or self._fixed_inputs.has_shells):
            return
        clock, start = self._engine.clock, self._times[0]
        compare = self._record.compare if self._has_callback else lambda _: None
        self._record.begin()
        if self._is_observed[0]:
            clock.set_t(start)
            compare(start)
            self._record.undo()
        for number, time in enumerate(self._times):
            if number or self._calls_at_start:
                clock.set_t(time)
            compare(time)
            self._fixed_inputs.require_same_matrices()
        # One check of the kernels is enough, since the forward run has checked them at every step.
        self._fixed_inputs.require_same_kernels()

    def check_capacity(self, taken: int = 0) -> None:
        """Raise an error if the data stored for the backward pass will not fit in memory.

        The need of the remaining time steps is estimated from the `taken` steps that are done.
        """
        left, state = len(self._times) - 1 - taken, self._engine.state
        size = left * (bytes_per_step(state) + self._record.size / max(taken, 1))
        size += self._is_observed[taken:].sum() * self._u.nbytes
        what = f"Keeping the states of {left:,} {'more ' * bool(taken)}steps for a gradient"
        comm = self._problem.u.function_space.mesh.comm
        require_memory(comm, size, what, "Take fewer steps, or more compute nodes.")

    def forward(self) -> float:
        """Take and record all time steps, and return J summed over the user's `observed` times."""
        engine, record, value = self._engine, self._record, 0.0
        self._derivatives.controls.clear()
        record.begin()
        if self._is_observed[0]:
            engine.clock.set_t(self._times[0])
            self._check_callbacks(0, self._u)
            value += self._observe(0)
            record.undo()
        if self._calls_at_start:
            engine.clock.set_t(self._times[0])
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
                self.check_capacity(number)
        self._fixed_inputs.require_same_kernels()
        return value

    def _observe(self, number: int) -> float:
        value, self._dJ_du[number] = self._derivatives.objective.observe()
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

    def backward(self, adjoint: AdjointSolver) -> None:
        """Go through the steps in reverse, and add their contributions to the gradient."""
        (controls, _, terms, _, start), problem = self._derivatives, self._problem
        steps, clock = len(self._times) - 1, self._engine.clock
        self._sweep.end_recording()
        terms.begin(steps, clock.can_change)
        for number in range(steps, 0, -1):
            self._sweep.reverse_step(adjoint, terms, self._dJ_du.pop(number, None))
            problem.t.value = self._times[number - 1]
            if self._has_callback:
                self._record.go_back()
            handle_deferred_signals(clock.comm)
        terms.finish()
        u_bar, velocity_bar = start.backpropagate(
            self._sweep.initial_bars(), self._u, self._velocity
        )
        controls.add(problem.u, u_bar + self._dJ_du.get(0, 0.0))
        controls.add(problem.velocity, velocity_bar)
