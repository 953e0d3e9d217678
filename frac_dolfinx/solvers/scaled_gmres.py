"""GMRES that converges in every field, whatever its units.

It solves S⁻¹ P⁻¹ A S y = S⁻¹ P⁻¹ b. The preconditioner P takes out the units of the equations, and
the fields' sizes S those of the unknowns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..arrays import Floats
from ..fields import Fields
from ..linalg.callbacks import Failures
from ..linalg.matrices import ArrayVector, shell
from ..parallel import reduce_sum
from .method import GMRES_RESTART, MAX_ITERATIONS
from .rounding import Rounding

_SCALE_ERROR = 100.0
"""A solve is repeated if a field came out this much smaller than its scale, or another larger."""
_MAX_SCALINGS = 4


class Outcome(NamedTuple):
    """A solution, the iterations that it took, and PETSc's reason for stopping."""

    x: Floats
    iterations: int
    reason: int


class _ScaledOperator:
    def __init__(self, failures: Failures) -> None:
        self._failures = failures
        self.apply: Callable[[Floats], Floats] | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._failures.as_nan_in(y):
            assert self.apply is not None
            y.array_w[:] = self.apply(x.array_r)


class ScaledGmres:
    """A KSP of its own, around the products of a matrix and of a preconditioner."""

    def __init__(
        self,
        fields: Fields,
        product: Callable[[Floats], Floats],
        inverse: Callable[[Floats], Floats],
        rounding: Rounding,
        failures: Failures,
    ) -> None:
        self._fields, self._rounding = fields, rounding
        self._product, self._inverse = product, inverse
        self._operator = _ScaledOperator(failures)
        self._load, self._solution = ArrayVector(fields.V), ArrayVector(fields.V)
        self._ksp = PETSc.KSP().create(fields.comm)
        self._ksp.setOperators(shell(fields.V, self._operator))
        self._ksp.setType("gmres")
        self._ksp.setGMRESRestart(GMRES_RESTART)
        self._ksp.getPC().setType("none")

    def solve(self, load: Floats, rtol: float, beside: Floats | float = 0.0) -> Outcome:
        """Solve for x, with an error of `rtol` relative to each field of `beside` + x."""
        x, iterations = np.zeros_like(load), 0
        correction = self._inverse(load)
        scales = self._scales(beside + correction, rtol)
        for _ in range(_MAX_SCALINGS):
            if not np.isfinite(scales).all():
                return Outcome(x, iterations, PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
            step = self._iterate(correction, beside + x + correction, scales, rtol)
            x, iterations = x + step.x, iterations + step.iterations
            if step.reason < 0 or len(scales) == 1:
                break
            used, scales = scales, self._scales(beside + x, rtol)
            if _are_alike(used, scales):
                break
            correction = self._inverse(load - self._product(x))
        return Outcome(x, iterations, step.reason)

    def _scales(self, estimate: Floats, rtol: float) -> Floats:
        sizes = self._fields.maxima(estimate)[0]
        return np.maximum(sizes, self._rounding.from_others(sizes) / rtol)

    def _iterate(self, first: Floats, estimate: Floats, scales: Floats, rtol: float) -> Outcome:
        """Solve for what is missing, of which the preconditioner's guess is `first`."""
        largest = scales.max() or 1.0
        # A field without a size stays zero, or else its size calls for another round.
        scale = (
            np.where(scales > 0, scales, largest)[self._fields.labels]
            if len(scales) > 1
            else largest
        )
        scaled, whole = first / scale, estimate / scale
        squares = reduce_sum(self._fields.comm, np.array([scaled.dot(scaled), whole.dot(whole)]))
        if squares[0] <= rtol**2 * squares[1]:
            return Outcome(first, 1, PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        self._ksp.setTolerances(rtol, rtol * math.sqrt(squares[1]), max_it=MAX_ITERATIONS)
        # PETSc holds the operator out of the garbage collector's sight: no cycle may stay in it.
        self._operator.apply = lambda y: self._inverse(self._product(scale * y)) / scale
        self._ksp.solve(self._load.holding(scaled), self._solution.vector)
        self._operator.apply = None
        reason, iterations = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        return Outcome(scale * self._solution.values, iterations, reason)


def _are_alike(used: Floats, found: Floats) -> bool:
    if not (present := found > 0).any():
        return True
    if not used[present].all():
        return False
    ratios = found[present] / used[present]
    return bool(ratios.max() <= _SCALE_ERROR * ratios.min())
