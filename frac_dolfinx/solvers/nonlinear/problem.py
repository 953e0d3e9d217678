"""A nonlinear system of equations, in the form that the nonlinear solvers take."""

from collections.abc import Callable
from dataclasses import dataclass

from ...assembly.bounds import Limits
from ...common.arrays import Floats
from ..active_set import ActiveSet
from ..linear.solver import LinearSolver


@dataclass
class NonlinearProblem:
    """The nonlinear system F(δ) = 0 for the change δ of the unknown u = `base` + δ.

    Attributes:
        base: The owned values of u at δ = 0.
        guess: The guess of the step's increment, which `base` already contains.
        residual: Returns F(δ), with zeros at the Dirichlet dofs.
        linearise: Updates `linear` to the Jacobian at δ.
        linear: The solver for the corrections.
        operand_noise: Returns each field's error from rounding in operands such as exp(u).
        active_set: The solver for corrections within bounds, or None without bounds.
        room: The lower and upper bounds on δ, or None without bounds.
        rtol: The relative accuracy of the increment that time step control asks for, or 0 to use
            only the tolerances of the SNES.
        is_smooth: Whether the Jacobian at one point also holds nearby.
    """

    base: Floats
    guess: Floats
    residual: Callable[[Floats], Floats]
    linearise: Callable[[Floats], None]
    linear: LinearSolver
    operand_noise: Callable[[], Floats] | None = None
    active_set: ActiveSet | None = None
    room: Limits | None = None
    rtol: float = 0.0
    is_smooth: bool = True

    def correction(self, delta: Floats, residual: Floats, increment: Floats | None) -> Floats:
        """Return Newton's correction of δ, to a tolerance relative to `increment` if given."""
        if not (self.active_set and self.room):
            return self.linear.solve(-residual, increment)
        increment = 0 * delta if increment is None else increment
        room = self.room.relative_to(delta)
        return self.active_set.solve(residual, room, self.base + delta, increment)

    def moved(self, delta: Floats, change: Floats) -> Floats:
        """Return δ + change, clipped so that rounding cannot take it out of the bounds."""
        return self.room.clip(delta + change) if self.room else delta + change

    def without_reactions(self, delta: Floats, residual: Floats) -> Floats:
        """Return the residual at δ, without the entries that the reaction of a bound balances.

        Those entries, at dofs that lie on a bound and are pushed against it, are set to zero.
        """
        if not (self.active_set and self.room):
            return residual
        return self.active_set.without_reactions(residual, self.room.relative_to(delta))
