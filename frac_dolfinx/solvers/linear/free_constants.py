"""Fields that the equation fixes only up to a constant, such as the pressure in a closed box.

One dof of such a field is pinned for the solve, and the increment is then given zero mean. The
field's equations have a solution only if their loads balance.
"""

import functools
import warnings
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats, Mask
from ...common.errors import AccuracyWarning, NoSolutionError
from ...common.parallel import reduce_sum
from ...linalg.matrices import ArrayVector, integrals_of_basis
from ...spaces.fields import Fields
from .block_sum import BlockSum

_CANCELLED = 1e-13
"""A product with a constant that is this much below one with a rough vector is rounding."""
_CANCELLED_IN_SOLVES = 1e-7
"""The same for an operator whose symbol vanishes at 0, and whose product may involve solves."""
_SILENT_IMBALANCE, _LARGEST_IMBALANCE = 1e-3, 0.05
"""Interpolated data balance only up to an error of discretisation, which is dropped."""
_LEAST_IMBALANCE = 1e-8
"""Less may be what solves have left. More is a load, if a bound or a nonlinear term can bear it."""


class FreeConstants:
    """Finds the free constants of a sum of blocks, and solves in spite of them.

    Attributes:
        candidates: The fields without a condition, which may have one.
        free: Those that do.
        pins: Which owned dofs are pinned.
        dropped: The imbalance that the last solve took out of each free field's load.
    """

    def __init__(self, fields: Fields, matrix: BlockSum) -> None:
        self._fields, self._matrix, self._fixed = fields, matrix, matrix.fixed
        has_condition = fields.sums(matrix.fixed.astype(float)) > 0
        has_constant = fields.maxima(fields.ones)[0] > 0
        self.candidates: list[int] = np.flatnonzero(has_constant & ~has_condition).tolist()
        self._is_anchored = np.zeros(len(fields), dtype=bool)
        self._tests: dict[tuple[Block, int, bool], tuple[int, bool]] = {}
        self._input, self._output = ArrayVector(fields.V), ArrayVector(fields.V)
        self._in_columns = self._in_rows = True
        self.free: list[int] = []
        self.pins: Mask = np.zeros_like(matrix.fixed)
        self.dropped = np.zeros(0)

    def anchor(self, held: Mask) -> None:
        """Take the fields with any of these dofs as not free."""
        self._is_anchored = self._fields.sums(1.0 * held) > 0

    def look(self) -> bool:
        """Find the free fields of the present matrix, and return whether they have changed."""
        if not self.candidates:
            return False
        candidates = [field for field in self.candidates if not self._is_anchored[field]]
        in_columns = {field for field in candidates if self._cancels(field, False)}
        in_rows = {field for field in candidates if self._cancels(field, True)}
        free = sorted(in_columns | in_rows)
        self._in_columns, self._in_rows = len(in_columns) == len(free), len(in_rows) == len(free)
        if free == self.free:
            return False
        self.free, comm = free, self._fields.comm
        self._are_own = self._fields.labels == np.array(free, dtype=int)[:, None]
        self._constants = self._are_own * self._fields.ones
        self._units = np.zeros_like(self._constants)
        for unit, constant in zip(self._units, self._constants, strict=True):
            if comm.allreduce(comm.rank if constant.any() else comm.size, MPI.MIN) == comm.rank:
                unit[constant.argmax()] = 1.0
        self.pins = self._units.any(axis=0)
        return True

    def _cancels(self, field: int, transposed: bool) -> bool:
        """Return whether every block annihilates the constant. A small one may be all there is."""
        blocks = (block for factor, block in self._matrix.terms if factor)
        return all(self.annihilates(block, field, transposed) for block in blocks)

    def annihilates(self, block: Block, field: int, transposed: bool = False) -> bool:
        """Return whether the block's product with the field's constant is only rounding."""
        key = block, field, transposed
        if self._tests.get(key, (None,))[0] != block.version:
            self._tests[key] = block.version, self._test(*key)
        return self._tests[key][1]

    def _test(self, block: Block, field: int, transposed: bool) -> bool:
        traits = block.traits if isinstance(block, OperatorBlock) else None
        # A user's shell need not have a transposed product.
        if transposed and not ((traits and traits.symbol) or block.has_entries):
            return False
        multiply = PETSc.Mat.multTranspose if transposed else PETSc.Mat.mult

        def product(x: Floats) -> Floats:
            multiply(block.matrix, self._input.holding(x), self._output.vector)
            return np.where(self._fixed, 0.0, self._output.values)

        constant = self._fields.constant(field)
        left, typical = self._fields.maxima(
            product(constant), product(constant * self._fields.rough[0])
        )
        tol = _CANCELLED
        if traits and traits.base and traits.base.is_shifted:
            # A high power can make the constant's eigenvalue any small part of the largest.
            tol = 0.0
        elif traits and traits.symbol and all(power.order > 0 for power in traits.symbol):
            tol = _CANCELLED_IN_SOLVES
        return bool((left <= tol * typical).all())

    @functools.cached_property
    def _integrals(self) -> Floats:
        return integrals_of_basis(self._fields.V)

    def _means(self) -> Floats:
        """Return the rows that give each free field's mean."""
        weights = self._are_own * self._integrals
        return weights / self._total(self._constants @ self._integrals)[:, None]

    def _total(self, values: Floats) -> Floats:
        return reduce_sum(self._fields.comm, values)

    def solve(self, load: Floats, solve_pinned: Callable[[Floats], Floats]) -> Floats:
        """Return the solution with zero means, for the load less a uniform imbalance."""
        means = self._means()

        def solve(right: Floats) -> Floats:
            return solve_pinned(np.where(self._matrix.fixed, 0.0, right))

        if self._in_rows:
            self.dropped = self._total(self._constants @ load)
        else:
            # What the pinned equations are left with tells how a load is out of balance.
            left = [right - self._matrix.product(solve(right)) for right in (load, *means)]
            table = self._total(self._units @ np.transpose(left))
            self.dropped = np.linalg.solve(table[:, 1:], table[:, 0])
        x = solve(load - self.dropped @ means)
        modes = self._constants
        if not self._in_columns:
            modes = np.array([unit - solve(self._matrix.product(unit)) for unit in self._units])
        return x - np.linalg.solve(self._total(means @ modes.T), self._total(means @ x)) @ modes

    def without_means(self, x: Floats) -> Floats:
        """Return `x` with zero mean in each free field."""
        return x - self._total(self._means() @ x) @ self._constants if self.free else x

    def centred(self, x: Floats) -> Floats:
        """Return the same, if that is known to change no equation."""
        return self.without_means(x) if self._in_columns else x

    def _imbalances(self, old: Floats, new: Floats) -> Floats:
        """Return the share of each load that the solve for the values `new` has dropped."""
        rough = self._fields.rough[0] * np.maximum(np.abs(old), np.abs(new))
        products = [self._matrix.product(x) for x in (np.where(self._fixed, 0.0, new), rough)]
        load, terms = self._total(np.abs(products) @ np.abs(self._constants.T))
        dropped = np.maximum(np.abs(self.dropped) - 10 * _CANCELLED * terms, 0)
        return dropped / np.maximum(load + dropped, np.finfo(float).tiny)

    def unbalanced(self, old: Floats, new: Floats) -> dict[int, float]:
        """Return the dropped load of each field in which it is more than rounding."""
        if not self.free:
            return {}
        rows = zip(self.free, self.dropped.tolist(), self._imbalances(old, new), strict=True)
        return {field: load for field, load, share in rows if share > _LEAST_IMBALANCE}

    def rounding_in_sum(self, field: int) -> float:
        """Return that in the sum of a field's rows, if the field has the size 1."""
        own = self._fields.labels == field
        terms = np.abs(self._matrix.product(self._fields.rough[0] * own * ~self.pins))
        return _CANCELLED * float(self._fields.sums(terms)[field])

    def require_balance(self, old: Floats, new: Floats) -> None:
        """Raise or warn if the dropped load is more than an error of discretisation."""
        share = float(self._imbalances(old, new).max())
        if share > _LARGEST_IMBALANCE:
            raise NoSolutionError(
                "F leaves a constant free, so the load must have zero mean, and what flows in must "
                f"flow out. But {share:.0%} of it is out of balance. Subtract the mean, unless a "
                "Dirichlet boundary condition is missing."
            )
        if share > _SILENT_IMBALANCE:
            warnings.warn(
                "F leaves a constant free, and its load is out of balance by more than "
                f"{_SILENT_IMBALANCE:.1%}: the mean is dropped.",
                AccuracyWarning,
                stacklevel=4,
            )
