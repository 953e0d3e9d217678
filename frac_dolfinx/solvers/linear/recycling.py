"""Reuse earlier solves: the increments of a run lie close to a small space.

Each solve first takes the Galerkin solution in the span of all preconditioned residuals so far, and
adds a vector only while the next such residual is too large.
"""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats
from ...spaces.dofs import layout
from ...spaces.fields import Fields
from .basis import Basis
from .block_sum import BlockSum
from .scaled_gmres import Outcome

_LEAST_RTOL, _STEADY_SOLVES = 1e-12, 2
"""A basis pays from this tolerance on, once the blocks have stayed the same for so many solves."""
_LEAST_DOFS = 1000
"""Below this, the solves with an old factorisation cost less than keeping a basis."""
_PATIENCE, _SOLVES_BEFORE_RETRY = 6, 50
"""Without progress over the first number of new vectors, GMRES takes over for the second."""


def _may_change_unseen(block: Block) -> bool:
    return isinstance(block, OperatorBlock) and not (block.has_entries or block.traits.symbol)


class Recycler:
    """Keeps a basis while only the factors of a sum change, and solves in it.

    Attributes:
        applies: Whether that is safe and can pay, for these blocks.
        basis: That basis, if there is one.
    """

    def __init__(
        self,
        fields: Fields,
        matrix: BlockSum,
        blocks: list[Block],
        inverse: Callable[[Floats], Floats],
    ) -> None:
        self._fields, self._matrix, self._blocks, self._inverse = fields, matrix, blocks, inverse
        self.applies = len(fields) == 1 and not any(map(_may_change_unseen, blocks))
        is_cheap = layout(fields.V)[1] < _LEAST_DOFS and all(block.has_entries for block in blocks)
        self.applies = self.applies and not is_cheap
        self.drop()

    def drop(self, wait: int = 0) -> None:
        """Forget the basis, and start none for so many solves more than usual."""
        self.basis: Basis | None = None
        self._solves, self._gain = -wait, math.inf

    def prepare(self, rtol: float, is_symmetric: bool) -> None:
        """Note a solve with the same blocks as the last."""
        self._solves += 1
        if rtol < _LEAST_RTOL:
            self.drop()
        elif not self.basis and self._solves >= _STEADY_SOLVES:
            self.basis = Basis(self._fields, self._matrix, self._blocks, is_symmetric)

    def solve(
        self, load: Floats, rtol: float, beside: Floats | None, drift: float, is_estimate: bool
    ) -> Outcome | None:
        """Return x with an error of `rtol` relative to `beside` + x, or None if that fails.

        The preconditioner may be up to `drift` times larger than the matrix. Its gain on the
        residual is measured in each solve. For an estimate, that of an earlier solve will do.
        """
        errors: list[float] = []
        while basis := self.basis:
            try:
                coordinates, x, residual = basis.galerkin(load)
            except np.linalg.LinAlgError:
                break
            allowed = rtol * basis.length(x if beside is None else x + beside)
            left = basis.length(residual)
            is_done = not left or ((errors or is_estimate) and self._gain * left <= allowed)
            if not is_done:
                direction = self._inverse(residual)
                errors.append(drift * basis.length(direction))
                self._gain = errors[-1] / left
            if is_done or errors[-1] <= allowed:
                basis.remember(coordinates)
                return Outcome(x, len(errors), PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
            is_stuck = len(errors) > _PATIENCE and errors[-1] > errors[-1 - _PATIENCE] / 2
            if is_stuck or not math.isfinite(errors[-1]):
                break
            if basis.size == basis.capacity:
                basis.remember(coordinates)
            basis.include(direction)
        self.drop(_SOLVES_BEFORE_RETRY)
        return None
