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

from ...common.arrays import Floats, Ints
from ...common.parallel import reduce_sum
from ...numerics.jit import compiled, helper
from ...spaces.fields import Fields
from .method import GMRES_RESTART, MAX_ITERATIONS
from .rounding import Rounding

Reason = PETSc.KSP.ConvergedReason

_SCALE_ERROR = 100.0
"""A solve is repeated if a field came out this much smaller than its scale, or another larger."""
_MAX_SCALINGS = 4
_FIRST_ROOM = 8
_COSINES, _SINES, _RIGHT, _SOLUTION = range(-4, 0)
"""The rows of the table that follow the columns of the triangular matrix."""
_CONVERGED, _BROKEN = Reason.CONVERGED_RTOL, Reason.DIVERGED_BREAKDOWN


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
        self._table = np.zeros((GMRES_RESTART + 4, GMRES_RESTART + 1))
        self._gain, self._squares = 1.0, np.zeros(2)

    def solve(self, load: Floats, rtol: float, beside: Floats | None = None) -> Outcome:
        """Solve for x, with an error of `rtol` relative to each field of `beside` + x."""
        correction, scalings, self._gain = self._inverse(load), 0, 1.0
        beside = np.zeros(len(load)) if beside is None else beside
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
        sizes = self._fields.maxima_of_rows(estimate[None])[0]
        if len(sizes) > 1 and math.isfinite(sum(sizes.tolist())):
            sizes = np.maximum(sizes, self._rounding.from_others(sizes) / rtol)
        return sizes.tolist()

    def _cycle(self, first: Floats, known: Floats, scales: list[float], rtol: float) -> Outcome:
        """Take GMRES up to a restart, for what `known` lacks. The preconditioner gives `first`."""
        if not math.isfinite(sum(scales)):
            return Outcome(first, 1, Reason.DIVERGED_NANORINF)
        # A field without a size stays zero, or else its size calls for another round.
        scale: Floats | float = max(scales) or 1.0
        by_field, labels = np.array([own or scale for own in scales]), self._fields.labels
        if is_mixed := len(scales) > 1:
            scale = by_field.take(labels)
        comm, table, basis = self._comm, self._table, np.empty((_FIRST_ROOM, len(first)))
        _set_squares(self._squares, first, known, by_field, labels)
        norm, beside = map(math.sqrt, reduce_sum(comm, self._squares).tolist())
        if not norm:
            return Outcome(first, 1, _CONVERGED)
        np.divide(first, scale := scale * norm, basis[0])
        for count in range(1, GMRES_RESTART + 1):
            if count == len(basis):
                basis = np.concatenate([basis, np.empty_like(basis)])
            others, vector = basis[:count], basis[count]
            if is_mixed:
                vector[:] = self._inverse(self._product(scale * others[-1])) / scale
            else:
                vector[:] = self._inverse(self._product(others[-1]))
            # A good preconditioner leaves little of the vector, so one pass would not do.
            parts = reduce_sum(comm, others.dot(vector))
            vector -= parts.dot(others)
            more = reduce_sum(comm, basis[: count + 1].dot(vector))
            if reason := _advance(basis, parts, more, table, beside / norm, rtol, self._gain):
                break
        if not reason:
            # The next cycle must not forget how much larger than its residual an error can be.
            self._gain = max(self._gain, float(np.linalg.norm(table[_SOLUTION, :count])))
        x = table[_SOLUTION, :count].dot(others) * scale
        return Outcome(x, count, reason or Reason.DIVERGED_MAX_IT)


@compiled
def _set_squares(out: Floats, first: Floats, second: Floats, scales: Floats, labels: Ints) -> None:
    """Set `out` to the sums of squares of two vectors, each field over its scale."""
    of_first = of_second = 0.0
    for dof, label in enumerate(labels):
        of_first += (first[dof] / scales[label]) ** 2
        of_second += (second[dof] / scales[label]) ** 2
    out[0], out[1] = of_first, of_second


@helper
def _finish_orthogonalising(basis: Floats, parts: Floats, more: Floats, column: Floats) -> None:
    """Take the second pass's parts out of the new vector, whose square is the last of them."""
    last, square = len(parts), more[-1]
    for k in range(last):
        square -= more[k] ** 2
        for dof in range(basis.shape[1]):
            basis[last, dof] -= more[k] * basis[k, dof]
        column[k] = parts[k] + more[k]
    length = column[last] = math.sqrt(square) if not square < 0 else 0.0
    for dof in range(basis.shape[1] if square > 0 else 0):
        basis[last, dof] /= length


@compiled
def _advance(
    basis: Floats,
    parts: Floats,
    more: Floats,
    table: Floats,
    beside: float,
    rtol: float,
    gain: float,
) -> int:
    """Solve the least-squares problem with one more column, and return a reason to stop, or 0.

    Givens rotations keep it triangular. An old preconditioner may be off by any factor, so the
    error is taken to be the relative residual times the solution's own size, or times `gain`.
    """
    new = len(parts) - 1
    column, cosines, sines = table[new], table[_COSINES], table[_SINES]
    right, y = table[_RIGHT], table[_SOLUTION]
    _finish_orthogonalising(basis, parts, more, column)
    for k in range(new):
        upper, lower, cos, sin = column[k], column[k + 1], cosines[k], sines[k]
        column[k], column[k + 1] = cos * upper + sin * lower, cos * lower - sin * upper
    radius, left = math.hypot(column[new], column[new + 1]), right[new] if new else 1.0
    if not 0 < radius < math.inf:
        return _BROKEN
    cosines[new], sines[new], column[new] = column[new] / radius, column[new + 1] / radius, radius
    right[new], right[new + 1], size = cosines[new] * left, -sines[new] * left, 0.0
    for k in range(new, -1, -1):
        y[k] = right[k]
        for later in range(k + 1, new + 1):
            y[k] -= table[later, k] * y[later]
        y[k] /= table[k, k]
        size = math.hypot(size, y[k])
    size = max(size, 1.0)
    error = abs(right[new + 1]) * max(size, gain)
    return _CONVERGED if error <= rtol * max(beside, size) else 0


def _are_alike(used: list[float], found: list[float]) -> bool:
    ratios = [new / old if old else math.inf for old, new in zip(used, found, strict=True) if new]
    return not ratios or max(ratios) <= _SCALE_ERROR * min(ratios) < math.inf
