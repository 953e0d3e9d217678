"""The default preconditioner for nonlocal operators: a sum of inverse shifted Laplacians.

`symbol_fit.py` explains the method, and chooses the shifts and the weights.
"""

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
from .balancing import Balancing
from .equilibrated import EquilibratedSolver
from .field_group import FieldGroup, ScaledMatrices
from .smoothing import Smoother, is_too_high, lowered
from .symbol_fit import (
    Entry,
    OperatorKind,
    ScaledPower,
    Symbol,
    fit_shifted_laplacians,
    touching_operator,
)

_MAX_CHANGE = 2.0
"""The preconditioner is outdated once a nonlocal term's coefficient has changed by this factor."""
_NEGLIGIBLE = 1e-3
"""Changes in a nonlocal term's coefficient are ignored where it is below this fraction of its
peak."""


class _SourceBlock(NamedTuple):
    """A nonlocal term's matrix, the fields with its element, its largest coefficient and weight."""

    block: OperatorBlock
    group: FieldGroup
    peak: float
    weight: float

    def local_terms(self, power: ScaledPower, wavenumber: float) -> ScaledMatrices:
        """Return the sparse matrices that replace one power in this term near a wavenumber."""
        if not (varying := self.block.traits.varying):
            return [
                (factor / self.peak, self.group.localised(self.block, kind))
                for kind, factor in touching_operator(power, wavenumber).items()
            ]
        at_dofs: dict[OperatorKind, Floats] = {}
        for (order, even, odd, axis, shape), weights in zip(
            varying.powers, varying.weights, strict=True
        ):
            constant = ScaledPower(order, even, odd, axis, power.source, shape)
            for kind, factor in touching_operator(constant, wavenumber).items():
                at_dofs[kind] = at_dofs.get(kind, 0.0) + factor * weights
        return [
            (self.weight, self.group.scaled(self.block, kind, factors, varying.is_transposed))
            for kind, factors in at_dofs.items()
        ]


def _sparse_substitute(block: Block) -> list[PETSc.Mat]:
    """Return a list with a sparse substitute for a block without a Fourier symbol, if any.

    The substitute is the block itself if it is sparse. Otherwise it uses the diagonal of the
    operator's matrix, if that is assembled.
    """
    if block.is_sparse:
        return [block.entries()]
    if not (isinstance(block, OperatorBlock) and block.has_entries):
        return []
    diagonal = matrices.diagonal_matrix(block.operator.V, block.operator.matrix.getDiagonal().array)
    return [block.with_matrix(diagonal)]


def _lower(symbol: Symbol, sources: list[_SourceBlock], fixed: Mask) -> Iterator[Smoother]:
    """Reduce, in place, each order in the Fourier symbol that is too high for a local operator.

    For each reduction, yield the `Smoother` whose shifted-Laplacian solves make up for the lost
    order. `sources` lists the nonlocal blocks, indexed by the `source` of the symbol's terms, and
    `fixed` is a mask of the Dirichlet dofs.
    """
    for entry in symbol.powers:
        if is_too_high(symbol, entry):
            power, shift, count = lowered(symbol, entry)
            block, group, *_ = sources[power.source]
            yield group.smoother(entry[0], block.traits, fixed, shift, count)


