"""Tell whether the user's `Constant`s and `Function`s have changed."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import reduce_max
from ..numerics.array_loops import bits_differ
from .dofs import values_of

type Data = fem.Function | fem.Constant


class DataVersions:
    """Detects changes in `Constant`s and `Function`s, by comparing them with stored copies.

    Each watched item has a key, which is its position in `items`, and a version, which counts its
    changes. The versions are the same on all ranks.
    """

    def __init__(self, comm: MPI.Comm, items: Iterable[Data] = ()) -> None:
        self._comm = comm
        self.items: list[Data] = []
        self._values: list[Floats] = []
        self._copies: list[Floats] = []
        self._owned: list[slice] = []
        self._versions: list[int] = []
        self._unchecked: set[int] = set()
        self.watch(items)

    def watch(self, items: Iterable[Data]) -> list[int]:
        """Start tracking changes of these `Constant`s and `Function`s, unless already tracked.

        Return the key of each, which is its position in `self.items`.
        """
        keys = []
        for item in items:
            key = next((k for k, known in enumerate(self.items) if known is item), len(self.items))
            if key == len(self.items):
                self.items.append(item)
                self._values.append(values_of(item).reshape(-1))
                self._copies.append(self._values[key].copy())
                self._owned.append(slice(_owned_count(item)))
                self._versions.append(0)
                self._unchecked.add(key)
            keys.append(key)
        return keys

    def version(self, keys: list[int]) -> int:
        """Return a number that grows whenever `update` finds that one of these items changed."""
        return sum([self._versions[key] for key in keys]) if keys else 0

    def values(self, key: int) -> Floats:
        """Return a flat view of an item's present values, ghosts included."""
        return self._values[key]

    def last_values(self, key: int) -> Floats:
        """Return the flat values that an item had at the last `update`."""
        return self._copies[key]

    def changed(self) -> list[int]:
        """Return the keys of the items whose values changed since the last `update`. Collective."""
        keys = self._on_any_rank(list(map(bits_differ, self._values, self._copies)))
        if self._comm.size > 1 and self._update_ghosts(keys):
            # Compare again on the owned dofs only: a difference in ghost values is not a change.
            rows = zip(self._values, self._copies, self._owned, strict=True)
            keys = self._on_any_rank(
                [bits_differ(new[owned], old[owned]) for new, old, owned in rows]
            )
        return keys

    def update(self) -> dict[int, Floats]:
        """Record the current values of the `Constant`s and `Function`s that changed. Collective.

        Return the previously recorded values of those items, by key.
        """
        return self._accept(self.changed())

    def update_finite(self) -> None:
        """Record the items' current values as `update` does, after checking them. Collective.

        Raise `NonFiniteDataError` if a newly watched or changed item holds NaN or infinity.
        """
        if self._unchecked:
            self._update_ghosts(sorted(self._unchecked))
        keys = self.changed() if self.items else []
        if suspects := sorted(self._unchecked.union(keys)):
            is_spoiled = [not np.isfinite(self._values[key]).all() for key in suspects]
            for position in self._on_any_rank(is_spoiled):
                item = self.items[suspects[position]]
                raise NonFiniteDataError(f"The {type(item).__name__} {item} holds NaN or infinity.")
            self._unchecked.clear()
            self._accept(keys)

    def assign(self, values: dict[int, Floats]) -> None:
        """Overwrite watched `Constant`s and `Function`s, without `update` reporting a change.

        `values` maps each item's key to its new values, as a flat array.
        """
        for key, new_values in values.items():
            self._values[key][:] = new_values
        self._accept(list(values))

    def _accept(self, keys: list[int]) -> dict[int, Floats]:
        former = {key: self._copies[key] for key in keys}
        for key in keys:
            self._copies[key] = self._values[key].copy()
            self._versions[key] += 1
        return former

    def _update_ghosts(self, keys: list[int]) -> bool:
        """Update the ghost values of each `Function` among the items with these keys.

        Return whether there was any `Function` among them.
        """
        vectors = [self.items[key].x for key in keys if hasattr(self.items[key], "x")]
        for vector in vectors:
            vector.scatter_forward()
        return bool(vectors)

    def _on_any_rank(self, flags: list[bool]) -> list[int]:
        """Return the positions of the flags that are set on any rank."""
        if self._comm.size > 1 and flags:
            flags = reduce_max(self._comm, np.array(flags, dtype=float)).tolist()
        return [position for position, flag in enumerate(flags) if flag]


def _owned_count(item: Data) -> int | None:
    """Return the number of values that this rank owns of a `Function`, or None for a `Constant`."""
    if not hasattr(item, "x"):
        return None
    owned, ghosts = item.x.index_map.size_local, item.x.index_map.num_ghosts
    return int(len(item.x.array) // max(owned + ghosts, 1) * owned)
