"""The null space of fields that are fixed only up to a constant, like the pressure in a closed box.

The constants become the `MatNullSpace` of the KSP's operator. The preconditioner is built from a
regular matrix, in which one dof of each such field is pinned. A solution exists only if the loads
of the field's equations sum to zero, and it is returned with zero mean.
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
from ...common.scalars import inner, norm, zeros
from ...linalg.matrices import integrals_of_basis, new_vector
from ...spaces.fields import Fields
from .matrix import SystemMatrix

_CANCELLATION = 1e-13
"""A matrix counts as mapping a constant to zero if its product with the constant is at most this
fraction of its product with a random vector of the same magnitude."""
_CANCELLATION_WITH_SOLVES = 1e-7
"""A nonlocal operator counts as mapping a constant to zero if its product with the constant is at
most this fraction of its product with a random vector. Inner solves may limit the accuracy."""
_ROUNDING_IMBALANCE = 1e-8
"""The loads on a field with a constant null vector must sum to zero. A sum below this fraction of
their total magnitude counts as zero, since it may be the error of earlier solves."""
_SILENT_IMBALANCE = 1e-3
"""The loads on a field with a constant null vector must sum to zero. A sum below this fraction of
their total magnitude is taken for interpolation error, and is removed without a warning."""
_LARGEST_IMBALANCE = 0.05
"""The loads on a field with a constant null vector must sum to zero. A sum above this fraction of
their total magnitude raises `NoSolutionError`."""


class NullSpace:
    """Finds the constant null vectors of the system matrix, and solves the singular system.

    Attributes:
        unconstrained: The fields that can represent a constant and have no Dirichlet condition.
        singular_fields: The fields whose constant is a left or right null vector of the matrix.
        pinned_dofs: The owned dofs that the preconditioner pins.
        imbalances: The net load that the last solve removed from each singular field.
    """

    def __init__(self, fields: Fields, matrix: SystemMatrix) -> None:
        self._fields, self._matrix, self._comm = fields, matrix, fields.comm
        has_constant = fields.maxima(fields.ones)[0] > 0
        has_condition = fields.any(matrix.constraints.dirichlet)
        self.unconstrained: list[int] = np.flatnonzero(has_constant & ~has_condition).tolist()
        self._tests: dict[tuple[Block, int, bool], tuple[int, bool]] = {}
        self._are_right_null = self._are_left_null = True
        self.singular_fields: list[int] = []
        self._has_fixed_dof: Mask = has_condition
        self.pinned_dofs = np.zeros(0, np.intp)
        self.imbalances = zeros(0)

    def __bool__(self) -> bool:
        return bool(self.singular_fields)

    def follow_active_set(self) -> None:
        """Note the fields whose constant is fixed by a Dirichlet or active dof. Collective."""
        self._has_fixed_dof = self._fields.any(self._matrix.constraints.fixed)

    def update(self, operator: PETSc.Mat) -> bool:
        """Attach the present null space to `operator`; return whether it changed. Collective."""
        if not self.unconstrained:
            return False
        candidates = [field for field in self.unconstrained if not self._has_fixed_dof[field]]
        right = {field for field in candidates if self._is_null_vector(field, transposed=False)}
        left = {field for field in candidates if self._is_null_vector(field, transposed=True)}
        singular = sorted(right | left)
        state = singular, len(right) == len(singular), len(left) == len(singular)
        if state == (self.singular_fields, self._are_right_null, self._are_left_null):
            return False
        self.singular_fields, self._are_right_null, self._are_left_null = state
        self._masks = self._fields.labels == np.array(singular, dtype=int)[:, None]
        self._constants = self._masks * self._fields.ones
        self._pin_one_dof_each()
        none = PETSc.NullSpace()
        constants = self._petsc_null_space() if singular else none
        operator.setNullSpace(constants if self._are_right_null else none)
        operator.setTransposeNullSpace(constants if self._are_left_null else none)
        return True

    def _pin_one_dof_each(self) -> None:
        comm, self._pins = self._comm, np.zeros_like(self._constants)
        for pin, constant in zip(self._pins, self._constants, strict=True):
            if comm.allreduce(comm.rank if constant.any() else comm.size, MPI.MIN) == comm.rank:
                pin[constant.argmax()] = 1.0
        self.pinned_dofs = np.flatnonzero(self._pins.any(axis=0))

    def _petsc_null_space(self) -> PETSc.NullSpace:
        vectors = [new_vector(self._fields.V) for _ in self._constants]
        for vector, constant in zip(vectors, self._constants, strict=True):
            vector.array[:] = constant / norm(self._comm, constant)
        return PETSc.NullSpace().create(vectors=vectors, comm=self._comm)

    def _is_null_vector(self, field: int, transposed: bool) -> bool:
        """Return whether the constant in one field is a null vector of the system matrix.

        Each matrix in the sum is tested separately, because even a tiny one can make the sum
        regular.
        """
        blocks = (block for factor, block in self._matrix.terms if factor)
        return all(self.annihilates(block, field, transposed) for block in blocks)

    def annihilates(self, block: Block, field: int, transposed: bool = False) -> bool:
        """Return whether `block` maps a constant in `field` to zero, up to rounding. Collective."""
        key = block, field, transposed
        if self._tests.get(key, (None,))[0] != block.version:
            self._tests[key] = block.version, self._test_block(*key)
        return self._tests[key][1]

    def _test_block(self, block: Block, field: int, transposed: bool) -> bool:
        traits = block.traits if isinstance(block, OperatorBlock) else None
        # A user's shell matrix need not implement the product with its transpose.
        if transposed and not ((traits and traits.symbol) or block.has_entries):
            return False
        constant, homogeneous = self._fields.constant(field), self._matrix.constraints.homogeneous
        probes = constant, constant * self._fields.random[0]
        of_constant, of_random = self._fields.maxima(
            *(homogeneous(self._matrix.block_product(block, x, transposed)) for x in probes)
        )
        tol = _CANCELLATION
        if traits and traits.base and traits.base.is_shifted:
            # The operator is a power of an L with a zero-order term, so it is regular. But a high
            # power can make its product with a constant arbitrarily small, so accept only zero.
            tol = 0.0
        elif traits and traits.symbol and all(power.order > 0 for power in traits.symbol):
            tol = _CANCELLATION_WITH_SOLVES
        return bool((of_constant <= tol * of_random).all())

    @functools.cached_property
    def _basis_integrals(self) -> Floats:
        return integrals_of_basis(self._fields.V)

    def _mean_weights(self) -> Floats:
        """Return a row w for each field with a constant null vector, so that w · x is its mean."""
        volumes = inner(self._comm, self._constants, self._basis_integrals)
        return self._masks * self._basis_integrals / volumes[:, None]

    def solve(self, load: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """Solve the singular system, with zero mean in each field that has a constant null vector.

        A uniform source is first subtracted from `load`, so that a solution exists. The callable
        `solve` returns some solution of all equations but those of the pinned dofs.
        """
        comm, matrix, weights = self._comm, self._matrix, self._mean_weights()

        def solve_free(right_side: Floats) -> Floats:
            return solve(matrix.constraints.free_part(right_side))

        if self._are_left_null:
            self.imbalances = inner(comm, self._constants, load)
        else:
            # The left null vectors are unknown. The residuals at the pinned dofs then measure how
            # far a right-hand side is from the range of the matrix.
            residuals = [side - matrix.product(solve_free(side)) for side in (load, *weights)]
            table = inner(comm, self._pins, np.array(residuals))
            self.imbalances = np.linalg.solve(table[:, 1:], table[:, 0])
        balanced = load - self.imbalances @ weights
        # Removing the net load from a uniform load leaves only rounding errors. Set them to zero,
        # or Newton's method would take them for a correction.
        balanced[np.abs(balanced) < _CANCELLATION * np.abs(load)] = 0.0
        x, null_vectors = solve_free(balanced), self._constants
        if not self._are_right_null:
            null_vectors = np.array([pin - solve_free(matrix.product(pin)) for pin in self._pins])
        means_of_null_vectors = inner(comm, weights, null_vectors)
        return x - np.linalg.solve(means_of_null_vectors, inner(comm, weights, x)) @ null_vectors

    def without_means(self, x: Floats) -> Floats:
        """Return `x` with zero mean in each field whose constant is a null vector of the matrix."""
        return x - inner(self._comm, self._mean_weights(), x) @ self._constants if self else x

    def normalised(self, x: Floats) -> Floats:
        """Remove the singular fields' means from `x` if their constants are right null vectors.

        Otherwise `x` is returned unchanged, because subtracting a constant could change the
        residual.
        """
        return self.without_means(x) if self._are_right_null else x

    def _relative_imbalances(self, old: Floats, new: Floats) -> Floats:
        """Return the fraction of each singular field's load that was removed to make it solvable.

        `old` and `new` are the values of the unknown before and after the last solve.
        """
        interior = self._matrix.constraints.homogeneous(new)
        probe = self._fields.random[0] * np.maximum(np.abs(old), np.abs(new))
        products = np.abs([self._matrix.product(x) for x in (interior, probe)])
        loads, terms = inner(self._comm, products, np.abs(self._constants))
        dropped = np.maximum(np.abs(self.imbalances) - 10 * _CANCELLATION * terms, 0)
        return dropped / np.maximum(loads + dropped, np.finfo(float).tiny)

    def unbalanced_loads(self, old: Floats, new: Floats) -> dict[int, float]:
        """Return, by field, the net load that the last solve removed to make the system solvable.

        Net loads that rounding explains are left out. `old` and `new` are the values of the unknown
        before and after that solve.
        """
        if not self:
            return {}
        shares = self._relative_imbalances(old, new)
        rows = zip(self.singular_fields, self.imbalances.tolist(), shares, strict=True)
        return {field: load for field, load, share in rows if share > _ROUNDING_IMBALANCE}

    def rounding_of_net_load(self, field: int) -> float:
        """Return the rounding error in the sum of a field's equations, if the field has size 1."""
        probe = self._fields.random[0] * (self._fields.labels == field)
        return _CANCELLATION * float(self._fields.sums(np.abs(self._matrix.product(probe)))[field])

    def require_balance(self, old: Floats, new: Floats) -> None:
        """Raise or warn if the loads on a field with a constant null vector do not sum to zero.

        A sum as small as a discretisation error is accepted. `old` and `new` are the values of the
        unknown before and after the last solve.
        """
        share = float(self._relative_imbalances(old, new).max())
        if share > _LARGEST_IMBALANCE:
            raise NoSolutionError(
                "F determines a field only up to a constant, so its load must have zero mean, and "
                f"what flows in must flow out. But {share:.0%} of the load is out of balance. "
                "Subtract the mean, unless a Dirichlet boundary condition is missing."
            )
        if share > _SILENT_IMBALANCE:
            warnings.warn(
                "F determines a field only up to a constant, and its load is out of balance by "
                f"more than {_SILENT_IMBALANCE:.1%}. The mean of the load is dropped.",
                AccuracyWarning,
                stacklevel=4,
            )
