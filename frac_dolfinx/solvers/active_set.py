"""Solve a linear variational inequality by the primal-dual active set method.

Each dof is either active, which means fixed at a bound that pushes on it, or free and within its
bounds (Hintermüller, Ito and Kunisch, 2002). PETSc's `vinewtonrsls` is not used, because it builds
its preconditioner from the submatrix of the free dofs. A compressed nonlocal operator and its
shifted-Laplacian preconditioner have no such submatrix.
"""

from mpi4py import MPI

import numpy as np

from ..assembly.bounds import Limits
from ..common.arrays import Floats, Mask
from ..common.errors import ConvergenceError
from ..common.parallel import extremes, on_any_rank
from ..common.scalars import inner
from ..spaces.fields import Fields
from .linear.condition import EPSILON, NOISE_FACTOR
from .linear.solver import LinearSolver

_ROUGH_RTOL = 1e-2
"""The tolerance of the linear solves while the active set still changes."""
_SOLVE_ERROR = 1e-9
"""A dof that violates a bound by less than this fraction of its field's largest increment is
clipped to the bound, but does not join the active set."""
_MAX_ITERATIONS = 10_000
"""The maximum number of active set iterations in one solve."""
_SLOW_DECREASE = 0.8
"""An active set iteration counts as slow if the number of dofs that enter or leave the set exceeds
this fraction of that number in the previous iteration."""
_COARSEST_SET = 30
"""When slow convergence restricts the active set to a scattered subset of the dofs, that subset is
first chosen so that about this many dofs stay active."""
_REFINEMENT = 4.0
"""While only a scattered subset of the dofs may be active, that subset grows by this factor each
time the boundary of the active set has nearly stopped moving."""


