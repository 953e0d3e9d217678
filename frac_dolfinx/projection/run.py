"""Serve one call of `steps`, `run` or `record` from a projected solution."""

import functools

from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ConvergenceError, TooLargeError
from ..common.parallel import on_any_rank
from ..control.options import Landmarks
from ..control.run import LONGEST_STEP
from ..control.scans.scans import Scans
from ..control.tolerance import Tolerance
from ..linalg.callbacks import unwrapped
from ..numerics.array_loops import differ
from ..ode.system import Request
from ..solvers.system import NOT_CONVERGED
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import owned
from ..stepping.engine import Engine, Problem
from .full import FullEquation
from .qualification import Qualification
from .rounds import project
from .solution import ProjectedSolution

_SAMPLES_PER_STEP = 5
"""The stages of a Radau step lie at least as close as the ends of this many ordinary steps."""


class ProjectedRun:
    """Solves a whole run ahead of the user's loop, and moves the stepper to one time after another.

    It gives way to ordinary steps if the projection fails, or once the user changes u or the data.

    Args:
        problem: The user's objects.
        engine: The state and the system of the run.
        qualification: The loads, split into functions of t and constant vectors.
        scans: The pulses of the functions of t in F.
        tolerance: The error that the user asks for.
        landmarks: The breakpoints, the longest step and the further output times.
    """

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        qualification: Qualification,
        scans: Scans,
        tolerance: Tolerance,
        landmarks: Landmarks,
    ) -> None:
        self._problem, self._engine, self._scans = problem, engine, scans
        self._tolerance, self._landmarks, self._comm = tolerance, landmarks, engine.clock.comm
        self._solution: ProjectedSolution | None = None
        self._qualification, self._was_tried = qualification, False

    def solve(self, targets: Floats) -> ProjectedSolution | None:
        """Project the run to the times `targets`, if it stands at its start. Collective.

        Only the first call does so. Return the solution, or None if ordinary steps are needed.
        """
        state, system, clock = self._engine.state, self._engine.system, self._engine.clock
        if self._was_tried or state.has_started:
            return self._solution
        self._was_tried, (breakpoints, max_step, outputs) = True, self._landmarks
        outputs = np.union1d(outputs, targets)
        rtol, atol = self._tolerance.rtol, self._tolerance.atol
        request = Request(
            clock.now, outputs[outputs > clock.now], rtol, atol, breakpoints, max_step
        )
        self._scans.forget()
        self._stops = np.unique(np.append(targets, clock.now))
        self._pulses = self._scans.in_time(clock.now, request.end)
        try:
            clock.set_t(clock.now)
            self._engine.step_solver.check_well_posed(state.orders(1.0, 0.0))
            equation = FullEquation(self._problem, self._engine, self._qualification)
            self._solution, *self._counts = project(system, equation, request, self._safe_fraction)
        except BaseException as error:
            system.linear.forget()
            has_diverged = isinstance(error, PETSc.Error) and error.ierr in NOT_CONVERGED
            if not (has_diverged or isinstance(error, ConvergenceError | TooLargeError)):
                raise unwrapped(error)  # noqa: B904
            return None
        finally:
            clock.reset_t()
        self._data = DataVersions(self._comm, self._engine.data)
        self._note_present()
        return self._solution

    def _safe_fraction(self, time: float, dt: float) -> float:
        """Return the fraction of a step that misses no pulse which ordinary steps would find."""
        fraction = min(self._pulses.safe_fraction(time, dt), self._pulses.first_fraction(time, dt))
        if not self._engine.clock.formulas:
            return fraction
        # A Python function cannot be scanned, so sample it as densely as ordinary steps do.
        ahead = self._stops[self._stops.searchsorted(time, "right") :]
        longest = _SAMPLES_PER_STEP * LONGEST_STEP * (ahead[0] - self._stops[0])
        if len(ahead) > _SAMPLES_PER_STEP:
            longest = min(longest, ahead[_SAMPLES_PER_STEP - 1] - time)
        return min(fraction, float(longest / dt))

    def _present(self) -> tuple[list[float], list[Floats]]:
        """Return the numbers and the vectors that the user can change between two outputs."""
        state, operators = self._engine.state, self._engine.system.operators
        numbers = [
            state.clock.now,
            state.clock.t_value,
            *(op.fast_matrix.stateGet() for op in operators),
        ]
        return numbers, [
            owned(self._problem.u),
            *([state.velocity.values] if state.velocity else []),
        ]

    def _note_present(self) -> None:
        self._numbers, vectors = self._present()
        self._vectors = [vector.copy() for vector in vectors]
        self._data.update()

    def continues(self) -> bool:
        """Return whether there is a projected solution, and it still holds. Collective."""
        if self._solution:
            numbers, vectors = self._present()
            is_edited = numbers != self._numbers or any(map(differ, vectors, self._vectors))
            if on_any_rank(self._comm, is_edited) or self._data.changed():
                self._solution = None
        return self._solution is not None

    def move_to(self, time: float) -> None:
        """Set u, t and the velocity to the projected solution at `time`. Collective."""
        state, system, solution = self._engine.state, self._engine.system, self._solution
        assert solution is not None
        values, velocity = solution(time), solution(time, 1.0) if state.velocity else None
        system.check_mesh_and_operators()
        state.move_to(time, values, velocity, functools.partial(solution.fill, time=time))
        statistics = system.statistics
        statistics.steps = 1 + solution.coordinates.locate(np.array([time]))[0].item()
        statistics.basis_vectors, statistics.rejected_steps = self._counts
        self._note_present()
