"""The lowest eigenpairs of A x = λ M x by SLEPc, with A from a symmetric form F and mass M.

A may be indefinite, and its spectrum may span thirty decades if F has a penalty term. So the shift
σ starts below the whole spectrum, and approaches the lowest eigenvalue in stages. Krylov-Schur on
(A - σ M)⁻¹ M then finds the eigenpairs. If solves with A - σ M are iterative, the generalised
Davidson method, which only needs their preconditioner, is tried first.
"""

import warnings
from collections.abc import Iterable

import numpy as np

import ufl
from dolfinx import fem

from ..assembly.blocks import LocalBlock, NonlocalBlock
from ..common.arrays import Floats
from ..common.calls import public_call
from ..common.errors import AccuracyWarning, ConvergenceError, integer_in
from ..common.parallel import on_any_rank, shared_errors
from ..common.scalars import SCALAR, inner, norm
from ..linalg.capacity import require_memory
from ..linalg.options import SolverOptions
from ..linalg.slepc import DAVIDSON_BLOCKS, LinearMap, Pencil
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import assign, check_function
from ..spaces.fields import Fields
from .linear.condition import EPSILON
from .read_equation import read_equation
from .system import System

_KRYLOV_TOL = 1e-10
"""The tolerance of Krylov-Schur on the relative residual of a shift-and-invert eigenpair."""
_DAVIDSON_TOL = 1e-7
"""The relative residual at which the Davidson method stops. The error of an eigenvalue is about
its square."""
_MAX_RESTARTS = 30
"""After this many restarts of Krylov-Schur, the shift is moved closer to the lowest eigenvalue that
is still missing."""
_MAX_DAVIDSON_ITERATIONS = 100
"""After so many iterations, the Davidson method leaves the remaining eigenpairs to Krylov-Schur."""
_ROUGH_STEPS = 10
"""The number of power or Lanczos iterations for a rough estimate of an extreme eigenvalue."""
_ROUGH_RTOL = 1e-2
"""The tolerance of the linear solves while the shift approaches an eigenvalue."""
_APPROACH = 10.0
"""Each update of the spectral shift divides its distance to the lowest eigenvalue by this."""
_ASYMMETRY = 1e-7
"""The form F counts as symmetric if xᵀ A y and yᵀ A x agree to this relative tolerance, for its
matrix A and random x and y. Compressed nonlocal operators are symmetric to this accuracy."""
_LOST_IN_ROUNDING = 1e-4
"""`eigenpairs` warns if the rounding error of a Rayleigh quotient exceeds this fraction of the
largest magnitude among the computed eigenvalues."""


def eigenpairs(
    F: ufl.Form, u: fem.Function, count: int, *, bcs: Iterable[fem.DirichletBC] = ()
) -> tuple[Floats, list[fem.Function]]:
    r"""Return the lowest eigenvalues of a symmetric or Hermitian form, and their eigenfunctions.

    An eigenpair :math:`(\lambda, u)` satisfies, for all test functions :math:`v`,

    .. math:: F(u; v) = \lambda \int u \, v \, dx.

    Args:
        F: A symmetric form, or on a complex build a Hermitian one. It is linear in `u`, and may
            contain terms `A(w, v)` of space operators. It must have no load and no time operator.
        u: The `fem.Function` that `F` is written in. Its values are not changed.
        count: The number of eigenpairs, at least 1. A multiple eigenvalue counts as often as its
            multiplicity.
        bcs: Dirichlet conditions with zero values, by default none.

    Returns:
        An array of the `count` lowest eigenvalues in ascending order, and a list of their
        eigenfunctions. Each eigenfunction is a `fem.Function` with :math:`L^2` norm 1.

    Example:
        The spectral operator :math:`(-\Delta)^{1/2}` on (0, 1) has the eigenvalues :math:`j \pi`.

        >>> A = frac.SpectralLaplacian(V, 0.5, bcs=bcs)
        >>> values, modes = frac.eigenpairs(A(u, v), u, 3, bcs=bcs)
        >>> print(np.round(values / np.pi, 1))
        [1. 2. 3.]
    """
    check_function("u", u)
    comm = u.function_space.mesh.comm
    with public_call(comm, has_state=False):
        values, vectors = _EigenSolver(_Eigenproblem(F, u, bcs)).lowest(count)
        functions = [fem.Function(u.function_space) for _ in vectors]
        for function, vector in zip(functions, vectors, strict=True):
            # Make the entry of largest magnitude positive, so that the eigenfunction's sign or
            # phase does not depend on the mesh partition.
            padded = np.append(vector, 0.0)
            peaks = comm.allgather(padded[np.abs(padded).argmax()])
            assign(function, vector / np.sign(max(peaks, key=lambda peak: (abs(peak), peak.real))))
    return values, functions


