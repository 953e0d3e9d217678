"""Choose the preconditioner and the Krylov method, unless the user has set them on the KSP."""

import enum

from petsc4py import PETSc

from dolfinx import fem

from ...assembly.blocks import Block, OperatorBlock
from ...linalg import sparse_solvers
from ...linalg.garbage import as_context
from ...linalg.matrices import has_diagonal
from ...linalg.options import SolverOptions
from ...spaces.dofs import layout
from .krylov import OBSERVING_OPTIONS

KRYLOV_RTOL = 1e-10
"""The default relative tolerance of Krylov methods."""
MAX_ITERATIONS = 1000
"""The default limit on the iterations of a Krylov method."""
GMRES_RESTART = 100
"""GMRES restarts after so many iterations, which a working preconditioner never needs."""
FACTORISATIONS = ("lu", "cholesky")
"""PETSc's types of PC that solve exactly."""
_FULL_DIRECT_LIMIT = 1200
"""The dense matrix of a built-in nonlocal operator is factorised up to this number of dofs."""
_USERS_FULL_DIRECT_LIMIT = 4000
"""A user's dense operator with no known Fourier symbol has no good preconditioner, so its matrix is
factorised up to this number of dofs."""
_RESIDUAL_PER_RTOL = 1e3
"""The check after a Krylov solve accepts a backward error of this many times `ksp_rtol`, because
the true residual may exceed the preconditioned residual that the KSP tests."""
_RESIDUAL_AT_ATOL = 1e-6
"""If `ksp_atol` is set, the check after a Krylov solve accepts this backward error. A larger error
suggests that `ksp_atol` does not suit the units of the equation."""


class Method(enum.Enum):
    """The kind of preconditioner: one of three defaults, or the user's choice."""

    FACTORISATION = enum.auto()
    MULTIGRID = enum.auto()
    SHIFTED_LAPLACIAN = enum.auto()
    USER = enum.auto()
    USER_MATRIX_FREE = enum.auto()

    @property
    def needs_entries(self) -> bool:
        """Whether this kind of preconditioner needs the system matrix in assembled form."""
        return self not in (Method.SHIFTED_LAPLACIAN, Method.USER_MATRIX_FREE)


def _is_full(block: OperatorBlock) -> bool:
    """Return whether an operator's LU factors are dense: true unless it is sparse and local."""
    return not (block.is_sparse and all(power.is_local for power in block.traits.symbol))


