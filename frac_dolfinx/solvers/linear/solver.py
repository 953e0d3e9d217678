"""Solve with a sum of matrices, check the result, and reuse a factorisation while it pays."""

import functools
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats, Mask
from ...common.errors import ConvergenceError, NonFiniteDataError
from ...common.parallel import on_any_rank
from ...common.statistics import Statistics
from ...linalg import garbage, matrices, sparse_solvers
from ...linalg.balanced import BalancedSolver
from ...linalg.callbacks import Failures
from ...linalg.capacity import require_sparse_room
from ...linalg.options import SolverOptions
from ...spaces.dofs import layout
from ...spaces.fields import Fields
from ..preconditioners.shifted_laplacian import ShiftedLaplacianPreconditioner
from .block_sum import BlockSum
from .checked_solves import CheckedSolves
from .checks import SINGULAR
from .free_constants import FreeConstants
from .lag import Lag
from .lost_digits import LostDigits
from .method import KRYLOV_RTOL, Assumptions, Method, Settings
from .products import Products
from .recycling import Recycler
from .rounding import Rounding
from .row_sizes import RowSizes
from .scaled_gmres import Outcome

_WEAK_RTOL = 1e-8
"""The user's preconditioner may hide the smooth part of an error until the residual is small."""

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class _State(NamedTuple):
    """What tells one sum of the blocks from another."""

    factors: list[float]
    versions: list[int]


