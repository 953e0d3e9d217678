"""Build the preconditioner of the user's KSP for the present system matrix."""

import enum
import functools
import math

from petsc4py import PETSc

from ...assembly.blocks import Block, OperatorBlock
from ...common.errors import NonFiniteDataError
from ...common.parallel import on_any_rank
from ...linalg import matrices, sparse_solvers
from ...linalg.capacity import require_sparse_room
from ...spaces.dofs import layout
from ...spaces.fields import Fields
from ..preconditioners.equilibrated import EquilibratedSolver
from ..preconditioners.shifted_laplacian import ShiftedLaplacianPreconditioner
from ..preconditioners.transform import TransformPreconditioner
from .matrix import SystemMatrix
from .null_space import NullSpace
from .settings import Method, Settings

_LAST_RESORT_DOFS = 8000
"""If an iteration fails, a full matrix of up to this many dofs is factorised."""


class _Safety(enum.IntEnum):
    """Ways to factorise, from fastest to most robust. An inaccurate solve moves on to the next."""

    FASTEST = 0
    PIVOTING = 1
    EQUILIBRATED_LU = 2


class PreconditionerBuilder:
    """Assembles the system matrix if the preconditioner needs its entries, and sets up the KSP.

    Attributes:
        method: The kind of preconditioner.
        shell: The system matrix as a PETSc shell.
        is_symmetric: Whether every summand of the system matrix has been real and symmetric so far.
        is_complex_linear: False if a summand multiplies the conjugate of the vector.
    """

    def __init__(
        self,
        fields: Fields,
        matrix: SystemMatrix,
        null_space: NullSpace,
        ksp: PETSc.KSP,
        settings: Settings,
    ) -> None:
        self._fields, self._V, self._comm = fields, fields.V, fields.comm
        self._matrix, self._constraints, self._null_space = matrix, matrix.constraints, null_space
        self._ksp, self._settings = ksp, settings
        self.shell = matrices.shell(self._V, matrix)
        self._shifted_laplacian = ShiftedLaplacianPreconditioner(fields)
        self._transform, self._uses_transform = TransformPreconditioner(fields), False
        self.is_symmetric = self._may_be_definite = True
        self._safety, self._must_factorise = _Safety.FASTEST, False

    def set_blocks(self, blocks: list[Block]) -> None:
        """Set the summands of the system matrix, and discard the matrix of earlier ones."""
        self._blocks = [block for block in blocks if not block.is_antilinear]
        self.is_complex_linear = len(self._blocks) == len(blocks)
        self._checked_versions: list[int | None] = [None] * len(self._blocks)
        self._sparse_blocks: list[PETSc.Mat] = []
        self._assembled: PETSc.Mat | None = None
        self.choose_method()

    def choose_method(self) -> None:
        """Choose the kind of preconditioner that suits the summands and the user's settings."""
        self.method = self._settings.method(self._V, self._blocks)
        if self._must_factorise and self._iterates_on_entries:
            self.method = Method.FACTORISATION
        self._operator_matrices = [
            block.assemble_operator()
            for block in self._blocks
            if self.method.needs_entries and isinstance(block, OperatorBlock)
        ]

    def forget_pattern(self) -> None:
        """Have the next `build` assemble into a new matrix, because the nonzeros have moved."""
        self._sparse_blocks = []

    @property
    def exact_matrix(self) -> PETSc.Mat | None:
        """The system matrix of the last `build`, or None if it was not assembled as it stands."""
        is_exact = self.method.needs_entries and self.is_complex_linear and not self._null_space
        return self._assembled if is_exact else None

    @property
    def has_outdated_coefficients(self) -> bool:
        """Whether the coefficients in a shifted-Laplacian preconditioner have changed too much."""
        is_in_use = self.method is Method.SHIFTED_LAPLACIAN and not self._uses_transform
        return is_in_use and self._shifted_laplacian.is_outdated()

    @property
    def operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator of the KSP, and the matrix that its preconditioner is built from."""
        if not self.method.needs_entries:
            return self.shell, self.shell
        return self.shell if self._null_space else self._assembled, self._assembled

    def build(self, is_reused: bool) -> None:
        """Build the preconditioner, which also serves later matrices if `is_reused`. Collective."""
        self.check_new_blocks()
        self.is_symmetric &= not any(factor.imag for factor, _ in self._matrix.terms)
        if self.method.needs_entries:
            self._assemble()
        self._matrix.assembled = self.exact_matrix
        preconditioner = self._default_preconditioner(is_reused)
        keeps_symmetry = self._uses_transform or self._shifted_laplacian.keeps_symmetry
        suits_cg = self.is_symmetric and keeps_symmetry
        self._settings.set_default_ksp(self.method, suits_cg and self._may_be_definite)
        self._settings.set_default_pc(preconditioner)
        self._settings.set_up(*self.operators)

    def _default_preconditioner(self, is_reused: bool) -> object:
        fixed, pinned_dofs = self._constraints.fixed, self._null_space.pinned_dofs
        if self.method is Method.SHIFTED_LAPLACIAN:
            self._uses_transform = self._transform.build(
                self._matrix.linear_terms, fixed, bool(self._null_space)
            )
            if self._uses_transform:
                return self._transform
            self._shifted_laplacian.build(
                self._matrix.linear_terms, fixed, pinned_dofs, self.is_symmetric
            )
            return self._shifted_laplacian
        if self.method is not Method.FACTORISATION:
            return "gamg"
        assert self._assembled is not None
        if self._safety is _Safety.EQUILIBRATED_LU and len(self._fields) > 1:
            unscaled = fixed.copy()
            unscaled[pinned_dofs] = True
            return EquilibratedSolver(self._fields, self._assembled.copy(), unscaled, False)
        return sparse_solvers.factorisation(
            self._comm,
            native=sparse_solvers.suits_native(self._V, self._assembled, is_reused),
            symmetric=self.is_symmetric and self._safety < _Safety.EQUILIBRATED_LU,
            pivot=self._safety >= _Safety.PIVOTING,
        )

    def check_new_blocks(self) -> None:
        """Raise if a reassembled matrix of the sum has NaN, and note if it is not symmetric."""
        for index, block in enumerate(self._blocks):
            if on_any_rank(self._comm, block.version != self._checked_versions[index]):
                is_built_in = isinstance(block, OperatorBlock) and block.traits.symbol
                may_hold_nan = not is_built_in and matrices.is_assembled(block.matrix)
                if may_hold_nan and not math.isfinite(block.matrix.norm()):
                    raise NonFiniteDataError("A coefficient of F gives NaN or infinity.")
                self.is_symmetric = self.is_symmetric and block.is_symmetric(
                    self._fields, self._constraints.dirichlet
                )
                self._checked_versions[index] = block.version
                if isinstance(block, OperatorBlock):
                    self._sparse_blocks = []

    def _assemble(self) -> None:
        """Assemble the system matrix in sparse form, reusing storage if the pattern is the same."""
        reusable = self._assembled if self._sparse_blocks else None
        if reusable is None:
            if not all(map(matrices.is_sparse, self._operator_matrices)):
                rows, columns = layout(self._V)
                what = f"Factorising a full matrix of {columns} dofs"
                require_sparse_room(self._comm, rows * columns, what, "Leave pc_type out.")
            sparse_blocks = [block.entries() for block in self._blocks]
        else:
            sparse_blocks = self._sparse_blocks
        pairs = zip(self._matrix.linear_terms, sparse_blocks, strict=True)
        terms = [(factor, entries) for (factor, _), entries in pairs]
        self._assembled = matrices.combine(self._V, terms, self._constraints.fixed, reusable)
        self._sparse_blocks = sparse_blocks
        if self._null_space:
            matrices.pin(self._assembled, self._null_space.pinned_dofs)
        if reusable is None:
            self._assembled.setBlockSize(self._V.dofmap.index_map_bs)
        if self.method is not Method.FACTORISATION and self._rigid_motions is not None:
            self._assembled.setNearNullSpace(self._rigid_motions)

    @functools.cached_property
    def _rigid_motions(self) -> PETSc.NullSpace | None:
        return matrices.rigid_motions(self._V)

    def safer_factorisation(self) -> _Safety | None:
        """Return the next more robust way to factorise the matrix, or None if there is none."""
        if self.method is not Method.FACTORISATION or self._safety is _Safety.EQUILIBRATED_LU:
            return None
        if self._safety is _Safety.FASTEST and self._ksp.getPC().getFactorSolverType() == "petsc":
            return _Safety.PIVOTING
        return _Safety.EQUILIBRATED_LU if self.is_symmetric or len(self._fields) > 1 else None

    def choose_safer_method(self) -> bool:
        """Choose a more robust method after a failed solve, and return whether there was one.

        The choices are a safer factorisation, GMRES in place of CG, and a factorisation in place
        of an iteration.
        """
        if safety := self.safer_factorisation():
            self._safety = safety
            return True
        if self._ksp.getType() == "cg" and not self._settings.users_ksp_type:
            self._may_be_definite = False
            return True
        is_small = layout(self._V)[1] <= _LAST_RESORT_DOFS
        if self._iterates_on_entries and is_small and not self._settings.is_customised:
            self._must_factorise = True
            self.choose_method()
            return True
        return False

    @property
    def _iterates_on_entries(self) -> bool:
        """Whether the method is an iteration on a nonlocal matrix that could be factorised."""
        is_iteration = self.method is Method.SHIFTED_LAPLACIAN
        return is_iteration and all(block.has_entries for block in self._blocks)
