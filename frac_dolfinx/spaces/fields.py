"""The components of the unknown. Each has units of its own, so each is measured by itself."""

import functools
from collections.abc import Iterator

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import reduce_max, reduce_sum
from ..common.scalars import zeros
from ..numerics.scans import labelled_maxima
from .dofs import cell_dofs, leaf_spaces, owned_size

_ROUNDING = 1e-12


class Fields:
    """Measures owned values in a space, field by field. A field is a subspace without any.

    Attributes:
        spaces: The fields' subspaces.
        labels: The field of each owned dof.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.comm = V, V.mesh.comm
        self.spaces = list(leaf_spaces(V))
        dofs = V.dofmap.index_map
        labels = np.zeros((dofs.size_local + dofs.num_ghosts) * V.dofmap.index_map_bs, np.intp)
        for number, space in enumerate(self.spaces[1:], start=1):
            labels[cell_dofs(space)] = number
        self.labels: Ints = labels[: owned_size(V)]

    def __len__(self) -> int:
        return len(self.spaces)

    def maxima(self, *vectors: Floats) -> Floats:
        """Return a row for each vector, with each field's largest absolute value. Collective."""
        return self.maxima_of_rows(np.array(vectors) if len(vectors) > 1 else vectors[0][None])

    def maxima_of_rows(self, rows: Floats, dofs: Ints | None = None) -> Floats:
        """Return the same for the rows of an array, at all dofs or at some. NaN is infinity."""
        labels = self.labels
        if dofs is not None:
            rows, labels = rows.take(dofs, axis=1), labels.take(dofs)
        return reduce_max(self.comm, labelled_maxima(rows, labels, len(self.spaces)))

    def sums(self, values: Floats) -> Floats:
        """Return the sum over each field. Collective."""
        return reduce_sum(self.comm, np.bincount(self.labels, values, len(self.spaces)))

    def inner(self, left: Floats, right: Floats) -> Floats:
        """Return the inner product of two vectors within each field. Collective."""
        return self.sums(left * right)

    def any(self, mask: Mask) -> Mask:
        """Return whether each field has a dof at which `mask` is true. Collective."""
        return self.sums(mask.astype(float)) > 0

    def zeros(self, *rows: int) -> Floats:
        """Return a vector of zeros for the owned dofs, or so many rows of such vectors."""
        return zeros(*rows, len(self.labels))

    @functools.cached_property
    def ones(self) -> Floats:
        """The dofs of the constant 1 in each field that has one, and zeros in the others."""
        values = fem.create_vector(self.V).array.copy()
        for space in self.spaces:
            if (own := _dofs_of_one(space)) is not None:
                values[cell_dofs(space)] = own
        return values[: len(self.labels)]

    def constant(self, field: int) -> Floats:
        """Return those of one field alone."""
        return self.ones * (self.labels == field)

    @functools.cached_property
    def random(self) -> Floats:
        """Two fixed random vectors with entries of either sign, and sizes from 0.5 to 1."""
        generator = np.random.default_rng(self.comm.rank)
        shape = 2, len(self.labels)
        return generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)


def field_components(V: fem.FunctionSpace, first: int = 0) -> Iterator[list[int]]:
    """Yield the flat components of each field. One of a symmetric tensor may stand for two."""
    if not V.num_sub_spaces:
        yield list(range(first, first + V.value_size))
    elif V.ufl_element().is_symmetric:
        fields = np.array([V.components[index] for index in np.ndindex(V.value_shape)])
        yield from ((first + np.flatnonzero(fields == k)).tolist() for k in range(V.num_sub_spaces))
    else:
        for index in range(V.num_sub_spaces):
            yield from field_components(V.sub(index), first)
            first += V.sub(index).value_size


def _dofs_of_one(space: fem.FunctionSpace) -> Floats | None:
    """Return those of the function 1 in a cell, if the space is scalar."""
    if space.element.interpolation_ident:
        return np.ones(1)
    element = space.element.basix_element
    if space.value_shape or element.interpolation_nderivs or element.map_type.name != "identity":
        return None
    values = element.interpolation_matrix.sum(axis=1)
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(), values, 0.0)
