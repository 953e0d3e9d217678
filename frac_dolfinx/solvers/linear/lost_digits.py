"""What rounding in the terms of a matrix costs a solution, however well that is solved for.

Each estimate puts the rounding of the rows on the right-hand side, and solves. On a regular mesh
the rows all round the same way, which in a slow mode adds up far faster than random errors.
"""

from collections.abc import Callable

import numpy as np

from ...assembly.blocks import Block, OperatorBlock
from ...common.arrays import Floats, Mask
from ...linalg.matrices import product
from ...spaces.fields import Fields
from .free_constants import FreeConstants
from .products import Products
from .rounding import EPSILON, Rounding
from .scaled_gmres import ScaledGmres

_CANCELLED = 1e-13
"""A row sum that is this much below the row's entries should be zero."""
_BIAS = 0.15 * EPSILON
"""The mean rounding of such a row, as measured on well-mixed rods."""
_ALIKE = 0.5
"""All rows may share up to this part of their rounding."""
_PROBE_RTOL = 1e-3
"""Enough to find the size of a slow mode."""
_ROUGH = 100.0
"""The factor by which a preconditioner may miss it."""

_Solve = Callable[[Floats], Floats]


class LostDigits:
    """Estimates relative errors, each field against its own size."""

    def __init__(
        self, fields: Fields, products: Products, gmres: ScaledGmres, constants: FreeConstants
    ) -> None:
        self._fields, self._products, self._gmres = fields, products, gmres
        self._matrix, self._constants = products.sum, constants
        self._of_terms = Rounding(fields, products.of_any, products.rough_inverse)

    def forget(self) -> None:
        """Measure again when next asked, as the preconditioner is new."""
        self._of_terms.forget()

    def of_terms(self, factors: Callable[[], Floats], sizes: Floats) -> Floats:
        """Return what rounding in Σ factor · block adds to a solution, for fields of these sizes.

        It is measured once for each preconditioner.
        """
        if self._of_terms.is_measured:
            return self._of_terms.from_all(sizes)
        with self._products.with_factors(factors()):
            return self._of_terms.from_all(sizes)

    @property
    def of_own_terms(self) -> float:
        """The error that a field gets from its own terms, in `of_terms`."""
        return self._of_terms.own_error if self._of_terms.is_measured else 0.0

    def of_run(self, factors: Floats, u: Floats) -> float:
        """Return the error in the solution u of a run, if one step over it had these factors."""
        with self._products.with_factors(factors):
            random = Rounding(self._fields, self._products.of_any, self._solve).own_error
            return max(random, self._leakage(self._solve), self._bias(u))

    def of_solve(self, tol: float) -> float:
        """Return the error of a solve with the present matrix: roughly, if far below `tol`."""
        factors = np.array([factor for factor, _ in self._matrix.terms])
        error = max(self._of_rows(self._products.rough_inverse), self.of_constants(factors))
        if error < tol / _ROUGH:
            return error
        reasons: list[int] = []

        def solve(load: Floats) -> Floats:
            outcome = self._gmres.solve(load, _PROBE_RTOL)
            reasons.append(outcome.reason)
            return outcome.x

        found = max(self._of_rows(solve), self._leakage(solve))
        return max(found, error) if min(reasons) < 0 else found

    def of_constants(self, factors: Floats) -> float:
        """Return the error in a field's mean, if nothing but its own terms held that.

        This needs no solve, and a preconditioner may miss a constant that is nearly free.
        """
        errors = [0.0]
        for field in self._constants.candidates:
            leak = hold = 0.0
            for factor, (_, block) in zip(np.abs(factors), self._matrix.terms, strict=True):
                sums, sizes, cancels = self._row_sums(block, field)
                sums, sizes = sums * self._fields.ones, sizes * abs(self._fields.ones)
                parts = sums * cancels, sums * ~cancels, sizes
                lost, kept, size = (factor * abs(self._fields.sums(x)[field]) for x in parts)
                leak, hold = leak + lost + _ALIKE * EPSILON * size, hold + kept
            errors.append(leak / hold if hold else 0.0)
        return max(errors)

    def _row_sums(self, block: Block, field: int) -> tuple[Floats, Floats, Mask]:
        """Return the sums over a field's columns, their terms' sizes, and which should vanish."""
        constant = self._fields.constant(field)
        sums, sizes = product(block.matrix, constant), self._sizes_of_terms(block, constant)
        all_do = field in self._constants.candidates and self._constants.annihilates(block, field)
        return sums, sizes, all_do | (abs(sums) < _CANCELLED * sizes)

    def _sizes_of_terms(self, block: Block, smooth: Floats) -> Floats:
        """Return the size of the terms that each row adds up, in a product with a smooth vector."""
        sizes = abs(product(block.matrix, self._fields.rough[0] * smooth))
        if isinstance(block, OperatorBlock) and block.traits.base:
            # A high power is a chain of local factors, each of which gets a smooth vector.
            (low, high), (power,) = block.traits.base.wavenumbers, block.traits.symbol
            sizes *= (low / high) ** max(power.order - 2, 0)
        return sizes

    def _of_rows(self, solve: _Solve) -> float:
        signs, errors = self._fields.rough[1], []
        for field in range(len(self._fields)):
            own = 1.0 * ((self._fields.labels == field) & ~self._matrix.fixed)
            sizes = sum(abs(f) * self._sizes_of_terms(b, own) for f, b in self._matrix.terms)
            errors.append(self._response(solve, EPSILON * sizes * (signs + _ALIKE * own), field))
        return max(errors)

    def _leakage(self, solve: _Solve) -> float:
        """Return the error from row sums that should vanish, as those of a diffusion."""
        fields, errors = self._fields, []
        for field in range(len(fields)):
            load = np.zeros(len(fields.labels))
            for factor, block in self._matrix.terms:
                sums, _, cancels = self._row_sums(block, field)
                load += factor * sums * cancels
            errors.append(self._response(solve, load, field))
        return max(errors)

    def _bias(self, u: Floats) -> float:
        """Return the error from rows that cancel on u itself, as where u is uniform.

        What is left of those is rounding, alike in all rows and from step to step.
        """
        fields, errors = self._fields, []
        for field, size in enumerate(fields.maxima(u)[0]):
            own, load = u * (fields.labels == field), np.zeros(len(u))
            for factor, block in self._matrix.terms:
                left, sizes = (abs(product(block.matrix, x * own)) for x in (1, fields.rough[0]))
                load += factor * _BIAS * np.where(left < _CANCELLED * sizes, sizes, 0.0)
            errors.append(self._response(self._solve, load, field) / size if size else 0.0)
        return max(errors)

    def _response(self, solve: _Solve, load: Floats, field: int) -> float:
        size = self._fields.maxima(solve(np.where(self._matrix.fixed, 0.0, load)))[0, field]
        return float(size) if np.isfinite(size) else 0.0

    def _solve(self, load: Floats) -> Floats:
        return self._gmres.solve(load, _PROBE_RTOL).x