class ShiftedLaplacianPreconditioner:
    """A PETSc Python preconditioner for local terms plus nonlocal operators."""

    def __init__(self, fields: Fields) -> None:
        self._V, self._fields = fields.V, fields
        self._groups: dict[object, FieldGroup] = {}
        self._solvers: list[tuple[float, EquilibratedSolver]] = []
        self._fitted_coefficients: dict[TripleProductBlock, Floats] = {}
        self._smoothers: list[Smoother] = []
        self._balancing: Balancing | None = None
        self._work, self._load = matrices.new_vector(fields.V), matrices.ArrayVector(fields.V)

    def build(
        self, terms: list[tuple[float, Block]], fixed: Mask, pinned_dofs: Ints, symmetric: bool
    ) -> None:
        """Fit and factorise the preconditioner for the system matrix Σ factor · block.

        Args:
            terms: The pairs (factor, block).
            fixed: A mask of the owned Dirichlet dofs.
            pinned_dofs: Further owned dofs, at which the preconditioner's solves give zero.
            symmetric: Whether the sparse solvers may treat their matrices as symmetric.
        """
        unscaled = fixed.copy()
        unscaled[pinned_dofs] = True
        local, powers, sources = self._split(terms)
        coupled = any(row != column for entries in powers.values() for row, column in entries)
        self._release()
        blocks = (source.block for source in sources)
        self._fitted_coefficients = {
            block: block.nodal_coefficients()
            for block in blocks
            if isinstance(block, TripleProductBlock)
        }
        symbols = [
            group.symbol(
                local, entries, [source.block.traits for source in sources if source.group is group]
            )
            for group, entries in powers.items()
        ]
        self._smoothers = [
            smoother for symbol in symbols for smoother in _lower(symbol, sources, fixed)
        ]
        for weight, laplacians in fit_shifted_laplacians(symbols) if symbols else [(1.0, [])]:
            summands = list(local)
            for laplacian in laplacians:
                for _, power, wavenumber in laplacian:
                    summands += sources[power.source].local_terms(power, wavenumber)
            # If F has only a user's shell matrix, precondition with the mass matrix.
            summands = summands or [(1.0, matrices.mass_matrix(self._V))]
            matrix = matrices.combine(self._V, summands, fixed)
            matrices.pin(matrix, pinned_dofs)
            solver = EquilibratedSolver(
                self._fields, matrix, unscaled, symmetric, exact=False, coupled=coupled
            )
            self._solvers.append((weight, solver))
        self._balancing = self._balancing_for(terms, sources, unscaled)

    def _balancing_for(
        self, terms: list[tuple[float, Block]], sources: list[_SourceBlock], fixed: Mask
    ) -> Balancing | None:
        """Return the balancing for the fields with natural boundaries and no `fixed` dof."""
        fields = self._fields
        natural = [block for block, *_ in sources if block.traits.is_natural]
        if not natural:
            return None
        reached = np.any([matrices.product(b.matrix, fields.random[0]) for b in natural], axis=0)
        closed = np.flatnonzero(fields.any(reached) & ~fields.any(fixed))
        constants = np.array([fields.constant(field) for field in closed.tolist()])
        return Balancing(fields, terms, constants, 1.0 * ~fixed) if len(closed) else None

    def is_outdated(self) -> bool:
        """Return whether a nonlocal term's coefficient has drifted since `build`. Collective."""
        for block, old in self._fitted_coefficients.items():
            pair = np.array([old, block.nodal_coefficients()])
            pair += _NEGLIGIBLE * largest(self._fields.comm, old)
            if on_any_rank(self._fields.comm, (pair > _MAX_CHANGE * pair[::-1]).any()):
                return True
        return False

    @property
    def keeps_symmetry(self) -> bool:
        """Whether the preconditioner is symmetric whenever the system matrix is."""
        return not self._smoothers

    def _split(
        self, terms: list[tuple[float, Block]]
    ) -> tuple[
        ScaledMatrices, dict[FieldGroup, dict[Entry, list[ScaledPower]]], list[_SourceBlock]
    ]:
        """Split the system matrix into local and nonlocal terms.

        Return the weighted sparse matrices, the powers |ξ|^order in the Fourier symbols of the
        nonlocal terms, and the nonlocal blocks that those powers come from.
        """
        local: ScaledMatrices = []
        powers: dict[FieldGroup, dict[Entry, list[ScaledPower]]] = {}
        sources: list[_SourceBlock] = []
        for factor, block in terms:
            if not (isinstance(block, NonlocalBlock | TripleProductBlock) and block.traits.symbol):
                local += [(factor, matrix) for matrix in _sparse_substitute(block)]
                continue
            group = self._group(block.operator.V)
            entry, peak = group.locate(block)
            if factor := factor * peak:
                powers.setdefault(group, {}).setdefault(entry, []).extend(
                    ScaledPower(
                        power.order,
                        factor * power.even,
                        factor * power.odd,
                        power.axis,
                        len(sources),
                        power.shape,
                    )
                    for power in block.traits.symbol
                )
                sources.append(_SourceBlock(block, group, peak, factor / peak))
        return local, powers, sources

    def _group(self, V: fem.FunctionSpace) -> FieldGroup:
        if V.ufl_element() not in self._groups:
            self._groups[V.ufl_element()] = FieldGroup(self._fields, V)
        return self._groups[V.ufl_element()]

    def _release(self) -> None:
        for _, solver in self._solvers:
            solver.release()
        self._solvers = []
        garbage.collect(self._V.mesh.comm)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Σ γ_j T_j⁻¹ x, with the fitted weights γ_j.

        Each T_j is the system matrix with shifted Laplacians in place of the nonlocal operators.
        """
        if self._balancing:
            y.array[:] = self._balancing.apply(
                lambda load: self._solve(self._load.holding(load), y).array_r, x.array_r
            )
        else:
            self._solve(x, y)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec) -> PETSc.Vec:
        for smoother in self._smoothers:
            x = self._load.holding(smoother(x.array_r))
        y.zeroEntries()
        for weight, solver in self._solvers:
            solver.apply(None, x, self._work)
            y.axpy(weight, self._work)
        return y
