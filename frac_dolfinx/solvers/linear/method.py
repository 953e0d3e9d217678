"""Choose the linear method, and give a KSP the defaults that the user has left open."""

import enum
from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx import fem

from ...assembly.blocks import Block, OperatorBlock
from ...linalg import sparse_solvers
from ...linalg.garbage import as_context
from ...linalg.options import SolverOptions
from ...spaces.dofs import layout

KRYLOV_RTOL = 1e-10
MAX_ITERATIONS = 1000
GMRES_RESTART = 100
"""Long enough that a working preconditioner never needs a restart."""
# Up to these sizes a full matrix is factorised; the second is for the user's own matrices, which
# have no good preconditioner.
_FULL_LIMIT, _FULL_LIMIT_WITHOUT_SYMBOL = 1200, 4000
_FACTORISATIONS = ("lu", "cholesky")
_SYMMETRIC_PRECONDITIONERS = (None, "jacobi", "none", "gamg")
_WITHOUT_ENTRIES = ("jacobi", "none")


class Method(enum.Enum):
    """What the preconditioner is."""

    DIRECT = enum.auto()
    MULTIGRID = enum.auto()
    TANGENTS = enum.auto()
    USERS = enum.auto()
    USERS_WITHOUT_ENTRIES = enum.auto()

    @property
    def needs_entries(self) -> bool:
        """Whether the sum of the blocks has to be assembled."""
        return self not in (Method.TANGENTS, Method.USERS_WITHOUT_ENTRIES)


@dataclass
class Assumptions:
    """What is taken for granted of a matrix, until a check says otherwise.

    Attributes:
        may_balance: Whether it has several fields, whose units have not been taken out yet.
        must_balance: Whether they have to be.
        symmetric: Whether Cholesky and CG apply, as far as probes can tell.
        definite: Whether CG is worth a try.
        needs_no_pivots: Whether PETSc's own LU is.
    """

    may_balance: bool
    must_balance: bool = False
    symmetric: bool = True
    definite: bool = True
    needs_no_pivots: bool = True

    @property
    def in_factorising(self) -> bool:
        """Whether there is a safer factorisation than the present one."""
        return self.needs_no_pivots or self.may_balance or self.symmetric

    def factorise_more_safely(self, package: str | None) -> None:
        """Pivot if `package` did not, or else balance the fields, or else give up symmetry."""
        had_pivoted, self.needs_no_pivots = package != "petsc" or not self.needs_no_pivots, False
        if had_pivoted and self.may_balance:
            self.may_balance, self.must_balance = False, True
        elif had_pivoted:
            self.symmetric = False


def _is_full(block: OperatorBlock) -> bool:
    """Return whether a factorisation would fill in, as it does not for an ordinary derivative."""
    return not (block.is_sparse and all(power.is_local for power in block.traits.symbol))


class Settings:
    """Tells the user's settings on a KSP from the defaults, and changes only the defaults.

    A type that is not the one which was last set here is the user's, whether it came from an
    option or from a call on the solver.
    """

    def __init__(self, ksp: PETSc.KSP, options: SolverOptions) -> None:
        self.ksp, self._options = ksp, options
        # Nobody asks for this type, which is another name for "preonly".
        ksp.setType("none")
        ksp.setTolerances(rtol=KRYLOV_RTOL, atol=0.0, max_it=MAX_ITERATIONS)
        self._default_tolerances = ksp.getTolerances()
        self._default_types: list[str | None] = ["none", None]
        self._chosen_types: list[str | None] = [None, None]
        self._preconditioner: object = None
        self._has_options = any(name.startswith("ksp_") for name in options)
        with options.visible():
            ksp.setFromOptions()

    @property
    def chosen_krylov(self) -> str | None:
        """The user's type of KSP."""
        return self._chosen_types[0]

    @property
    def chosen_preconditioner(self) -> str | None:
        """The user's type of PC."""
        return self._chosen_types[1]

    @property
    def is_tuned(self) -> bool:
        """Whether the user has a say in the iteration, or watches it."""
        return (
            self._has_options
            or any(self._chosen_types)
            or self.ksp.getTolerances() != self._default_tolerances
            or bool(self.ksp.getMonitor())
            or self.ksp.getConvergenceTest() is not None
        )

    def look(self) -> bool:
        """Take in the user's types, and return whether they have changed."""
        present = [self.ksp.getType(), self.ksp.getPC().getType()]
        if present == self._default_types:
            return False
        for index, name in enumerate(present):
            if name != self._default_types[index]:
                self._chosen_types[index] = name
        self._default_types = present
        return True

    def method(self, V: fem.FunctionSpace, blocks: list[Block]) -> Method:
        """Return the method for these blocks, or refuse a choice that cannot work."""
        assembled = all(block.has_entries for block in blocks)
        full = [block for block in blocks if isinstance(block, OperatorBlock) and _is_full(block)]
        chosen = self.chosen_preconditioner
        if (full and chosen in _WITHOUT_ENTRIES) or (chosen == "python" and not assembled):
            return Method.USERS_WITHOUT_ENTRIES
        if chosen or self.chosen_krylov == "preonly":
            if not assembled:
                raise ValueError(
                    f"The solver is given pc_type={chosen or 'lu'}, which needs the matrix's "
                    "entries, but an operator is matrix-free. Leave pc_type and ksp_type=preonly "
                    'out of petsc_options, or use format="dense" for a FractionalLaplacian.'
                )
            return Method.USERS if chosen else Method.DIRECT
        if not full:
            return Method.DIRECT if sparse_solvers.suits_direct_solver(V) else Method.MULTIGRID
        limit = _FULL_LIMIT if all(b.traits.symbol for b in full) else _FULL_LIMIT_WITHOUT_SYMBOL
        return Method.DIRECT if assembled and layout(V)[1] <= limit else Method.TANGENTS

    def set_krylov(self, method: Method, definite: bool) -> None:
        """Set the default type of KSP; `definite` says whether CG may be tried on the matrix."""
        chosen = self.chosen_preconditioner
        if method is Method.DIRECT or chosen in _FACTORISATIONS:
            name = "preonly"
        else:
            name = "cg" if definite and chosen in _SYMMETRIC_PRECONDITIONERS else "gmres"
        if self.chosen_krylov or name == self._default_types[0]:
            return
        tolerances = self.ksp.getTolerances()
        self.ksp.setType(name)
        self.ksp.setGMRESRestart(GMRES_RESTART)
        if self._has_options:
            with self._options.visible():
                self.ksp.setFromOptions()
            self.ksp.setTolerances(*tolerances)
        self._default_types[0] = name

    def set_preconditioner(self, kind: object) -> None:
        """Set the default PC: a `Factorisation`, the name of a type, or a Python context."""
        pc = self.ksp.getPC()
        if self.chosen_preconditioner:
            if self.chosen_preconditioner in _FACTORISATIONS and not pc.getFactorSolverType():
                pc.setFactorSolverType(sparse_solvers.general_package(pc.comm))
            return
        if kind == self._preconditioner:
            return
        pc.setType("none")
        if isinstance(kind, sparse_solvers.Factorisation):
            kind.set_on(pc)
        elif isinstance(kind, str):
            pc.setType(kind)
        else:
            pc.setType("python")
            pc.setPythonContext(as_context(kind))
        with self._options.visible():
            pc.setFromOptions()
        self._preconditioner, self._default_types[1] = kind, pc.getType()

    def set_up(self, operator: PETSc.Mat) -> None:
        """Build the preconditioner for this matrix."""
        with self._options.visible():
            sparse_solvers.set_up(self.ksp, operator)
