"""Decide how long a preconditioner is kept while its matrix changes."""

import numpy as np

from ...assembly.blocks import Block
from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...linalg.matrices import ArrayVector
from ...spaces.fields import Fields
from .matrix import SystemMatrix
from .settings import Method

_REBUILD_COST = 60
"""Building a preconditioner costs about as much as this many Krylov iterations, if the system
matrix is a sum of up to `_FEW_TERMS` matrices."""
_FEW_TERMS = 4
"""If the system matrix is a sum of more matrices, their products dominate a Krylov iteration."""
_MAX_DRIFT = {Method.FACTORISATION: 5.0, Method.SHIFTED_LAPLACIAN: 1.3}
"""The system matrix is a weighted sum of matrices. Its preconditioner is rebuilt when the ratio of
two weights has changed by more than this factor, which depends on the kind of preconditioner."""
_MAX_DRIFT_WITH_BASIS = 20.0
"""While subspace recycling does most of the work, the preconditioner is kept until the ratio of two
weights in the system matrix, a weighted sum of matrices, has changed by this factor."""
_MAX_COMMON_DRIFT = 100.0
"""The preconditioner is rebuilt when the whole matrix has grown or shrunk by this factor. Such a
scaling costs no iterations, but it outdates the rounding errors estimated with the
preconditioner."""
_MAX_ROW_SHRINKAGE = 30.0
"""The preconditioner is rebuilt if a diagonal entry of the matrix shrinks by more than this factor,
as when a penalty term switches off. That row's preconditioned residual would look too small."""
_MAX_ROW_GROWTH = 1e4
"""The preconditioner is rebuilt if a diagonal entry of the matrix grows by more than this factor,
because the old preconditioner would overestimate the effect of rounding in that row."""


class PreconditionerReuse:
    """Weighs the extra iterations of an old preconditioner against the cost of a new one."""

    def __init__(self, fields: Fields, matrix: SystemMatrix, is_banded: bool) -> None:
        self._comm, self._matrix, self._work = fields.comm, matrix, ArrayVector(fields.V)
        # A banded matrix, as on a 1D mesh, has no fill-in, so it is cheaper to factorise again.
        self._rebuild_cost = _REBUILD_COST / 2 if is_banded else _REBUILD_COST
        self._fresh_iterations, self._extra_iterations = 1, 0
        self._factors: list[float] = []
        self._diagonals: dict[Block, tuple[int, Floats]] = {}

    def restart(self) -> None:
        """Note that the preconditioner has just been built for the present matrix."""
        terms, self._extra_iterations = self._matrix.terms, 0
        self._factors = [factor for factor, _ in terms]
        self._diagonals = {
            block: (block.version, self._diagonal(block)) for _, block in terms if block.has_entries
        }

    def count(self, iterations: int, is_stale: bool) -> None:
        """Record one solve's iterations; `is_stale` says if its preconditioner was outdated."""
        if is_stale:
            self._extra_iterations += max(iterations - self._fresh_iterations, 0)
        else:
            self._fresh_iterations = iterations

    def overestimate(self) -> float:
        """Return the largest ratio of a term's weight in the preconditioner to its current weight.

        The matrix that the preconditioner was built for exceeds the current one by at most this
        factor.
        """
        pairs = zip(self._factors, self._matrix.terms, strict=True)
        return max((abs(old / new) for old, (new, _) in pairs if new), default=1.0)

    def pays(self, method: Method, has_basis: bool) -> bool:
        """Return whether to keep the preconditioner for the present matrix. Collective."""
        if method not in _MAX_DRIFT or self._have_rows_changed():
            return False
        pairs = zip(self._factors, self._matrix.terms, strict=True)
        # A weight that has changed its sign, or turned by a right angle, makes `min(ratios)` <= 0.
        ratios = [(new / old).real if old else -1.0 for old, (new, _) in pairs if old or new]
        max_drift = _MAX_DRIFT_WITH_BASIS if has_basis else _MAX_DRIFT[method]
        return (
            self._extra_iterations * max(len(self._factors) / _FEW_TERMS, 1) <= self._rebuild_cost
            and len(ratios) > 0
            and max(ratios) <= max_drift * min(ratios)
            and 1 / _MAX_COMMON_DRIFT <= max(ratios) <= _MAX_COMMON_DRIFT
        )

    def _diagonal(self, block: Block) -> Floats:
        if self._diagonals.get(block, (None,))[0] == block.version:
            return self._diagonals[block][1]
        block.matrix.getDiagonal(self._work.vector)
        return np.abs(self._work.values)

    def _have_rows_changed(self) -> bool:
        """Return whether reassembly has changed a diagonal entry by too large a factor."""
        if all(version == block.version for block, (version, _) in self._diagonals.items()):
            return False
        old, new = np.zeros((2, len(self._work.values)))
        for factor, block in self._matrix.terms:
            if block in self._diagonals:
                old += abs(factor) * self._diagonals[block][1]
                new += abs(factor) * self._diagonal(block)
        is_far = (old > _MAX_ROW_SHRINKAGE * new) | (new > _MAX_ROW_GROWTH * old)
        return on_any_rank(self._comm, is_far.any())
