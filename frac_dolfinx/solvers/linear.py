"""Solve with a sum of matrices, and reuse the factorisation for as long as it pays."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..arrays import Floats, Mask
from ..errors import ConvergenceError, NonFiniteDataError
from ..linalg import matrices, sparse_solvers
from ..linalg.capacity import require_sparse_room
from ..linalg.options import SolverOptions
from ..parallel import on_any_rank
from ..spaces import layout
from ..statistics import Statistics
from .blocks import Block, NonlocalBlock
from .preconditioner import TangentPreconditioner

KRYLOV_RTOL = 1e-10
# Up to these sizes a full matrix is factorised; the second is for the user's own matrices, which
# have no good preconditioner.
_FULL_LIMIT, _FULL_LIMIT_WITHOUT_SYMBOL = 1200, 4000
# A factorisation costs about as much as this many Krylov iterations.
_STALE_ITERATIONS = 60
# How far the factors of the sum may drift apart before an old factorisation, or an old fit of
# the nonlocal preconditioner, is given up.
_DRIFT = {"direct": 5.0, "tangents": 1.3}

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class _Sum:
    """The products of Σ factor · block, with the identity at the fixed dofs."""

    def __init__(self, V: fem.FunctionSpace, fixed: Mask) -> None:
        self.terms: list[tuple[float, Block]] = []
        self._fixed = fixed.nonzero()[0]
        self._free_part, self._product = matrices.new_vector(V), matrices.new_vector(V)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._add_up(PETSc.Mat.mult, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._add_up(PETSc.Mat.multTranspose, x, y)

    def _add_up(self, multiply: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(self._free_part)
        self._free_part.array[self._fixed] = 0.0
        y.zeroEntries()
        for factor, block in self.terms:
            multiply(block.matrix, self._free_part, self._product)
            y.axpy(factor, self._product)
        y.array[self._fixed] = x.array_r[self._fixed]

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.zeroEntries()
        for factor, block in self.terms:
            diagonal.axpy(factor, block.matrix.getDiagonal())
        diagonal.array[self._fixed] = 1.0


def _choose_method(V: fem.FunctionSpace, blocks: list[Block], options: SolverOptions) -> str:
    """Return "direct", "multigrid" or "tangents", or "user" and "user shell" for a given PC."""
    assembled = all(matrices.is_assembled(block.matrix) for block in blocks)
    full = [
        block
        for block in blocks
        if isinstance(block, NonlocalBlock)
        and (block.traits.symbol or not matrices.is_sparse(block.matrix))
    ]
    pc_type = options.get("pc_type")
    if full and pc_type in ("jacobi", "none"):
        return "user shell"
    if pc_type or options.get("ksp_type") == "preonly":
        if not assembled:
            raise ValueError(
                f"petsc_options asks for pc_type={pc_type or 'lu'}, which needs the matrix's "
                "entries, but an operator is matrix-free. Leave pc_type and ksp_type=preonly out, "
                'or use format="dense" for a FractionalLaplacian.'
            )
        return "user" if pc_type else "direct"
    if not full:
        return "direct" if sparse_solvers.suits_direct_solver(V) else "multigrid"
    limit = _FULL_LIMIT if all(b.traits.symbol for b in full) else _FULL_LIMIT_WITHOUT_SYMBOL
    return "direct" if assembled and layout(V)[1] <= limit else "tangents"


class LinearSolver:
    """A KSP for Σ factor · block on the free dofs.

    Attributes:
        operator: The matrix of the Krylov method.
        assembled: The matrix that the preconditioner is built from.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        blocks: list[Block],
        fixed: Mask,
        options: SolverOptions,
        ksp: PETSc.KSP,
        statistics: Statistics,
    ) -> None:
        self.ksp = ksp
        self._V, self._comm, self._blocks, self._fixed = V, V.mesh.comm, blocks, fixed
        self._options, self._statistics = options, statistics
        self._method = _choose_method(V, blocks, options)
        self._sum = _Sum(V, fixed)
        self.operator = self.assembled = matrices.shell(V, self._sum)
        self._tangents = TangentPreconditioner(V, fixed)
        self._symmetric, self._definite = True, True
        self._checked_versions: list[int | None] = [None] * len(blocks)
        self._sparse: list[PETSc.Mat] = []
        self._current: tuple[list[float], list[int]] | None = None
        self._built_for: tuple[list[float], list[int]] | None = None
        self._fresh_iterations, self._extra_iterations = 1, 0
        self._default_types: tuple[str, bool, bool] | None = None
        self._unverified = False
        ksp.setTolerances(rtol=KRYLOV_RTOL, atol=0.0, max_it=1000)
        self._configure()

    @property
    def stale(self) -> bool:
        """Whether the preconditioner was built for another matrix than the present one."""
        return self._built_for != self._current

    def forget(self) -> None:
        """Have the next update build the preconditioner anew."""
        self._built_for = None

    def update(self, factors: Floats, stale_rtol: float | None) -> None:
        """Set the factors. With `stale_rtol`, an old factorisation may precondition a solve."""
        state = factors.tolist(), [block.version for block in self._blocks]
        if not on_any_rank(self._comm, state != self._built_for or state != self._current):
            return
        if on_any_rank(self._comm, state != self._current):
            self._current = state
            self._sum.terms = list(zip(state[0], self._blocks, strict=True))
            self.operator.stateIncrease()
        if on_any_rank(self._comm, self.stale and not self._may_lag(stale_rtol)):
            self._build()
        elif self._method == "direct" and self.stale:
            self.ksp.setTolerances(rtol=stale_rtol)
            self._use_krylov("gmres")

    def _may_lag(self, stale_rtol: float | None) -> bool:
        if self._built_for is None or self._current is None or self._method not in _DRIFT:
            return False
        tuned = any(name in self._options for name in ("ksp_type", "ksp_rtol"))
        if self._method == "direct" and (stale_rtol is None or tuned):
            return False
        old, new = np.array(self._built_for[0]), np.array(self._current[0])
        if self._extra_iterations > _STALE_ITERATIONS or (np.sign(old) != np.sign(new)).any():
            return False
        ratios = new[old != 0] / old[old != 0]
        return len(ratios) > 0 and ratios.max() <= _DRIFT[self._method] * ratios.min()

    def _build(self) -> None:
        self._built_for = None
        self._check_blocks()
        if self._method == "tangents":
            self._tangents.build(self._sum.terms, self._symmetric)
        elif self._method != "user shell":
            self._assemble()
        self._configure()
        with self._options.visible():
            self.ksp.setOperators(self.operator, self.assembled)
            self.ksp.setUp()
            self.ksp.pc.setUpOnBlocks()
        self._built_for, self._extra_iterations, self._unverified = self._current, 0, True
        self._statistics.factorizations += 1

    def _check_blocks(self) -> None:
        """Look for NaN and for lost symmetry in the matrices that are new."""
        for index, block in enumerate(self._blocks):
            if on_any_rank(self._comm, block.version != self._checked_versions[index]):
                ours = isinstance(block, NonlocalBlock) and block.traits.symbol
                may_be_spoiled = not ours and matrices.is_assembled(block.matrix)
                if may_be_spoiled and not math.isfinite(block.matrix.norm()):
                    raise NonFiniteDataError("A coefficient of F gives NaN or infinity.")
                self._symmetric = self._symmetric and block.is_symmetric(self._fixed)
                self._checked_versions[index] = block.version
                if isinstance(block, NonlocalBlock):
                    self._sparse = []

    def _assemble(self) -> None:
        reusable = self.assembled if self._sparse else None
        if not self._sparse:
            if not all(matrices.is_sparse(block.matrix) for block in self._blocks):
                rows, columns = layout(self._V)
                what = f"Factorising a full matrix of {columns} dofs"
                require_sparse_room(self._comm, rows * columns, what, "Leave pc_type out.")
            self._sparse = [matrices.as_sparse(block.matrix) for block in self._blocks]
            self._default_types = None
        terms = [(f, matrix) for (f, _), matrix in zip(self._sum.terms, self._sparse, strict=True)]
        self.assembled = matrices.combine(self._V, terms, self._fixed, reusable)
        if reusable is None:
            self.assembled.setBlockSize(self._V.dofmap.index_map_bs)
        if self._method != "direct":
            self.operator = self.assembled

    def _configure(self) -> None:
        """Set the default types for the matrix as it now is, and then the user's options."""
        pc, chosen = self.ksp.pc, self._options.get("pc_type")
        factorises = self._method == "direct" or chosen in ("lu", "cholesky")
        # The user's preconditioner need not be symmetric.
        for_cg = self._symmetric and self._definite and chosen in (None, "jacobi", "none", "gamg")
        krylov = "preonly" if factorises else "cg" if for_cg else "gmres"
        self._use_krylov(krylov)
        pivot = self._method == "direct" and bool(self._sparse) and self._may_be_indefinite()
        if self._default_types == (krylov, self._symmetric, pivot):
            return
        self._default_types = krylov, self._symmetric, pivot
        self.ksp.reset()
        pc.setType("none")
        if self._method == "tangents":
            pc.setType("python")
            pc.setPythonContext(self._tangents)
        elif self._method == "multigrid":
            pc.setType("gamg")
        elif self._method == "direct" and self._sparse:
            sparse_solvers.use_direct_solver(pc, self.assembled, self._symmetric, pivot)
        elif factorises:
            pc.setType(chosen or "lu")
            pc.setFactorSolverType(sparse_solvers.parallel_package())
        with self._options.visible():
            self.ksp.setFromOptions()

    def _may_be_indefinite(self) -> bool:
        if self._V.ufl_element().is_mixed or self._comm.size > 1:
            return True
        diagonal = self.assembled.getDiagonal().array[~self._fixed]
        return not ((diagonal > 0).all() or (diagonal < 0).all())

    def _use_krylov(self, name: str) -> None:
        if "ksp_type" not in self._options and self.ksp.getType() != name:
            self.ksp.setType(name)
            if name == "gmres" and "ksp_gmres_restart" not in self._options:
                self.ksp.setGMRESRestart(100)

    def count(self, iterations: int) -> None:
        """Record the iterations of one solve."""
        self._statistics.linear_iterations += iterations
        if self.stale:
            self._extra_iterations += max(iterations - self._fresh_iterations, 0)
        else:
            self._fresh_iterations = iterations

    def solve(self, load: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for `x`, or raise `ConvergenceError`."""
        self.ksp.solve(load, x)
        self.count(self.ksp.getIterationNumber())
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            conjugate = self.ksp.getType() == "cg" and "ksp_type" not in self._options
            if self.stale or conjugate:
                self._definite = self._definite and self.stale
                self._build()
                return self.solve(load, x)
            raise ConvergenceError(
                f"The linear solver failed with {_REASONS.get(reason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations. Is the problem well posed? "
                "If so, try a smaller step or other petsc_options."
            )
        if not math.isfinite(x.norm(PETSc.NormType.NORM_INFINITY)):
            raise ConvergenceError("The solution holds NaN or infinity.")
        if self._unverified and (size := load.norm()):
            self._verify(load, x, size)

    def _verify(self, load: PETSc.Vec, x: PETSc.Vec, size: float) -> None:
        """Catch a factorisation of a singular matrix, which rounding lets through."""
        if self.ksp.getType() == "preonly":
            residual = load.duplicate()
            self.operator.mult(x, residual)
            residual.axpy(-1, load)
            if not residual.norm() <= 1e-2 * size:
                raise ConvergenceError(
                    "The direct solve does not satisfy the equation, so the matrix is singular. "
                    "Is a boundary condition missing?"
                )
        self._unverified = False
