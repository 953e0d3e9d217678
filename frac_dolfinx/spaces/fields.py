"""Norms and sums for each field of the unknown separately, since fields may differ in units."""

import functools
from collections.abc import Iterator

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import reduce_max, reduce_sum
from ..common.scalars import SCALAR
from ..numerics.array_loops import labelled_maxima
from .dofs import cell_dofs, leaf_spaces, owned_size

_ROUNDING = 1e-12
"""When the constant function 1 is interpolated into an element, dof values below this fraction of
the largest one are taken as rounding errors and set to zero."""


class Fields:
    """The fields of a function space, which are its subspaces that have no further subspaces.

    Attributes:
        spaces: The subspace of each field.
        labels: The index of the field that each owned dof belongs to.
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
        """Return each field's largest absolute value in each row, optionally only at `dofs`.

        NaN counts as infinity. Collective.
        """
        labels = self.labels
        if dofs is not None:
            rows, labels = rows.take(dofs, axis=1), labels.take(dofs)
        return reduce_max(self.comm, labelled_maxima(rows, labels, len(self.spaces)))

    def sums(self, values: Floats) -> Floats:
        """Return the sum of real `values` over the dofs of each field. Collective."""
        return reduce_sum(self.comm, np.bincount(self.labels, values, len(self.spaces)))

    def inner(self, left: Floats, right: Floats) -> Floats:
        """Return the real part of two vectors' inner product within each field. Collective."""
        return self.sums((left.conj() * right).real)

    def any(self, mask: Mask) -> Mask:
        """Return whether each field has a dof at which `mask` is true. Collective."""
        return self.sums(mask.astype(float)) > 0

    def zeros(self, *rows: int) -> Floats:
        """Return an array of zeros of shape (*rows, number of owned dofs)."""
        return np.zeros((*rows, len(self.labels)), SCALAR)

    @functools.cached_property
    def ones(self) -> Floats:
        """The owned dof values of the function that is 1 in every field.

        The values are 0 in a field whose element, such as Nédélec's, has no scalar constant.
        """
        values = fem.create_vector(self.V, np.float64).array.copy()
        for space in self.spaces:
            if (local_dofs := _dofs_of_one(space)) is not None:
                values[cell_dofs(space)] = local_dofs
        return values[: len(self.labels)]

    def constant(self, field: int) -> Floats:
        """Return the owned dofs of the function that is 1 in this field and 0 in all others."""
        return self.ones * (self.labels == field)

    @functools.cached_property
    def random(self) -> Floats:
        """Two reproducible random dof vectors, with random signs and magnitudes from 0.5 to 1."""
        generator = np.random.default_rng(self.comm.rank)
        shape = 2, len(self.labels)
        return generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)


def field_components(V: fem.FunctionSpace, first: int = 0) -> Iterator[list[int]]:
    """Yield, for each field, the indices of its components in the flattened value of u.

    An off-diagonal field of a symmetric tensor has two components.
    """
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
    """Return the dof values that represent the constant function 1 on one cell.

    Return None for an element, such as Nédélec's, for which these values are not the same on all
    cells or cannot be found from point values.
    """
    if space.element.interpolation_ident:
        return np.ones(1)
    element = space.element.basix_element
    if space.value_shape or element.interpolation_nderivs or element.map_type.name != "identity":
        return None
    values = element.interpolation_matrix.sum(axis=1)
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(), values, 0.0)
