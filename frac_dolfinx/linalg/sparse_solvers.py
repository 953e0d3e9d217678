"""Choose and set up a direct or multigrid solver for a sparse matrix."""

import functools
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..spaces.dofs import layout
from .superlu import SerialSuperLU

_DIRECT_LIMITS = {1: float("inf"), 2: 2_000_000, 3: 80_000}
"""For each mesh dimension, the largest number of dofs for which a sparse direct solver fits in a
workstation's memory and is preferred to an iterative one."""
_NATIVE_ENTRIES = 200_000
"""A matrix with up to this many nonzeros is factorised by PETSc's built-in solver, because MUMPS's
fixed overhead would dominate the cost."""
_REUSED_NATIVE_ENTRIES = 1_000_000
"""In 1D and 2D, a matrix with up to this many nonzeros is factorised by PETSc's built-in solver if
the factors will serve many solves. Its triangular solves are three times as fast as MUMPS's."""
_MULTIGRID_FROM = {1: float("inf"), 2: 200_000, 3: 5_000}
"""From this many dofs on, by mesh dimension, multigrid is tried as a preconditioner before a
factorisation."""
_MAX_CONTRACTION = 0.6
"""Multigrid is used as a preconditioner only if, after a few warm-up cycles on a random error, two
more cycles reduce the norm of the error to at most this fraction."""
_EXTRA_WORKSPACE = (200, 2000)
"""The extra workspace, in percent, for each retry after pivoting has made MUMPS run out of
memory."""


def suits_direct_solver(V: fem.FunctionSpace) -> bool:
    """Return whether sparse systems on `V` should be solved directly rather than iteratively."""
    # Algebraic multigrid works without further information only on Lagrange elements.
    element = V.ufl_element()
    plain = not element.is_mixed and element.family_name in ("P", "Q", "Lagrange")
    return not plain or layout(V)[1] <= _DIRECT_LIMITS[V.mesh.topology.dim]


@functools.cache
def _external_package() -> str | None:
    """Return "mumps" or "superlu_dist" if PETSc has one of these parallel, pivoting solvers."""
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None)


def general_package(comm: MPI.Comm) -> str:
    """Return the name of the best direct solver package that works on this communicator."""
    if comm.size > 1 and not _external_package():
        raise ValueError(
            f"A direct solve on {comm.size} ranks needs MUMPS or SuperLU_DIST, and this PETSc has "
            "neither. Configure it with --download-mumps --download-scalapack, or run on one rank."
        )
    return _external_package() or "petsc"


class Factorisation(NamedTuple):
    """A direct solver: a PETSc PC type such as "lu", and a package such as "mumps" or "scipy"."""

    kind: str
    package: str

    def set_on(self, pc: PETSc.PC) -> None:
        """Configure the PETSc preconditioner `pc` to use this factorisation."""
        if self.package == "scipy":
            pc.setType("python")
            pc.setPythonContext(SerialSuperLU())
            return
        pc.setType(self.kind)
        pc.setFactorSolverType(self.package)
        if self.package == "petsc":
            # By default PETSc treats a pivot below 2e-14 as zero, whatever the units of the
            # problem.
            pc.setFactorPivot(zeropivot=1e-300)
            pc.setFactorOrdering("nd")


def suits_native(V: fem.FunctionSpace, matrix: PETSc.Mat, is_reused: bool) -> bool:
    """Return whether PETSc's built-in factorisation is faster than MUMPS for this matrix."""
    limit = _REUSED_NATIVE_ENTRIES if is_reused and V.mesh.topology.dim < 3 else _NATIVE_ENTRIES
    return matrix.getInfo()["nz_used"] <= max(limit, 5 * matrix.getSize()[0])


def factorisation(comm: MPI.Comm, native: bool, symmetric: bool, pivot: bool) -> Factorisation:
    """Return the fastest suitable direct solver; PETSc's built-in one is serial and unpivoted."""
    package = "petsc" if comm.size == 1 and native and not pivot else general_package(comm)
    if pivot and package == "petsc":
        return Factorisation("lu", "scipy")
    return Factorisation("cholesky" if symmetric and package != "superlu_dist" else "lu", package)


