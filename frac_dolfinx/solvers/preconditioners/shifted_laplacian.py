"""The default preconditioner for nonlocal operators: a few sparse solves. See `tangents`."""

from collections.abc import Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...assembly.blocks import Block, NonlocalBlock, OperatorBlock
from ...assembly.triple_product import TripleProductBlock
from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import largest, on_any_rank
from ...linalg import garbage, matrices
from ...spaces.fields import Fields
from .equilibrated import EquilibratedSolver
from .field_group import FieldGroup, Terms
from .smoothing import Smoother, is_too_high, lowered
from .symbol_fit import Entry, ScaledPower, Symbol, fit_tangents

_DRIFT, _NEGLIGIBLE = 2.0, 1e-3
"""A coefficient may change by the first factor, where it is above the second part of its peak."""


class _Owner(NamedTuple):
    """A block that holds some powers, its family, and its largest coefficient."""

    block: OperatorBlock
    group: FieldGroup
    strength: float


def _stand_in(block: Block) -> list[PETSc.Mat]:
    """Return a block without a symbol if it is sparse, or else its diagonal if that is known."""
    if block.is_sparse:
        return [block.entries()]
    if not (isinstance(block, OperatorBlock) and matrices.is_assembled(block.operator.matrix)):
        return []
    diagonal = matrices.diagonal_matrix(block.operator.V, block.operator.matrix.getDiagonal().array)
    return [block.around(diagonal)]


def _lower(symbol: Symbol, owners: list[_Owner], fixed: Mask) -> Iterator[Smoother]:
    """Lower the orders to those that have tangents, and yield what makes up for it."""
    for entry in symbol.powers:
        if is_too_high(symbol, entry):
            power, shift, count = lowered(symbol, entry)
            block, group, _ = owners[power.owner]
            yield group.smoother(entry[0], block.traits, fixed, shift, count)


class ShiftedLaplacianPreconditioner:
    """A PETSc Python preconditioner for local terms plus nonlocal operators."""

    def __init__(self, fields: Fields) -> None:
        self._V, self._fields = fields.V, fields
        self._groups: dict[object, FieldGroup] = {}
        self._branches: list[tuple[float, EquilibratedSolver]] = []
        self._fitted: dict[TripleProductBlock, Floats] = {}
        self._smoothers: list[Smoother] = []
        self._work, self._load = matrices.new_vector(fields.V), matrices.ArrayVector(fields.V)

    def build(
        self, terms: list[tuple[float, Block]], fixed: Mask, pinned_dofs: Ints, symmetric: bool
    ) -> None:
        """Fit and factorise the preconditioner for Σ factor · block."""
        unscaled = fixed.copy()
        unscaled[pinned_dofs] = True
        local, powers, owners = self._sort(terms)
        coupled = any(row != column for own in powers.values() for row, column in own)
        self._release()
        blocks = (owner.block for owner in owners)
        self._fitted = {b: b.coefficients() for b in blocks if isinstance(b, TripleProductBlock)}
        symbols = [
            group.symbol(local, own, [o.block.traits for o in owners if o.group is group])
            for group, own in powers.items()
        ]
        self._smoothers = [own for symbol in symbols for own in _lower(symbol, owners, fixed)]
        for weight, tangents in fit_tangents(symbols) if symbols else [(1.0, [])]:
            parts = list(local)
            for tangent in tangents:
                for (_, base, owner), factor in tangent.items():
                    block, group, strength = owners[owner]
                    parts.append((factor / strength, group.inside(block, base)))
            # A shell of the user's with nothing beside it leaves only the mass matrix to go by.
            parts = parts or [(1.0, matrices.mass_matrix(self._V))]
            matrix = matrices.combine(self._V, parts, fixed)
            matrices.pin(matrix, pinned_dofs)
            solver = EquilibratedSolver(
                self._fields, matrix, unscaled, symmetric, exact=False, coupled=coupled
            )
            self._branches.append((weight, solver))

    def is_outdated(self) -> bool:
        """Return whether a coefficient is far from the one that it was built for. Collective."""
        for block, old in self._fitted.items():
            pair = np.array([old, block.coefficients()])
            pair += _NEGLIGIBLE * largest(self._fields.comm, old)
            if on_any_rank(self._fields.comm, (pair > _DRIFT * pair[::-1]).any()):
                return True
        return False

    @property
    def keeps_symmetry(self) -> bool:
        """Whether it is symmetric if the matrix is."""
        return not self._smoothers

    def _sort(
        self, terms: list[tuple[float, Block]]
    ) -> tuple[Terms, dict[FieldGroup, dict[Entry, list[ScaledPower]]], list[_Owner]]:
        """Return the terms that stay as they are, the powers of the others, and their owners."""
        local: Terms = []
        powers: dict[FieldGroup, dict[Entry, list[ScaledPower]]] = {}
        owners: list[_Owner] = []
        for factor, block in terms:
            if not (isinstance(block, NonlocalBlock | TripleProductBlock) and block.traits.symbol):
                local += [(factor, matrix) for matrix in _stand_in(block)]
                continue
            group = self._group(block.operator.V)
            entry, strength = group.place(block)
            if factor := factor * strength:
                powers.setdefault(group, {}).setdefault(entry, []).extend(
                    ScaledPower(
                        p.order, factor * p.even, factor * p.odd, p.axis, len(owners), p.shape
                    )
                    for p in block.traits.symbol
                )
                owners.append(_Owner(block, group, strength))
        return local, powers, owners

    def _group(self, V: fem.FunctionSpace) -> FieldGroup:
        if V.ufl_element() not in self._groups:
            self._groups[V.ufl_element()] = FieldGroup(self._fields, V)
        return self._groups[V.ufl_element()]

    def _release(self) -> None:
        for _, solver in self._branches:
            solver.release()
        self._branches = []
        garbage.collect(self._V.mesh.comm)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Σ γ_j T_j⁻¹ x."""
        for smoother in self._smoothers:
            x = self._load.holding(smoother(x.array_r))
        y.zeroEntries()
        for weight, solver in self._branches:
            solver.apply(None, x, self._work)
            y.axpy(weight, self._work)
