"""PETSc's GMRES on a scaled system, so that it converges in every field whatever the units.

A x = b is solved as S⁻¹ P⁻¹ A S y = S⁻¹ P⁻¹ b, with x = S y. The preconditioner P removes the units
of the equations. The diagonal matrix S holds the magnitude of each field, and removes the units of
the unknowns.

The Jacobian of a complex term such as |u|² u maps x to J₁ x + J₂ conj(x), which is linear only over
the real numbers. GMRES then works on the real and imaginary parts of x, and P is built from J₁.
"""

import math

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...common.scalars import IS_COMPLEX, from_real_parts, norm, real_parts
from ...linalg import matrices
from ...linalg.callbacks import Failures
from ...spaces.fields import Fields
from ..scaling import Scaling
from .krylov import ArrayKSP, InnerKSPs, Reason, Solution
from .matrix import Preconditioner, SystemMatrix
from .settings import GMRES_RESTART, MAX_ITERATIONS

_SIZE_MISMATCH = 100.0
"""GMRES is rescaled and run again if the ratio of two fields' magnitudes in the solution differs by
more than this factor from the ratio that the scaling assumed."""
_MAX_ROUNDS = 4
"""The maximum number of GMRES runs, each with an updated scaling, for one right-hand side."""
_OPTIONS = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": GMRES_RESTART,
    # With a good preconditioner, each new Krylov vector lies almost in the span of the earlier
    # ones, so one Gram-Schmidt pass loses orthogonality.
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_max_it": MAX_ITERATIONS,
    "ksp_atol": 0.0,
}


class _ScaledOperator:
    """The context of the shell matrix S⁻¹ P⁻¹ A S, with preconditioner P and diagonal scaling S.

    `scales` is the diagonal of S, which holds the magnitude of each field, or None for S = I. If
    `is_split`, the shell's vectors hold the real and the imaginary part of each dof.
    """

    def __init__(self, matrix: SystemMatrix, inverse: Preconditioner, failures: Failures) -> None:
        self._matrix, self._inverse, self._failures = matrix, inverse, failures
        self.scales: Floats | None = None
        self.is_split = False

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._failures.apply(self._product, x, y)

    def _product(self, x: Floats) -> Floats:
        return (
            real_parts(self._scaled_product(from_real_parts(x)))
            if self.is_split
            else self._scaled_product(x)
        )

    def _scaled_product(self, x: Floats) -> Floats:
        multiply, precondition = self._matrix.free_product_view, self._inverse.apply_view
        if self.scales is None:
            return precondition(multiply(x))
        return precondition(multiply(self.scales * x)) / self.scales


class ScaledGmres:
    """GMRES on the system matrix, scaled by field, with a possibly outdated preconditioner."""

    def __init__(
        self,
        fields: Fields,
        matrix: SystemMatrix,
        inverse: Preconditioner,
        inner_ksps: InnerKSPs,
        failures: Failures,
    ) -> None:
        self._fields, self._matrix, self._inverse = fields, matrix, inverse
        self._inner_ksps, self._operator = inner_ksps, _ScaledOperator(matrix, inverse, failures)
        self._solvers: dict[bool, ArrayKSP] = {}

    def _iterate(self, load: Floats, rtol: float) -> tuple[Solution, float]:
        """Run PETSc's GMRES, and return its solution and the norm of its residual."""
        is_split = self._operator.is_split = IS_COMPLEX and any(
            b.is_antilinear for _, b in self._matrix.terms
        )
        if is_split not in self._solvers:
            shell = matrices.shell(self._fields.V, self._operator, 1 + is_split)
            self._solvers[is_split] = self._inner_ksps.create(shell, _OPTIONS)
        solver = self._solvers[is_split]
        solver.ksp.setTolerances(rtol=rtol)
        solution = solver.solve(real_parts(load) if is_split else load)
        if is_split:
            solution = solution._replace(x=from_real_parts(solution.x))
        return solution, solver.ksp.getResidualNorm()

    def solve(
        self, load: Floats, rtol: float, scaling: Scaling, base: Floats | None = None
    ) -> Solution:
        """Return x with an error of `rtol` relative to the size of each field of `base` + x."""
        total = self._fields.zeros() if base is None else base
        preconditioned = self._inverse(load)
        sizes = scaling.sizes(total + preconditioned, rtol)
        (x, iterations, reason), is_accurate, gain = self._round(preconditioned, total, sizes, rtol)
        if reason == Reason.DIVERGED_BREAKDOWN and len(sizes) > 1:
            # A field that is zero in the right-hand side may be large in the Krylov vectors, so
            # that its scale was far too small. Take the scales from one such vector too.
            krylov_vector = self._inverse(self._matrix.free_product(preconditioned))
            sizes = np.maximum(sizes, scaling.sizes(krylov_vector, rtol))
            (x, more, reason), is_accurate, gain = self._round(preconditioned, total, sizes, rtol)
            iterations += more
        for _ in range(_MAX_ROUNDS - 1):
            if len(sizes) > 1 and reason >= 0:
                assumed, sizes = sizes, scaling.sizes(total + x, rtol)
                is_accurate = is_accurate and _have_same_ratios(assumed, sizes)
            if is_accurate or reason < 0:
                break
            preconditioned = self._inverse(load - self._matrix.free_product(x))
            (correction, more, reason), is_accurate, gain = self._round(
                preconditioned, total + x, sizes, rtol, gain
            )
            x, iterations = x + correction, iterations + more
        return Solution(x, iterations, reason)

    def _round(
        self, preconditioned: Floats, base: Floats, sizes: Floats, rtol: float, gain: float = 1.0
    ) -> tuple[Solution, bool, float]:
        """Run GMRES once, and return the solution, whether it meets `rtol`, and its gain.

        The gain is the norm of the solution divided by that of the preconditioned right-hand side.
        The error is estimated as the gain times the preconditioned residual; an outdated
        preconditioner can make the gain large. The argument `gain` is the expected value.
        """
        comm, largest = self._fields.comm, max(sizes.tolist())
        if not math.isfinite(largest):
            return Solution(preconditioned, 0, Reason.DIVERGED_NANORINF), False, gain
        scales: Floats | float = largest or 1.0
        if len(sizes) > 1:
            scales = self._operator.scales = np.where(sizes, sizes, scales)[self._fields.labels]
        load = preconditioned / scales
        if not (load_norm := norm(comm, load)):
            return Solution(preconditioned, 0, Reason.CONVERGED_RTOL), True, gain
        base_over_load = norm(comm, base / scales) / load_norm
        # A tolerance below 1 forces at least one iteration, which is needed to measure `gain`, the
        # ratio of the solution's norm to that of the preconditioned right-hand side.
        tolerance = min(rtol * max(base_over_load / gain, 1), 0.99)
        (y, iterations, reason), residual_norm = self._iterate(load, tolerance)
        gain = max(norm(comm, y) / load_norm, 1.0)
        error = residual_norm / load_norm * gain
        is_accurate = error <= 2 * rtol * max(base_over_load, gain)
        return Solution(scales * y, iterations, reason), is_accurate, gain


def _have_same_ratios(assumed: Floats, actual: Floats) -> bool:
    """Return whether two lists of field sizes agree roughly, up to a common factor."""
    pairs = zip(assumed.tolist(), actual.tolist(), strict=True)
    ratios = [new / old if old else math.inf for old, new in pairs if new]
    return not ratios or max(ratios) <= _SIZE_MISMATCH * min(ratios) < math.inf
