"""Precondition a system on a uniform grid by a sine transform, or on a periodic one by an FFT.

The transform turns each term with constant coefficients into a multiplication by its symbol. The
preconditioner divides by the symbol of the whole system, a small matrix for several fields.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block, NonlocalBlock
from ...assembly.components import Component
from ...common.arrays import Floats, Mask
from ...common.parallel import extremes, on_any_rank, reduce_max
from ...common.scalars import SCALAR
from ...linalg.matrices import ArrayVector
from ...spaces.fields import Fields
from ...spatial.fft.matrix import GridMatrix, grid_matrix_of, skew_part
from ...spatial.fft.slabs import Slabs
from ...spatial.fft.transforms import Fourier, Sine, whole_stencil
from .stencils import mean_stencils

_MAX_VARIATION = 0.6
"""The transform is used if the coefficients' variation is below this fraction of the symbol."""
_MAX_SKEW = 1.0
"""The sine transform is used if the odd part of the symbol, such as an advection, is below this
multiple of the even part."""


class _BlockSymbol(NamedTuple):
    """The symbol of one matrix of the system. Each dictionary has a key for each pair of fields.

    Attributes:
        eigenvalues: The symbol at this rank's frequencies.
        skew: The magnitude of its odd part, which the sine transform leaves out.
        variation: For each pair of fields, how far any row differs from the mean stencil.
    """

    eigenvalues: dict[tuple[int, int], Floats]
    skew: dict[tuple[int, int], Floats | float]
    variation: Floats | float


def _grid_matrix(block: Block) -> GridMatrix | None:
    return grid_matrix_of(block.operator.fast_matrix) if isinstance(block, NonlocalBlock) else None


