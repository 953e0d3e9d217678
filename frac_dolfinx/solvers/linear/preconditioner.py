"""The default preconditioner for nonlocal operators: a few sparse solves. See `tangents`."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Mask
from ...common.parallel import largest, reduce_sum
from ...language.vocabulary import Power
from ...linalg import matrices
from ...linalg.balanced import BalancedSolver
from ...spaces.dofs import bounding_box
from ...spaces.fields import Fields
from ..assembly.blocks import Block, NonlocalBlock
from ..assembly.components import Component, embed
from .tangents import MASS, STIFFNESS, Base, Entry, Symbol, fit_tangents

Terms = list[tuple[float, PETSc.Mat]]


class _Family:
    """The fields that have the element of an operator's space `V`, and local matrices on them."""

    def __init__(self, fields: Fields, V: fem.FunctionSpace) -> None:
        self._V = V
        alike = [space for space in fields.spaces if space.ufl_element() == V.ufl_element()]
        self._paths = [tuple(map(int, space.component())) for space in alike]
        self._components = [Component(fields.V, path, V) for path in self._paths]
        self._plain: dict[Base, PETSc.Mat] = {}
        self._embedded: dict[tuple[Entry, Base], PETSc.Mat] = {}

    def entry(self, block: NonlocalBlock) -> Entry:
        """Return where a block stands among these fields."""
        return self._paths.index(block.rows.path), self._paths.index(block.columns.path)

    def matrix(self, entry: Entry, base: Base, fixed: Mask) -> PETSc.Mat:
        """Return a local operator between two of the fields, as a matrix on the whole space."""
        if (entry, base) not in self._embedded:
            rows, columns = (self._components[index] for index in entry)
            plain = self._bilaplacian(base, columns, fixed) if base[0] == 4 else self._on_V(base)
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

    def _bilaplacian(self, base: Base, columns: Component, fixed: Mask) -> PETSc.Mat:
        stiffness, inverse = self._on_V((2, base[1])), self._on_V(MASS).getDiagonal()
        inverse.array[:] = columns.restrict((~fixed).astype(float)) / inverse.array
        scaled = stiffness.copy()
        scaled.diagonalScale(L=inverse)
        return stiffness.matMult(scaled)

    def symbol(self, local: Terms, powers: dict[Entry, list[Power]]) -> Symbol:
        """Return the powers plus the local terms' symbol, read off a flat and a rough function."""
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
    total = np.zeros_like(x)
    for factor, matrix in terms:
        operand, product = matrix.createVecs()
        operand.array[:] = x
        matrix.mult(operand, product)
        total += factor * product.array_r
    return total


class TangentPreconditioner:
    """A PETSc Python preconditioner for local terms plus nonlocal operators."""

    def __init__(self, fields: Fields) -> None:
        self._V, self._fields = fields.V, fields
        self._families: dict[object, _Family] = {}
        self._branches: list[tuple[float, BalancedSolver]] = []
        self._work = matrices.new_vector(fields.V)

    def build(self, terms: list[tuple[float, Block]], fixed: Mask, symmetric: bool) -> None:
        """Fit and factorise the preconditioner for Σ factor · block."""
        local, powers = self._sort(terms)
        coupled = any(row != column for own in powers.values() for row, column in own)
        self._release()
        symbols = [family.symbol(local, own) for family, own in powers.items()]
        for weight, tangents in fit_tangents(symbols) if symbols else [(1.0, [])]:
            parts = local + [
                (factor, family.matrix(entry, base, fixed))
                for family, tangent in zip(powers, tangents, strict=True)
                for (entry, base), factor in tangent.items()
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
    ) -> tuple[Terms, dict[_Family, dict[Entry, list[Power]]]]:
        """Return the terms that stay as they are, and the powers that stand for the others."""
        local: Terms = []
        powers: dict[_Family, dict[Entry, list[Power]]] = {}
        for factor, block in terms:
            if isinstance(block, NonlocalBlock) and block.traits.symbol:
                if factor:
                    family = self._family(block.operator.V)
                    powers.setdefault(family, {}).setdefault(family.entry(block), []).extend(
                        p._replace(even=factor * p.even, odd=factor * p.odd)
                        for p in block.traits.symbol
                    )
            elif matrices.is_sparse(block.matrix):
                local.append((factor, matrices.as_sparse(block.matrix)))
            elif isinstance(block, NonlocalBlock) and matrices.is_assembled(block.operator.matrix):
                diagonal = block.operator.matrix.getDiagonal().array
                matrix = matrices.diagonal_matrix(block.operator.V, diagonal)
                local.append((factor, embed(matrix, block.rows, block.columns)))
        return local, powers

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
