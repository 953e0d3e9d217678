"""Solve one Radau step by a simplified Newton iteration, and collect the accepted steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from ..common.arrays import Floats
from .operators import TimeOperators
from .radau import RadauMethod
from .system import DenseSystem, Request, Segment
from .trajectory import Trajectory

_MAX_ITERATIONS = 25
"""The limit on the Newton iterations of one step."""
_NEWTON_ERROR = 3e-3
"""The Newton iteration stops when its error is below this fraction of the step's allowed error."""
_ROUNDING = 1e-14
"""The relative error that is assumed in each term of the right-hand side."""
_SIZE_PER_NOISE = 1e10
"""For the Jacobian, a field's size is at least this multiple of its rounding error."""
_JUST_AFTER = 1e-12
"""The data at the start of a run are read this fraction of the first step later, since they may
be singular at the start itself."""


class StepFailure(Exception):
    """A step could not be solved, so a shorter one has to be tried."""


class NonFiniteRate(StepFailure):
    """The right-hand side has given NaN or infinity, before any iteration could diverge."""


class SolvedStep(NamedTuple):
    """A solved step that has not been accepted yet.

    Attributes:
        end: The time after the step.
        increments: The solution at each knot, minus its value before the step.
        rates: The right-hand side at each stage.
        jacobian: The derivative of the right-hand side, near the middle of the step.
        noise: The error in each field that rounding causes.
    """

    end: float
    increments: Floats
    rates: Floats
    jacobian: Floats
    noise: Floats


