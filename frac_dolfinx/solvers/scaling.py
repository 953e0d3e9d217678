"""The magnitude of each field, relative to which norms and tolerances measure that field.

The fields of a system have their own units. If each field's error is compared only with that
field's magnitude, the outcome does not depend on the units.
"""

import math
import sys
from collections.abc import Callable, Iterator

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..assembly.blocks import Block, LocalBlock
from ..common.arrays import Floats
from ..linalg.matrices import ArrayVector, as_sparse, from_rows
from ..spaces.dofs import leaf_spaces
from ..spaces.fields import Fields

_SMALL_COMPONENT = 0.3
"""The error in a small component of a vector field may be measured against a larger magnitude than
its own, up to this fraction of the vector's largest component."""


class Scaling:
    """Gives the magnitude against which each field's errors are measured.

    A field that is zero except for rounding, or for weak coupling to other fields, gets a larger
    magnitude than its values have.

    Args:
        fields: The fields of the unknown.
        noise_gains: Returns the table whose entry [i, j] is the rounding error that a solve leaves
            in field i if field j has the size 1.
    """

    def __init__(self, fields: Fields, noise_gains: Callable[[], Floats]) -> None:
        self._fields, self._noise_gains = fields, noise_gains
        self._off_diagonal = 1 - np.eye(len(fields))
        counts = list(_fields_per_vector(fields.V))
        vector_of_field = np.repeat(np.arange(len(counts)), counts)
        self._same_vector = vector_of_field[:, None] == vector_of_field
        self._has_vectors = max(counts) > 1
        self._strengths: dict[Block, tuple[int, Floats]] = {}

    def noise(self, sizes: Floats) -> Floats:
        """Return the rounding error that each field gets from other fields of these magnitudes.

        For example, a pressure that should be zero consists of the rounding errors left when the
        velocity terms cancel. No solver can compute it to a relative accuracy.
        """
        if len(sizes) == 1:
            return np.zeros(1)
        return (self._noise_gains() * self._off_diagonal).dot(sizes)

    def sizes(self, values: Floats, rtol: float) -> Floats:
        """Return the maximum norm of each field of `values`, with a lower limit. Collective.

        The limit is the rounding error that the field gets from other fields, divided by `rtol`.
        """
        sizes = self._fields.maxima(values)[0]
        if len(sizes) > 1 and math.isfinite(sum(sizes.tolist())):
            return np.maximum(sizes, self.noise(sizes) / rtol)
        return sizes

    def relative_error(self, errors: Floats, sizes: Floats, negligible: float) -> float:
        """Return the largest relative error of any field, not counting rounding from other fields.

        A relative error of at most `negligible` is returned as it is, which saves the solves that
        estimate the rounding.
        """
        if not math.isfinite(sum(errors.tolist()) + sum(sizes.tolist())):
            return math.inf
        ratio = _largest_ratio(errors, sizes)
        if ratio <= negligible or len(sizes) == 1:
            return ratio
        with np.errstate(over="ignore"):
            return _largest_ratio(np.maximum(errors - self.noise(sizes), 0), sizes)

    def with_coupled_components(
        self, sizes: Floats, terms: Callable[[], list[tuple[float, Block]]]
    ) -> Floats:
        """Return `sizes`, raised for the components of a vector field that nearly vanish.

        Each row of `sizes` holds one magnitude per field. A component such as a transverse
        displacement gets the magnitude that the other fields would induce in it if the coupling
        `terms` did not cancel. A rare chemical species keeps its own magnitude, as all terms of its
        equation are small.
        """
        if not self._has_vectors:
            return sizes
        limits = _SMALL_COMPONENT * (sizes[:, None, :] * self._same_vector).max(axis=2)
        if not (sizes < limits).any():
            return sizes
        strengths = np.zeros(self._same_vector.shape)
        for factor, block in terms():
            if isinstance(block, LocalBlock):
                strengths += factor * self._strengths_of(block)
        diagonal = strengths.diagonal()
        induced = sizes.dot((strengths * self._off_diagonal).T)
        induced /= np.where(diagonal > 0, diagonal, math.inf)
        return np.maximum(sizes, np.minimum(induced, limits))

    def measure_couplings(self, blocks: list[Block]) -> None:
        """Do the communication of `with_coupled_components` for these matrices now. Collective."""
        for block in blocks if self._has_vectors else ():
            if isinstance(block, LocalBlock):
                self._strengths_of(block)

    def _strengths_of(self, block: Block) -> Floats:
        if self._strengths.get(block, (None,))[0] != block.version:
            self._strengths[block] = block.version, _coupling_strengths(self._fields, block.matrix)
        return self._strengths[block][1]


def _largest_ratio(errors: Floats, sizes: Floats) -> float:
    pairs = zip(errors.tolist(), sizes.tolist(), strict=True)
    return float(max(error / max(size, sys.float_info.min) for error, size in pairs))


def equilibration(fields: Fields, matrix: PETSc.Mat) -> tuple[Floats, Floats]:
    """Return row and column scale factors, one power of 2 per field, that equilibrate a matrix.

    The exponents are a least-squares fit that brings the norm of the submatrix for each pair of
    fields near 1 (Curtis and Reid, 1972).
    """
    strengths = _coupling_strengths(fields, matrix)
    rows, columns = strengths.nonzero()
    identity = np.eye(len(strengths))
    incidence = np.hstack([identity[rows], identity[columns]])
    exponents = np.linalg.lstsq(incidence, -np.log2(strengths[rows, columns]), rcond=None)[0]
    row_factors, column_factors = np.split(np.exp2(np.round(exponents)), 2)
    return row_factors, column_factors


def _coupling_strengths(fields: Fields, matrix: PETSc.Mat) -> Floats:
    """Return the table of the maximum norms of a matrix's submatrices, by pair of fields."""
    starts, columns, values = as_sparse(matrix).getValuesCSR()
    absolute = from_rows(fields.V, fields.V, starts, columns, np.abs(values))
    x, product, row_sums = ArrayVector(fields.V), ArrayVector(fields.V), []
    for field in range(len(fields)):
        absolute.mult(x.holding(1.0 * (fields.labels == field)), product.vector)
        row_sums.append(product.values.copy())
    absolute.destroy()
    return fields.maxima(*row_sums).T


def _fields_per_vector(V: fem.FunctionSpace) -> Iterator[int]:
    """Yield the component count of each spatial vector or tensor in `V`, and 1 for other fields."""
    if V.ufl_element().is_mixed:
        for index in range(V.num_sub_spaces):
            yield from _fields_per_vector(V.sub(index))
        return
    count = len(list(leaf_spaces(V)))
    yield from [count] if set(V.value_shape) == {V.mesh.geometry.dim} else [1] * count