class _Eigenproblem:
    """The eigenproblem A x = λ M x on the free dofs, with A from the form F and mass matrix M.

    Both matrices are scaled symmetrically so that M has a unit diagonal.

    Attributes:
        size: The number of free dofs on all ranks.
        linear: The solver for A - shift M, before the scaling.
    """

    def __init__(self, F: ufl.Form, u: fem.Function, bcs: Iterable[fem.DirichletBC]) -> None:
        equation, V = read_equation(F, u), u.function_space
        if equation.has_time or not equation.is_linear:
            raise ValueError(
                "eigenpairs needs an F that is linear in u and has no time operator. Linearise it "
                "about a known Function."
            )
        self._fields, self.comm = Fields(V), V.mesh.comm
        system = System(equation, u, self._fields, bcs, SolverOptions(None, None))
        self._terms, load = system.terms_and_load()
        if on_any_rank(self.comm, load.any() or system.constraints.boundary_values().any()):
            raise ValueError("eigenpairs needs an F without a load, and zero Dirichlet values.")
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._mass = LocalBlock(form, DataVersions(self.comm))
        self._mass.refresh()
        self._free_dofs = np.flatnonzero(~system.constraints.dirichlet)
        self._scales = self._mass.matrix.getDiagonal().array.real[self._free_dofs] ** -0.5
        self.size, self.linear = self.comm.allreduce(len(self._free_dofs)), system.linear
        self.linear.set_blocks([*(block for _, block in self._terms), self._mass])
        self._generator = np.random.default_rng(self.comm.rank)

    def as_dof_values(self, x: Floats) -> Floats:
        """Return the owned dof values that correspond to a vector of the scaled eigenproblem."""
        return self._extended(self._scales * x)

    def _extended(self, on_free_dofs: Floats) -> Floats:
        values = self._fields.zeros()
        values[self._free_dofs] = on_free_dofs
        return values

    def matrix(self, x: Floats) -> Floats:
        """Return A x."""
        values, product = self.as_dof_values(x), self.linear.matrix.block_product
        total = sum(factor * product(block, values) for factor, block in self._terms)
        return self._scales * np.take(total, self._free_dofs)

    def mass(self, x: Floats) -> Floats:
        """Return M x."""
        product = self.linear.matrix.block_product(self._mass, self.as_dof_values(x))
        return self._scales * product[self._free_dofs]

    def set_shift(self, shift: float) -> None:
        """Set up the linear solver for the matrix A - shift M. Collective."""
        self.linear.update(np.array([*(factor for factor, _ in self._terms), -shift]), None)

    def inverse(self, solve: LinearMap, load: Floats) -> Floats:
        """Return (A - shift M)⁻¹ load in scaled variables; `solve` inverts the unscaled matrix."""
        return solve(self._extended(load / self._scales))[self._free_dofs] / self._scales

    def random(self, count: int) -> Floats:
        """Return `count` random vectors on the free dofs, as rows."""
        return self._generator.standard_normal((count, len(self._free_dofs))).astype(SCALAR)

    def term_size(self, x: Floats) -> float:
        """Estimate the size of xᵀ A x without cancellation among its summands. Collective."""
        signed = x * np.sign(self.random(1)[0])
        return float(abs(inner(self.comm, signed, self.matrix(signed))))

    def spectral_radius(self) -> float:
        """Return the size of the largest eigenvalue, to within a factor of a few. Collective."""
        x, radius = self.random(1)[0], 1.0
        for _ in range(_ROUGH_STEPS):
            x = self.matrix(x / norm(self.comm, x))
            if not (radius := norm(self.comm, x)):
                return 1.0
        return radius

    def check(self) -> None:
        """Refuse an F that is not symmetric, or whose eigenvalues have no lower bound."""
        fields, comm = self._fields, self.comm
        masks = fields.labels[self._free_dofs] == np.arange(len(fields))[:, None]
        x, y = self.random(2)[:, None] * masks
        image_x, image_y = (np.array([self.matrix(row) for row in rows]) for rows in (x, y))
        asymmetry = inner(comm, y, image_x) - inner(comm, image_y, x)
        sizes = np.sqrt(
            inner(comm, abs(y) ** 2, abs(image_x) ** 2)
            + inner(comm, abs(image_y) ** 2, abs(x) ** 2)
        )
        if not np.isfinite(sizes).all():
            raise ValueError("A coefficient of F gives NaN or infinity.")
        if (np.abs(asymmetry) > _ASYMMETRY * sizes).any():
            raise ValueError(
                "eigenpairs needs a symmetric F, or a Hermitian one. Write a coefficient d on both "
                "sides, as in A(sqrt(d) * u, sqrt(d) * v), and leave out advection, one-sided "
                "derivatives and complex potentials."
            )
        signs = {
            np.sign(factor.real * power.even)
            for factor, block in self._terms
            if isinstance(block, NonlocalBlock) and block.on_diagonal
            for power in block.traits.symbol
        }
        if signs == {-1} and inner(comm, x, image_x).trace().real < 0:
            raise ValueError(
                "The lowest eigenvalues of this F would be those of the mesh's shortest waves. "
                "Change its sign: Riesz is negative, like a second derivative."
            )


