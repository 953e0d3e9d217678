"""The components of the unknown. Each has units of its own, so each is measured by itself."""

import functools

import numpy as np

from dolfinx import fem

from .arrays import Floats, Ints
from .parallel import reduce_max, reduce_sum
from .spaces import cell_dofs, leaf_spaces, owned_size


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
        self._by_field = np.argsort(self.labels, kind="stable")
        self._present, self._starts = np.unique(self.labels[self._by_field], return_index=True)

    def __len__(self) -> int:
        return len(self.spaces)

    def own_maxima(self, values: Floats) -> Floats:
        """Return each field's largest absolute value on this rank, along the last axis."""
        if len(self.spaces) == 1:
            return np.maximum.reduce(np.abs(values), axis=-1, keepdims=True, initial=0.0)
        ordered = np.abs(values.take(self._by_field, axis=-1))
        if len(self._present) == len(self.spaces):
            return np.maximum.reduceat(ordered, self._starts, axis=-1)
        maxima = np.zeros((*values.shape[:-1], len(self.spaces)))
        if len(self._present):
            maxima[..., self._present] = np.maximum.reduceat(ordered, self._starts, axis=-1)
        return maxima

    def maxima(self, *vectors: Floats) -> Floats:
        """Return a row for each vector, with each field's largest absolute value. Collective."""
        return reduce_max(self.comm, self.own_maxima(np.array(vectors)))

    def sums(self, values: Floats) -> Floats:
        """Return the sum over each field. Collective."""
        return reduce_sum(self.comm, np.bincount(self.labels, values, len(self.spaces)))

    @functools.cached_property
    def rough(self) -> Floats:
        """Two vectors of size about 1, whose products with a matrix's rows do not cancel."""
        generator = np.random.default_rng(self.comm.rank)
        shape = 2, len(self.labels)
        return generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)