class TransformPreconditioner:
    """A PETSc Python preconditioner for local terms plus operators in the FFT format."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._slabs: Slabs | None = None
        self._paths = [tuple(map(int, space.component())) for space in fields.spaces]
        self._symbols: dict[Block, tuple[int, _BlockSymbol]] = {}

    def build(self, terms: list[tuple[float, Block]], fixed: Mask, is_singular: bool) -> bool:
        """Prepare for the matrix Σ factor · block, and return whether the transform suits it.

        Args:
            terms: The pairs (factor, block).
            fixed: A mask of the owned dofs at which the matrix is the identity.
            is_singular: Whether the matrix has constants in its null space.
        """
        contexts = [context for _, block in terms if (context := _grid_matrix(block))]
        is_known = all(_grid_matrix(block) or block.is_sparse for _, block in terms)
        if not (contexts and is_known and self._use_grid(contexts[0].slabs)):
            return False
        if on_any_rank(self._fields.comm, (~fixed & (self._nodes[:, 0] < 0)).any()):
            return False
        count, self._fixed_dofs = len(self._fields), np.flatnonzero(fixed)
        dtype = complex if contexts[0].slabs.grid.is_periodic else SCALAR
        symbol = np.zeros((*contexts[0].eigenvalues.shape, count, count), dtype)
        skew, variation = np.zeros(symbol.shape), np.zeros((count, count))
        for factor, block in terms:
            own = self._symbol_of(block)
            for (row, column), eigenvalues in own.eigenvalues.items():
                symbol[..., row, column] += factor * eigenvalues
                skew[..., row, column] += abs(factor) * own.skew[row, column]
            variation += abs(factor) * own.variation
        if not self._invert(symbol, is_singular):
            return False
        # An operator with a symbol of the user's has no good sparse preconditioner.
        has_no_other = not all(context.has_powers for context in contexts)
        return has_no_other or (
            self._gain(variation) <= _MAX_VARIATION and self._gain(skew) <= _MAX_SKEW
        )

    def _use_grid(self, slabs: Slabs) -> bool:
        """Take the grid of `slabs` for all fields, and return whether they have its element."""
        V, fields = slabs.grid.V, self._fields
        if any(space.ufl_element() != V.ufl_element() for space in fields.spaces):
            return False
        if slabs is not self._slabs:
            self._slabs, self._symbols = slabs, {}
            self._transform = Fourier(slabs, slabs.shape) if slabs.grid.is_periodic else Sine(slabs)
            self._components = [Component(fields.V, path, V) for path in self._paths]
            self._work, nodes = ArrayVector(V), slabs.grid.nodes[: len(slabs.is_inner)]
            self._all_nodes = np.column_stack([self._on_all_fields(x) for x in nodes.T])
            self._nodes = np.where(
                self._on_all_fields(slabs.is_inner)[:, None], self._all_nodes, -1
            )
        return True

    def _on_all_fields(self, values: Floats) -> Floats:
        return np.sum(
            [component.extend(1.0 * values).real for component in self._components], 0, np.int32
        )

    def _symbol_of(self, block: Block) -> _BlockSymbol:
        if context := _grid_matrix(block):
            assert isinstance(block, NonlocalBlock)
            pair = self._paths.index(block.rows.path), self._paths.index(block.columns.path)
            return _BlockSymbol({pair: context.eigenvalues}, {pair: context.skew}, 0.0)
        if self._symbols.get(block, (None,))[0] != block.version:
            self._symbols[block] = block.version, self._local_symbol(block)
        return self._symbols[block][1]

    def _local_symbol(self, block: Block) -> _BlockSymbol:
        assert self._slabs is not None
        fields, transform, grid = self._fields, self._transform, self._slabs.grid
        entries, variation = mean_stencils(
            fields, block.entries(), grid, self._all_nodes, self._nodes[:, 0] >= 0
        )
        # A grid with a single inner node on some axis has no neighbours along that axis.
        kept = tuple(slice(1, 2) if count < 3 else slice(None) for count in grid.counts)
        symbol = _BlockSymbol({}, {}, variation)
        for pair in np.ndindex(entries.shape[:2]):
            if entries[pair].any():
                stencil = whole_stencil(fields.comm, entries[pair][kept])
                symbol.eigenvalues[pair] = transform.eigenvalues(stencil)
                symbol.skew[pair] = (
                    skew_part(transform, stencil) if isinstance(transform, Sine) else 0.0
                )
        return symbol

    def _invert(self, symbol: Floats, is_singular: bool) -> bool:
        """Invert the symbol at each frequency; return False if it is singular or changes sign."""
        comm, is_scalar = self._fields.comm, len(self._fields) == 1
        determinants = symbol[..., 0, 0] if is_scalar else np.linalg.det(symbol)
        is_zero = determinants == 0
        if isinstance(self._transform, Sine):
            # The symbol does not pass through zero if its real or imaginary part keeps its sign.
            ranges = [extremes(comm, part) for part in (determinants.real, determinants.imag)]
            if not any(lowest * highest > 0 for lowest, highest in ranges):
                return False
        elif is_singular and is_scalar:
            is_zero |= ~self._transform.frequencies().any(axis=0)
        elif is_singular or on_any_rank(comm, is_zero.any()):
            return False
        symbol[is_zero] = np.inf
        self._inverse = 1 / symbol if is_scalar else np.linalg.inv(symbol)
        return True

    def _gain(self, magnitudes: Floats) -> float:
        """Return the largest size of a left-out part of the matrix, relative to the symbol.

        For several fields this is a spectral radius, which does not depend on their units.
        """
        count = len(self._fields)
        ratios = np.einsum("...ij,...jk->...ik", np.abs(self._inverse), magnitudes)
        worst = reduce_max(
            self._fields.comm, ratios.reshape(-1, count, count).max(axis=0, initial=0.0)
        )
        return float(np.abs(np.linalg.eigvals(worst)).max())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the solution of the system with constant coefficients on the whole grid."""
        assert self._slabs is not None
        slabs, work, load = self._slabs, self._work, x.array_r.copy()
        load[self._fixed_dofs] = 0.0
        coefficients = [
            self._transform.forward(slabs.spread(work.holding(component.restrict(load))))
            for component in self._components
        ]
        result = np.zeros_like(load)
        for row, component in enumerate(self._components):
            solved = self._inverse[..., row, 0] * coefficients[0]
            for column in range(1, len(coefficients)):
                solved += self._inverse[..., row, column] * coefficients[column]
            slabs.add_to(work.holding(0.0), self._transform.backward(solved))
            result += component.extend(work.values)
        result[self._fixed_dofs] = x.array_r[self._fixed_dofs]
        y.array[:] = result