def set_up(ksp: PETSc.KSP, matrix: PETSc.Mat, operator: PETSc.Mat | None = None) -> None:
    """Build a KSP's preconditioner from `matrix`, clearing any failure of an earlier setup.

    The system matrix of the KSP is `operator`, which defaults to `matrix`.
    """
    pc, operator = ksp.getPC(), matrix if operator is None else operator
    if pc.getFailedReason():
        _reset_failure(pc)
    ksp.setOperators(operator, matrix)
    ksp.setUp()
    for spare in _EXTRA_WORKSPACE:
        if pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            break
        _reset_failure(pc)
        ksp.setOperators(operator, matrix)
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, spare)
        pc.setUp()
    pc.setUpOnBlocks()


def _reset_failure(pc: PETSc.PC) -> None:
    # MUMPS cannot reuse its state after a failed factorisation, so discard the factors. PETSc keeps
    # its failure flag until the flag is cleared explicitly.
    if pc.getType() in ("lu", "cholesky"):
        pc.reset()
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def auxiliary_solver(
    V: fem.FunctionSpace,
    matrix: PETSc.Mat,
    *,
    symmetric: bool = True,
    exact: bool = True,
    coupled: bool = False,
    is_reused: bool = False,
) -> PETSc.KSP:
    """Return a KSP, direct or multigrid, that is set up for a sparse matrix.

    Args:
        V: The function space of the matrix's rows and columns.
        matrix: The sparse matrix.
        symmetric: Whether the matrix is symmetric, so that Cholesky or CG applies.
        exact: Whether solves must be accurate. If not, two multigrid cycles may serve.
        coupled: Whether the highest-order terms of the PDE couple different fields of a mixed
            space, which multigrid handles badly.
        is_reused: Whether the solver will serve dozens of solves.
    """
    is_direct = coupled or suits_direct_solver(V)
    is_plain = not V.num_sub_spaces and V.ufl_element().degree == 1
    is_large = layout(V)[1] >= _MULTIGRID_FROM[V.mesh.topology.dim]
    if not exact and (not is_direct or (is_plain and is_large)):
        ksp = _two_cycles(matrix)
        if not is_direct or _contracts(ksp, matrix):
            return ksp
        ksp.destroy()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    if is_direct:
        ksp.setType("preonly")
        pivot = bool(V.num_sub_spaces)
        native = suits_native(V, matrix, is_reused)
        factorisation(V.mesh.comm, native, symmetric, pivot).set_on(ksp.pc)
        if V.mesh.topology.dim < 3 and ksp.pc.getFactorSolverType() == "mumps":
            # In 1D and 2D, use MUMPS's approximate minimum fill ordering. It gives nearly as little
            # fill-in as nested dissection, which is slow to compute and runs in serial.
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(7, 2)
    else:
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setTolerances(rtol=1e-12, atol=0.0)
        ksp.setErrorIfNotConverged(True)
        ksp.pc.setType("gamg")
    set_up(ksp, matrix)
    return ksp


def _two_cycles(matrix: PETSc.Mat) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setType("richardson")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=2)
    ksp.pc.setType("gamg")
    set_up(ksp, matrix)
    return ksp


def _contracts(ksp: PETSc.KSP, matrix: PETSc.Mat) -> bool:
    """Return whether multigrid reduces a random error fast enough.

    Stretched cells, advection or a high contrast in the coefficients can prevent that.
    """
    (error, load), correction = matrix.createVecs(), matrix.createVecRight()
    error.array[:] = np.random.default_rng(matrix.comm.rank).random(error.local_size)
    for _ in range(3):
        before = error.norm()
        matrix.mult(error, load)
        ksp.solve(load, correction)
        error.axpy(-1.0, correction)
    return bool(ksp.getConvergedReason() > 0 and error.norm() <= _MAX_CONTRACTION * before)


def mass_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    """Return a Jacobi-preconditioned CG solver for a mass matrix.

    This suffices because a mass matrix is well conditioned after diagonal scaling.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-14, atol=0.0)
    ksp.setErrorIfNotConverged(True)
    return ksp
