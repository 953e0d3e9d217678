"""Solve with a sum of matrices: keep or renew the preconditioner, call PETSc, check the result."""

import functools
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block
from ...assembly.constraints import Constraints
from ...common.arrays import Floats, Mask
from ...common.errors import ConvergenceError
from ...common.parallel import on_any_rank
from ...common.statistics import Statistics
from ...linalg import garbage
from ...linalg.callbacks import Failures
from ...linalg.options import SolverOptions
from ...spaces.fields import Fields
from ..scaling import Scaling
from .builder import PreconditionerBuilder
from .check import STABLE_BACKWARD_ERROR, SolveCheck
from .condition import ConditionEstimate
from .gmres import ScaledGmres
from .krylov import ArrayKSP, InnerKSPs, Reason, Solution
from .matrix import Preconditioner, SystemMatrix
from .null_space import NullSpace
from .recycling import RecyclingSolver
from .reuse import PreconditionerReuse
from .settings import FACTORISATIONS, KRYLOV_RTOL, Method, Settings

_USER_PC_RTOL = 1e-8
"""With a user's preconditioner, which may be weak, even solves that only need a rough estimate use
a relative tolerance at least as tight as this."""
_CONDITION_RTOL = 1e-3
"""The tolerance of the solves that estimate the condition number."""
_PC_ERROR = 100.0
"""A condition estimate that applies the preconditioner in place of a full solve may be too small by
this factor."""
_NEGLIGIBLE_ENERGY = 1e-12
"""For a term B and the system matrix S, the product 1ᵀ B 1 counts as zero below this fraction of
xᵀ S x, where x is a random vector."""
_FAILED_CHECK = -100
"""An extra `KSPConvergedReason`: the KSP has converged, but its solution fails the accuracy
check."""


class _MatrixState(NamedTuple):
    """Identifies the system matrix by the weight and the assembly version of each summand."""

    factors: list[float]
    versions: list[int]


