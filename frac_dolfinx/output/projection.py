"""Turn values at the quadrature points of some cells into a discontinuous function."""

import numpy as np

import ufl
from dolfinx import fem, mesh

from ..assembly.blocks import assemble_owned
from ..language.compilation import compile_form
from ..language.types import Expr
from ..linalg.matrices import ArrayVector, mass_matrix
from ..linalg.sparse_solvers import mass_solver
from ..spaces.dofs import assign, cell_dofs


class CellProjection:
    """The L² projection, cell by cell, of an expression that is known at quadrature points.

    The projection keeps the integral over each cell. It is NaN on cells that no rule covers.

    Attributes:
        function: The projection, as of the last `update`.

    Args:
        msh: The mesh.
        parts: For each quadrature rule, the expression at its points and the rule's measure.
    """

    def __init__(self, msh: mesh.Mesh, parts: list[tuple[Expr, ufl.Measure]]) -> None:
        degree = min(dx.metadata().get("quadrature_degree", 0) for _, dx in parts) // 2
        shape = parts[0][0].ufl_shape
        V = fem.functionspace(msh, ("DG", degree, shape) if shape else ("DG", degree))
        self.function, self._vector = fem.Function(V), fem.create_vector(V)
        self._forms = [
            compile_form(ufl.inner(expr, ufl.TestFunction(V)) * dx) for expr, dx in parts
        ]
        self._solver = mass_solver(mass_matrix(V))
        self._load, self._solution = ArrayVector(V), ArrayVector(V)
        # Several rules may cover one cell, and then their projections are averaged.
        cells = fem.functionspace(msh, ("DG", 0))
        test, vector = ufl.TestFunction(cells), fem.create_vector(cells)
        counts = np.sum(
            [assemble_owned([compile_form(test * dx)], vector) > 0 for _, dx in parts], 0
        )
        self._counts = np.zeros(len(self._load.values))
        by_cell = counts[cells.dofmap.list[: len(counts)]]
        self._counts[cell_dofs(V)[: len(counts)]] = np.where(by_cell, by_cell, np.nan)

    def update(self) -> None:
        """Project the expression's present values. Collective."""
        load = self._load.holding(assemble_owned(self._forms, self._vector))
        self._solver.solve(load, self._solution.vector)
        assign(self.function, self._solution.values / self._counts)
