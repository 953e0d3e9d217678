"""Notice when the `Constant`s and `Function`s of a form change."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import reduce_max
from ..language.types import Data
from ..numerics.scans import differ
from ..spaces.dofs import values_of


class Watcher:
    """Counts the changes of some data, alike on all ranks."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._items: list[Data] = []
        self._arrays: list[Floats] = []
        self._seen: list[Floats] = []
        self._changes: list[int] = []

    def watch(self, items: Iterable[Data]) -> list[int]:
        """Start to watch `items`, and return their keys."""
        keys = []
        for item in items:
            key = next((k for k, known in enumerate(self._items) if known is item), None)
            if key is None:
                key = len(self._items)
                self._items.append(item)
                self._arrays.append(values_of(item).reshape(-1))
                self._seen.append(np.full_like(self._arrays[-1], np.nan))
                self._changes.append(0)
            keys.append(key)
        return keys

    def version(self, keys: list[int]) -> int:
        """Return a number that grows whenever one of these items is seen to change."""
        return sum([self._changes[key] for key in keys]) if keys else 0

    def look(self) -> None:
        """Compare all items with what they were. Collective."""
        if not self._items:
            return
        states = np.zeros(len(self._items))
        for key, (array, seen) in enumerate(zip(self._arrays, self._seen, strict=True)):
            if differ(array, seen):
                states[key] = 1 if np.isfinite(array).all() else 2
        states[:] = reduce_max(self._comm, states)
        for key in states.nonzero()[0].tolist():
            item = self._items[key]
            if states[key] == 2:
                raise NonFiniteDataError(f"The {type(item).__name__} {item} holds NaN or infinity.")
            if isinstance(item, fem.Function) and self._comm.size > 1:
                item.x.scatter_forward()
            self._seen[key][...] = self._arrays[key]
            self._changes[key] += 1