class LinearSolver:
    """Solves linear systems on the free dofs, whose matrix is a weighted sum of matrices (blocks).

    Attributes:
        ksp: The KSP that the user sees and may configure.
        matrix: The system matrix.
        preconditioner: The PC of `ksp`, as a function of arrays.
        null_space: The constants that the matrix leaves undetermined.
        condition: The estimates of rounding errors.
        scaling: The sizes of the fields.
        recycling: The solver that keeps a basis of earlier solutions.
        failures: Exceptions from callbacks, which wait until PETSc has returned.
        is_singular: Whether the last solution is one of many, or is spoiled by rounding.
    """

    def __init__(
        self,
        fields: Fields,
        blocks: list[Block],
        constraints: Constraints,
        options: SolverOptions,
        ksp: PETSc.KSP,
        statistics: Statistics,
    ) -> None:
        self._fields, self._V, self._comm = fields, fields.V, fields.comm
        self._constraints, self._statistics = constraints, statistics
        self.ksp, self._users_solver = ksp, ArrayKSP(fields, ksp)
        self._settings = Settings(ksp, options)
        self._settings.detect_new_types()

        self.failures = Failures(self._comm)
        self.matrix = matrix = SystemMatrix(fields, constraints, self.failures)
        self.preconditioner = inverse = Preconditioner(fields, constraints, ksp)
        self.null_space = NullSpace(fields, matrix)
        self.condition = ConditionEstimate(fields, matrix, inverse, self.null_space)
        self.scaling = Scaling(fields, self.condition.noise_gains)
        self._check = SolveCheck(
            fields, matrix, inverse, self.null_space, self.scaling, self.condition
        )
        inner_ksps = InnerKSPs(fields, ksp, options, self.failures)
        self._gmres = ScaledGmres(fields, matrix, inverse, inner_ksps, self.failures)
        self.recycling = RecyclingSolver(fields, matrix, inverse, inner_ksps, self.failures)
        self._builder = PreconditionerBuilder(fields, matrix, self.null_space, ksp, self._settings)

        self.is_singular = False
        self.set_blocks(blocks)

    def set_blocks(self, blocks: list[Block]) -> None:
        """Set the summands of the system matrix, and discard what was built for earlier ones."""
        self._blocks = blocks
        self._builder.set_blocks(blocks)
        is_banded = self._V.mesh.topology.dim == 1 and all(block.is_sparse for block in blocks)
        self._reuse = PreconditionerReuse(self._fields, self.matrix, is_banded)
        self._state: _MatrixState | None = None
        self._built_for: _MatrixState | None = None
        self._rtol: float | None = None
        self.recycling.set_blocks(blocks)

    @property
    def is_built(self) -> bool:
        """Whether a preconditioner exists. Some of PETSc's nonlinear solvers never ask for one."""
        return self._built_for is not None

    @property
    def is_symmetric(self) -> bool:
        """Whether every summand of the system matrix has been symmetric so far. Collective."""
        self._builder.check_new_blocks()
        return self._builder.is_symmetric

    @property
    def operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator of the KSP, and the matrix that its preconditioner is built from."""
        return self._builder.operators

    @property
    def _is_stale(self) -> bool:
        """Whether the preconditioner was built for another matrix than the present one."""
        return self._built_for != self._state or self.matrix.has_other_factors

    def forget(self) -> None:
        """Have the next `update` build the preconditioner anew."""
        self._built_for = None
        self.recycling.drop_basis()

    def update(self, factors: Floats, rtol: float | None) -> None:
        """Set the weights in the sum of matrices, and build a preconditioner if needed. Collective.

        Args:
            factors: The weight of each matrix in the sum.
            rtol: The accuracy that is enough for the next solves, which may then iterate with an
                old factorisation. None asks for full accuracy.
        """
        # Every time step and Newton iteration calls this method, so free the discarded PETSc
        # matrices here, before they pile up.
        garbage.collect(self._comm)
        if self._settings.detect_new_types():
            self._built_for = None
            self._builder.choose_method()
        state = _MatrixState(factors.tolist(), [block.version for block in self._blocks])
        if rtol or self._rtol:
            same_blocks = self._state is not None and state.versions == self._state.versions
            may_recycle = same_blocks and not (self.null_space or self._settings.is_customised)
            self.recycling.prepare(rtol if may_recycle else None, self._builder.is_symmetric)
        self._rtol = rtol
        if not on_any_rank(self._comm, state != self._built_for or state != self._state):
            return
        if on_any_rank(self._comm, state != self._state):
            self._state = state
            self.matrix.terms = list(zip(state.factors, self._blocks, strict=True))
            self._follow_matrix()
        if on_any_rank(self._comm, self._is_stale and not self._may_reuse_preconditioner()):
            old = self._built_for
            self._build(
                has_new_entries=on_any_rank(self._comm, not old or old.versions != state.versions)
            )
        self.matrix.assembled = None if self._is_stale else self._builder.exact_matrix

    def set_weights(self, factors: Floats) -> None:
        """Set the weights in the sum of matrices, with a preconditioner for exactly these."""
        self.update(factors, None)
        if on_any_rank(self._comm, self._is_stale):
            self._build(has_new_entries=False)

    def set_active_set(self, active: Mask) -> None:
        """Replace the active set: the dofs that are held fixed on a bound. Collective."""
        if self._constraints.set_active_set(active):
            self.recycling.drop_basis()
            self.null_space.follow_active_set()
            self._follow_matrix()
            self._build()

    def _follow_matrix(self) -> None:
        self._builder.shell.stateIncrease()
        if self.null_space.update(self._builder.shell):
            self._builder.forget_pattern()
            self.forget()

    def _may_reuse_preconditioner(self) -> bool:
        if self._built_for is None:
            return False
        if self._builder.method is Method.FACTORISATION and (
            self._rtol is None or self._settings.is_customised
        ):
            return False
        if self._builder.has_outdated_coefficients:
            return False
        return self._reuse.pays(self._builder.method, has_basis=bool(self.recycling.basis))

    def _build(self, has_new_entries: bool = True) -> None:
        """Build the preconditioner. Without `has_new_entries`, only the weights have changed."""
        self._built_for = None
        self._builder.build(is_reused=self._rtol is not None)
        self._built_for, self.is_singular = self._state, False
        self._reuse.restart()
        self._check.forget()
        if has_new_entries:
            self.condition.forget()
        else:
            self.condition.follow_weights()
        self._statistics.factorizations += 1

    def count(self, iterations: int) -> None:
        """Record the iterations of one solve."""
        self._statistics.linear_iterations += iterations
        self._reuse.count(iterations, self._is_stale)

    def solve(self, load: Floats, base: Floats | None = None) -> Floats:
        """Return the checked solution, or raise `ConvergenceError`. Collective.

        Args:
            load: The owned values of the right-hand side, with zeros at the fixed dofs.
            base: A vector that the solution corrects. The tolerance is relative to their sum.
        """
        return (
            self.null_space.solve(load, self._solve) if self.null_space else self._solve(load, base)
        )

    def _solve(self, load: Floats, base: Floats | None = None) -> Floats:
        """Solve, and repeat with a safer method for as long as the solve fails."""
        while True:
            solution = self._checked_solution(load, base)
            self.count(solution.iterations)
            if solution.reason < 0 or self.ksp.getMonitor():
                self.failures.raise_any()
            if solution.reason >= 0:
                return solution.x
            if not (self._is_stale or self._builder.choose_safer_method()):
                raise self._failure(solution)
            self._build()

    @property
    def is_direct(self) -> bool:
        """Whether a solve is direct: the KSP is preonly, with a PC for the current matrix."""
        return self._is_pc_of_whole_matrix and self.ksp.getType() == "preonly"

    @property
    def _is_pc_of_whole_matrix(self) -> bool:
        """Whether the PC was built from the current matrix, with none of its terms left out."""
        return self._builder.is_complex_linear and not self._is_stale

    def _checked_solution(self, load: Floats, base: Floats | None) -> Solution:
        if self.is_direct:
            solution = self._users_solver.solve(load)
            if solution.reason < 0 or self._check.trusts_factorisation():
                return solution
            x, self.is_singular = self._check(
                load,
                solution.x,
                STABLE_BACKWARD_ERROR,
                may_refine=not self._builder.safer_factorisation(),
            )
            return solution._replace(reason=_FAILED_CHECK) if x is None else solution._replace(x=x)

        is_factorised = self._builder.method is Method.FACTORISATION
        needs_scaling = is_factorised or len(self._fields) > 1 or base is not None
        is_customised = self._settings.is_customised
        needs_own_gmres = (
            needs_scaling and not is_customised
        ) or not self._builder.is_complex_linear
        if self.recycling.basis or needs_own_gmres:
            # Iterations preconditioned by an old factorisation are cheap. Others, as with a
            # nonlocal operator, cost more, so they get a tolerance that is 10 times looser.
            rtol = self._rtol * (1 if is_factorised else 10) if self._rtol else KRYLOV_RTOL
            solution = self._iterate(load, rtol, base, is_estimate=False)
            self.ksp.setIterationNumber(solution.iterations)
            self.ksp.setConvergedReason(solution.reason)
            if self._check.has_passed or base is not None or self._rtol:
                return solution
        else:
            solution = self._users_solver.solve(load)
            # The KSP may stop too early: a field with small values hardly counts in its residual
            # norm, and in small units the whole right-hand side may be below its atol.
            may_hide = len(self._fields) > 1 or solution.reason == Reason.CONVERGED_ATOL
            if self._check.has_passed and not may_hide:
                return solution
        return solution if solution.reason < 0 else self._check_iteration(load, solution)

    def _check_iteration(self, load: Floats, solution: Solution) -> Solution:
        """Check the result of a Krylov method, and refine it by scaled GMRES if inaccurate."""
        tol, iterations = self._settings.expected_backward_error(), [solution.iterations]
        if tol == math.inf:
            return solution

        def refine(residual: Floats, x: Floats) -> Floats:
            rtol = self.ksp.getTolerances()[0] or KRYLOV_RTOL
            correction = self._gmres.solve(residual, rtol, self.scaling, x)
            iterations.append(correction.iterations)
            return correction.x

        x = self._check(load, solution.x, tol, refine).x
        reason = _FAILED_CHECK if x is None else solution.reason
        return Solution(solution.x if x is None else x, sum(iterations), reason)

    def _iterate(
        self, load: Floats, rtol: float, base: Floats | None, is_estimate: bool
    ) -> Solution:
        """Solve in the recycled basis if there is one, and otherwise by scaled GMRES."""
        if self.recycling.basis:
            overestimate = self._reuse.overestimate()
            solution = self.recycling.solve(load, rtol, base, overestimate, is_estimate)
            if solution.reason >= 0:
                return solution
            self._statistics.linear_iterations += solution.iterations
            self.failures.raise_any()
        return self._gmres.solve(load, rtol, self.scaling, base)

    def estimate(self, load: Floats, rtol: float, base: Floats | None = None) -> Floats:
        """Return a rough and unchecked solution, or NaN if the solve fails. Collective."""
        load = self._constraints.free_part(load)
        solve = functools.partial(self._estimate, rtol=rtol, base=base)
        if not self.null_space:
            return solve(load)
        imbalances = self.null_space.imbalances
        x = self.null_space.solve(load, solve)
        self.null_space.imbalances = imbalances
        return x

    def _estimate(self, load: Floats, rtol: float, base: Floats | None = None) -> Floats:
        if self._builder.method in (Method.USER, Method.USER_MATRIX_FREE):
            rtol = min(rtol, _USER_PC_RTOL)
        solves_with_users_ksp = self._builder.method in (Method.USER, Method.FACTORISATION)
        if solves_with_users_ksp and self._is_pc_of_whole_matrix:
            solution = self._users_solver.solve(load)
        else:
            solution = self._iterate(load, rtol, base, is_estimate=True)
        self._statistics.linear_iterations += solution.iterations
        if solution.reason < 0:
            self.failures.raise_any()
            return np.full_like(load, np.nan)
        return solution.x

    def rounding_error(self, threshold: float, steps: int = 1) -> float:
        """Return the solution's relative error from rounding in the matrix entries. Collective.

        A cheap estimate, which applies the preconditioner in place of a solve, is returned if it
        lies far below `threshold`. If the matrix stands for one long time step over `steps` actual
        steps, the preconditioner of one actual step may underestimate the error by that factor.
        """
        regular = set(self.null_space.unconstrained) - set(self.null_space.singular_fields)
        of_means = max(map(self.condition.error_of_mean, sorted(regular)), default=0.0)
        by_preconditioner = self.condition.error(self.preconditioner.rough_solution)
        if self.is_direct:
            return by_preconditioner
        rough = max(by_preconditioner, of_means)
        if _PC_ERROR * max(steps * by_preconditioner, of_means) < threshold:
            return rough
        reasons = []

        def solve(load: Floats) -> Floats:
            x, iterations, reason = self._gmres.solve(load, _CONDITION_RTOL, self.scaling)
            self._statistics.linear_iterations += iterations
            reasons.append(reason)
            return x

        error = self.condition.error(solve)
        self.failures.raise_any()
        return max(error, rough) if min(reasons) < 0 else error

    def _failure(self, solution: Solution) -> ConvergenceError:
        is_one_pass, pc_type = self.ksp.getType() == "preonly", self.ksp.getPC().getType()
        is_exact = self._builder.method is Method.FACTORISATION or pc_type in FACTORISATIONS
        if is_one_pass and not is_exact:
            return ConvergenceError(
                f"One pass of the preconditioner {pc_type} does not satisfy the equation. Choose "
                "another ksp_type than preonly, or pc_type lu."
            )
        if solution.reason == _FAILED_CHECK or is_one_pass:
            return ConvergenceError(
                "The solve does not satisfy the equation, so the matrix is singular or gives NaN. "
                "Is a boundary condition missing, or does the derivative of a nonlinear term "
                "vanish at the present u?"
            )
        names = {value: name for name, value in vars(Reason).items() if name.startswith("DIV")}
        advice = (
            "Is the problem well posed? If so, try other petsc_options, or in a run a smaller step."
        )
        if self._has_negative_mass():
            advice = (
                "The matrix is indefinite, as in a Helmholtz problem, and too large or without "
                "entries for a factorisation. Resolve each wavelength by ten cells or more, add "
                "damping, or lower the frequency. In a run, take a smaller step."
            )
        return ConvergenceError(
            f"The linear solver failed with {names.get(solution.reason, solution.reason)} after "
            f"{solution.iterations} iterations. {advice}"
        )

    def _has_negative_mass(self) -> bool:
        """Return whether the matrix has a term like -k² u in a Helmholtz problem.

        For such a term B, 1ᵀ B 1 has the opposite sign to xᵀ S x, where S is the whole matrix and x
        is a random vector.
        """
        fields, rough = self._fields, self._constraints.free_part(self._fields.random[0])
        on_short_waves = fields.inner(rough, self.matrix.product(rough))
        for factor, block in self.matrix.terms:
            on_constants = fields.inner(
                fields.ones, factor * self.matrix.block_product(block, fields.ones)
            )
            if (on_constants * on_short_waves < -_NEGLIGIBLE_ENERGY * on_short_waves**2).any():
                return True
        return False