class ActiveSet:
    """Finds the dofs that lie on a bound, starting from the active set of the last solve.

    The side of a dof is -1 at its lower bound, 1 at its upper bound, and 0 if it is free.
    """

    def __init__(self, fields: Fields, linear: LinearSolver) -> None:
        self._fields, self._linear, self._comm = fields, linear, fields.comm
        self._sides = np.zeros(len(fields.labels))
        self._equation_signs = np.zeros(len(fields))
        self._generator = np.random.default_rng(fields.comm.rank)

    def tightened(self, limits: Limits) -> Limits:
        """Return `limits`, with both equal to the active bound at the last solve's active dofs."""
        lower, upper = limits
        return Limits(
            np.where(self._sides > 0, upper, lower), np.where(self._sides < 0, lower, upper)
        )

    def without_reactions(self, residual: Floats, room: Limits) -> Floats:
        """Return the residual, with zeros at the dofs that it pushes against a bound they lie on.

        The reaction of the bound balances those entries. `room` holds the bounds minus u.
        """
        pushes = self._equation_signs[self._fields.labels] * residual
        is_balanced = ((room.lower >= 0) & (pushes > 0)) | ((room.upper <= 0) & (pushes < 0))
        return np.where(is_balanced & np.isfinite(residual), 0.0, residual)

    def solve(self, residual: Floats, room: Limits, u: Floats, increment: Floats) -> Floats:
        """Return the x within the bounds `room` that solves the linear variational inequality.

        With the system matrix A, residual + A x vanishes at the free dofs, and is balanced by the
        reaction of the bound at the active dofs.

        Args:
            residual: The residual at x = 0.
            room: The lower and upper bounds on x.
            u: The values that x is added to, which set the size of rounding errors.
            increment: The increment that x corrects, which sets the tolerance.
        """
        linear, (lower, upper) = self._linear, room
        self._find_equation_signs(np.isfinite(room).any(axis=0))
        sides = np.where(lower == upper, -1.0, self._sides)
        sides[np.isinf(np.where(sides < 0, lower, upper))] = 0.0
        x, is_rough = np.zeros_like(residual), True
        visited: set[float] = set()
        coarsening = _Coarsening(self._comm, len(sides))
        for _ in range(_MAX_ITERATIONS):
            linear.set_active_set(sides != 0)
            x = np.select([sides < 0, sides > 0], [lower, upper], x)
            load = linear.matrix.constraints.free_part(-self._residual_at(x, residual))
            x = x + self._solve(load, increment + x, is_rough)
            x = x + self._shift_onto_bound(u, x, room)
            next_sides = self._next_sides(
                sides, self._residual_at(x, residual), x, room, u, increment
            )
            next_sides *= coarsening.allowed_dofs(sides, next_sides) | (lower == upper)
            if coarsening.fraction < 1:
                sides = next_sides
            elif not on_any_rank(self._comm, (next_sides != sides).any()):
                if not is_rough:
                    self._sides = sides
                    return room.clip(x)
                is_rough, visited = False, set()
            elif (key := float(inner(self._comm, next_sides, self._fields.random[1]))) in visited:
                # Positive off-diagonal entries of the matrix can make the active sets repeat in a
                # cycle. Applying only a random half of the changes breaks the cycle.
                is_changed = self._generator.random(len(sides)) < 0.5
                sides, is_rough = np.where(is_changed, next_sides, sides), False
            else:
                sides = next_sides
                visited.add(key)
        raise ConvergenceError(
            "No solution within the bounds was found. Is F monotone? If not, try a smaller step."
        )

    def _residual_at(self, x: Floats, residual_at_zero: Floats) -> Floats:
        if not on_any_rank(self._comm, x.any()):
            return residual_at_zero
        return residual_at_zero + self._linear.matrix.product(x)

    def _solve(self, load: Floats, increment: Floats, is_rough: bool) -> Floats:
        if is_rough and not self._linear.null_space:
            x = self._linear.estimate(load, _ROUGH_RTOL)
            if not on_any_rank(self._comm, not np.isfinite(x).all()):
                return x
        return self._linear.solve(load, increment)

    def _find_equation_signs(self, is_bounded: Mask) -> None:
        """Find whether each bounded field's diagonal part of the Jacobian is positive or negative.

        That sign tells in which direction a residual pushes the field, so that F = 0 and -F = 0
        give the same solution within the bounds.
        """
        fields, signs = self._fields, self._equation_signs
        for field in np.flatnonzero(fields.any(is_bounded) & (signs == 0)):
            probe = fields.random[0] * (fields.labels == field) * is_bounded
            response = self._linear.matrix.product(probe)
            signs[field] = np.sign(fields.inner(probe, response)[field])
            # If the field's Jacobian is zero here, a later Newton iterate gives the equation's
            # sign.
            if not signs[field] and on_any_rank(self._comm, response.any()):
                raise ValueError(
                    f"Field {field} has a bound, but no term of F holds it together with its own "
                    "test function. Test its equation with that, or give it infinite bounds."
                )

    def _shift_onto_bound(self, u: Floats, x: Floats, room: Limits) -> Floats:
        """Return a constant shift past its bound for each field whose loads do not balance.

        If the matrix determines a field only up to a constant, and the field's loads do not sum to
        zero, only a bound can hold it. The shift has the direction of the net load.
        """
        shift = np.zeros_like(x)
        for field, load in self._linear.null_space.unbalanced_loads(u, u + x).items():
            dofs = self._fields.labels == field
            direction = np.sign(load * self._equation_signs[field])
            gaps = (room.upper - x if direction > 0 else x - room.lower)[dofs]
            nearest, farthest = extremes(self._comm, gaps[np.isfinite(gaps)])
            if direction and nearest < np.inf:
                shift[dofs] = direction * (farthest + np.abs([nearest, farthest]).max() + 1e-300)
        return shift

    def _next_sides(
        self, sides: Floats, residual: Floats, x: Floats, room: Limits, u: Floats, increment: Floats
    ) -> Floats:
        """Return the next active set: -1 at a lower bound, 1 at an upper bound, 0 at a free dof.

        An active dof is released if its residual would move it away from the bound. A free dof
        becomes active if it violates a bound.
        """
        labels = self._fields.labels
        changes, sizes = self._fields.maxima(increment + x, u)
        noise = (_SOLVE_ERROR * changes + NOISE_FACTOR * EPSILON * sizes)[labels]
        passed_side = 1.0 * (x > room.upper + noise) - (x < room.lower - noise)
        is_pulled = (sides * self._equation_signs[labels] * residual > 0) & (
            room.lower < room.upper
        )
        return np.where(sides == 0, passed_side, np.where(is_pulled, 0.0, sides))


class _Coarsening:
    """Speeds up the active set method where the free boundary moves one cell per iteration.

    For a while, only a few scattered dofs are allowed to be active. The free boundary then moves by
    the spacing of those dofs in each iteration, as it would on a coarser mesh.

    Attributes:
        fraction: The fraction of all dofs that may be active.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        # A dof may be active if its priority is below `fraction`. Multiples of the golden ratio
        # modulo 1 spread those dofs evenly along any numbering.
        self._comm, self._priorities = comm, np.arange(size) * (5**0.5 - 1) / 2 % 1
        self.fraction, self._last_changes, self._most_released = 1.0, np.inf, 0
        self._slow_iterations, self._patience = 0, 3

    def allowed_dofs(self, sides: Floats, next_sides: Floats) -> Mask:
        """Return the dofs that may be active in the next iteration. Collective."""
        counts = np.count_nonzero(
            [next_sides, next_sides - sides, sides * (next_sides == 0)], axis=1
        )
        active, changes, released = self._comm.allreduce(counts)
        is_slow = changes > _SLOW_DECREASE * self._last_changes
        self._slow_iterations = self._slow_iterations + 1 if is_slow else 0
        self._last_changes, self._most_released = changes, max(self._most_released, released)
        if self.fraction < 1:
            self._slow_iterations = 0
            if 2 * released <= self._most_released:
                self.fraction, self._most_released = min(self.fraction * _REFINEMENT, 1.0), 0
        elif self._slow_iterations >= self._patience and active > _COARSEST_SET:
            self.fraction, self._most_released = _COARSEST_SET / active, 0
            self._patience *= 2
        return self._priorities < self.fraction
