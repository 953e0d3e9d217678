"""The gradient of a run on fixed steps: its checks, and what is compiled for it."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

import ufl

from ....common.arrays import Floats, Mask
from ....common.parallel import on_any_rank, shared_errors
from ....language.vocabulary import Data
from ....linalg import garbage
from ....linalg.capacity import require_memory
from ....solvers.assembly.blocks import form_key
from ....spaces.dofs import assign, owned
from ....temporal.schemes.backward_interpolation import L1, BackwardInterpolation
from ...engine import Engine, Problem, Schedule
from ...state import State
from ...velocity import Velocity
from ..adjoint import Adjoint
from ..controls import Controls, Gradient, checked_controls, shares_values
from ..fixtures import Fixtures
from ..objective import Objective, check_functional
from ..terms import Terms
from .passes import Derivatives, Passes
from .record import DataRecord
from .start import Start
from .sweep import OrderSlopes, bytes_per_step

_MOST_KEPT = 4
"""The derivatives of so many different requests stay compiled."""
_NEAR = 1e-6
"""An observed time may miss the end of a step by this part of the steps beside it."""
_PROBED_AGES = 8


class RunGradients:
    """Runs a stepper's problem on an engine of its own, so that the stepper is never touched.

    Args:
        problem: The problem.
        stepper: Where the stepper stands.
    """

    def __init__(self, problem: Problem, stepper: State) -> None:
        if problem.bounds is not None:
            raise ValueError(
                "bounds have no gradient. Build the stepper without them, and put a smooth "
                "penalty term into F."
            )
        if type(problem.scheme) not in (BackwardInterpolation, L1):
            raise ValueError(
                f"{problem.scheme} has no gradient. Use BackwardInterpolation() or L1()."
            )
        self._problem, self._stepper, self._u = problem, stepper, problem.u
        self._comm = self._u.function_space.mesh.comm
        self._shown = [stepper.velocity.function] if stepper.velocity else []
        self._build()

    def _build(self) -> None:
        problem = self._problem
        self._engine = Engine(problem._replace(velocity=None))
        self._adjoint = Adjoint(problem.equation, self._engine.system, problem.options)
        self._compiled: dict[Hashable, tuple[object, Derivatives]] = {}

    def __call__(
        self, J: ufl.Form, controls: Iterable[Data], times: Any, observed: Any
    ) -> tuple[float, list[Gradient]]:
        """Return the value and the gradients, and leave all as it was. Collective."""
        u, t, stepper = self._u, self._problem.t, self._stepper
        check_functional(J, u, self._shown)
        items = checked_controls(controls, u)
        if any(item is t for item in items):
            raise ValueError("The time cannot be a control. Add a Constant to it, or scale it.")
        if stepper.memory.last_step and not on_any_rank(self._comm, stepper.clock.was_moved):
            raise ValueError(
                "A gradient runs from the start, and this stepper has taken steps. Set t and u "
                "back to their initial values, or build a new stepper."
            )
        if self._engine.state.frozen.at_start:
            self._build()
        garbage.collect(self._comm)
        derivatives = self._derivatives(J, items)
        record = self._record(derivatives)
        start, values = float(t.value), u.x.array.copy()
        try:
            return self._run(derivatives, record, times, observed)
        finally:
            self._engine.state.memory = self._engine.state.blank_memory()
            record.restore()
            t.value, u.x.array[:] = start, values

    def _derivatives(self, J: ufl.Form, items: list[Data]) -> Derivatives:
        key = form_key(J), *map(id, items)
        if on_any_rank(self._comm, key not in self._compiled):
            equation, state = self._problem.equation, self._engine.state
            controls = Controls(items, [self._u, self._problem.velocity])
            objective = Objective(J, self._u, controls)
            terms = Terms(equation, self._engine.system, controls)
            orders = OrderSlopes(state, controls)
            start = Start(equation, state.operands, controls, terms)
            if len(self._compiled) == _MOST_KEPT:
                del self._compiled[next(iter(self._compiled))]
            # J keeps the ids in its key from being used again.
            self._compiled[key] = J, Derivatives(controls, objective, terms, orders, start)
        return self._compiled[key][1]

    def _record(self, derivatives: Derivatives) -> DataRecord:
        controls, t = derivatives.controls, self._problem.t
        of_residual, others = (
            [item for item in data if item is not t and controls.find(item) is None]
            for data in (self._problem.equation.data, derivatives.objective.data)
        )
        others += [bc.g for bc in self._problem.bcs]
        own = [item for item in controls.items if not shares_values(item, self._u)]
        return DataRecord(self._comm, of_residual, others, own)

    def _run(
        self, derivatives: Derivatives, record: DataRecord, times: Any, observed: Any
    ) -> tuple[float, list[Gradient]]:
        engine, controls = self._engine, derivatives.controls
        engine.clock.start()
        schedule = engine.schedule(times)
        is_observed = self._observed(schedule, observed)
        self._require_room(is_observed, 0)
        ages = schedule.ends[1:] - schedule.ends[0]
        ages = np.geomspace(ages[0], ages[-1], _PROBED_AGES) if len(ages) else None
        fixtures = Fixtures(engine.system, engine.state.kernels.values(), ages)
        fixtures.require_independence(controls, self._u, *self._shown)
        controls.require_among(self._problem.equation.data + derivatives.objective.data)
        run = Passes(self._problem, engine, derivatives, record, fixtures, schedule, is_observed)
        with controls.disturbed(self._u, *self._shown):
            run.rehearse()
        record.restore()
        self._require_room(is_observed, record.size)
        if engine.state.velocity:
            assign(engine.state.velocity.function, self._initial_velocity(controls))
        value = run.forwards()
        if controls.items:
            self._adjoint.follow_operators()
            run.back(self._adjoint)
        return value, controls.gradients(self._u)

    def _initial_velocity(self, controls: Controls) -> Floats:
        given, stepper = self._problem.velocity, self._stepper
        if stepper.velocity and not stepper.memory.last_step and controls.find(given) is None:
            return stepper.velocity.at_start()
        return Velocity(self._u.function_space, given).values

    def _observed(self, schedule: Schedule, observed: Any) -> Mask:
        """Return which of the schedule's ends are observed."""
        ends, is_observed = schedule.ends, np.zeros(len(schedule.ends), dtype=bool)
        with shared_errors(self._comm):
            if observed is None:
                observed = schedule.targets[-1:]
            elif not np.iterable(observed) or isinstance(observed, str):
                raise TypeError(f"observed must be a sequence of times, got {observed!r}.")
            wanted = np.array(list(observed))
            if wanted.ndim != 1 or wanted.dtype.kind not in "fiu" or not len(wanted):
                raise ValueError(f"times and observed each need at least one time, got {wanted}.")
            nearest = np.searchsorted((ends[1:] + ends[:-1]) / 2, wanted)
            gaps = np.diff(ends) if len(ends) > 1 else np.zeros(1)
            room = _NEAR * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[nearest]
            for index in np.flatnonzero(~(np.abs(wanted - ends[nearest]) <= room))[:1]:
                raise ValueError(
                    f"observed must be among times, but {wanted[index]} is not: the nearest is "
                    f"{ends[nearest[index]]}. Pass np.union1d(times, observed) as the times."
                )
        is_observed[nearest] = True
        self._engine.clock.agree("observed", is_observed.sum(), ends[is_observed].sum())
        return is_observed

    def _require_room(self, is_observed: Mask, of_data: int) -> None:
        steps, state = len(is_observed) - 1, self._engine.state
        size = steps * bytes_per_step(state) + is_observed.sum() * owned(self._u).nbytes + of_data
        what = f"Keeping the states of {steps:,} steps for a gradient"
        require_memory(self._comm, float(size), what, "Take fewer steps, or more nodes.")
