"""An H² matrix: dense blocks for the near field, and Legendre expansions for the far field."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...common.parallel import on_any_rank
from ...common.scalars import IS_COMPLEX, zeros
from ...linalg.capacity import require_memory
from ...linalg.matrices import new_vector
from ...spaces.dofs import layout
from ..parts import MeshPart
from .entries import EntryProvider
from .far_field import FarField, FarPairs, basis_moments
from .near_field import NearField
from .neighbourhood import Neighbourhood

_BYTES_PER_ENTRY = 16
"""The estimated memory of the whole H² matrix, in bytes per near-field entry: 8 for the entry
itself, and 8 as an allowance for the far field and for work arrays during assembly."""


class HierarchicalMatrix:
    """The context of a PETSc shell matrix in H² format. A rank stores only what its rows need."""

    def __init__(self, V: fem.FunctionSpace, part: MeshPart, entries: EntryProvider) -> None:
        self._comm, accuracy = part.comm, entries.far_accuracy
        neighbourhood = Neighbourhood(part, accuracy.box_width, accuracy.extra_width)
        self._owned, self._rows, self._near = (
            neighbourhood.owned,
            neighbourhood.rows,
            NearField(neighbourhood),
        )
        require_memory(
            part.comm,
            _BYTES_PER_ENTRY * self._near.size,
            f"The hierarchical matrix of {layout(V)[1]} dofs",
            "Use more nodes, or a mesh with fewer or less stretched cells.",
        )
        entries.fill(neighbourhood.patches, self._near.allocate(), self._near.values)
        self._diagonal = self._near.diagonal_indices(self._owned)

        self._x = zeros(len(neighbourhood.numbers) + 1)
        self._local = PETSc.Vec().createWithArray(self._x[:-1], comm=PETSc.COMM_SELF)
        numbers = PETSc.IS().createGeneral(
            neighbourhood.numbers.astype(PETSc.IntType), PETSc.COMM_SELF
        )
        self._scatter = PETSc.Scatter().create(new_vector(V), numbers, self._local, None)

        pairs, basis = (
            FarPairs(part.comm, neighbourhood, entries),
            basis_moments(neighbourhood, accuracy),
        )
        self._far = FarField(pairs, entries, basis, accuracy.degree)
        self._correct_row_sums(FarField(pairs, entries, basis, accuracy.row_sum_degree))

    def _correct_row_sums(self, accurate: FarField) -> None:
        """Correct the diagonal so that the row sums match those of the more `accurate` far field.

        A row's sum is far smaller than its entries, increasingly so on finer meshes, and smooth
        solutions are sensitive to it. Without this correction, the degree of the expansions would
        have to grow as the mesh is refined.
        """
        correction = np.zeros(len(self._owned))
        for field, sign in ((accurate, 1.0), (self._far, -1.0)):
            field.start(np.full_like(correction, sign))
            field.finish(correction)
        self._near.values[self._diagonal] += correction / 2

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._scatter.scatter(x, self._local)
        y.zeroEntries()
        y.array[self._rows] = self._product(self._x.real)
        if IS_COMPLEX and on_any_rank(self._comm, self._x.imag.any()):
            y.array[self._rows] += 1j * self._product(self._x.imag)

    multTranspose = mult

    def _product(self, values: Floats) -> Floats:
        """Return the owned rows of the product with real values at the local dofs. Collective."""
        self._far.start(values[self._owned])
        result = self._near.product(np.ascontiguousarray(values))[self._owned]
        self._far.finish(result)
        return result

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Write the diagonal of the matrix to the vector `diagonal`."""
        diagonal.zeroEntries()
        diagonal.array[self._rows] = 2 * self._near.values[self._diagonal]

    def footprint(self) -> tuple[int, int]:
        """Return this rank's memory for the matrix and its communication per product, in bytes."""
        stored, exchanged = self._far.footprint()
        ghosts = len(self._x) - 1 - len(self._owned)
        return stored + self._near.nbytes + 4 * self._x.nbytes, exchanged + 8 * ghosts
