"""The default preconditioner for nonlocal operators: a few sparse solves. See `tangents`."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Mask
from ...common.parallel import largest, reduce_sum
from ...linalg import matrices
from ...linalg.balanced import BalancedSolver
from ...spaces.dofs import bounding_box
from ...spaces.fields import Fields
from ..assembly.blocks import Block, NonlocalBlock, OperatorBlock
from ..assembly.components import Component, embed
from ..assembly.sandwich import SandwichBlock
from .tangents import MASS, STIFFNESS, Base, Entry, Power, Symbol, fit_tangents

Terms = list[tuple[float, PETSc.Mat]]
_PLAIN = -1
"""The owner of the powers that stand between two fields as they are."""


class _Family:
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
        self._embedded: dict[tuple[Entry, Base], PETSc.Mat] = {}

    def entry(self, block: NonlocalBlock) -> Entry:
        """Return where a block stands among these fields."""
        return self._paths.index(block.rows.path), self._paths.index(block.columns.path)

    def place(self, block: SandwichBlock) -> tuple[Entry, float]:
        """Return where a block with coefficients mainly stands, and the largest of those.

        The tangents then cover all wavenumbers at which the operator matters anywhere.
        """
        strengths = block.strengths()
        among = strengths[np.ix_(self._alike, self._alike)]
        if not among.any():
            return (0, 0), float(strengths.flat[np.abs(strengths).argmax()])
        sizes = np.abs(among) * (np.eye(len(among)) if among.diagonal().any() else 1)
        row, column = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        return (row, column), float(among[row, column])

    def inside(self, block: SandwichBlock, base: Base) -> PETSc.Mat:
        """Return a block with a local operator in place of its nonlocal one."""
        return block.around(self._local(base, 1.0 * ~block.traits.fixed))

    def matrix(self, entry: Entry, base: Base, fixed: Mask) -> PETSc.Mat:
        """Return a local operator between two of the fields, as a matrix on the whole space."""
        if (entry, base) not in self._embedded:
            rows, columns = (self._components[index] for index in entry)
            plain = self._local(base, columns.restrict(1.0 * ~fixed))
            self._embedded[entry, base] = embed(plain, rows, columns)
        return self._embedded[entry, base]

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

    def _local(self, base: Base, is_free: Floats) -> PETSc.Mat:
        if base[0] < 4:
            return self._on_V(base)
        stiffness, inverse = self._on_V((2, base[1])), self._on_V(MASS).getDiagonal()
        inverse.array[:] = is_free / inverse.array
        scaled = stiffness.copy()
        scaled.diagonalScale(L=inverse)
        return stiffness.matMult(scaled)

    def symbol(self, local: Terms, powers: dict[Entry, list[Power]]) -> Symbol:
        """Return the powers plus the local terms' symbol, read off a flat and a rough function."""
        if not self._alike:
            return Symbol(np.zeros((1, 1)), np.zeros((1, 1)), powers, *self._wavenumbers())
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
        return Symbol(mass, stiffness, powers, *self._wavenumbers())

    def _wavenumbers(self) -> tuple[Floats, float]:
        """Return the smallest wavenumber along each axis, and the largest of all."""
        stiffness, mass = (self._on_V(base).getDiagonal().array for base in (STIFFNESS, MASS))
        lower, upper = bounding_box(self._V.mesh)
        extent = upper - lower
        lowest = np.pi / np.where(extent > 1e-9 * extent.max(), extent, np.inf)
        highest = np.sqrt(2 * largest(self._V.mesh.comm, stiffness / mass))
        return lowest, max(highest, 2 * np.linalg.norm(lowest))


def _product(terms: Terms, x: Floats) -> Floats:
    return sum((factor * matrices.product(matrix, x) for factor, matrix in terms), np.zeros_like(x))


def _stand_in(block: Block) -> list[PETSc.Mat]:
    """Return a block without a symbol if it is sparse, or else its diagonal if that is known."""
    if block.is_sparse:
        return [block.entries()]
    if not (isinstance(block, OperatorBlock) and matrices.is_assembled(block.operator.matrix)):
        return []
    diagonal = matrices.diagonal_matrix(block.operator.V, block.operator.matrix.getDiagonal().array)
    return [block.around(diagonal)]


class TangentPreconditioner:
    """A PETSc Python preconditioner for local terms plus nonlocal operators."""

    def __init__(self, fields: Fields) -> None:
        self._V, self._fields = fields.V, fields
        self._families: dict[object, _Family] = {}
        self._branches: list[tuple[float, BalancedSolver]] = []
        self._work = matrices.new_vector(fields.V)

    def build(self, terms: list[tuple[float, Block]], fixed: Mask, symmetric: bool) -> None:
        """Fit and factorise the preconditioner for Σ factor · block."""
        local, powers, owners = self._sort(terms)
        coupled = any(row != column for own in powers.values() for row, column in own)
        self._release()
        symbols = [family.symbol(local, own) for family, own in powers.items()]
        for weight, tangents in fit_tangents(symbols) if symbols else [(1.0, [])]:
            parts = local + [
                (factor, family.matrix(entry, base, fixed))
                if owner == _PLAIN
                else (factor / owners[owner][1], family.inside(owners[owner][0], base))
                for family, tangent in zip(powers, tangents, strict=True)
                for (entry, base, owner), factor in tangent.items()
            ]
            # A shell of the user's with nothing beside it leaves only the mass matrix to go by.
            parts = parts or [(1.0, matrices.mass_matrix(self._V))]
            matrix = matrices.combine(self._V, parts, fixed)
            solver = BalancedSolver(
                self._fields, matrix, fixed, symmetric, exact=False, coupled=coupled
            )
            self._branches.append((weight, solver))

    def _sort(
        self, terms: list[tuple[float, Block]]
    ) -> tuple[Terms, dict[_Family, dict[Entry, list[Power]]], list[tuple[SandwichBlock, float]]]:
        """Return the terms that stay as they are, the powers of the others, and their owners."""
        local: Terms = []
        powers: dict[_Family, dict[Entry, list[Power]]] = {}
        owners: list[tuple[SandwichBlock, float]] = []
        for factor, block in terms:
            if not (isinstance(block, NonlocalBlock | SandwichBlock) and block.traits.symbol):
                local += [(factor, matrix) for matrix in _stand_in(block)]
                continue
            family, owner = self._family(block.operator.V), _PLAIN
            if isinstance(block, SandwichBlock):
                entry, strength = family.place(block)
                factor, owner = factor * strength, len(owners)
                owners.append((block, strength))
            else:
                entry = family.entry(block)
            if factor:
                powers.setdefault(family, {}).setdefault(entry, []).extend(
                    Power(p.order, factor * p.even, factor * p.odd, p.axis, owner)
                    for p in block.traits.symbol
                )
        return local, powers, owners

    def _family(self, V: fem.FunctionSpace) -> _Family:
        if V.ufl_element() not in self._families:
            self._families[V.ufl_element()] = _Family(self._fields, V)
        return self._families[V.ufl_element()]

    def _release(self) -> None:
        for _, solver in self._branches:
            solver.release()
        self._branches = []
        PETSc.garbage_cleanup(self._V.mesh.comm)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Σ γ_j T_j⁻¹ x."""
        y.zeroEntries()
        for weight, solver in self._branches:
            solver.apply(None, x, self._work)
            y.axpy(weight, self._work)
