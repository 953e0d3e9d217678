"""Speed up an active set whose edge moves by one layer of cells in each iteration.

Under a local operator only the edge of the set is pulled on. If only a few scattered dofs may be
held, the edge moves by their spacing instead, as on a coarser mesh.
"""

from mpi4py import MPI

import numpy as np

from ..common.arrays import Floats, Mask

_CRAWLING, _PATIENCE = 0.8, 3
"""The set crawls if its changes shrink by less than the first, so many times in a row."""
_FEWEST, _GROWTH = 30, 4.0
"""The thinnest set has about this many dofs. Once its edge rests, it gets this factor more."""


class Thinning:
    """Tells which dofs may be held, in one solve.

    Attributes:
        share: Their part of all.
    """

    def __init__(self, comm: MPI.Comm, lots: Floats) -> None:
        self._comm, self._lots = comm, lots
        self.share, self._changes, self._crawls, self._patience = 1.0, np.inf, 0, _PATIENCE
        self._most_released = 0

    def allowed(self, sides: Floats, wanted: Floats) -> Mask:
        """Return the dofs for the next iteration, given the last set and the one it calls for."""
        counts = np.count_nonzero([wanted, wanted - sides, sides * (wanted == 0)], axis=1)
        held, changes, released = self._comm.allreduce(counts)
        self._crawls = self._crawls + 1 if changes > _CRAWLING * self._changes else 0
        self._changes, self._most_released = changes, max(self._most_released, released)
        if self.share < 1:
            self._crawls = 0
            if 2 * released <= self._most_released:
                self.share, self._most_released = min(self.share * _GROWTH, 1.0), 0
        elif self._crawls >= self._patience and held > _FEWEST:
            self.share, self._patience, self._most_released = _FEWEST / held, 2 * self._patience, 0
        return self._lots < self.share
