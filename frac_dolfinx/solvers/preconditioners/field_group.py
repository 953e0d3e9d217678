"""The fields that share an operator's element: their local matrices, and their symbol."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...assembly.blocks import NonlocalBlock, OperatorBlock
from ...assembly.components import Component
from ...assembly.triple_product import TripleProductBlock
from ...common.arrays import Floats, Mask
from ...common.parallel import largest, reduce_sum
from ...language.types import Traits
from ...linalg import matrices
from ...spaces.dofs import bounding_box
from ...spaces.fields import Fields
from .smoothing import Smoother
from .symbol_fit import MASS, STIFFNESS, Base, Entry, ScaledPower, Symbol

Terms = list[tuple[float, PETSc.Mat]]


class FieldGroup:
    """The fields that have the element of an operator's space `V`, and local matrices on them."""

    def __init__(self, fields: Fields, V: fem.FunctionSpace) -> None:
        self._V = V
        self._alike = [
            k for k, own in enumerate(fields.spaces) if own.ufl_element() == V.ufl_element()
        ]
        alike = [fields.spaces[k] for k in self._alike]
        self._paths = [tuple(map(int, space.component())) for space in alike]
        self._components = [Component(fields.V, path, V) for path in self._paths]
        self._plain: dict[Base, PETSc.Mat] = {}
        self._embedded: dict[tuple[OperatorBlock, Base], PETSc.Mat] = {}

    def place(self, block: NonlocalBlock | TripleProductBlock) -> tuple[Entry, float]:
        """Return where a block mainly stands among these fields, and its largest coefficient.

        The tangents then cover all wavenumbers at which the operator matters anywhere.
        """
        if isinstance(block, NonlocalBlock):
            return (self._paths.index(block.rows.path), self._paths.index(block.columns.path)), 1.0
        strengths = block.strengths()
        among = strengths[np.ix_(self._alike, self._alike)]
        if not among.any():
            return (0, 0), float(strengths.flat[np.abs(strengths).argmax()])
        sizes = np.abs(among) * (np.eye(len(among)) if among.diagonal().any() else 1)
        row, column = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        return (row, column), float(among[row, column])

    def inside(self, block: OperatorBlock, base: Base) -> PETSc.Mat:
        """Return a block with a local operator in place of its nonlocal one."""
        if isinstance(block, TripleProductBlock) or (block, base) not in self._embedded:
            self._embedded[block, base] = block.around(self._local(base, block.traits))
        return self._embedded[block, base]

    def smoother(self, row: int, traits: Traits, fixed: Mask, shift: float, count: int) -> Smoother:
        """Return the smoother for one field's equation, with an operator's own Laplacian."""
        rows, mass, stiffness = (
            self._components[row],
            self._on_V(MASS),
            self._local(STIFFNESS, traits),
        )
        return Smoother(rows, mass, stiffness, rows.restrict(1.0 * fixed) > 0, shift, count)

    def _on_V(self, base: Base) -> PETSc.Mat:
        if base not in self._plain:
            order, axis = base
            if order == 2:
                self._plain[base] = matrices.stiffness_matrix(self._V, axis)
            elif axis is None:
                self._plain[base] = matrices.mass_matrix(self._V)
            else:
                self._plain[base] = matrices.advection_matrix(self._V, axis)
        return self._plain[base]

    def _local(self, base: Base, traits: Traits) -> PETSc.Mat:
        if base[0] < 2:
            return self._on_V(base)
        stiffness = traits.base.matrix if traits.base else self._on_V((2, base[1]))
        if base[0] == 2:
            return stiffness
        inverse = self._on_V(MASS).getDiagonal()
        inverse.array[:] = ~traits.fixed / inverse.array
        scaled = stiffness.copy()
        scaled.diagonalScale(L=inverse)
        return stiffness.matMult(scaled)

    def symbol(
        self, local: Terms, powers: dict[Entry, list[ScaledPower]], traits: list[Traits]
    ) -> Symbol:
        """Return the powers plus the local terms' symbol, read off a flat and a rough function."""
        wavenumbers = self._wavenumbers(traits)
        if not self._alike:
            return Symbol(np.zeros((1, 1)), np.zeros((1, 1)), powers, *wavenumbers)
        comm, size = self._V.mesh.comm, matrices.layout(self._V)[0]
        probes = np.array([np.ones(size), np.random.default_rng(comm.rank).choice([-1, 1], size)])
        energies = []
        for probe in probes:
            on_fields = np.array([component.extend(probe) for component in self._components])
            products = np.array([_product(local, x) for x in on_fields])
            plain = [_product([(1.0, self._on_V(base))], probe) for base in (MASS, STIFFNESS)]
            energies.append([*np.dot(plain, probe), *(on_fields @ products.T).ravel()])
        (volume, _, *flat), (rough_mass, rough_stiffness, *rough) = reduce_sum(
            comm, np.array(energies)
        )
        shape = len(self._paths), len(self._paths)
        mass = np.reshape(flat, shape) / volume
        stiffness = (np.reshape(rough, shape) - mass * rough_mass) / (rough_stiffness or np.inf)
        return Symbol(mass, stiffness, powers, *wavenumbers)

    def _wavenumbers(self, traits: list[Traits]) -> tuple[Floats, float]:
        """Return the smallest wavenumber along each axis, and the largest of all."""
        stiffness, mass = (self._on_V(base).getDiagonal().array for base in (STIFFNESS, MASS))
        lower, upper = bounding_box(self._V.mesh)
        extent = upper - lower
        lowest = np.pi / np.where(extent > 1e-9 * extent.max(), extent, np.inf)
        highest = np.sqrt(2 * largest(self._V.mesh.comm, stiffness / mass))
        of_box = float(np.linalg.norm(lowest))
        ranges = [own.base.wavenumbers if own.base else (of_box, highest) for own in traits]
        lowest, highest = lowest * np.min(ranges) / of_box, np.max(ranges)
        return lowest, max(highest, 2 * np.linalg.norm(lowest))


def _product(terms: Terms, x: Floats) -> Floats:
    return sum((factor * matrices.product(matrix, x) for factor, matrix in terms), np.zeros_like(x))
