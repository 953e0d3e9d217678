"""Make a preconditioner exact on constants, so that inexact solves conserve mass.

This is the balancing preconditioner of Mandel (1993), with one constant for each field as its
coarse space. If the rows of a field's load add up to zero, every Krylov iterate keeps the mass of
that field.
"""

from collections.abc import Callable

import numpy as np

from ...assembly.blocks import Block
from ...common.arrays import Floats
from ...common.scalars import inner
from ...linalg.matrices import product
from ...spaces.fields import Fields


class Balancing:
    """Turns a preconditioner P into Q + (I - Q S) P (I - S Q), with Q = Z (Zᵀ S Z)⁻¹ Zᵀ.

    Args:
        fields: The fields of the unknown.
        terms: The pairs (factor, block) whose sum is the system matrix S.
        constants: The columns of Z, one in each row.
        free: 1 at the free dofs, and 0 at the others.
    """

    def __init__(
        self, fields: Fields, terms: list[tuple[float, Block]], constants: Floats, free: Floats
    ) -> None:
        def products(transposed: bool) -> Floats:
            return free * np.array(
                [
                    sum(factor * product(block.matrix, x, transposed) for factor, block in terms)
                    for x in constants
                ]
            )

        self._comm, self._constants = fields.comm, constants
        self._columns, self._rows = products(False), products(True)
        self._inverse = np.linalg.pinv(inner(self._comm, constants, self._columns), 0.0)

    def apply(self, precondition: Callable[[Floats], Floats], load: Floats) -> Floats:
        """Return the balanced preconditioner times `load`. Collective."""
        means = self._inverse @ inner(self._comm, self._constants, load)
        solution = precondition(load - means @ self._columns)
        means -= self._inverse @ inner(self._comm, self._rows.conj(), solution)
        return solution + means @ self._constants
