"""Local matrices and the Fourier symbol for the fields that share a nonlocal operator's element."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...assembly.blocks import NonlocalBlock, OperatorBlock
from ...assembly.components import Component
from ...assembly.triple_product import TripleProductBlock
from ...common.arrays import Floats, Mask
from ...common.parallel import largest, reduce_sum
from ...common.scalars import zeros
from ...language.types import Traits
from ...linalg import matrices
from ...spaces.dofs import bounding_box
from ...spaces.fields import Fields
from .smoothing import Smoother
from .symbol_fit import MASS, STIFFNESS, Entry, OperatorKind, ScaledPower, Symbol

ScaledMatrices = list[tuple[float, PETSc.Mat]]


class FieldGroup:
    """The fields that have the element of an operator's space `V`, and local matrices on them."""

    def __init__(self, fields: Fields, V: fem.FunctionSpace) -> None:
        self._V = V
        self._field_indices = [
            k for k, space in enumerate(fields.spaces) if space.ufl_element() == V.ufl_element()
        ]
        alike = [fields.spaces[k] for k in self._field_indices]
        self._paths = [tuple(map(int, space.component())) for space in alike]
        self._components = [Component(fields.V, path, V) for path in self._paths]
        self._matrices: dict[OperatorKind, PETSc.Mat] = {}
        self._embedded: dict[tuple[OperatorBlock, OperatorKind], PETSc.Mat] = {}

    def locate(self, block: NonlocalBlock | TripleProductBlock) -> tuple[Entry, float]:
        """Return the pair of fields that a block couples most strongly, and its peak coefficient.

        With the peak coefficient, the shifted Laplacians cover all wavenumbers at which the
        operator matters anywhere in the domain.
        """
        if isinstance(block, NonlocalBlock):
            return (self._paths.index(block.rows.path), self._paths.index(block.columns.path)), 1.0
        peaks = block.peak_coefficients()
        in_group = peaks[np.ix_(self._field_indices, self._field_indices)]
        if not in_group.any():
            return (0, 0), peaks.flat[np.abs(peaks).argmax()].item()
        sizes = np.abs(in_group) * (np.eye(len(in_group)) if in_group.diagonal().any() else 1)
        row, column = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        return (row, column), in_group[row, column].item()

    def localised(self, block: OperatorBlock, kind: OperatorKind) -> PETSc.Mat:
        """Return the block's matrix with the local operator `kind` in place of the nonlocal one."""
        if isinstance(block, TripleProductBlock) or (block, kind) not in self._embedded:
            self._embedded[block, kind] = block.with_matrix(self._local(kind, block.traits))
        return self._embedded[block, kind]

    def scaled(
        self, block: OperatorBlock, kind: OperatorKind, factors: Floats, by_columns: bool
    ) -> PETSc.Mat:
        """Return what `localised` does, with the local operator's rows or columns scaled."""
        matrix, scale = self._local(kind, block.traits).copy(), matrices.new_vector(self._V)
        scale.array[:] = factors
        matrix.diagonalScale(**{"R" if by_columns else "L": scale})
        return block.with_matrix(matrix)

    def smoother(self, row: int, traits: Traits, fixed: Mask, shift: float, count: int) -> Smoother:
        """Return the operator (σ M (K + σ M)⁻¹)^count on field `row`, with σ = `shift`.

        M is the mass matrix. K is the matrix of the local operator of which the nonlocal operator
        with these `traits` is a power, by default the Laplacian. `fixed` is a mask of the whole
        system's Dirichlet dofs, which the operator leaves unchanged.
        """
        rows = self._components[row]
        mass, stiffness = self._matrix_on_V(MASS), self._local(STIFFNESS, traits)
        return Smoother(rows, mass, stiffness, rows.restrict(1.0 * fixed) != 0, shift, count)

    def _matrix_on_V(self, kind: OperatorKind) -> PETSc.Mat:
        if kind not in self._matrices:
            order, axis = kind
            if order == 2:
                self._matrices[kind] = matrices.stiffness_matrix(self._V, axis)
            elif axis is None:
                self._matrices[kind] = matrices.mass_matrix(self._V)
            else:
                self._matrices[kind] = matrices.advection_matrix(self._V, axis)
        return self._matrices[kind]

    def _local(self, kind: OperatorKind, traits: Traits) -> PETSc.Mat:
        if kind[0] == 1 and kind[1] is not None and traits.is_natural:
            sign = float(np.sign(traits.symbol[0].even * traits.symbol[0].odd))
            return matrices.upwind_advection_matrix(self._V, kind[1], sign)
        if kind[0] < 2:
            return self._matrix_on_V(kind)
        stiffness = traits.base.matrix if traits.base else self._matrix_on_V((2, kind[1]))
        if kind[0] == 2:
            return stiffness
        inverse = self._matrix_on_V(MASS).getDiagonal()
        inverse.array[:] = ~traits.fixed / inverse.array
        scaled = stiffness.copy()
        scaled.diagonalScale(L=inverse)
        return stiffness.matMult(scaled)

    def symbol(
        self, local: ScaledMatrices, powers: dict[Entry, list[ScaledPower]], traits: list[Traits]
    ) -> Symbol:
        """Return the matrix-valued Fourier symbol of the system, restricted to these fields.

        Args:
            local: The system's local terms, as (factor, matrix). They are modelled by
                mass + stiffness |ξ|² at the wave vector ξ. The two coefficients are estimated from
                the terms' energies on a constant vector and on a vector of random signs.
            powers: The terms of the nonlocal operators' symbols, for each pair of fields.
            traits: The traits of those operators, which determine the range of wavenumbers.
        """
        wavenumbers = self._wavenumbers(traits)
        if not self._field_indices:
            return Symbol(np.zeros((1, 1)), np.zeros((1, 1)), powers, *wavenumbers)
        comm, size = self._V.mesh.comm, matrices.layout(self._V)[0]
        probes = np.array([np.ones(size), np.random.default_rng(comm.rank).choice([-1, 1], size)])
        energies = []
        for probe in probes:
            on_fields = np.array([component.extend(probe) for component in self._components])
            products = np.array([_product(local, x) for x in on_fields])
            plain = [
                _product([(1.0, self._matrix_on_V(kind))], probe) for kind in (MASS, STIFFNESS)
            ]
            energies.append([*np.dot(plain, probe), *(on_fields @ products.T).ravel()])
        (volume, _, *flat), (rough_mass, rough_stiffness, *rough) = reduce_sum(
            comm, np.array(energies)
        )
        shape = len(self._paths), len(self._paths)
        mass = np.reshape(flat, shape) / volume
        stiffness = (np.reshape(rough, shape) - mass * rough_mass) / (
            rough_stiffness.real or np.inf
        )
        return Symbol(mass, stiffness, powers, *wavenumbers)

    def _wavenumbers(self, traits: list[Traits]) -> tuple[Floats, float]:
        """Return the smallest wavenumber along each axis, and the largest resolved wavenumber."""
        stiffness, mass = (
            self._matrix_on_V(kind).getDiagonal().array for kind in (STIFFNESS, MASS)
        )
        lower, upper = bounding_box(self._V.mesh)
        extent = upper - lower
        lowest = np.pi / np.where(extent > 1e-9 * extent.max(), extent, np.inf)
        highest = np.sqrt(2 * largest(self._V.mesh.comm, stiffness / mass))
        box_wavenumber = float(np.linalg.norm(lowest))
        ranges = [
            operator.base.wavenumbers if operator.base else (box_wavenumber, highest)
            for operator in traits
        ]
        lowest, highest = lowest * np.min(ranges) / box_wavenumber, np.max(ranges)
        return lowest, max(highest, 2 * np.linalg.norm(lowest))


def _product(terms: ScaledMatrices, x: Floats) -> Floats:
    return sum((factor * matrices.product(matrix, x) for factor, matrix in terms), zeros(len(x)))