class Settings:
    """Applies default settings to a KSP without overriding those that the user has made.

    A type of KSP or PC that differs from the one last set by this class counts as the user's
    choice, whether it came from an option or from a call on the solver.

    Attributes:
        users_ksp_type: The type of KSP that the user has chosen, or None.
        users_pc_type: The type of PC that the user has chosen, or None.
    """

    def __init__(self, ksp: PETSc.KSP, options: SolverOptions) -> None:
        self._ksp, self._options = ksp, options
        # The KSP type "none" is an alias of "preonly" that users do not ask for. So any other type
        # found later is known to be the user's choice.
        ksp.setType("none")
        ksp.setTolerances(rtol=KRYLOV_RTOL, atol=0.0, max_it=MAX_ITERATIONS)
        self._default_tolerances = ksp.getTolerances()
        self._ksp_type: str = "none"
        self._pc_type: str | None = None
        self.users_ksp_type: str | None = None
        self.users_pc_type: str | None = None
        self._preconditioner: object = None
        ksp_options = options.starting_with(("ksp_",))
        self._has_tuning_options = not all(
            name.startswith(OBSERVING_OPTIONS) for name in ksp_options
        )
        with options.visible():
            ksp.setFromOptions()

    @property
    def is_customised(self) -> bool:
        """Whether the user has set anything that changes the iteration. A monitor does not."""
        return (
            self._has_tuning_options
            or bool(self.users_ksp_type or self.users_pc_type)
            or self._ksp.getTolerances() != self._default_tolerances
            or self._ksp.getConvergenceTest() is not None
        )

    def expected_backward_error(self) -> float:
        """Return the largest backward error that the tolerances of the KSP can explain."""
        rtol, atol, *_ = self._ksp.getTolerances()
        if self._ksp.getNormType() == PETSc.KSP.NormType.NONE:
            return float("inf")
        return max(_RESIDUAL_PER_RTOL * rtol, _RESIDUAL_AT_ATOL if atol else 0.0)

    def detect_new_types(self) -> bool:
        """Return whether the user has changed the type of the KSP or PC since the last call."""
        ksp_type, pc_type = self._ksp.getType(), self._ksp.getPC().getType()
        if (ksp_type, pc_type) == (self._ksp_type, self._pc_type):
            return False
        if ksp_type != self._ksp_type:
            self._ksp_type = self.users_ksp_type = ksp_type
        if pc_type != self._pc_type:
            self._pc_type = self.users_pc_type = pc_type
        return True

    def method(self, V: fem.FunctionSpace, blocks: list[Block]) -> Method:
        """Choose the kind of preconditioner for a sum of `blocks`, or raise `ValueError`.

        The error is raised if the user's choice needs the entries of a matrix-free operator.
        """
        has_entries, pc_type = all(block.has_entries for block in blocks), self.users_pc_type
        full = [block for block in blocks if isinstance(block, OperatorBlock) and _is_full(block)]
        can_jacobi = pc_type == "jacobi" and all(has_diagonal(b.operator.fast_matrix) for b in full)
        if (full and (can_jacobi or pc_type == "none")) or (
            pc_type == "python" and not has_entries
        ):
            return Method.USER_MATRIX_FREE
        if pc_type or self.users_ksp_type == "preonly":
            if not has_entries:
                raise ValueError(
                    f"The solver is given pc_type={pc_type or 'lu'}, which needs the matrix's "
                    "entries, but an operator is matrix-free. Leave pc_type and ksp_type=preonly "
                    'out of petsc_options. On simplices that are not periodic, format="dense" '
                    "also gives a FractionalLaplacian its entries."
                )
            return Method.USER if pc_type else Method.FACTORISATION
        if not full:
            is_small = sparse_solvers.suits_direct_solver(V)
            return Method.FACTORISATION if is_small else Method.MULTIGRID
        have_symbols = all(block.traits.symbol for block in full)
        is_small = layout(V)[1] <= (
            _FULL_DIRECT_LIMIT if have_symbols else _USERS_FULL_DIRECT_LIMIT
        )
        return Method.FACTORISATION if has_entries and is_small else Method.SHIFTED_LAPLACIAN

    def set_default_ksp(self, method: Method, may_be_definite: bool) -> None:
        """Set the KSP type to preonly, CG or GMRES, unless the user has chosen a type.

        A factorisation gets preonly. CG needs `may_be_definite` and a symmetric preconditioner.
        """
        if method is Method.FACTORISATION or self.users_pc_type in FACTORISATIONS:
            ksp_type = "preonly"
        else:
            keeps_symmetry = self.users_pc_type in (None, "jacobi", "none", "gamg")
            ksp_type = "cg" if may_be_definite and keeps_symmetry else "gmres"
        if self.users_ksp_type or ksp_type == self._ksp_type:
            return
        tolerances = self._ksp.getTolerances()
        self._ksp.setType(ksp_type)
        self._ksp.setGMRESRestart(GMRES_RESTART)
        if self._has_tuning_options:
            with self._options.visible():
                self._ksp.setFromOptions()
            self._ksp.setTolerances(*tolerances)
        self._ksp_type = ksp_type

    def set_default_pc(self, preconditioner: object) -> None:
        """Set the PC of the KSP, unless the user has chosen one.

        `preconditioner` is a `Factorisation`, the name of a PC type, or a Python context.
        """
        pc = self._ksp.getPC()
        if self.users_pc_type:
            if self.users_pc_type in FACTORISATIONS and not pc.getFactorSolverType():
                pc.setFactorSolverType(sparse_solvers.general_package(pc.comm))
            return
        if preconditioner == self._preconditioner:
            return
        pc.setType("none")
        if isinstance(preconditioner, sparse_solvers.Factorisation):
            preconditioner.set_on(pc)
        elif isinstance(preconditioner, str):
            pc.setType(preconditioner)
        else:
            pc.setType("python")
            pc.setPythonContext(as_context(preconditioner))
        with self._options.visible():
            pc.setFromOptions()
        self._preconditioner, self._pc_type = preconditioner, pc.getType()

    def set_up(self, operator: PETSc.Mat, pc_matrix: PETSc.Mat) -> None:
        """Give the KSP its operator, and build its preconditioner from `pc_matrix`."""
        if operator is not pc_matrix:
            self._ksp.getPC().setUseAmat(False)
        with self._options.visible():
            sparse_solvers.set_up(self._ksp, pc_matrix, operator)
