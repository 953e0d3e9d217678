"""Call SLEPc on a symmetric pencil (A, M) whose matrices are given as functions of arrays."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats
from .callbacks import unwrapped
from .garbage import as_context

type LinearMap = Callable[[Floats], Floats]


class _Callback:
    """The context of a PETSc shell or Python PC that applies a function of arrays."""

    def __init__(self, function: LinearMap) -> None:
        self._function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


class Pencil(NamedTuple):
    """The eigenproblem A x = λ M x, with an exact or approximate inverse of A.

    Attributes:
        comm: The communicator of the vectors.
        local_size: The length of this rank's part of a vector.
        matrix: The product with A.
        mass: The product with M.
        inverse: A solve with A for `by_shift_and_invert`, or a preconditioner for `by_lobpcg`.
    """

    comm: MPI.Comm
    local_size: int
    matrix: LinearMap
    mass: LinearMap
    inverse: LinearMap

    def by_shift_and_invert(
        self, count: int, basis_size: int, tol: float, restarts: int, start: Floats
    ) -> tuple[Floats, Floats]:
        """Compute the eigenpairs nearest to zero by Krylov-Schur with shift-and-invert.

        Return the converged eigenvalues, and their eigenvectors as the rows of an array.
        """
        return self._solve("krylovschur", count, basis_size, tol, restarts, start)

    def by_lobpcg(
        self, count: int, tol: float, iterations: int, start: Floats
    ) -> tuple[Floats, Floats]:
        """Compute the lowest eigenpairs by LOBPCG, with the rows of `start` as initial vectors.

        Return the converged eigenvalues, and their eigenvectors as the rows of an array.
        """
        return self._solve("lobpcg", count, 3 * len(start), tol, iterations, start)

    def _solve(
        self, method: str, count: int, basis_size: int, tol: float, iterations: int, start: Floats
    ) -> tuple[Floats, Floats]:
        # Import SLEPc only here, because importing initialises it and no other code needs it.
        from slepc4py import SLEPc

        matrix, mass = self._shell(self.matrix), self._shell(self.mass)
        eps = SLEPc.EPS().create(self.comm)
        eps.setOperators(matrix, mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setType(method)
        transform = eps.getST()
        if method == "lobpcg":
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
            eps.setLOBPCGBlockSize(len(start))
            transform.setType("precond")
            transform.setPreconditionerMat(matrix)
        else:
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            transform.setType("sinvert")
            transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        ksp = transform.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(as_context(_Callback(self.inverse)))
        eps.setDimensions(count, basis_size)
        eps.setTolerances(tol, iterations)
        vectors = [matrix.createVecRight() for _ in start]
        for vector, values in zip(vectors, start, strict=True):
            vector.array[:] = values
        eps.setInitialSpace(vectors)
        try:
            eps.solve()
        except PETSc.Error as error:
            raise unwrapped(error)  # noqa: B904
        eigenvalues = np.zeros(eps.getConverged())
        eigenvectors = np.zeros((len(eigenvalues), self.local_size), start.dtype)
        for index, row in enumerate(eigenvectors):
            eigenvalues[index] = eps.getEigenpair(index, vectors[0]).real
            row[:] = vectors[0].array_r
        for used in (eps, matrix, mass):
            used.destroy()
        return eigenvalues, eigenvectors

    def _shell(self, product: LinearMap) -> PETSc.Mat:
        sizes = ((self.local_size, PETSc.DECIDE),) * 2
        matrix = PETSc.Mat().createPython(sizes, as_context(_Callback(product)), comm=self.comm)
        matrix.setUp()
        matrix.assemble()
        return matrix
