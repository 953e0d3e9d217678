"""Sum λᵀ B' y over many time steps, at an assembly cost independent of the number of steps.

B' is the derivative of a sparse matrix B with respect to the controls. In each step, y is the
vector that B multiplies and λ is the adjoint solution. Only the entries of the matrix S = Σ λ yᵀ on
the sparsity pattern of B matter. The pattern's columns are coloured so that no row has two of one
colour (Curtis, Powell and Reid, 1974). The sum then needs one assembly per colour, in which λ holds
each row's entry of S in the column of that colour, and y is 1 at that colour's dofs. Each rank
colours the pattern of its own cells.
"""

import functools

import numpy as np
from scipy.sparse import csr_array

import ufl
from dolfinx import fem

from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats, Ints
from ..common.parallel import on_any_rank
from ..numerics.jit import compiled
from ..spaces.dofs import assign, cell_dofs
from .controls import Controls
from .pullback import Pullback

_COLOURS_PER_ENTRY = 2
"""Colouring the columns of a sparse matrix is estimated to need this many colours per nonzero of
its longest row. Each colour costs one assembly, so colouring replaces the assembly in every time
step only if there are more steps than estimated colours."""


class OuterSum:
    """Adds λᵀ B' y to the gradient, for each time step's adjoint solution λ and vector y.

    B is the matrix of a bilinear form, which multiplies y in the residual, and B' is the derivative
    of B with respect to the controls.
    """

    def __init__(
        self, V: fem.FunctionSpace, form: ufl.Form, controls: Controls, domains: Domains
    ) -> None:
        self._V, self._operand = V, fem.Function(V)
        self._joins_cells = bool(form.integrals_by_type("interior_facet"))
        self._pullback = Pullback(ufl.action(form, self._operand), controls, domains)
        self._sums: Floats | None = None

    @functools.cached_property
    def _pattern(self) -> csr_array:
        dofs, topology = cell_dofs(self._V), self._V.mesh.topology
        incidence = _incidence(dofs, len(self._operand.x.array))
        if self._joins_cells:
            topology.create_connectivity(topology.dim, topology.dim - 1)
            facets = topology.connectivity(topology.dim, topology.dim - 1).array
            facets = facets.reshape(len(dofs), self._V.mesh.ufl_cell().num_facets)
            incidence = _incidence(facets, facets.max(initial=-1) + 1).T @ incidence
        return csr_array(incidence.T @ incidence)

    @functools.cached_property
    def _colours(self) -> Ints:
        return _colours(self._pattern.indptr, self._pattern.indices)

    def begin(self, steps: int) -> None:
        """Prepare for `steps` calls of `add`, with the form's data fixed throughout. Collective."""
        self._sums = None
        if steps > 1 and self._pullback:
            longest = np.diff(self._pattern.indptr).max(initial=0)
            if not on_any_rank(self._V.mesh.comm, steps <= _COLOURS_PER_ENTRY * longest):
                self._sums = np.zeros(self._pattern.nnz)

    def add(self, multipliers: Floats, operand: Floats) -> None:
        """Add λᵀ B' y to the gradient, either now or deferred until `finish`. Collective.

        λ is `multipliers`, y is `operand`, and B' is the derivative of the form's matrix with
        respect to the controls.
        """
        assign(self._operand, operand)
        if self._sums is None:
            self._pullback.add(multipliers)
            return
        assign(weights := self._pullback.weights, multipliers)
        starts, columns = self._pattern.indptr, self._pattern.indices
        _add_outer(self._sums, starts, columns, weights.x.array, self._operand.x.array)

    def finish(self) -> None:
        """Add the contributions that `add` has deferred to the gradient.

        This takes one assembly for each colour in the column colouring of the sparsity pattern.
        """
        if self._sums is None:
            return
        pattern, colours = self._pattern, self._colours
        shape = len(colours), colours.max(initial=0) + 1
        by_colour = csr_array((self._sums, colours[pattern.indices], pattern.indptr), shape).tocsc()
        for colour in range(shape[1]):
            self._pullback.weights.x.array[:] = by_colour[:, [colour]].toarray().ravel()
            self._operand.x.array[:] = colours == colour
            self._pullback.add()
        self._sums = None


def _incidence(members: Ints, count: int) -> csr_array:
    starts = np.arange(len(members) + 1) * members.shape[1]
    return csr_array((np.ones(members.size, bool), members.ravel(), starts), (len(members), count))


@compiled
def _colours(starts: Ints, columns: Ints) -> Ints:
    """Return a colour for each column of a sparse matrix, so that no row has two of one colour.

    `starts` and `columns` are the CSR row pointers and column indices of a symmetric pattern. The
    colours 0, 1, ... are assigned greedily.
    """
    count = len(starts) - 1
    colours, taken_for = np.full(count, count), np.full(count + 1, -1)
    for column in range(count):
        for row in columns[starts[column] : starts[column + 1]]:
            for other in columns[starts[row] : starts[row + 1]]:
                taken_for[colours[other]] = column
        colours[column] = 0
        while taken_for[colours[column]] == column:
            colours[column] += 1
    return colours


@compiled
def _add_outer(sums: Floats, starts: Ints, columns: Ints, left: Floats, right: Floats) -> None:
    for row, factor in enumerate(left):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            sums[entry] += factor * right[np.uint64(columns[entry])]
