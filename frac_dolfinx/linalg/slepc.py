"""Call SLEPc on a symmetric pencil (A, M) whose matrices are given as functions of arrays."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats
from .callbacks import unwrapped
from .garbage import as_context

if TYPE_CHECKING:
    from slepc4py import SLEPc

type LinearMap = Callable[[Floats], Floats]

DAVIDSON_BLOCKS = 4
"""The Davidson method restarts when its basis has grown to this many times its initial size."""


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
        inverse: A solve with A, or for `by_davidson` a preconditioner.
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
        eps = self._lanczos(count, basis_size)
        eps.setTolerances(tol, restarts)
        return self._solve(eps, start)

    def ritz_pairs(self, steps: int, start: Floats) -> tuple[Floats, Floats]:
        """Return the Ritz values nearest to zero after some Lanczos steps, and their vectors."""
        eps = self._lanczos(1, steps)
        # With this tolerance, every Ritz pair counts as converged.
        eps.setTolerances(1e100, 1)
        # Purification would cost one more solve for each Ritz vector.
        eps.setPurify(False)
        return self._solve(eps, start)

    def by_davidson(
        self, count: int, tol: float, iterations: int, start: Floats
    ) -> tuple[Floats, Floats]:
        """Compute the lowest eigenpairs by the generalised Davidson method, from the rows `start`.

        Return the converged eigenvalues, and their eigenvectors as the rows of an array. SLEPc's
        LOBPCG needs four times as many products with A.
        """
        eps = self._create("gd", "precond")
        eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
        # Improve all wanted pairs together, so that no copy of a multiple eigenvalue is missed.
        eps.setGDBlockSize(count)
        eps.setGDInitialSize(len(start))
        eps.setGDRestart(len(start), count)
        eps.setDimensions(count, DAVIDSON_BLOCKS * len(start))
        eps.setTolerances(tol, iterations)
        eps.getST().setPreconditionerMat(eps.getOperators()[0])
        return self._solve(eps, start)

    def _lanczos(self, count: int, basis_size: int) -> "SLEPc.EPS":
        eps = self._create("krylovschur", "sinvert")
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, basis_size)
        eps.getST().setMatMode(eps.getST().MatMode.SHELL)
        return eps

    def _create(self, method: str, transform: str) -> "SLEPc.EPS":
        # Import SLEPc only here, because importing initialises it and no other code needs it.
        from slepc4py import SLEPc

        eps = SLEPc.EPS().create(self.comm)
        eps.setOperators(self._shell(self.matrix), self._shell(self.mass))
        eps.setProblemType(eps.ProblemType.GHEP)
        eps.setType(method)
        eps.getST().setType(transform)
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(as_context(_Callback(self.inverse)))
        return eps

    def _solve(self, eps: "SLEPc.EPS", start: Floats) -> tuple[Floats, Floats]:
        matrix, mass = eps.getOperators()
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
