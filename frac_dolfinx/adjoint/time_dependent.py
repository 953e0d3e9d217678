"""The gradient of a run on fixed time steps: check the arguments, compile, and run the passes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

import ufl

from ..assembly.blocks import form_key
from ..common.arrays import Floats, Mask
from ..common.parallel import on_any_rank, shared_errors
from ..language.types import Data
from ..numerics.array_loops import differ
from ..spaces.dofs import assign, owned, values_of
from ..stepping.engine import Engine, Problem, Schedule
from ..stepping.state import State
from ..temporal.schemes.backward_interpolation import L1, BackwardInterpolation
from .controls import Controls, Gradient, checked_controls, shares_values
from .fixed_inputs import FixedInputs
from .objective import Objective, check_functional
from .passes import CompiledDerivatives, GradientPasses
from .record import DataRecord
from .single_solve import AdjointSolver
from .start import InitialDataAdjoint
from .sweep import OrderDerivatives
from .terms import TermDerivatives

_CACHE_SIZE = 4
"""The number of pairs (J, controls) whose compiled derivatives are cached."""
_TIME_RTOL = 1e-6
"""A time in `observed`, at which the user wants J evaluated, may differ from the end of a time step
by this fraction of the step size."""


class RunGradients:
    """Computes gradients for a stepper's time-dependent problem.

    The forward run uses its own `Engine` (clock, system and histories), so that the stepper's
    engine is left unchanged.

    Attributes:
        engine: The engine of the forward run. It writes its velocity into the stepper's velocity
            `Function`, which the user's callbacks read.

    Args:
        problem: The arguments that the stepper was built with.
        stepper: The stepper's state, which supplies the initial velocity.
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
        self._velocities = [stepper.velocity.function] if stepper.velocity else []
        self._build()

    def _build(self) -> None:
        problem = self._problem
        self.engine = Engine(problem._replace(velocity=None))
        if (velocity := self.engine.state.velocity) and (public := self._stepper.velocity):
            velocity.function, velocity.values = public.function, public.values
        self._adjoint = AdjointSolver(problem.equation, self.engine.system, problem.options)
        self._compiled: dict[Hashable, tuple[object, CompiledDerivatives]] = {}

    def __call__(
        self, J: ufl.Form, controls: Iterable[Data], times: Any, observed: Any
    ) -> tuple[float, list[Gradient]]:
        """Return J and its gradients, and restore u, t and the data afterwards. Collective."""
        u, t, stepper = self._u, self._problem.t, self._stepper
        check_functional(J, u, self._velocities)
        items = checked_controls(controls, u)
        if any(item is t for item in items):
            raise ValueError("The time cannot be a control. Add a Constant to it, or scale it.")
        if stepper.memory.last_step and not on_any_rank(self._comm, stepper.clock.was_moved):
            raise ValueError(
                "A gradient runs from the start, and this stepper has taken steps. Call "
                "stepper.reset() first."
            )
        if self.engine.state.frozen.at_start:
            self._build()
        derivatives = self._derivatives(J, items)
        self.engine.clock.follow(self.engine.data + derivatives.objective.data)
        record = self._record(derivatives)
        saved = [(array, array.copy()) for array in map(values_of, (t, u, *self._velocities))]
        try:
            return self._run(derivatives, record, times, observed)
        finally:
            self.engine.state.memory = self.engine.state.blank_memory()
            record.restore()
            for array, values in saved:
                array[...] = values

    def _derivatives(self, J: ufl.Form, items: list[Data]) -> CompiledDerivatives:
        key = form_key(J), *map(id, items)
        if on_any_rank(self._comm, key not in self._compiled):
            equation, state = self._problem.equation, self.engine.state
            controls = Controls(items, [self._u, self._problem.velocity])
            objective = Objective(J, self._u, controls)
            terms = TermDerivatives(equation, self.engine.system, controls)
            orders = OrderDerivatives(state, controls)
            start = InitialDataAdjoint(equation, state.operands, controls, terms)
            if len(self._compiled) == _CACHE_SIZE:
                del self._compiled[next(iter(self._compiled))]
            # The cache key holds the ids of J's coefficients. Store J to keep them alive, so that
            # Python cannot reuse their ids.
            self._compiled[key] = J, CompiledDerivatives(controls, objective, terms, orders, start)
        return self._compiled[key][1]

    def _record(self, derivatives: CompiledDerivatives) -> DataRecord:
        controls, t = derivatives.controls, self._problem.t
        residual_data, objective_data = (
            [item for item in data if item is not t and controls.find(item) is None]
            for data in (self._problem.equation.data, derivatives.objective.data)
        )
        residual_data += [bc.g for bc in self._problem.bcs]
        fixed_controls = [item for item in controls.items if not shares_values(item, self._u)]
        return DataRecord(self._comm, residual_data, objective_data, fixed_controls)

    def _run(
        self, derivatives: CompiledDerivatives, record: DataRecord, times: Any, observed: Any
    ) -> tuple[float, list[Gradient]]:
        engine, controls = self.engine, derivatives.controls
        engine.clock.start()
        targets = engine.clock.checked_times(times, None)
        if not (targets > engine.clock.now).any():
            raise ValueError(f"times must reach beyond the start, t = {engine.clock.now:g}.")
        schedule = engine.schedule(targets)
        is_observed = self._observed(schedule, observed)
        fixed_inputs = FixedInputs(engine.system, engine.state.kernels.values(), schedule.ends)
        fixed_inputs.require_independence(controls, self._u, *self._velocities)
        controls.require_among(engine.data + derivatives.objective.data)
        if engine.state.velocity:
            assign(engine.state.velocity.function, self._initial_velocity(controls))
        passes = GradientPasses(
            self._problem, engine, derivatives, record, fixed_inputs, schedule, is_observed
        )
        passes.check_capacity()
        value = passes.forward()
        if controls.items:
            passes.backward(self._adjoint)
        record.restore()
        self._problem.t.value = schedule.ends[0]
        with controls.perturbed(self._u, *self._velocities):
            passes.replay()
        return value, controls.gradients(self._u)

    def _initial_velocity(self, controls: Controls) -> Floats:
        given, stepper = self._problem.velocity, self._stepper
        assert stepper.velocity is not None
        has_run = stepper.memory.last_step is not None and not on_any_rank(
            self._comm, differ(stepper.velocity.values, stepper.memory["velocity"].value)
        )
        values = stepper.velocity.initial(has_run)
        if controls.find(given) is not None and on_any_rank(
            self._comm, differ(values, owned(given))
        ):
            raise ValueError(
                "The Function given as velocity is a control, but stepper.velocity has been "
                "edited in its place. Edit the Function that was given as velocity."
            )
        return values

    def _observed(self, schedule: Schedule, observed: Any) -> Mask:
        """Return a mask of the times in `schedule.ends` at which J is evaluated."""
        ends, is_observed = schedule.ends, np.zeros(len(schedule.ends), dtype=bool)
        with shared_errors(self._comm):
            if observed is None:
                observed = schedule.targets[-1:]
            elif not np.iterable(observed) or isinstance(observed, str):
                raise TypeError(f"observed must be a sequence of times, got {observed!r}.")
            wanted = np.array(list(observed))
            if wanted.ndim != 1 or wanted.dtype.kind not in "fiu" or not len(wanted):
                raise ValueError(f"observed must hold numbers, and at least one, got {wanted}.")
            after = np.searchsorted(ends, wanted).clip(1, len(ends) - 1)
            nearest = after - (wanted - ends[after - 1] < ends[after] - wanted)
            tolerance = _TIME_RTOL * (ends[after] - ends[after - 1]) + 2 * np.spacing(
                np.abs(wanted)
            )
            for index in np.flatnonzero(~(np.abs(wanted - ends[nearest]) <= tolerance))[:1]:
                raise ValueError(
                    f"observed must be among times, but {wanted[index]} is not: the nearest is "
                    f"{ends[nearest[index]]}. Pass np.union1d(times, observed) as the times."
                )
            if len(np.unique(nearest)) < len(nearest):
                raise ValueError("observed holds a time twice. Add up its measurements in J.")
        is_observed[nearest] = True
        self.engine.clock.check_same_on_ranks(
            "observed", is_observed.sum(), ends[is_observed].sum()
        )
        return is_observed
