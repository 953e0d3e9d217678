"""The data at each step, for the way back, and the proof that they do not follow the solution."""

import collections
import zlib
from collections.abc import Iterable

from mpi4py import MPI

from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.types import Data
from ..numerics.scans import differ


class _Item:
    """A `Constant` or a `Function`, or the C++ object for one that a Dirichlet condition holds.

    Only owned values are followed: ghosts are brought up to date by whoever reads them.
    """

    def __init__(self, data: Data) -> None:
        self.whole = self.values = (data.x.array if hasattr(data, "x") else data.value).reshape(-1)
        if hasattr(data, "x") and len(self.whole):
            own, ghosts = data.x.index_map.size_local, data.x.index_map.num_ghosts
            self.values = self.whole[: len(self.whole) // (own + ghosts) * own]
        self.found, self.seen = self.whole.copy(), self.values.copy()

    def has_changed(self) -> bool:
        return differ(self.values, self.seen) and self.values.tobytes() != self.seen.tobytes()


type _Replaced = dict[_Item, Floats]


class DataRecord:
    """Follows what `on_time` does to the data, first in the run and then in a replay.

    A callback that computes data from u or from a control would hide a part of the derivative.
    So the replay has other values for those, and has to repeat the run's data to the last bit.

    Attributes:
        size: The bytes that have been stored.

    Args:
        comm: The ranks.
        of_residual: The data of F and of the Dirichlet conditions.
        of_objective: Those of J, which the way back does not need.
        controls: The controls, which nothing may set.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        of_residual: Iterable[Data],
        of_objective: Iterable[Data],
        controls: Iterable[Data],
    ) -> None:
        self._comm = comm
        self._of_residual, self._controls = [*map(_Item, of_residual)], [*map(_Item, controls)]
        self._items = [*self._of_residual, *map(_Item, of_objective)]
        self._digests: collections.deque[int] = collections.deque()
        self._replaced: list[_Replaced] = []
        self._latest: _Replaced = {}
        self.size = 0

    def begin(self) -> None:
        """Take the present values as those from which changes count."""
        for item in (*self._items, *self._controls):
            item.seen = item.values.copy()

    def _look(self) -> int:
        """Note the old values of what has changed, and return a digest of the new ones."""
        if on_any_rank(self._comm, any(item.has_changed() for item in self._controls)):
            raise ValueError(
                "on_time or on_step sets a control, which has to stay as it is during the run. "
                "Make it a factor of the data that change, or give each time a control of its own."
            )
        self._latest, digest = {}, 0
        for number, item in enumerate(self._items, start=1):
            if item.has_changed():
                self._latest[item], item.seen = item.seen, item.values.copy()
                digest = zlib.crc32(item.values, digest + number)
        return digest

    def take(self, time: float, has_on_step: bool) -> None:
        """Store what has changed since the last time. Collective."""
        self._digests.append(self._look())
        if has_on_step and on_any_rank(self._comm, self._latest):
            raise ValueError(
                f"At t = {time:g} data change in a run with on_step. They may follow u, as for a "
                "delay, and that has no gradient. If they do not, leave on_step out."
            )
        self._replaced.append(kept := self._of_residual_only())
        self.size += sum(old.nbytes for old in kept.values())

    def _of_residual_only(self) -> _Replaced:
        return {item: self._latest[item] for item in self._of_residual if item in self._latest}

    def compare(self, time: float) -> None:
        """Refuse data that are not those of the next `take`. Collective."""
        if on_any_rank(self._comm, self._look() != self._digests.popleft()):
            raise ValueError(
                f"At t = {time:g}, on_time sets other data in a replay with a different u and "
                "different controls. It must compute them from the time alone, and keep no state "
                "of its own. Write any other dependence into F or J."
            )

    def undo(self) -> None:
        """Set the residual's data back to what they were before the last look."""
        _put_back(self._of_residual_only())

    def go_back(self) -> None:
        """Set them back by one more `take`."""
        _put_back(self._replaced.pop())

    def restore(self) -> None:
        """Set all data to what they were when this was made. Collective."""
        for item in (*self._items, *self._controls):
            if on_any_rank(self._comm, differ(item.values, item.found[: len(item.values)])):
                item.whole[:] = item.found


def _put_back(replaced: _Replaced) -> None:
    for item, old in replaced.items():
        item.values[:] = item.seen = old
