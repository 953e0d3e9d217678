"""The default preconditioner for nonlocal operators: a few sparse solves. See `tangents`."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..arrays import Mask
from ..linalg import matrices
from ..linalg.sparse_solvers import auxiliary_solver
from ..parallel import largest
from ..spaces import bounding_box
from ..spatial.operator import Power
from .blocks import Block, NonlocalBlock
from .components import Component, embed
from .tangents import MASS, Base, Symbol, fit_tangents


class _LocalOperators:
    """The mass, stiffness and advection matrices of one component, built on demand."""

    def __init__(self, component: Component, fixed: Mask) -> None:
        self._component, self._fixed = component, fixed
        self._matrices: dict[Base, PETSc.Mat] = {}

    def __getitem__(self, base: Base) -> PETSc.Mat:
        if base not in self._matrices:
            self._matrices[base] = self._build(*base)
        return self._matrices[base]

    def _build(self, order: int, axis: int | None) -> PETSc.Mat:
        V = self._component.V
        if order == 4:
            scaled = self[2, axis].copy()
            mass = self[MASS].getDiagonal()
            inverse = mass.duplicate()
            inverse.array[:] = ~self._fixed / np.where(mass.array > 0, mass.array, np.inf)
            scaled.diagonalScale(L=inverse)
            return self[2, axis].matMult(scaled)
        if order == 2:
            matrix = matrices.stiffness_matrix(V, axis)
        else:
            matrix = matrices.mass_matrix(V) if axis is None else matrices.advection_matrix(V, axis)
        return embed(matrix, self._component, self._component)

    def model(self, local: list[tuple[float, PETSc.Mat]], powers: list[Power]) -> Symbol:
        """Return the powers plus the local terms' symbol, read off constants and the diagonal."""
        component = self._component
        ones, product = self[MASS].createVecs()
        ones.array[:] = component.extend(np.ones(matrices.layout(component.V)[0]))

        def probe(matrix: PETSc.Mat) -> np.ndarray:
            matrix.mult(ones, product)
            return np.array([product.dot(ones), matrix.getDiagonal().dot(ones)])

        of_local = sum((factor * probe(matrix) for factor, matrix in local), np.zeros(2))
        of_mass, of_stiffness = probe(self[MASS]), probe(self[2, None])
        mass = of_local[0] / of_mass[0]
        stiffness = (of_local[1] - mass * of_mass[1]) / of_stiffness[1]

        inside = ones.array > 0
        ratios = self[2, None].getDiagonal().array[inside] / self[MASS].getDiagonal().array[inside]
        lower, upper = bounding_box(component.V.mesh)
        extent = upper - lower
        lowest = np.pi / np.where(extent > 1e-9 * extent.max(), extent, np.inf)
        highest = max(
            np.sqrt(2 * largest(component.V.mesh.comm, ratios)), 2 * np.linalg.norm(lowest)
        )
        return Symbol(mass, stiffness, powers, lowest, highest)


class TangentPreconditioner:
    """A PETSc Python preconditioner for local terms plus nonlocal operators."""

    def __init__(self, V: fem.FunctionSpace, fixed: Mask) -> None:
        self._V, self._fixed = V, fixed
        self._operators: dict[tuple[int, ...], _LocalOperators] = {}
        self._branches: list[tuple[float, PETSc.KSP]] = []
        self._work = matrices.new_vector(V)

    def build(self, terms: list[tuple[float, Block]], symmetric: bool) -> None:
        """Fit and factorise the preconditioner for Σ factor · block."""
        local: list[tuple[float, PETSc.Mat]] = []
        powers: dict[tuple[int, ...], list[Power]] = {}
        for factor, block in terms:
            if isinstance(block, NonlocalBlock) and block.traits.symbol:
                if block.on_diagonal and factor:
                    path = block.rows.path
                    self._operators.setdefault(path, _LocalOperators(block.rows, self._fixed))
                    powers.setdefault(path, []).extend(
                        p._replace(even=factor * p.even, odd=factor * p.odd)
                        for p in block.traits.symbol
                    )
            elif matrices.is_sparse(block.matrix):
                local.append((factor, matrices.as_sparse(block.matrix)))
            elif matrices.is_assembled(block.matrix):
                local.append(
                    (factor, matrices.diagonal_matrix(self._V, block.matrix.getDiagonal().array))
                )

        self._release()
        operators = [self._operators[path] for path in powers]
        symbols = [self._operators[path].model(local, own) for path, own in powers.items()]
        for weight, tangents in fit_tangents(symbols) if symbols else [(1.0, [])]:
            parts = local + [
                (factor, of_component[base])
                for of_component, tangent in zip(operators, tangents, strict=True)
                for base, factor in tangent.items()
            ]
            # A shell of the user's with nothing beside it leaves only the mass matrix to go by.
            parts = parts or [(1.0, matrices.mass_matrix(self._V))]
            matrix = matrices.combine(self._V, parts, self._fixed)
            solver = auxiliary_solver(self._V, matrix, symmetric=symmetric, exact=False)
            self._branches.append((weight, solver))

    def _release(self) -> None:
        # Parallel PETSc objects are otherwise freed late, and the factors are large.
        for _, solver in self._branches:
            solver.destroy()
        self._branches = []
        PETSc.garbage_cleanup(self._V.mesh.comm)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Σ γ_j T_j⁻¹ x."""
        y.zeroEntries()
        for weight, solver in self._branches:
            solver.solve(x, self._work)
            y.axpy(weight, self._work)
