"""Solve in the span of earlier solves: the increments of a linear run lie close to a small space.

Each solve starts with the Galerkin solution in the basis, and adds the preconditioned residual to
the basis while that is too large. PETSc has no such method for a matrix whose factors change at
every step: its `KSPGuess` multiplies the whole basis by each new matrix, and this one keeps the
projection of each block. The method runs as a KSP of type "python", so monitors see it.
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
"""Rounding in the basis keeps a solve from reaching a smaller tolerance."""
_MIN_DOFS = 1000
"""With fewer dofs, iterating with an old factorisation costs less than keeping a basis."""
_STAGNATION = 6
"""A solve fails if so many new basis vectors have not halved its error."""
_SOLVES_BEFORE_RETRY = 50
"""After a failure, so many solves are left to GMRES before a new basis is started."""


class _Request(NamedTuple):
    """The arguments of `RecyclingSolver.solve` beside the load."""

    basis: Basis
    rtol: float
    base: Floats | None
    overestimate: float
    is_estimate: bool


class _GalerkinIteration:
    """The context of the Python KSP.

    Attributes:
        request: The basis and the tolerance of the next solve.
        gain: The ratio of the error to the residual, as last measured with the preconditioner.
    """

    request: _Request

    def __init__(self, inverse: Preconditioner, failures: Failures) -> None:
        self._inverse, self._failures, self.gain = inverse, failures, math.inf

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, x: PETSc.Vec) -> None:
        reason = Reason.DIVERGED_BREAKDOWN
        with self._failures.as_nan_in(x):
            solution = self._iterate(ksp, load.array_r)
            if solution is not None:
                x.array_w[:], reason = solution, Reason.CONVERGED_RTOL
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
    """Keeps a basis while only the factors of the system matrix change, and solves in it.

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
        """Set the blocks of the system matrix, and decide whether a basis can pay for them."""
        is_cheap = layout(self._fields.V)[1] < _MIN_DOFS and all(b.has_entries for b in blocks)
        self._blocks = blocks
        self._pays = len(self._fields) == 1 and not (is_cheap or any(map(_is_users_shell, blocks)))
        self.drop_basis()

    def drop_basis(self, solves_to_wait: int = 1) -> None:
        """Forget the basis, and start a new one only after so many solves."""
        self.basis, self._solves_to_wait, self._iteration.gain = None, solves_to_wait, math.inf

    def prepare(self, rtol: float | None, is_symmetric: bool) -> None:
        """Start or keep a basis for a solve to `rtol`. None means that the solve must use none."""
        if not (self._pays and self.is_enabled and rtol and rtol >= _MIN_RTOL):
            self.drop_basis()
        elif self._solves_to_wait:
            self._solves_to_wait -= 1
        elif not self.basis:
            self.basis = Basis(self._fields, self._matrix, self._blocks, is_symmetric)

    def solve(
        self, load: Floats, rtol: float, base: Floats | None, overestimate: float, is_estimate: bool
    ) -> Solution:
        """Return x with an error of `rtol` relative to `base` + x. A failure drops the basis.

        Args:
            load: The right-hand side.
            rtol: The tolerance.
            base: A vector that the solution corrects, or None.
            overestimate: The preconditioner exceeds the matrix by at most this factor.
            is_estimate: Whether the error may be judged without applying the preconditioner.
        """
        assert self.basis is not None
        self._iteration.request = _Request(self.basis, rtol, base, overestimate, is_estimate)
        solution = self._solver.solve(load)
        if solution.reason < 0:
            self.drop_basis(_SOLVES_BEFORE_RETRY)
        return solution


def _is_users_shell(block: Block) -> bool:
    """Return whether a block is a shell of the user's, whose products may change unnoticed."""
    return isinstance(block, OperatorBlock) and not (block.has_entries or block.traits.symbol)
