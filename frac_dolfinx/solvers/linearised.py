"""An equation as its last solve has linearised it, and what error control asks of that."""

import numpy as np

from ..assembly.blocks import Block, LocalBlock
from ..assembly.conditions import Conditions
from ..assembly.remainder import Remainder
from ..assembly.substitution import Substitution, WithoutPast
from ..common.arrays import Floats, Ints
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import ArrayVector
from ..numerics.scans import add_outer
from ..spaces.fields import Fields
from .linear.solver import LinearSolver

_OF_RTOL = 1e-4
"""An operand can be far larger than the increment, so it needs this part of the tolerance."""
_OPERAND_ROUNDING = 1e-14
"""A few units in the last place, as the high differences of a step magnify them."""


class Linearised:
    """The sum of table[b, k] · block b · (operator k of u).

    Attributes:
        blocks: Those of the linear terms, and then the Jacobians of the rest.
        table: Their factors, which each solve sets.

    Args:
        terms: The block and the operator of each linear term.
    """

    def __init__(
        self,
        fields: Fields,
        linear: LinearSolver,
        conditions: Conditions,
        blocks: list[Block],
        table: Floats,
        terms: list[tuple[int, int]],
        remainder: Remainder | None,
    ) -> None:
        self.blocks, self.table, self._terms = blocks, table, terms
        self._fields, self._linear, self._fixed = fields, linear, conditions.dofs
        self._sampling = remainder if remainder and remainder.quadrature_functions.nodes else None
        self._first_jacobian = len(blocks) - (len(remainder.jacobians) if remainder else 0)
        direct = self._first_jacobian + (len(remainder.direct) if remainder else 0)
        self._knowns = np.zeros((direct, len(fields.labels)))
        self._total, self._operand = ArrayVector(fields.V), ArrayVector(fields.V)
        self._outside: tuple[object, Ints] = None, np.zeros(0, np.intp)

    def products(self, load: Floats | float, operands: Floats, rtol: float = 0.0) -> Floats:
        """Return the free rows of load + Σ block · operand, over as many blocks as operands.

        `rtol` is the accuracy of the solve that it is for.
        """
        total = self._total.holding(load)
        basis, known = self._linear.recycler.basis, []
        for block, operand in zip(self.blocks, operands, strict=False):
            if basis and (product := basis.product(block, operand, _OF_RTOL * rtol)) is not None:
                known.append(product)
            else:
                block.matrix.multAdd(self._operand.holding(operand), total, total)
        result = sum(known, self._total.values) if known else self._total.values.copy()
        result[self._fixed] = 0.0
        return result

    def complete(self) -> None:
        """Add the slopes by operands without u, which a solve does not need."""
        if self._sampling:
            self._sampling.linearise_fully()

    def terms(self, substitution: Substitution, delta: Floats, rtol: float = 0.0) -> Floats:
        """Return the free rows of the equation without loads, for any substitution."""
        remainder, knowns, table = self._sampling, self._knowns, self.table[: len(self._knowns)]
        substitution.known(table, knowns)
        add_outer(knowns, table.dot(substitution.weights), delta)
        return self.products(
            remainder.respond(substitution, delta).residual if remainder else 0, knowns, rtol
        )

    def respond(
        self, substitution: Substitution, rtol: float, guess: Floats, source: Floats | None = None
    ) -> Floats:
        """Return the increment for another substitution, with no other load than `source`."""
        remainder, table, passes = self._sampling, self.table, 1
        if remainder:
            table = np.vstack([table[: self._first_jacobian], remainder.table(substitution)])
            # Weights that vary in space are part of the matrices, which are the last solve's.
            weights = (
                weight for step in substitution.pointwise.values() for weight in step.weights
            )
            passes += any(map(np.ndim, weights))
        factors = table.dot(substitution.weights)
        delta = self._linear.constants.without_means(guess)
        for _ in range(passes):
            load = self.terms(substitution, delta, rtol)
            if source is not None:
                load += source
            with self._linear.products.with_factors(factors):
                delta = delta - self._linear.estimate(load, rtol, -delta)
        return delta

    def operand_changes(
        self, substitution: Substitution, delta: Floats
    ) -> dict[HistoryGroup, Floats]:
        """Return the sampled operands' values for this increment."""
        return self._sampling.respond(substitution, delta).operands if self._sampling else {}

    def rounding_of_operands(self, substitution: Substitution) -> Floats:
        """Return what rounding in the sampled operands does to each field, as in Dt(1e6 + u)."""
        assert self._sampling is not None
        self.complete()
        noisy, zero = (
            WithoutPast(substitution, _OPERAND_ROUNDING),
            np.zeros(len(self._total.values)),
        )
        load = self._sampling.respond(noisy, zero).residual
        noise = self._fields.maxima(self._linear.rough_inverse(load))[0]
        return np.where(np.isfinite(noise), noise, 0.0)

    def dofs_outside(self, operators: list[int]) -> Ints:
        """Return owned dofs that no term with these operators is known to act on. Collective."""
        used = [self.blocks[b] for b in sorted({b for b, k in self._terms if k in operators})]
        is_plain = used and all(isinstance(block, LocalBlock) for block in used)
        if not is_plain or self.table[self._first_jacobian :, operators].any():
            return np.zeros(0, np.intp)
        if self._outside[0] != (key := [(block, block.version) for block in used]):
            probe = self._operand.holding(self._fields.rough[0])
            reached = np.zeros_like(self._total.values)
            for block in used:
                block.matrix.multTranspose(probe, self._total.vector)
                reached += np.abs(self._total.values)
            self._outside = key, np.flatnonzero(reached == 0)
        return self._outside[1]

    def ignores(self, operator: int, change: Floats, tol: float) -> bool:
        """Return whether the terms with this operator cancel on a change of u, in all free rows."""
        fields, factors = self._fields, self.table[:, operator, None]
        probe = fields.maxima(change)[0][fields.labels] * fields.rough[0]
        left, typical = fields.maxima(*(self.products(0.0, factors * x) for x in (change, probe)))
        return bool((left <= tol * typical).all())
