"""GMRES that converges in every field, whatever its units.

It solves S⁻¹ P⁻¹ A S y = S⁻¹ P⁻¹ b. The preconditioner P takes out the units of the equations, and
the fields' sizes S those of the unknowns. PETSc's GMRES has no such norm, and its callbacks would
cost a small problem more than its products.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...common.parallel import reduce_sum
from ...numerics.jit import compiled
from ...spaces.fields import Fields
from .method import GMRES_RESTART, MAX_ITERATIONS
from .rounding import Rounding

Reason = PETSc.KSP.ConvergedReason

_SCALE_ERROR = 100.0
"""A solve is repeated if a field came out this much smaller than its scale, or another larger."""
_MAX_SCALINGS = 4
_FIRST_ROOM = 8


class Outcome(NamedTuple):
    """A solution, the iterations that it took, and PETSc's reason for stopping."""

    x: Floats
    iterations: int
    reason: int


class ScaledGmres:
    """Iterates with the products of a matrix and of a preconditioner."""

    def __init__(
        self,
        fields: Fields,
        product: Callable[[Floats], Floats],
        inverse: Callable[[Floats], Floats],
        rounding: Rounding,
    ) -> None:
        self._fields, self._comm, self._rounding = fields, fields.comm, rounding
        self._product, self._inverse = product, inverse

    def solve(self, load: Floats, rtol: float, beside: Floats | float = 0.0) -> Outcome:
        """Solve for x, with an error of `rtol` relative to each field of `beside` + x."""
        correction, scalings = self._inverse(load), 0
        scales = self._scales(beside + correction, rtol)
        x, iterations, _ = step = self._cycle(correction, beside, scales, rtol)
        while True:
            if step.reason == Reason.CONVERGED_RTOL and len(scales) > 1:
                used, scales, scalings = scales, self._scales(beside + x, rtol), scalings + 1
                if _are_alike(used, scales) or scalings == _MAX_SCALINGS:
                    return Outcome(x, iterations, step.reason)
            elif step.reason != Reason.DIVERGED_MAX_IT or iterations >= MAX_ITERATIONS:
                return Outcome(x, iterations, step.reason)
            step = self._cycle(self._inverse(load - self._product(x)), beside + x, scales, rtol)
            x, iterations = x + step.x, iterations + step.iterations

    def _scales(self, estimate: Floats, rtol: float) -> list[float]:
        sizes = self._fields.maxima(estimate)[0]
        if len(sizes) > 1 and math.isfinite(sum(sizes.tolist())):
            sizes = np.maximum(sizes, self._rounding.from_others(sizes) / rtol)
        return sizes.tolist()

    def _cycle(
        self, first: Floats, known: Floats | float, scales: list[float], rtol: float
    ) -> Outcome:
        """Solve for what `known` lacks, of which the preconditioner's guess is `first`."""
        if not math.isfinite(sum(scales)):
            return Outcome(first, 1, Reason.DIVERGED_NANORINF)
        # A field without a size stays zero, or else its size calls for another round.
        scale: Floats | float = max(scales) or 1.0
        if len(scales) > 1:
            scale = np.array([own or scale for own in scales]).take(self._fields.labels)
        start, whole = first / scale, known / scale
        squares = reduce_sum(
            self._comm, np.array((start.dot(start), np.dot(whole, whole)))
        ).tolist()
        if not squares[0]:
            return Outcome(first, 1, Reason.CONVERGED_RTOL)

        def operator(y: Floats) -> Floats:
            if len(scales) == 1:
                return self._inverse(self._product(y))
            return self._inverse(self._product(scale * y)) / scale

        norm, beside = map(math.sqrt, squares)
        y, iterations, reason = self._minimise(operator, start / norm, beside / norm, rtol)
        return Outcome(y * (scale * norm), iterations, reason)

    def _minimise(
        self, operator: Callable[[Floats], Floats], load: Floats, beside: float, rtol: float
    ) -> Outcome:
        """Take the steps of GMRES up to a restart, for a load of norm 1.

        An old preconditioner may be off by any factor, so the error is taken to be the relative
        residual times the solution's own size.
        """
        basis = np.empty((_FIRST_ROOM, len(load)))
        basis[0], problem = load, _LeastSquares()
        size = 1.0
        for count in range(1, GMRES_RESTART + 1):
            if count == len(basis):
                basis = np.concatenate([basis, np.empty_like(basis)])
            basis[count] = operator(basis[count - 1])
            column = self._orthogonalise(basis[: count + 1])
            if not problem.add(column):
                return Outcome(load, count, Reason.DIVERGED_BREAKDOWN)
            if count == 1 or problem.residual * size <= rtol * max(beside, size):
                size = max(math.hypot(*(y := problem.solution())), 1.0)
                if problem.residual * size <= rtol * max(beside, size):
                    return Outcome(np.dot(y, basis[:count]), count, Reason.CONVERGED_RTOL)
        return Outcome(np.dot(problem.solution(), basis[:count]), count, Reason.DIVERGED_MAX_IT)

    def _orthogonalise(self, basis: Floats) -> list[float]:
        """Make the last vector orthonormal to the others, and return its parts along all."""
        vector, others = basis[-1], basis[:-1]
        # A good preconditioner leaves little of the vector, so one pass would not do.
        first = reduce_sum(self._comm, others.dot(vector))
        vector -= first.dot(others)
        second = reduce_sum(self._comm, basis.dot(vector))
        return _finish_orthogonalising(basis, first, second).tolist()


@compiled
def _finish_orthogonalising(basis: Floats, first: Floats, second: Floats) -> Floats:
    """Take the second pass's parts out of the last vector, whose square is the last of them."""
    last, square = len(first), second[-1]
    for k in range(last):
        square -= second[k] ** 2
        for dof in range(basis.shape[1]):
            basis[last, dof] -= second[k] * basis[k, dof]
        second[k] += first[k]
    second[last] = math.sqrt(square) if not square < 0 else 0.0
    for dof in range(basis.shape[1] if square > 0 else 0):
        basis[last, dof] /= second[last]
    return second


class _LeastSquares:
    """The Hessenberg matrix of GMRES, kept triangular by Givens rotations."""

    def __init__(self) -> None:
        self._columns: list[list[float]] = []
        self._rotations: list[tuple[float, float]] = []
        self._right = [1.0]

    @property
    def residual(self) -> float:
        return abs(self._right[-1])

    def add(self, column: list[float]) -> bool:
        """Take a new column, and return whether it is finite and independent."""
        for k, (cos, sin) in enumerate(self._rotations):
            upper, lower = column[k : k + 2]
            column[k : k + 2] = cos * upper + sin * lower, cos * lower - sin * upper
        radius = math.hypot(*column[-2:])
        if not 0 < radius < math.inf:
            return False
        cos, sin = column[-2] / radius, column[-1] / radius
        self._rotations.append((cos, sin))
        self._columns.append([*column[:-2], radius])
        self._right[-1:] = cos * self._right[-1], -sin * self._right[-1]
        return True

    def solution(self) -> list[float]:
        y = self._right[:-1]
        for k, column in reversed(list(enumerate(self._columns))):
            y[k] /= column[k]
            for row in range(k):
                y[row] -= column[row] * y[k]
        return y


def _are_alike(used: list[float], found: list[float]) -> bool:
    ratios = [new / old if old else math.inf for old, new in zip(used, found, strict=True) if new]
    return not ratios or max(ratios) <= _SCALE_ERROR * min(ratios) < math.inf