class RadauSteps:
    """One pass over the time interval, in steps whose sizes the caller chooses.

    Args:
        system: The equations.
        method: The Radau method.
        request: The time interval.
        accuracy: The relative accuracy of the memory.

    Attributes:
        times: The start of the run, and the end of each accepted step.
        noise: The sum of the accepted steps' rounding errors, for each field.
    """

    def __init__(
        self, system: DenseSystem, method: RadauMethod, request: Request, accuracy: float
    ) -> None:
        self._system, self._method = system, method
        self._operators = TimeOperators(
            method,
            system.orders,
            system.value,
            system.velocity,
            request.end - request.start,
            accuracy,
        )
        self._transposed = system.matrices.transpose(0, 2, 1)
        self.times, self._values = [request.start], [system.value]
        self._increments: list[Floats] = []
        self._last_rate = np.zeros_like(system.value)
        self.noise: Floats | float = 0.0

    @property
    def value(self) -> Floats:
        """The solution after the last accepted step."""
        return self._values[-1]

    def trajectory(self) -> Trajectory:
        """Return the solution on the accepted steps."""
        arrays = map(np.array, (self.times, self._values, self._increments))
        return Trajectory(self._method, *arrays)

    def extrapolated(self, end: float) -> Floats:
        """Guess the stage increments of a step to `end`, from the slope late in the last step."""
        nodes, (before, now) = self._method.nodes, self.times[-2:]
        slope = (self._increments[-1][-1] - self._increments[-1][-2]) / (1 - nodes[-2])
        return np.outer(nodes * min((end - now) / (now - before), 2.0), slope)

    def solve(
        self,
        segment: Segment,
        end: float,
        guess: Floats,
        sizes: Floats,
        allowed: Callable[[Floats], Floats],
    ) -> SolvedStep:
        """Solve the step from the last accepted time to `end`, or raise `StepFailure`.

        Args:
            segment: The interval between breakpoints in which the step lies.
            end: The time after the step.
            guess: An estimate of the stage increments.
            sizes: The recent magnitude of each field.
            allowed: Maps the fields' magnitudes to their allowed errors.
        """
        system, method, now = self._system, self._method, self.times[-1]
        times = (now + (end - now) * method.nodes).clip(segment.earliest, segment.latest)
        self._operators.prepare(end - now)
        middle = len(times) // 2
        # A field that is zero but for rounding needs a larger size for finite differences.
        scales = np.maximum(sizes, _SIZE_PER_NOISE * self.noise)
        jacobian = system.jacobian(times.item(middle), self.value + guess[middle], scales)
        matrices = np.add.reduce(system.matrices * self._operators.symbols()[:, :, None], axis=1)
        matrices -= jacobian
        # Equilibrate the rows, so that the pivots do not depend on the units of the equations.
        self._row_scales = 1 / np.abs(matrices[0]).max(axis=1)
        self._factors = [zgetrf(matrix)[:2] for matrix in self._row_scales[:, None] * matrices]
        if not np.isfinite(rates := system.rate(times, self.value + guess)).all():
            raise NonFiniteRate
        increments = guess - self._correction(guess, rates)
        values = np.abs(self.value + increments).max(axis=0)
        noise = self._response(_ROUNDING * np.abs(jacobian).dot(values))
        if not system.is_linear:
            increments = self._iterate(times, guess, increments, sizes, allowed, noise)
        if not np.isfinite(increments).all():
            raise StepFailure
        has_jump = system.may_jump and now == segment.start
        jump = method.to_start @ increments if has_jump else np.zeros_like(self.value)
        rates = self._left_side(increments)
        return SolvedStep(end, np.vstack([jump, increments]), rates, jacobian, noise)

    def _left_side(self, increments: Floats) -> Floats:
        return np.add.reduce(self._operators(increments) @ self._transposed)

    def _correction(self, increments: Floats, rates: Floats) -> Floats:
        """Return what Newton's method subtracts from stage increments that give these `rates`."""
        modes = self._method.to_modes @ (self._row_scales * (self._left_side(increments) - rates))
        for mode, factors in zip(modes, self._factors, strict=True):
            mode[:] = zgetrs(*factors, mode)[0]
        return (self._method.from_modes @ modes).real

    def _iterate(
        self,
        times: Floats,
        guess: Floats,
        increments: Floats,
        sizes: Floats,
        allowed: Callable[[Floats], Floats],
        noise: Floats,
    ) -> Floats:
        """Continue the Newton iteration that has led from `guess` to `increments`."""
        magnitudes, moving = self._system.magnitudes, 0
        previous = magnitudes(guess - increments).max(axis=0)
        for remaining in range(_MAX_ITERATIONS, 0, -1):
            if not np.isfinite(rates := self._system.rate(times, self.value + increments)).all():
                break
            increments = increments - (correction := self._correction(increments, rates))
            new_sizes = np.maximum(sizes, magnitudes(self.value + increments).max(axis=0))
            limit = _NEWTON_ERROR * allowed(new_sizes) + noise + _ROUNDING * new_sizes
            change = magnitudes(correction).max(axis=0)
            error = (change / limit).max()
            if error <= 1:
                return increments
            # In a chain of reactions from zero, each iteration reaches only one more species.
            were_moving, moving = moving, int(np.count_nonzero(new_sizes))
            contraction = error / (previous / limit).max()
            is_settled = moving == were_moving and remaining < _MAX_ITERATIONS - 1
            if is_settled and not error * min(contraction, 1.0) ** remaining <= 1:
                break
            previous = change
        raise StepFailure

    def _response(self, source: Floats) -> Floats:
        """Return how much each field changes in the step if `source` is added to the rate."""
        change = zgetrs(*self._factors[0], self._row_scales * source)[0]
        return self._system.magnitudes(np.array([change.real, change.imag])).max(axis=0)

    def errors(self, segment: Segment, step: SolvedStep) -> tuple[Floats, Floats]:
        """Return how far a polynomial fails to resolve y, and the right-hand side, in the step.

        Each result is the highest Chebyshev coefficient, as an error in each field of y. The
        second leaves out the part that follows from the first through the Jacobian. The
        right-hand side is also read at the start of the step, so that a jump in it cannot hide
        before the first stage.
        """
        system, method, now = self._system, self._method, self.times[-1]
        first_rate, of_solution = self._last_rate, method.to_series[-1] @ step.increments
        inherited = step.jacobian @ of_solution
        if now == segment.start:
            time = max(segment.earliest, now + _JUST_AFTER * (step.end - now))
            first_rate = system.rate(np.array([time]), self.value + step.increments[:1])[0]
            if not np.isfinite(first_rate).all():
                raise NonFiniteRate
            if system.may_jump:
                of_solution = method.stages_to_series[-1] @ step.increments[1:]
        of_rate = method.to_series[-1, 1:] @ (step.rates - first_rate) - inherited
        return system.magnitudes(of_solution[None])[0], self._response(of_rate)

    def accept(self, step: SolvedStep) -> None:
        """Append the step that was last solved."""
        self._operators.advance(step.increments[1:])
        self.times.append(step.end)
        self._values.append(self._operators.value)
        self._increments.append(step.increments)
        self._last_rate, self.noise = step.rates[-1], self.noise + step.noise
