"""Matrix-vector products with a fractional power of a stiffness matrix, by sparse solves."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Mask
from ...common.parallel import largest, on_any_rank
from ...linalg.matrices import combine, mass_matrix, new_vector
from ...linalg.sparse_solvers import auxiliary_solver, mass_solver
from ...spaces.dofs import bounding_box
from .elliptic import EllipticOperator
from .rational import inverse_power

_POWER_STEPS = 8
"""The number of power iterations for estimating each end of the spectrum."""
_LOWER_MARGIN = 2.0
"""The estimate of the lowest eigenvalue is divided by this safety factor."""
_UPPER_MARGIN = 3.0
"""The estimate of the highest eigenvalue is multiplied by this safety factor."""


class RationalPower:
    """The context of a PETSc shell for M (M⁻¹K)^s, with mass matrix M and stiffness matrix K.

    The matrix is approximated by (K M⁻¹)^(m - 1) M Σ w (K + y M)⁻¹ K, with m = ⌈s⌉ and the weights
    w and shifts y of a rational approximation. Because K is applied first, the null space of a
    Neumann problem is mapped exactly to zero, and nonzero Dirichlet values are handled as if their
    harmonic extension had been subtracted from the operand.

    Attributes:
        spectrum: Estimates of the smallest and the largest nonzero eigenvalue of M⁻¹K.
        rounding: The relative error that rounding in K may cause in the smallest eigenvalue.

    The rational approximation has as many terms as the power `like` needs. That is s itself, except
    in a difference quotient by s, whose operators must all have the same number of terms.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        elliptic: EllipticOperator,
        s: float,
        tol: float,
        fixed: Mask,
        like: float,
    ) -> None:
        self._V, self._fixed, self._ceil_s = V, fixed, math.ceil(s)
        self._mass, self._stiffness = mass_matrix(V), elliptic.matrix
        self._mass_solver = mass_solver(combine(V, [(1.0, self._mass)], fixed))
        self._load, self._work, self._sum = new_vector(V), new_vector(V), new_vector(V)
        self._terms, self.spectrum = [(1.0, self._mass_solver)], (1.0, 1.0)
        self.rounding = 0.0
        if not V.mesh.comm.allreduce(int((~fixed).sum())):
            return
        lowest = self._lowest(elliptic)
        self.rounding = self._rounding_in(self._sum, lowest)
        if elliptic.mean_shift and not on_any_rank(V.mesh.comm, fixed.any()):
            # Also estimate the rounding error for the constant function. If the operator's
            # zeroth-order term (`shift`) is lost to rounding in the stiffness matrix, the constant
            # has the eigenvalue 0, which the search for the lowest eigenvalue skips.
            self._sum.set(1.0)
            self.rounding = max(self.rounding, self._rounding_in(self._sum, elliptic.mean_shift))
        lowest, highest = self.spectrum = lowest, self._highest()
        if s != self._ceil_s:
            # Round the spectral bounds to powers of 2, so that rounding differences between
            # partitions do not change the rational approximation.
            low = 2.0 ** math.floor(math.log2(lowest / _LOWER_MARGIN))
            high = 2.0 ** math.ceil(math.log2(_UPPER_MARGIN * highest))
            a, a_like = self._ceil_s - s, self._ceil_s - like
            # Next to a whole power the error is proportional to the distance, so few terms would
            # meet `tol`, but would not give the derivative by s.
            a_like = a_like if 0 < a_like < 1 else 0.5
            weights, shifts = inverse_power(a, low, high, tol / 2, a_like)
            self._terms = [(w, self._resolvent(y)) for w, y in zip(weights, shifts, strict=True)]

    def _rounding_in(self, mode: PETSc.Vec, eigenvalue: float) -> float:
        self._mass.mult(mode, self._work)
        terms = self._stiffness.getDiagonal().dot(mode * mode).real
        energy = eigenvalue * mode.dot(self._work).real
        return float(np.finfo(float).epsneg) * terms / energy if 0 < energy < math.inf else math.inf

    def _resolvent(self, shift: float) -> PETSc.KSP:
        if shift == math.inf:
            return self._mass_solver
        terms = [(1.0, self._stiffness), (shift, self._mass)]
        return auxiliary_solver(self._V, combine(self._V, terms, self._fixed), is_reused=True)

    def _solve(self, solver: PETSc.KSP, matrix: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        matrix.mult(x, self._load)
        self._load.array[self._fixed] = 0.0
        solver.solve(self._load, out)

    def _dominant_eigenvalue(self, iterate: Callable[[PETSc.Vec], None]) -> float:
        """Estimate an eigenvalue of M⁻¹K (mass matrix M, stiffness matrix K) by power iteration.

        `iterate` applies one iteration to a vector x in place. The result is the Rayleigh quotient
        xᵀKx / xᵀMx after a few iterations.
        """
        x, size = self._sum, len(self._fixed)
        # The start vector is a pseudo-random function of the coordinates, so it is the same on
        # every partition.
        lower, upper = bounding_box(self._V.mesh)
        coordinates = (self._V.tabulate_dof_coordinates()[:size] - lower) / (upper - lower).max()
        x.array[:] = np.sin(1 + coordinates @ [12989.8, 78233.1, 37719.3]) * ~self._fixed
        for _ in range(_POWER_STEPS):
            iterate(x)
            x.normalize()
        self._stiffness.mult(x, self._load)
        self._mass.mult(x, self._work)
        return (x.dot(self._load) / x.dot(self._work)).real

    def _highest(self) -> float:
        # Power iteration can miss a mode that is localised in one cell, so also take the Rayleigh
        # quotients of the single basis functions.
        basis_quotients = self._stiffness.getDiagonal().array / self._mass.getDiagonal().array
        estimate = self._dominant_eigenvalue(
            lambda x: self._solve(self._mass_solver, self._stiffness, x, x)
        )
        return max(estimate, largest(self._V.mesh.comm, basis_quotients[~self._fixed]))

    def _lowest(self, elliptic: EllipticOperator) -> float:
        lower, upper = bounding_box(self._V.mesh)
        diffusion_scale = elliptic.min_coefficient / ((upper - lower) ** 2).sum()
        shift = 0.1 * min(diffusion_scale, elliptic.mean_shift or math.inf)
        # Run power iteration on an operator with the eigenvalues λ / (λ + shift)², where λ are the
        # eigenvalues of the stiffness matrix relative to the mass matrix. This suppresses λ = 0,
        # and converges to the λ nearest `shift`.
        for _ in range(4):
            solver = self._resolvent(shift)

            def iterate(x: PETSc.Vec, solver: PETSc.KSP = solver) -> None:
                self._solve(solver, self._mass, x, x)
                self._solve(solver, self._stiffness, x, x)

            lowest = self._dominant_eigenvalue(iterate)
            solver.destroy()
            if lowest > 3 * shift:
                break
            shift /= 100
        return max(shift, lowest)

    def _rational(self, matrix: PETSc.Mat, x: PETSc.Vec) -> PETSc.Vec:
        """Return Σ w (K + y M)⁻¹ (matrix · x), with stiffness matrix K and mass matrix M.

        The sum is over the weights w and shifts y of the rational approximation to the fractional
        power.
        """
        matrix.mult(x, self._load)
        self._load.array[self._fixed] = 0.0
        self._sum.zeroEntries()
        for weight, solver in self._terms:
            solver.solve(self._load, self._work)
            self._sum.axpy(weight, self._work)
        return self._sum

    def _apply_integer_power(self, x: PETSc.Vec) -> PETSc.Vec:
        """Multiply x in place by (M⁻¹K)^(⌈s⌉ - 2), or leave it unchanged if s <= 2."""
        for _ in range(self._ceil_s - 2):
            self._solve(self._mass_solver, self._stiffness, x, x)
        return x

    @property
    def _left_factor(self) -> PETSc.Mat:
        return self._stiffness if self._ceil_s > 1 else self._mass

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x, where A approximates M (M⁻¹K)^s."""
        self._left_factor.mult(self._apply_integer_power(self._rational(self._stiffness, x)), y)
        y.array[self._fixed] = 0.0

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀ x, where A approximates M (M⁻¹K)^s."""
        y.array[:] = x.array_r * ~self._fixed
        self._stiffness.mult(self._apply_integer_power(self._rational(self._left_factor, y)), y)