class _EigenSolver:
    """Finds eigenpairs in ascending order, with a shift below all eigenvalues not yet found."""

    def __init__(self, problem: _Eigenproblem) -> None:
        self._problem, self._comm = problem, problem.comm
        self._values, self._vectors = np.zeros(0), problem.random(0)

    def lowest(self, count: int) -> tuple[Floats, list[Floats]]:
        """Return the lowest eigenvalues, and the owned values of their eigenfunctions."""
        problem, comm = self._problem, self._comm
        with shared_errors(comm):
            count = integer_in("count", count, 1, problem.size, "That is the number of free dofs.")
        block_size = count + 3 + count // 10
        # The Davidson method stores its basis, the basis's products with A and M, and work vectors.
        needed = (
            np.dtype(SCALAR).itemsize * 4.0 * DAVIDSON_BLOCKS * block_size * self._vectors.shape[1]
        )
        require_memory(comm, needed, f"Finding {count} eigenpairs", "Lower count.")
        problem.check()
        self._radius = problem.spectral_radius()
        self._distance = 2 * _APPROACH * self._radius
        self._shift = -_APPROACH * self._radius
        self._approach_lowest()
        if self._suits_davidson(block_size):
            pencil = self._pencil(problem.linear.preconditioner)
            start = problem.random(block_size)
            self._keep(pencil.by_davidson(count, _DAVIDSON_TOL, _MAX_DAVIDSON_ITERATIONS, start)[1])
        if len(self._values) < count:
            self._complete_by_krylov_schur(count)
        values, vectors = self._values[:count], self._vectors[:count]
        if (
            EPSILON * max(map(problem.term_size, vectors))
            > _LOST_IN_ROUNDING * np.abs(values).max()
        ):
            warnings.warn(
                "Rounding fills these eigenvalues. Either all of them are zero, or some terms "
                "of F are so much larger than the others that those are lost.",
                AccuracyWarning,
                stacklevel=3,
            )
        return values, [problem.as_dof_values(vector) for vector in vectors]

    def _suits_davidson(self, block_size: int) -> bool:
        """Return whether to try the Davidson method before shift-and-invert Krylov-Schur.

        It is tried if linear solves are iterative, the problem is much larger than the block of
        vectors, and the rounding error of the residual A x - λ M x is well below the tolerance.
        """
        is_reachable = 1e3 * EPSILON * self._radius < _DAVIDSON_TOL * self._distance
        is_large = self._problem.size >= 5 * block_size
        return is_reachable and is_large and not self._problem.linear.is_direct

    def _pencil(self, solve: LinearMap) -> Pencil:
        """Return the pencil ((A - shift M) / d, M), whose inverse deflates the known eigenvectors.

        d is the estimated distance from the shift to the lowest eigenvalue not yet found.
        """
        problem, known, shift, distance = self._problem, self._vectors, self._shift, self._distance
        weighted = np.reshape([problem.mass(vector) for vector in known], known.shape)

        def matrix(x: Floats) -> Floats:
            return (problem.matrix(x) - shift * problem.mass(x)) / distance

        def inverse(load: Floats) -> Floats:
            x = problem.inverse(solve, load - inner(self._comm, known, load) @ weighted)
            return distance * (x - inner(self._comm, weighted, x) @ known)

        return Pencil(self._comm, known.shape[1], matrix, problem.mass, inverse)

    def _approach_lowest(self) -> None:
        """Move the shift up towards the lowest eigenvalue that has not been found yet.

        The shift stops once that eigenvalue is clearly closer to it than the next eigenvalue is.
        Each move covers only 90% of the estimated distance, so the shift passes no eigenvalue.
        """
        problem, start = self._problem, self._problem.random(1)
        unknown = problem.size - len(self._values)
        while True:
            problem.set_shift(self._shift)
            pencil = self._pencil(self._rough_solve)
            ritz_values, vectors = pencil.ritz_pairs(min(_ROUGH_STEPS, problem.size), start)
            distances, start = self._distance * np.abs(ritz_values[:2]), vectors[:1]
            self._distance, lowest = distances[0], self._shift + distances[0]
            rounding = EPSILON * max(
                problem.term_size(start[0]), abs(lowest), EPSILON**2 * self._radius
            )
            # A penalty term adds huge eigenvalues. From a distant shift, all the other eigenvalues
            # look like a single well-separated one, so the shift must also be near.
            is_near = self._distance <= _APPROACH * max(abs(lowest), 1e8 * rounding)
            stands_out = unknown == 1 or distances[-1] > 1.25 * distances[0]
            if (is_near and stands_out) or self._distance < 1e4 * rounding:
                return
            self._distance /= _APPROACH
            self._shift = lowest - self._distance
            start = start + _ROUGH_RTOL * problem.random(1) / problem.size**0.5

    def _rough_solve(self, load: Floats) -> Floats:
        linear = self._problem.linear
        return linear.solve(load) if linear.is_direct else linear.estimate(load, _ROUGH_RTOL)

    def _complete_by_krylov_schur(self, count: int) -> None:
        """Find eigenpairs by deflated Krylov-Schur until the lowest `count` are known.

        The search is repeated until it finds no new eigenvalue below the highest of those `count`.
        That also finds the further copies of a multiple eigenvalue, which Lanczos can miss.
        """
        problem = self._problem
        while (unknown := problem.size - len(self._values)) > 0:
            wanted = max(count - len(self._values), 1)
            last = self._values[count - 1] if len(self._values) >= count else None
            _, vectors = self._pencil(problem.linear.solve).by_shift_and_invert(
                wanted,
                min(2 * wanted + 20, problem.size),
                _KRYLOV_TOL,
                _MAX_RESTARTS,
                problem.random(1),
            )
            values, shift = self._keep(vectors[: min(unknown, wanted + 3)]), self._shift
            if (
                len(values)
                and last is not None
                and values.min() >= last - _KRYLOV_TOL * abs(last - shift)
            ):
                return
            if len(values) < wanted:
                self._approach_lowest()
                if not len(values) and self._shift == shift:
                    raise ConvergenceError("The eigenpairs do not converge. Try a coarser mesh.")

    def _keep(self, vectors: Floats) -> Floats:
        """Add normalised eigenvectors to the known ones, and return their Rayleigh quotients."""
        problem, values = self._problem, np.zeros(len(vectors))
        for index, vector in enumerate(vectors):
            vector /= np.sqrt(inner(self._comm, vector, problem.mass(vector)))
            values[index] = inner(self._comm, vector, problem.matrix(vector)).real
        order = np.argsort(all_values := np.append(self._values, values))
        self._values, self._vectors = all_values[order], np.vstack([self._vectors, vectors])[order]
        return values
