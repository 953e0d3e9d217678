"""A nonlinear system, as each method for it sees it."""

from collections.abc import Callable
from dataclasses import dataclass

from ...assembly.bounds import Limits
from ...common.arrays import Floats
from ..active_set import ActiveSet
from ..linear.solver import LinearSolver


@dataclass
class NonlinearProblem:
    """F(δ) = 0, where δ adds to `base`.

    Attributes:
        base: The owned values at δ = 0.
        beside: The part of `base` that already belongs to the step's increment.
        residual: Returns F(δ), with zeros at the Dirichlet dofs.
        linearise: Updates `linear` to the Jacobian at δ.
        linear: The solver for the corrections.
        operand_noise: Returns each field's error from rounding in operands such as exp(u).
        active_set: Keeps the bounds, if there are any.
        room: The limits of δ.
        rtol: The accuracy that error control asks of the increment, or 0 for that of the SNES.
        is_smooth: Whether the Jacobian at one point also holds nearby.
    """

    base: Floats
    beside: Floats
    residual: Callable[[Floats], Floats]
    linearise: Callable[[Floats], None]
    linear: LinearSolver
    operand_noise: Callable[[], Floats] | None = None
    active_set: ActiveSet | None = None
    room: Limits | None = None
    rtol: float = 0.0
    is_smooth: bool = True

    def correction(self, delta: Floats, residual: Floats, beside: Floats | None) -> Floats:
        """Return what the present Jacobian adds to δ, within the bounds."""
        if not (self.active_set and self.room):
            return self.linear.solve(-residual, beside)
        beside = 0 * delta if beside is None else beside
        return self.active_set.solve(residual, self.room.beyond(delta), self.base + delta, beside)

    def moved(self, delta: Floats, change: Floats) -> Floats:
        """Return the sum, which rounding must not take out of the bounds."""
        return self.room.clip(delta + change) if self.room else delta + change

    def unexplained(self, delta: Floats, residual: Floats) -> Floats:
        """Return the residual less what the bounds take up."""
        if not (self.active_set and self.room):
            return residual
        return self.active_set.without_reactions(residual, self.room.beyond(delta))
