"""Record each step's coefficients for the backward pass, and check that none depends on u."""

import collections
import zlib
from collections.abc import Iterable

from mpi4py import MPI

from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.derived import formulas_in
from ..language.types import Data
from ..spaces.data_versions import DataVersions


class DataRecord:
    """Records how the user's `on_time` callback changes the data (`Constant`s and `Function`s).

    A callback that computes data from u or from a control would hide a part of the derivative. To
    detect that, the callback is replayed after the forward run with perturbed values of u and the
    controls, and must reproduce the data of the forward run bit for bit.

    Attributes:
        size: The number of bytes of earlier data values that are stored for the backward pass.

    Args:
        comm: The communicator of the mesh.
        residual_data: The data of F and of the Dirichlet conditions.
        objective_data: The data of J, which the backward pass does not need.
        controls: The controls, which no callback may set.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        residual_data: Iterable[Data],
        objective_data: Iterable[Data],
        controls: Iterable[Data],
    ) -> None:
        self._comm, self._data = comm, DataVersions(comm)
        self._residual_keys = set(self._data.watch(residual_data))
        self._data.watch(objective_data)
        self._derived_keys = {k for k, item in enumerate(self._data.items) if formulas_in([item])}
        self._control_keys = set(self._data.watch(controls))
        self._initial = DataVersions(comm, self._data.items)
        self._digests: collections.deque[int] = collections.deque()
        self._replaced_by_step: list[dict[int, Floats]] = []
        self._last_replaced: dict[int, Floats] = {}
        self.size = 0

    def begin(self) -> None:
        """Make the data's present values the baseline for detecting later changes. Collective."""
        self._data.update()

    def _digest_of_changes(self) -> int:
        """Note the former values of the data that have changed, and hash their new values."""
        self._last_replaced, digest = self._data.update(), 0
        if self._control_keys & self._last_replaced.keys():
            raise ValueError(
                "on_time or on_step sets a control, which has to stay as it is during the run. "
                "Make it a factor of the data that change, or give each time a control of its own."
            )
        for key in self._last_replaced:
            digest = zlib.crc32(self._data.last_values(key), digest + key + 1)
        return digest

    def _last_replaced_in_residual(self) -> dict[int, Floats]:
        return {key: old for key, old in self._last_replaced.items() if key in self._residual_keys}

    def take(self, time: float, has_on_step: bool) -> None:
        """Record which `Constant`s and `Function`s have changed since the last call. Collective.

        Their old values are kept for the backward pass, and a hash of their new values for
        `compare`.
        """
        self._digests.append(self._digest_of_changes())
        if has_on_step and self._last_replaced.keys() - self._derived_keys:
            raise ValueError(
                f"At t = {time:g} data change in a run with on_step. They may follow u, as for a "
                "delay, and that has no gradient. If they do not, leave on_step out."
            )
        self._replaced_by_step.append(replaced := self._last_replaced_in_residual())
        self.size += sum(old.nbytes for old in replaced.values())

    def compare(self, time: float) -> None:
        """Raise if a repeated call of `on_time` has set other data than the first call. Collective.

        The first call is that of the forward run at the same `time`, which `take` has recorded.
        """
        if on_any_rank(self._comm, self._digest_of_changes() != self._digests.popleft()):
            raise ValueError(
                f"At t = {time:g}, on_time sets other data in a replay with a different u and "
                "different controls, or a TimeFunction does. Both must compute their data from the "
                "time alone, and keep no state. Write any other dependence into F or J."
            )

    def undo(self) -> None:
        """Undo the changes to the residual's data that the last `take` or `compare` has found."""
        self._data.assign(self._last_replaced_in_residual())

    def go_back(self) -> None:
        """Reset the residual's `Constant`s and `Function`s to their values one step earlier."""
        self._data.assign(self._replaced_by_step.pop())

    def restore(self) -> None:
        """Set all data to the values that they had when this record was created. Collective."""
        self._initial.assign(
            {key: self._initial.last_values(key) for key in self._initial.changed()}
        )
