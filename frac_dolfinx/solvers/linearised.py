"""The linearised equation from the last solve, which the time error estimates solve with."""

import numpy as np

from ..assembly.blocks import LocalBlock
from ..assembly.linear_terms import LinearTerms
from ..assembly.remainder import Remainder
from ..assembly.substitution import Substitution, WithoutPast
from ..common.arrays import Floats, Ints
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import ArrayVector
from ..numerics.array_loops import add_outer
from ..spaces.fields import Fields
from .linear.solver import LinearSolver

_PRODUCT_RTOL = 1e-4
"""A matrix-vector product that is taken from the recycled subspace is computed to this fraction of
the solve's tolerance, because the vector can be far larger than the increment that is solved
for."""
_OPERAND_ROUNDING = 1e-14
"""The relative rounding error assumed in an expression under a time operator, such as exp(u) in
Dt(exp(u)). It exceeds the machine precision because high-order time differences magnify it."""


class Linearised:
    """The linearised residual Σ table[b, k] · (matrix b) · (time operator k applied to u).

    The time operators are the time derivatives and integrals in F; operator 0 is u itself.

    Attributes:
        blocks: The matrices of the linear terms, followed by the Jacobians of the other terms.
        table: The factor of each block and time operator, which each solve sets.
    """

    def __init__(
        self,
        fields: Fields,
        linear: LinearSolver,
        terms: LinearTerms,
        remainder: Remainder | None,
        table: Floats,
    ) -> None:
        self.blocks, self.table = terms.blocks + (remainder.jacobians if remainder else []), table
        self._fields, self._linear, self._terms = fields, linear, terms
        has_pointwise_operands = remainder and remainder.quadrature_functions.operands
        self._pointwise = remainder if has_pointwise_operands else None
        self._operands = fields.zeros(
            len(terms.blocks) + len(remainder.direct if remainder else ())
        )
        self._sum, self._operand = ArrayVector(fields.V), ArrayVector(fields.V)
        self._untouched: tuple[object, Ints] = None, np.zeros(0, np.intp)

    def products(self, load: Floats | float, operands: Floats, rtol: float = 0.0) -> Floats:
        """Return load + Σ blocks[b] · operands[b], with zeros at the Dirichlet dofs.

        Blocks beyond the number of `operands` are left out. `rtol` is the tolerance of the solve
        that the result is for.
        """
        total, basis, from_basis = self._sum.holding(load), self._linear.recycling.basis, []
        for block, operand in zip(self.blocks, operands, strict=False):
            product = basis.product(block, operand, _PRODUCT_RTOL * rtol) if basis else None
            if product is None:
                block.mult_add(self._operand.holding(operand), total)
            else:
                from_basis.append(product)
        return self._linear.matrix.constraints.homogeneous(sum(from_basis, self._sum.values))

    def complete(self) -> None:
        """Assemble the partial Jacobians that `residual` needs but Newton's method does not.

        They are derivatives with respect to time operators whose operands do not contain u.
        """
        if self._pointwise:
            self._pointwise.assemble_all_jacobians()

    def residual(self, substitution: Substitution, delta: Floats, rtol: float = 0.0) -> Floats:
        """Return the residual of the linearised equation at the increment `delta`, without sources.

        `substitution` writes each time operator as weight · delta + known part. It may differ from
        the one that the last solve used.
        """
        operands, table = self._operands, self.table[: len(self._operands)]
        substitution.known(table, operands)
        add_outer(operands, table.dot(substitution.weights), delta)
        load = self._pointwise.respond(substitution, delta).residual if self._pointwise else 0
        return self.products(load, operands, rtol)

    def solve(
        self, substitution: Substitution, rtol: float, guess: Floats, source: Floats | None = None
    ) -> Floats:
        """Solve `residual(substitution, δ)` + `source` = 0 for the increment δ, to about `rtol`."""
        table, passes = self.table, 1
        if self._pointwise:
            table = np.vstack(
                [table[: len(self._terms.blocks)], self._pointwise.table(substitution)]
            )
            # Time-stepping weights that vary in space are assembled into the Jacobians, which still
            # hold those of the last solve. A second pass corrects for the difference.
            weights = (w for step in substitution.pointwise.values() for w in step.weights)
            passes += any(map(np.ndim, weights))
        factors = table.dot(substitution.weights)
        delta = self._linear.null_space.without_means(guess)
        for _ in range(passes):
            load = self.residual(substitution, delta, rtol)
            if source is not None:
                load += source
            with self._linear.matrix.with_factors(factors):
                delta = delta - self._linear.estimate(load, rtol, -delta)
        return delta

    def operand_changes(
        self, substitution: Substitution, delta: Floats
    ) -> dict[HistoryGroup, Floats]:
        """Return the linearised change of each expression under a time operator, as g in Dt(g(u)).

        The changes are values at quadrature points, for the increment `delta` of u.
        """
        return self._pointwise.respond(substitution, delta).operands if self._pointwise else {}

    def operand_noise(self, substitution: Substitution) -> Floats:
        """Return each field's error from rounding in an operand such as that of Dt(1e6 + u)."""
        assert self._pointwise is not None
        self.complete()
        perturbed = WithoutPast(substitution, _OPERAND_ROUNDING)
        load = self._pointwise.respond(perturbed, self._fields.zeros()).residual
        noise = self._fields.maxima(self._linear.preconditioner.rough_solution(load))[0]
        return np.where(np.isfinite(noise), noise, 0.0)

    def dofs_untouched_by(self, operators: list[int]) -> Ints:
        """Return the owned dofs of u on which no term with one of these time operators depends.

        The result is empty unless all such terms are linear and local in space. Collective.
        """
        terms = self._terms.products
        numbers = sorted({term.block for term in terms if term.operator in operators})
        blocks = [self.blocks[number] for number in numbers]
        are_local = blocks and all(isinstance(block, LocalBlock) for block in blocks)
        if not are_local or self.table[len(self._terms.blocks) :, operators].any():
            return np.zeros(0, np.intp)
        if self._untouched[0] != (key := [(block, block.version) for block in blocks]):
            matrix, probe = self._linear.matrix, self._fields.random[0]
            columns = sum(abs(matrix.block_product(b, probe, transposed=True)) for b in blocks)
            self._untouched = key, np.flatnonzero(columns == 0)
        return self._untouched[1]

    def annihilates(self, operator: int, change: Floats, tol: float) -> bool:
        """Return whether the terms with time operator number `operator` map `change` to zero.

        Zero means at most `tol` times the result for a random vector of the same magnitude.
        """
        fields, factors = self._fields, self.table[:, operator, None]
        probe = fields.maxima(change)[0][fields.labels] * fields.random[0]
        actual, typical = fields.maxima(*(self.products(0.0, factors * x) for x in (change, probe)))
        return bool((actual <= tol * typical).all())
