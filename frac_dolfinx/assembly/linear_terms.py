"""The linear terms and loads of an equation: scalar factors times matrices or vectors."""

from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..common.arrays import Floats
from ..common.scalars import zeros
from ..language.algebra.scalars import Scalar
from ..language.equation import Coupling, Equation, KnownAction
from ..language.types import Expr
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import owned_size
from . import blocks
from .operator_conditions import OperatorConditions


class _IndexedTerm(NamedTuple):
    """The term factor · blocks[block] · (time operator of u with the index `operator`)."""

    factor: Scalar
    block: int
    operator: int


class LinearTerms:
    """The linear terms and loads of F, with each distinct matrix and vector compiled once.

    Attributes:
        blocks: The distinct matrices.
        products: For each linear term, its factor and the indices of its matrix and time operator.
        loads: Pairs of a scalar factor and the load vector that it multiplies.
        load_rows: The load vectors without their factors, one per row, as of the last `load` call.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        equation: Equation,
        conditions: OperatorConditions,
        data_versions: DataVersions,
    ) -> None:
        self._V, self._conditions, self._data_versions = V, conditions, data_versions
        self.blocks: list[blocks.Block] = []
        self.products: list[_IndexedTerm] = []
        self._collect_terms(equation)
        self.loads = self._collect_loads(equation)
        self.load_rows = zeros(len(self.loads), owned_size(V))

    def _collect_terms(self, equation: Equation) -> None:
        indices: dict[object, int] = {}
        for factor, operator, source in equation.linear:
            key = source if isinstance(source, Coupling) else blocks.form_key(source)
            if key not in indices:
                indices[key] = len(self.blocks)
                self.blocks.append(self._block(source))
            self.products.append(_IndexedTerm(Scalar(factor), indices[key], operator))
        self._varying = [term for term in self.products if term.factor.varies]
        self._fixed_factors = zeros(len(self.blocks), len(equation.symbols))
        for factor, block, operator in self.products:
            self._fixed_factors[block, operator] += 0.0 if factor.varies else factor()

    def _block(self, source: ufl.Form | Coupling) -> blocks.Block:
        if not isinstance(source, Coupling):
            return blocks.LocalBlock(source, self._data_versions)
        block = blocks.NonlocalBlock(self._V, source)
        self._conditions.require(block.operator, block.rows, block.columns)
        return block

    def _collect_loads(self, equation: Equation) -> list[tuple[Scalar, blocks.Load]]:
        factors: dict[object, Expr] = {}
        loads: dict[object, blocks.Load] = {}
        for factor, source in equation.loads:
            key = source if isinstance(source, KnownAction) else blocks.form_key(source)
            factors[key] = factors[key] + factor if key in factors else factor
            if key not in loads:
                loads[key] = self._load(source, equation.zero)
        return [(Scalar(factors[key]), load) for key, load in loads.items()]

    def _load(self, source: ufl.Form | KnownAction, zero: ufl.Coefficient) -> blocks.Load:
        if isinstance(source, KnownAction):
            load = blocks.NonlocalLoad(self._V, source, self._data_versions)
            self._conditions.require(load.operator, load.rows)
            return load
        if zero in source.coefficients():
            source = ufl.replace(source, {zero: fem.Function(self._V)})
        return blocks.LocalLoad(self._V, source, self._data_versions)

    def load(self) -> Floats:
        """Return the part of the residual that does not depend on u, for the present data."""
        self._data_versions.update_finite()
        if not self.loads:
            return zeros(self.load_rows.shape[1])
        for row, (_, load) in zip(self.load_rows, self.loads, strict=True):
            load.refresh(row)
        return np.array([factor() for factor, _ in self.loads]).dot(self.load_rows)

    def factors(self) -> Floats:
        """Return the current scalar factors of the linear terms, as a two-dimensional array.

        Entry [b, k] multiplies the term `blocks[b]` · (time operator k of u).
        """
        table = self._fixed_factors.copy() if self._varying else self._fixed_factors
        for factor, block, operator in self._varying:
            table[block, operator] += factor()
        return table
