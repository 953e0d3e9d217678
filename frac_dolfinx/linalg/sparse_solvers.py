"""Which direct or multigrid solver suits a sparse matrix."""

from petsc4py import PETSc

from dolfinx import fem

from ..spaces import layout

# The sizes up to which a factorisation fits a workstation and repays its cost, by dimension.
_DIRECT_LIMITS = {1: float("inf"), 2: 2_000_000, 3: 80_000}
# Below this many entries, MUMPS spends more on a call than PETSc's own solver on the whole job.
_NATIVE_ENTRIES = 200_000


def suits_direct_solver(V: fem.FunctionSpace) -> bool:
    """Return whether to factorise sparse matrices on `V`."""
    # Multigrid needs to be told about the structure of anything but Lagrange elements.
    element = V.ufl_element()
    plain = not element.is_mixed and element.family_name in ("P", "Q", "Lagrange")
    return not plain or layout(V)[1] <= _DIRECT_LIMITS[V.mesh.topology.dim]


def parallel_package() -> str:
    """Return the name of a direct solver that pivots and works on any number of ranks."""
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu_dist"


def use_direct_solver(pc: PETSc.PC, matrix: PETSc.Mat, symmetric: bool, pivot: bool) -> None:
    """Make `pc` a factorisation; `pivot` says whether the matrix may be indefinite."""
    entries, size = matrix.getInfo()["nz_used"], matrix.getSize()[0]
    cheap = entries <= max(_NATIVE_ENTRIES, 5 * size)
    package = "petsc" if matrix.comm.size == 1 and cheap and not pivot else parallel_package()
    pc.setType("cholesky" if symmetric and package == "mumps" else "lu")
    pc.setFactorSolverType(package)
    if package == "petsc":
        # The default takes any pivot below 2e-14 for zero, whatever the units of the problem.
        pc.setFactorPivot(zeropivot=1e-300)


def auxiliary_solver(
    V: fem.FunctionSpace, matrix: PETSc.Mat, *, symmetric: bool = True, exact: bool = True
) -> PETSc.KSP:
    """Return a solver for a sparse matrix; one that is not `exact` serves as a preconditioner."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    if suits_direct_solver(V):
        ksp.setType("preonly")
        use_direct_solver(ksp.pc, matrix, symmetric, pivot=bool(V.num_sub_spaces))
        if V.mesh.topology.dim < 3 and ksp.pc.getFactorSolverType() == "mumps":
            # In 2D, minimum fill is nearly as good as nested dissection, which is slow and serial.
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(7, 2)
    elif exact:
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setTolerances(rtol=1e-12, atol=0.0)
        ksp.setErrorIfNotConverged(True)
        ksp.pc.setType("gamg")
    else:
        ksp.setType("richardson")
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setTolerances(max_it=2)
        ksp.pc.setType("gamg")
    ksp.setUp()
    return ksp


def mass_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    """Return a solver for a mass matrix, which is well conditioned once it is scaled."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-14, atol=0.0)
    ksp.setErrorIfNotConverged(True)
    return ksp
