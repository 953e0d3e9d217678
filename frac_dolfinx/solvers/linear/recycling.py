"""Subspace recycling: solve each linear system in the span of the vectors from earlier solves.

The increments of a linear time-dependent problem lie close to a subspace of low dimension. Each
solve starts with the Galerkin solution in that subspace, and adds the preconditioned residual to
the basis until the error is small enough. This serves the linear runs that cannot be projected. A
moving source under a `FractionalLaplacian` on 10,000 dofs takes twice as long without it.

The system matrix is a sum of fixed matrices whose weights change at every step. PETSc's `KSPGuess`
would multiply the whole basis by each new sum, whereas this method keeps the projection of each
fixed matrix. `KSPGuess` saved only 5% of the iterations of subdiffusion, and this method half.

The method runs as a KSP of type "python", so monitors see it.
"""

import functools
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats
from ...common.scalars import norm
from ...linalg import matrices
from ...linalg.callbacks import Failures
from ...linalg.garbage import as_context
from ...spaces.dofs import layout
from ...spaces.fields import Fields
from .basis import Basis
from .krylov import ArrayKSP, InnerKSPs, Reason, Solution
from .matrix import Preconditioner, SystemMatrix

_MIN_RTOL = 1e-12
"""The smallest tolerance for which subspace recycling is used, because of rounding in its basis."""
_MIN_DOFS = 1000
"""An assembled system with fewer dofs than this does not use subspace recycling, because GMRES
preconditioned by an old factorisation is then cheaper."""
_STAGNATION = 6
"""A solve in the recycled subspace fails if this many new basis vectors have not halved its
error."""
_SOLVES_BEFORE_RETRY = 50
"""After a solve in the recycled subspace fails, this many solves use GMRES before a new basis is
started."""


class _Request(NamedTuple):
    """The recycled basis, and the arguments of `RecyclingSolver.solve` other than the load."""

    basis: Basis
    rtol: float
    base: Floats | None
    overestimate: float
    is_estimate: bool


class _GalerkinIteration:
    """The context of a Python KSP that extends a basis until its Galerkin solution is accurate.

    Attributes:
        request: The basis and the tolerance of the next solve.
        gain: The ratio of the error to the residual, as last measured with the preconditioner.
    """

    request: _Request

    def __init__(self, inverse: Preconditioner, failures: Failures) -> None:
        self._inverse, self._failures, self.gain = inverse, failures, math.inf

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, x: PETSc.Vec) -> None:
        reason = Reason.DIVERGED_BREAKDOWN
        try:
            solution = self._iterate(ksp, load.array_r)
            if solution is not None:
                x.array_w[:], reason = solution, Reason.CONVERGED_RTOL
        except BaseException as error:
            self._failures.keep(error)
        ksp.setConvergedReason(reason)
        del self.request

    def _iterate(self, ksp: PETSc.KSP, load: Floats) -> Floats | None:
        """Return the solution, or None if the iteration stagnates."""
        basis, rtol, base, overestimate, is_estimate = self.request
        errors: list[float] = []
        while True:
            try:
                coordinates, x, residual = basis.galerkin(load)
            except np.linalg.LinAlgError:
                return None
            allowed = rtol * norm(basis.comm, x if base is None else x + base)
            residual_norm = norm(basis.comm, residual)
            if not errors:
                ksp.monitor(0, residual_norm)
            knows_gain = bool(errors) or is_estimate
            if not residual_norm or (knows_gain and self.gain * residual_norm <= allowed):
                break
            direction = self._inverse(residual)
            errors.append(overestimate * norm(basis.comm, direction))
            self.gain = errors[-1] / residual_norm
            ksp.setIterationNumber(len(errors))
            ksp.monitor(len(errors), residual_norm)
            if errors[-1] <= allowed:
                break
            stagnates = len(errors) > _STAGNATION and errors[-1] > errors[-1 - _STAGNATION] / 2
            if stagnates or not math.isfinite(errors[-1]):
                return None
            if basis.size == basis.capacity:
                basis.keep(coordinates)
            basis.include(direction)
        basis.keep(coordinates)
        return x


class RecyclingSolver:
    """Solves successive linear systems in a subspace that is recycled from one solve to the next.

    The system matrix is a weighted sum of matrices. The basis is kept while only the weights
    change.

    Attributes:
        is_enabled: Whether the caller allows a basis at all.
        basis: The present basis, or None.
    """

    def __init__(
        self,
        fields: Fields,
        matrix: SystemMatrix,
        inverse: Preconditioner,
        inner_ksps: InnerKSPs,
        failures: Failures,
    ) -> None:
        self._fields, self._matrix, self._inner_ksps = fields, matrix, inner_ksps
        self._iteration, self.is_enabled = _GalerkinIteration(inverse, failures), True
        self.basis: Basis | None = None

    @functools.cached_property
    def _solver(self) -> ArrayKSP:
        shell = matrices.shell(self._fields.V, self._matrix)
        solver = self._inner_ksps.create(shell, {"ksp_type": "python"})
        solver.ksp.setPythonContext(as_context(self._iteration))
        return solver

    def set_blocks(self, blocks: list[Block]) -> None:
        """Set the summands of the system matrix, and decide whether subspace recycling pays."""
        is_cheap = layout(self._fields.V)[1] < _MIN_DOFS and all(b.has_entries for b in blocks)
        self._blocks = blocks
        is_unsuitable = any(
            block.is_antilinear or _is_users_shell(block) or _conserves(block) for block in blocks
        )
        self._pays = len(self._fields) == 1 and not (is_cheap or is_unsuitable)
        self.drop_basis()

    def drop_basis(self, solves_to_wait: int = 1) -> None:
        """Discard the recycled basis, and start a new one only after `solves_to_wait` solves."""
        self.basis, self._solves_to_wait, self._iteration.gain = None, solves_to_wait, math.inf

    def prepare(self, rtol: float | None, is_symmetric: bool) -> None:
        """Start or keep the recycled basis for a solve to `rtol`; discard it if `rtol` is None."""
        if not (self._pays and self.is_enabled and rtol and rtol >= _MIN_RTOL):
            self.drop_basis()
        elif self._solves_to_wait:
            self._solves_to_wait -= 1
        elif not self.basis:
            self.basis = Basis(self._fields, self._matrix, self._blocks, is_symmetric)

    def solve(
        self, load: Floats, rtol: float, base: Floats | None, overestimate: float, is_estimate: bool
    ) -> Solution:
        """Solve in the recycled subspace, to an error of `rtol` relative to `base` + x.

        If the solve fails, the basis is discarded.

        Args:
            load: The right-hand side.
            rtol: The tolerance.
            base: A vector that the solution corrects, or None.
            overestimate: The matrix that the preconditioner was built for exceeds the current
                matrix by at most this factor.
            is_estimate: Whether the error may be judged without applying the preconditioner.
        """
        assert self.basis is not None
        self._iteration.request = _Request(self.basis, rtol, base, overestimate, is_estimate)
        solution = self._solver.solve(load)
        if solution.reason < 0:
            self.drop_basis(_SOLVES_BEFORE_RETRY)
        return solution


def _conserves(block: Block) -> bool:
    """Return whether a block conserves mass, which a solution in a subspace would not."""
    return isinstance(block, OperatorBlock) and block.traits.is_natural


def _is_users_shell(block: Block) -> bool:
    """Return whether a block is a user's shell matrix, whose action may change without notice."""
    return isinstance(block, OperatorBlock) and not (block.has_entries or block.traits.symbol)
