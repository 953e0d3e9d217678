"""Which direct or multigrid solver suits a sparse matrix."""

import functools
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..spaces.dofs import layout
from .superlu import SerialSuperLU

# The sizes up to which a factorisation fits a workstation and repays its cost, by dimension.
_DIRECT_LIMITS = {1: float("inf"), 2: 2_000_000, 3: 80_000}
# Below this many entries, MUMPS spends more on a call than PETSc's own solver on the whole job.
_NATIVE_ENTRIES = 200_000
# Up to this many in 2D, its solves take three times as long, which outweighs faster factorising.
_REUSED_NATIVE_ENTRIES = 1_000_000
# From these sizes on, multigrid that converges makes a cheaper preconditioner than a factorisation.
_MULTIGRID_FROM = {1: float("inf"), 2: 200_000, 3: 5_000}
_SLOWEST_CYCLES = 0.6
"""Two cycles must leave less than this part of an error that earlier ones have left."""
# Pivoting can fill in more than MUMPS has planned for. It then gets these percentages more room.
_SPARE_ROOM = (200, 2000)


def suits_direct_solver(V: fem.FunctionSpace) -> bool:
    """Return whether to factorise sparse matrices on `V`."""
    # Multigrid needs to be told about the structure of anything but Lagrange elements.
    element = V.ufl_element()
    plain = not element.is_mixed and element.family_name in ("P", "Q", "Lagrange")
    return not plain or layout(V)[1] <= _DIRECT_LIMITS[V.mesh.topology.dim]


@functools.cache
def _external_package() -> str | None:
    """Return PETSc's direct solver that pivots and works on any number of ranks, if it has one."""
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None)


def general_package(comm: MPI.Comm) -> str:
    """Return the best of PETSc's direct solvers that works on these ranks."""
    if comm.size > 1 and not _external_package():
        raise ValueError(
            f"A direct solve on {comm.size} ranks needs MUMPS or SuperLU_DIST, and this PETSc has "
            "neither. Configure it with --download-mumps --download-scalapack, or run on one rank."
        )
    return _external_package() or "petsc"


class Factorisation(NamedTuple):
    """A direct solver: PETSc's type of PC, and the package behind it, which may be "scipy"."""

    kind: str
    package: str

    def set_on(self, pc: PETSc.PC) -> None:
        """Make `pc` this factorisation."""
        if self.package == "scipy":
            pc.setType("python")
            pc.setPythonContext(SerialSuperLU())
            return
        pc.setType(self.kind)
        pc.setFactorSolverType(self.package)
        if self.package == "petsc":
            # The default takes any pivot below 2e-14 for zero, whatever the units of the problem.
            pc.setFactorPivot(zeropivot=1e-300)
            pc.setFactorOrdering("nd")


def suits_native(V: fem.FunctionSpace, matrix: PETSc.Mat, is_reused: bool) -> bool:
    """Return whether PETSc's own factorisation is the faster one, for few solves or for many."""
    limit = _REUSED_NATIVE_ENTRIES if is_reused and V.mesh.topology.dim < 3 else _NATIVE_ENTRIES
    return matrix.getInfo()["nz_used"] <= max(limit, 5 * matrix.getSize()[0])


def factorisation(comm: MPI.Comm, native: bool, symmetric: bool, pivot: bool) -> Factorisation:
    """Return the fastest direct solver that applies. PETSc's own is serial, and never pivots."""
    package = "petsc" if comm.size == 1 and native and not pivot else general_package(comm)
    if pivot and package == "petsc":
        return Factorisation("lu", "scipy")
    return Factorisation("cholesky" if symmetric and package != "superlu_dist" else "lu", package)


def set_up(ksp: PETSc.KSP, matrix: PETSc.Mat, operator: PETSc.Mat | None = None) -> None:
    """Build a KSP's preconditioner from `matrix`, also after it has failed on another matrix.

    The KSP solves with `operator`, which by default is `matrix` too.
    """
    pc, operator = ksp.getPC(), matrix if operator is None else operator
    if pc.getFailedReason():
        _start_afresh(pc)
    ksp.setOperators(operator, matrix)
    ksp.setUp()
    for spare in _SPARE_ROOM:
        if pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            break
        _start_afresh(pc)
        ksp.setOperators(operator, matrix)
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, spare)
        pc.setUp()
    pc.setUpOnBlocks()


def _start_afresh(pc: PETSc.PC) -> None:
    # MUMPS does not recover from a failed factorisation, and PETSc does not forget one.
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
    """Return a solver for a sparse matrix.

    One that is not `exact` serves as a preconditioner. Multigrid does not suit a matrix whose
    leading terms couple different fields. One that `is_reused` serves dozens of solves.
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
        factorisation(V.mesh.comm, suits_native(V, matrix, is_reused), symmetric, pivot).set_on(
            ksp.pc
        )
        if V.mesh.topology.dim < 3 and ksp.pc.getFactorSolverType() == "mumps":
            # In 2D, minimum fill is nearly as good as nested dissection, which is slow and serial.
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
    """Return whether multigrid works. Stretched cells, advection or a contrast can defeat it."""
    (error, load), correction = matrix.createVecs(), matrix.createVecRight()
    error.array[:] = np.random.default_rng(matrix.comm.rank).random(error.local_size)
    for _ in range(3):
        before = error.norm()
        matrix.mult(error, load)
        ksp.solve(load, correction)
        error.axpy(-1.0, correction)
    return bool(ksp.getConvergedReason() > 0 and error.norm() <= _SLOWEST_CYCLES * before)


def mass_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    """Return a solver for a mass matrix, which is well conditioned once it is scaled."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-14, atol=0.0)
    ksp.setErrorIfNotConverged(True)
    return ksp
