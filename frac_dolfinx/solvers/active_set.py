"""Solve a linear variational inequality, by the primal-dual active set method.

Each dof is either held at a bound, which then pushes on it, or is free and within its bounds
(Hintermüller, Ito and Kunisch, 2002).
"""

import numpy as np

from ..assembly.bounds import Limits
from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.parallel import extremes, on_any_rank, reduce_sum
from ..spaces.fields import Fields
from .linear.rounding import EPSILON
from .linear.solver import LinearSolver
from .thinning import Thinning

_ROUGH_RTOL = 1e-2
"""While the set still changes, a solve only has to point the way."""
_NOISE = 1e-9
"""Of a solution: what a solve may leave beyond a bound. It is clipped."""
_ROUNDING = 30 * EPSILON
_MOST_ITERATIONS = 10_000


class ActiveSet:
    """Finds the dofs that are held, starting from those of the last solve."""

    def __init__(self, fields: Fields, linear: LinearSolver) -> None:
        self._fields, self._linear, self._comm = fields, linear, fields.comm
        self._sides = np.zeros(len(fields.labels))
        self._signs = np.zeros(len(fields))
        self._generator = np.random.default_rng(fields.comm.rank)
        # Multiples of the golden ratio are spread evenly along any numbering.
        self._lots = np.arange(len(fields.labels)) * (5**0.5 - 1) / 2 % 1

    def exact(self, limits: Limits) -> Limits:
        """Return limits that leave the held dofs of the last solve only their bound."""
        lower, upper = limits
        return Limits(
            np.where(self._sides > 0, upper, lower), np.where(self._sides < 0, lower, upper)
        )

    def unexplained(self, residual: Floats, room: Limits) -> Floats:
        """Return the residual less what the bounds that have no room left can take up."""
        pushes = self._signs[self._fields.labels] * residual
        is_taken = ((room.lower >= 0) & (pushes > 0)) | ((room.upper <= 0) & (pushes < 0))
        return np.where(is_taken & np.isfinite(residual), 0.0, residual)

    def solve(self, residual: Floats, room: Limits, base: Floats, beside: Floats) -> Floats:
        """Return the x within `room` for which residual + matrix · x is only the bounds' push.

        Args:
            residual: That at x = 0.
            room: The limits of x.
            base: What x adds to, for the size of rounding.
            beside: What x corrects, for the tolerance.
        """
        linear, (lower, upper) = self._linear, room
        self._orient(np.isfinite(room).any(axis=0))
        sides = np.where(lower == upper, -1.0, self._sides)
        sides[np.isinf(np.where(sides < 0, lower, upper))] = 0.0
        x, is_rough = np.zeros_like(residual), True
        seen: set[float] = set()
        thinning = Thinning(self._comm, self._lots)
        for _ in range(_MOST_ITERATIONS):
            linear.hold(sides != 0)
            x = np.select([sides < 0, sides > 0], [lower, upper], x)
            load = np.where(linear.held_or_fixed, 0.0, -self._forces(residual, x))
            x = x + self._solve(load, beside + x, is_rough)
            x = x + self._fall(base, x, room)
            wanted = self._wanted(sides, self._forces(residual, x), x, room, base, beside)
            wanted *= thinning.allowed(sides, wanted) | (lower == upper)
            if thinning.share < 1:
                sides = wanted
            elif not on_any_rank(self._comm, (wanted != sides).any()):
                if not is_rough:
                    self._sides = sides
                    return room.clip(x)
                is_rough, seen = False, set()
            elif (key := self._key(wanted)) in seen:
                # Matrices with positive entries off the diagonal can make the method cycle.
                is_taken = self._generator.random(len(sides)) < 0.5
                sides, is_rough = np.where(is_taken, wanted, sides), False
            else:
                sides = wanted
                seen.add(key)
        raise ConvergenceError(
            "No solution within the bounds was found. Is F monotone? If not, try a smaller step."
        )

    def _key(self, sides: Floats) -> float:
        return float(reduce_sum(self._comm, np.array([sides.dot(self._fields.rough[1])]))[0])

    def _forces(self, residual: Floats, x: Floats) -> Floats:
        return (
            residual + self._linear.matrix.product(x)
            if on_any_rank(self._comm, x.any())
            else residual
        )

    def _solve(self, load: Floats, beside: Floats, is_rough: bool) -> Floats:
        if is_rough and not self._linear.constants.free:
            x = self._linear.estimate(load, _ROUGH_RTOL)
            if not on_any_rank(self._comm, not np.isfinite(x).all()):
                return x
        return self._linear.solve(load, beside)

    def _orient(self, is_bounded: Floats) -> None:
        """Find the sign of each bounded field's equation, so that -F means the same as F."""
        fields = self._fields
        for field in ((fields.sums(1.0 * is_bounded) > 0) & (self._signs == 0)).nonzero()[0]:
            probe = fields.rough[0] * (fields.labels == field) * is_bounded
            response = self._linear.matrix.product(probe)
            self._signs[field] = np.sign(fields.sums(probe * response)[field])
            # Without any slope at all, a later iterate will tell.
            if not self._signs[field] and on_any_rank(self._comm, response.any()):
                raise ValueError(
                    f"Field {field} has a bound, but no term of F holds it together with its own "
                    "test function. Test its equation with that, or give it infinite bounds."
                )

    def _fall(self, base: Floats, x: Floats, room: Limits) -> Floats:
        """Return a shift of the fields that nothing holds against their load, just past a bound."""
        shift = np.zeros_like(x)
        for field, load in self._linear.constants.unbalanced(base, base + x).items():
            own, way = self._fields.labels == field, np.sign(load * self._signs[field])
            gaps = (room.upper - x if way > 0 else x - room.lower)[own]
            nearest, farthest = extremes(self._comm, gaps[np.isfinite(gaps)])
            if way and nearest < np.inf:
                shift[own] = way * (farthest + np.abs([nearest, farthest]).max() + 1e-300)
        return shift

    def _wanted(
        self, sides: Floats, forces: Floats, x: Floats, room: Limits, base: Floats, beside: Floats
    ) -> Floats:
        """Return the next sides: release what a bound pulls on, and hold what has passed one."""
        labels = self._fields.labels
        changes, sizes = self._fields.maxima(beside + x, base)
        noise = (_NOISE * changes + _ROUNDING * sizes)[labels]
        passed = 1.0 * (x > room.upper + noise) - (x < room.lower - noise)
        pulls = (sides * self._signs[labels] * forces > 0) & (room.lower < room.upper)
        return np.where(sides == 0, passed, np.where(pulls, 0.0, sides))