class LinearSolver:
    """A KSP for Σ factor · block on the free dofs.

    Attributes:
        matrix: The sum, by its products.
        products: Those of the sum and of the preconditioner, on the free dofs.
        operator: The KSP's matrix.
        constants: The constants that the sum leaves free.
        rounding: How much of each field is rounding.
        lost_digits: What rounding in the terms costs a solution.
        held_or_fixed: The dofs with a Dirichlet condition, or at a bound.
        recycler: The basis of earlier solves.
        may_recycle: Whether to keep one.
        failures: Exceptions from inside PETSc's solvers.
    """

    def __init__(
        self,
        fields: Fields,
        blocks: list[Block],
        fixed: Mask,
        options: SolverOptions,
        ksp: PETSc.KSP,
        statistics: Statistics,
    ) -> None:
        self.ksp, self._settings = ksp, Settings(ksp, options)
        self._V, self._comm, self._fields = fields.V, fields.comm, fields
        self._fixed, self._statistics = fixed, statistics
        self._settings.look()
        self.held_or_fixed, self.may_recycle = fixed, True

        self.failures = Failures(self._comm)
        self.matrix = BlockSum(self._V, fixed, self.failures)
        self.operator = self._shell = matrices.shell(self._V, self.matrix)
        self.constants = FreeConstants(fields, self.matrix)
        self.products = Products(fields, self.matrix, ksp)
        self.rounding = Rounding(fields, self.products.of_any, self.products.rough_inverse)
        self._solves = CheckedSolves(fields, self._settings, self.products, self.rounding)
        self.lost_digits = LostDigits(fields, self.products, self._solves.gmres, self.constants)
        self._tangents = ShiftedLaplacianPreconditioner(fields)

        self._assumed = Assumptions(may_balance=len(fields) > 1)
        self.take_blocks(blocks)

    def take_blocks(self, blocks: list[Block]) -> None:
        """Set the blocks of the sum, and forget all that was built for others."""
        self._blocks, self._method = blocks, self._settings.method(self._V, blocks)
        is_banded = self._V.mesh.topology.dim == 1 and all(block.is_sparse for block in blocks)
        self._lag, self._row_sizes = Lag(is_banded), RowSizes(self._fields, self.matrix)
        self._checked_versions: list[int | None] = [None] * len(blocks)
        self._sparse: list[PETSc.Mat] = []
        self._is_reused = False
        self._current: _State | None = None
        self._built_for: _State | None = None
        self._stale_rtol = self._krylov_rtol = KRYLOV_RTOL
        self.recycler = Recycler(self._fields, self.matrix, blocks, self.products.preconditioner)

    @property
    def doubt(self) -> float:
        """The relative error that rounding may have left in the last solution, if it is large."""
        return self._solves.doubt

    @property
    def stale(self) -> bool:
        """Whether the preconditioner was built for another matrix than the present one."""
        return self._built_for != self._current

    @property
    def is_built(self) -> bool:
        """Whether there is a preconditioner, which not all of PETSc's nonlinear solvers ask for."""
        return self._built_for is not None

    def forget(self) -> None:
        """Have the next update build the preconditioner anew."""
        self._built_for = None
        self.recycler.drop()

    def update(self, factors: Floats, stale_rtol: float | None) -> None:
        """Set the factors. With `stale_rtol`, an old factorisation may precondition a solve."""
        # Every loop comes by here, whichever matrices it replaces on its way.
        garbage.collect(self._comm)
        if self._settings.look():
            self._method = self._settings.method(self._V, self._blocks)
            self._built_for = None
        state = _State(factors.tolist(), [block.version for block in self._blocks])
        is_same = self._current and state.versions == self._current.versions
        may_recycle = is_same and self.may_recycle and self.recycler.applies
        if stale_rtol and may_recycle and not (self._settings.is_tuned or self.constants.free):
            self.recycler.prepare(stale_rtol, self._assumed.symmetric)
        elif self._is_reused:
            self.recycler.drop()
        self._is_reused = stale_rtol is not None
        if not on_any_rank(self._comm, state != self._built_for or state != self._current):
            return
        if on_any_rank(self._comm, state != self._current):
            self._take_over(state)
        if on_any_rank(self._comm, self.stale and not self._may_lag(stale_rtol)):
            self._build()
        self._stale_rtol = stale_rtol or KRYLOV_RTOL
        # Each iteration of a nonlocal operator costs more than one of an old factorisation.
        self._krylov_rtol = 10 * stale_rtol if stale_rtol else KRYLOV_RTOL
        is_assembled = self._method.needs_entries and not self.stale
        self.products.assembled = self.operator if is_assembled else None

    def _recycled(
        self, load: Floats, rtol: float, beside: Floats | None, is_estimate: bool
    ) -> Outcome | None:
        if not (self.recycler.basis and self._built_for) or self._is_factorised:
            return None
        pairs = zip(self._built_for.factors, self.matrix.terms, strict=True)
        drift = max((abs(old / new) for old, (new, _) in pairs if new), default=1.0)
        return self.recycler.solve(load, rtol, beside, drift, is_estimate)

    @property
    def _is_factorised(self) -> bool:
        return self._method is Method.DIRECT and self.products.assembled is not None

    def hold(self, held: Mask) -> None:
        """Take these dofs out of the unknowns too, in place of those held before."""
        if on_any_rank(self._comm, ((fixed := self._fixed | held) != self.held_or_fixed).any()):
            assert self._current is not None
            self.held_or_fixed = fixed
            self.recycler.drop()
            self.constants.anchor(held)
            self.constants.look()
            self.matrix.fix(fixed | self.constants.pins)
            self._shell.stateIncrease()
            self._build()

    def _take_over(self, state: _State) -> None:
        self._current = state
        self.matrix.terms = list(zip(state.factors, self._blocks, strict=True))
        self._shell.stateIncrease()
        if self.constants.look():
            self.matrix.fix(self.held_or_fixed | self.constants.pins)
            self._built_for, self._sparse = None, []
            self.recycler.drop()

    def _may_lag(self, stale_rtol: float | None) -> bool:
        if self._built_for is None or self._current is None:
            return False
        if self._method is Method.DIRECT and (stale_rtol is None or self._settings.is_tuned):
            return False
        if self._method is Method.TANGENTS and self._tangents.has_drifted():
            return False
        if self._row_sizes.have_drifted():
            return False
        then, now = self._built_for.factors, self._current.factors
        return self._lag.pays(self._method, then, now, bool(self.recycler.basis))

    def _build(self) -> None:
        self._built_for = None
        self._check_blocks()
        self.operator = self._assemble() if self._method.needs_entries else self._shell
        self.products.assembled = self.operator if self._method.needs_entries else None
        preconditioner, assumed = self._default_preconditioner(), self._assumed
        suits_cg = assumed.symmetric and assumed.definite and self._tangents.keeps_symmetry
        self._settings.set_krylov(self._method, suits_cg)
        self._settings.set_preconditioner(preconditioner)
        self._settings.set_up(self.operator)
        self._built_for = self._current
        self._lag.restart()
        self._row_sizes.restart()
        self._solves.forget()
        self.rounding.forget()
        self.lost_digits.forget()
        self._statistics.factorizations += 1

    def _default_preconditioner(self) -> object:
        if self._method is Method.TANGENTS:
            self._tangents.build(self.matrix.terms, self.matrix.fixed, self._assumed.symmetric)
            return self._tangents
        if self._method is Method.DIRECT and self._assumed.must_balance:
            fixed = self.matrix.fixed
            return BalancedSolver(
                self._fields, self.operator.copy(), fixed, self._assumed.symmetric
            )
        if self._method is Method.DIRECT:
            return sparse_solvers.factorisation(
                self._comm,
                sparse_solvers.suits_native(self._V, self.operator, self._is_reused),
                self._assumed.symmetric,
                not self._assumed.needs_no_pivots,
            )
        return "gamg"

    def _check_blocks(self) -> None:
        """Look for NaN and for lost symmetry in the matrices that are new."""
        for index, block in enumerate(self._blocks):
            if on_any_rank(self._comm, block.version != self._checked_versions[index]):
                ours = isinstance(block, OperatorBlock) and block.traits.symbol
                may_be_spoiled = not ours and matrices.is_assembled(block.matrix)
                if may_be_spoiled and not math.isfinite(block.matrix.norm()):
                    raise NonFiniteDataError("A coefficient of F gives NaN or infinity.")
                self._assumed.symmetric = self._assumed.symmetric and block.is_symmetric(
                    self._fields, self._fixed
                )
                self._checked_versions[index] = block.version
                if isinstance(block, OperatorBlock):
                    self._sparse = []

    def _assemble(self) -> PETSc.Mat:
        reusable = self.operator if self._sparse and self.operator is not self._shell else None
        if not self._sparse:
            if not all(block.is_sparse for block in self._blocks):
                rows, columns = layout(self._V)
                what = f"Factorising a full matrix of {columns} dofs"
                require_sparse_room(self._comm, rows * columns, what, "Leave pc_type out.")
            self._sparse = [block.entries() for block in self._blocks]
        terms = [(f, m) for (f, _), m in zip(self.matrix.terms, self._sparse, strict=True)]
        assembled = matrices.combine(self._V, terms, self.matrix.fixed, reusable)
        if reusable is None:
            assembled.setBlockSize(self._V.dofmap.index_map_bs)
        return assembled

    def count(self, iterations: int) -> None:
        """Record the iterations of one solve."""
        self._statistics.linear_iterations += iterations
        self._lag.count(iterations, self.stale)

    def solve(self, load: Floats, beside: Floats | None = None) -> Floats:
        """Return the solution for a load that is zero at the fixed dofs, or raise.

        Args:
            load: The owned values of the right-hand side.
            beside: What the solution corrects. The tolerance is relative to the sum of both.
        """
        if self.constants.free:
            return self.constants.solve(load, self._solve)
        return self._solve(load, beside)

    def estimate(self, load: Floats, rtol: float, beside: Floats | None = None) -> Floats:
        """Return a rough solution with the matrix that was just solved with, or NaN."""
        if self.held_or_fixed is not self._fixed:
            load = np.where(self.held_or_fixed, 0.0, load)
        solve = functools.partial(self._estimate, rtol=rtol, beside=beside)
        if not self.constants.free:
            return solve(load)
        dropped = self.constants.dropped
        x = self.constants.solve(load, solve)
        self.constants.dropped = dropped
        return x

    def rough_inverse(self, load: Floats) -> Floats:
        """Return the preconditioner's idea of a solution, or zero if it has none."""
        return self.products.rough_inverse(np.where(self.matrix.fixed, 0.0, load))

    def _estimate(self, load: Floats, rtol: float, beside: Floats | None) -> Floats:
        is_built_for = self.products.assembled is not None
        if self._method in (Method.USERS, Method.USERS_WITHOUT_ENTRIES):
            rtol = min(rtol, _WEAK_RTOL)
        if self._method is Method.USERS and is_built_for:
            outcome = self.products.solve(load)
        elif self._is_factorised:
            outcome = Outcome(self.products.preconditioner(load), 1, 0)
        else:
            outcome = self._recycled(load, rtol, beside, True) or self._solves.gmres.solve(
                load, rtol, beside
            )
        self._statistics.linear_iterations += outcome.iterations
        if outcome.reason < 0:
            self.failures.raise_any()
            return np.full_like(load, np.nan)
        return outcome.x

    def _solve(self, load: Floats, beside: Floats | None = None) -> Floats:
        """Solve, and assume less of the matrix for as long as that fails."""
        while True:
            outcome = self._try(load, beside)
            self.count(outcome.iterations)
            if outcome.reason >= 0:
                return outcome.x
            self.failures.raise_any()
            if not self._assume_less():
                raise self._failure(outcome)
            self._build()

    def _try(self, load: Floats, beside: Floats | None) -> Outcome:
        rtol = self._stale_rtol if self._method is Method.DIRECT else self._krylov_rtol
        if outcome := self._recycled(load, rtol, beside, False):
            return outcome
        if self._method is Method.DIRECT and self.stale:
            return self._solves.gmres.solve(load, self._stale_rtol, beside)
        if self.ksp.getType() == "preonly" and not self.stale:
            has_fallback = self._method is Method.DIRECT and self._assumed.in_factorising
            return self._solves.directly(load, has_fallback)
        return self._solves.iteratively(load, beside, self._krylov_rtol)

    def _assume_less(self) -> bool:
        """Give up one shortcut, and return whether there was one."""
        if self.stale:
            return True
        if self._method is Method.DIRECT and self._assumed.in_factorising:
            self._assumed.factorise_more_safely(self.ksp.getPC().getFactorSolverType())
            return True
        if self.ksp.getType() == "cg" and not self._settings.chosen_krylov:
            self._assumed.definite = False
            return True
        return False

    def _failure(self, outcome: Outcome) -> ConvergenceError:
        is_one_pass, kind = self.ksp.getType() == "preonly", self.ksp.getPC().getType()
        if is_one_pass and self._method is not Method.DIRECT and kind not in ("lu", "cholesky"):
            return ConvergenceError(
                f"One pass of the preconditioner {kind} does not satisfy the equation. Choose "
                "another ksp_type than preonly, or pc_type lu."
            )
        if outcome.reason == SINGULAR or is_one_pass:
            return ConvergenceError(
                "The solve does not satisfy the equation, so the matrix is singular or gives NaN. "
                "Is a boundary condition missing, or does the slope of a nonlinear term vanish at "
                "the present u?"
            )
        return ConvergenceError(
            f"The linear solver failed with {_REASONS.get(outcome.reason, outcome.reason)} after "
            f"{outcome.iterations} iterations. Is the problem well posed? If so, try a smaller "
            "step or other petsc_options."
        )
