"""The data at each step, for the way back, and the proof that they do not follow the solution."""

import zlib

from mpi4py import MPI

from ....common.arrays import Floats
from ....common.parallel import on_any_rank
from ....language.vocabulary import Data
from ....numerics.scans import differ


def _values(item: Data) -> tuple[Floats, int]:
    """Return the values and how many are owned, also for the C++ objects in a condition."""
    if not hasattr(item, "x"):
        return item.value.reshape(-1), item.value.size
    dofs = item.x.index_map
    count = dofs.size_local + dofs.num_ghosts
    return item.x.array, len(item.x.array) // max(count, 1) * dofs.size_local


class DataRecord:
    """Follows what `on_time` does to the data, first in a rehearsal and then in the run.

    A callback that computes data from u or from a control would hide a part of the derivative.
    So the rehearsal has other values for those, and the run has to repeat it to the last bit.

    Attributes:
        size: The bytes that the run will store.

    Args:
        comm: The ranks.
        of_residual: The data that the way back needs.
        others: Those of J, and of the Dirichlet conditions.
        controls: The controls, which nothing may set.
    """

    def __init__(
        self, comm: MPI.Comm, of_residual: list[Data], others: list[Data], controls: list[Data]
    ) -> None:
        self._comm = comm
        values = [_values(item) for item in (*of_residual, *others, *controls)]
        self._found = [(whole, whole.copy()) for whole, _ in values]
        # Ghosts are brought up to date by whoever reads them, and so not in the rehearsal.
        self._arrays = [whole[:count] for whole, count in values]
        self._kept, self._settable = len(of_residual), len(of_residual) + len(others)
        self._rehearsed: list[int] = []
        self._replaced: list[dict[int, Floats]] = []
        self.size = 0

    def begin(self) -> None:
        """Take the present values as those from which changes count."""
        self._seen = [array.copy() for array in self._arrays]

    def _changes(self) -> tuple[dict[int, Floats], int]:
        """Return the old values of what has changed, and a digest of the new ones."""
        replaced, digest = {}, 0
        for key, array in enumerate(self._arrays):
            if differ(array, self._seen[key]) and array.tobytes() != self._seen[key].tobytes():
                replaced[key], self._seen[key] = self._seen[key], array.copy()
                digest = zlib.crc32(array, digest + key + 1)
        if on_any_rank(self._comm, max(replaced, default=-1) >= self._settable):
            raise ValueError(
                "on_time or on_step sets a control, which has to stay as it is during the run. "
                "Make it a factor of the data that change, or give each time a control of its own."
            )
        return {key: old for key, old in replaced.items() if key < self._kept}, digest

    def rehearse(self) -> None:
        """Note the data at the next time. Collective."""
        replaced, digest = self._changes()
        self._rehearsed.append(digest)
        self.size += sum(old.nbytes for old in replaced.values())

    def take(self, time: float) -> None:
        """Store the data at the next time, which must be the rehearsed ones. Collective."""
        replaced, digest = self._changes()
        if on_any_rank(self._comm, digest != self._rehearsed[len(self._replaced)]):
            raise ValueError(
                f"At t = {time:g}, on_step has changed the data, or on_time has set other data "
                "than in a rehearsal with a different u and different controls. A gradient needs "
                "data that follow from the time alone. Write any other dependence into F or J."
            )
        self._replaced.append(replaced)

    def go_back(self) -> None:
        """Set the residual's data to those of the time before."""
        for key, old in self._replaced.pop().items():
            self._arrays[key][:] = old

    def restore(self) -> None:
        """Set all data to what they were when this was made. Collective."""
        for array, (whole, found) in zip(self._arrays, self._found, strict=True):
            if on_any_rank(self._comm, differ(array, found[: len(array)])):
                whole[:] = found
