"""The spectral fractional Laplacian, by rational approximation."""

import math
import warnings
from collections.abc import Callable, Iterable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Mask
from ...common.errors import number_in
from ...common.parallel import on_any_rank
from ...linalg.matrices import combine, mass_matrix, new_vector, shell, stiffness_matrix
from ...linalg.sparse_solvers import auxiliary_solver, mass_solver
from ...spaces.dofs import (
    boundary_dofs,
    bounding_box,
    check_space,
    checked_conditions,
    constrained_mask,
)
from ..geometry import check_lagrange
from ..operator import NonlocalOperator, Power, Traits
from .rational import inverse_power


class SpectralLaplacian(NonlocalOperator):
    """The power of the Laplacian with given boundary conditions.

    A(w, v) = Σ λ_k^s (w, e_k) (v, e_k), over the eigenpairs of -Δ with Dirichlet conditions on
    `bcs` and Neumann conditions elsewhere. With nonzero Dirichlet values it acts on w less the
    harmonic function that has them. No eigenpair is computed: λ^s is replaced by a rational
    function, so that a product is a few sparse solves.

    Args:
        V: Continuous Lagrange elements, of any degree on any cell.
        s: In (0, 2).
        bcs: Where the Laplacian has Dirichlet conditions. Pass them to the solver too.
        tol: The relative error in each λ^s, and so of a solution.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        tol: float = 1e-5,
    ) -> None:
        check_space(V, "SpectralLaplacian")
        check_lagrange(V, "SpectralLaplacian")
        s = number_in("s", s, 0, 2, hint="The operator's order is 2s.")
        tol = number_in("tol", tol, 1e-12, 0.1, "[]")
        fixed = constrained_mask(V, checked_conditions(V, bcs))
        super().__init__(V, s=s)
        missing = "was built with Dirichlet conditions there: pass the same bcs to the solver."
        self.define(
            shell(V, _RationalPower(V, s, tol, fixed)),
            Traits(fixed, (Power(2 * s, 1.0),), True, missing),
        )

    def check_conditions(self, fixed: Mask) -> None:
        """Warn of Dirichlet conditions that the operator was not given."""
        dofs = boundary_dofs(self.V.mesh, self.V)
        dofs = dofs[dofs < len(fixed)]
        if on_any_rank(self.V.mesh.comm, (fixed & ~self.traits.fixed)[dofs].any()):
            warnings.warn(
                f"{self} has Neumann conditions where the solver has Dirichlet ones, which is "
                "another operator than the Dirichlet one. Pass it the same bcs if that is meant.",
                stacklevel=6,
            )


class _RationalPower:
    """The products of M (M⁻¹K)^s, written as M or K times Σ w (K + y M)⁻¹ K.

    The factor K on the right makes the zero eigenvalue of Neumann conditions exact, and lifts
    Dirichlet values.
    """

    def __init__(self, V: fem.FunctionSpace, s: float, tol: float, fixed: Mask) -> None:
        self._V, self._fixed = V, fixed
        self._mass, self._stiffness = mass_matrix(V), stiffness_matrix(V)
        self._mass_solver = mass_solver(combine(V, [(1.0, self._mass)], fixed))
        self._load, self._part, self._sum = new_vector(V), new_vector(V), new_vector(V)
        self._left = self._stiffness if s > 1 else self._mass
        self._terms = [(1.0, self._mass_solver)]
        if s != 1 and V.mesh.comm.allreduce(int((~fixed).sum())):
            weights, shifts = inverse_power(math.ceil(s) - s, *self._spectrum(), tol / 2)
            self._terms = [(w, self._resolvent(y)) for w, y in zip(weights, shifts, strict=True)]

    def _resolvent(self, shift: float) -> PETSc.KSP:
        if shift == math.inf:
            return self._mass_solver
        terms = [(1.0, self._stiffness), (shift, self._mass)]
        return auxiliary_solver(self._V, combine(self._V, terms, self._fixed))

    def _solve(self, solver: PETSc.KSP, matrix: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        matrix.mult(x, self._load)
        self._load.array[self._fixed] = 0.0
        solver.solve(self._load, out)

    def _dominant_eigenvalue(self, iterate: Callable[[PETSc.Vec], None]) -> float:
        """Return the eigenvalue of M⁻¹K that the power method finds with this iteration."""
        x, size = self._sum, len(self._fixed)
        # The start is rough, but the same on every partition.
        lower, upper = bounding_box(self._V.mesh)
        places = (self._V.tabulate_dof_coordinates()[:size] - lower) / (upper - lower).max()
        x.array[:] = np.sin(1 + places @ [12989.8, 78233.1, 37719.3]) * ~self._fixed
        for _ in range(8):
            iterate(x)
            x.normalize()
        self._stiffness.mult(x, self._load)
        self._mass.mult(x, self._part)
        return x.dot(self._load) / x.dot(self._part)

    def _spectrum(self) -> tuple[float, float]:
        """Return bounds on the nonzero eigenvalues of M⁻¹K."""
        highest = self._dominant_eigenvalue(
            lambda x: self._solve(self._mass_solver, self._stiffness, x, x)
        )
        lower, upper = bounding_box(self._V.mesh)
        shift = 0.1 / ((upper - lower) ** 2).sum()
        # λ / (λ + shift)² is blind to the eigenvalue 0, and largest for the one nearest the shift.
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
        # Whole powers of 2 keep rounding from changing the approximation between partitions.
        return 2.0 ** math.floor(math.log2(max(lowest, shift) / 2)), 2.0 ** math.ceil(
            math.log2(3 * highest)
        )

    def _between(self, first: PETSc.Mat, last: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        first.mult(x, self._load)
        self._load.array[self._fixed] = 0.0
        self._sum.zeroEntries()
        for weight, solver in self._terms:
            solver.solve(self._load, self._part)
            self._sum.axpy(weight, self._part)
        last.mult(self._sum, y)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._between(self._stiffness, self._left, x, y)
        y.array[self._fixed] = 0.0

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = x.array_r * ~self._fixed
        self._between(self._left, self._stiffness, y, y)
