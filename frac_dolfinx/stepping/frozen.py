"""The data in the linear maps that were taken out of the time operators."""

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.equation import Equation
from ..language.types import Data
from ..spaces.dofs import as_whole_function, copy_of, owned, values_of


class FrozenData:
    """Notices when such data change. Until then, Dt(c u) is c Dt(u).

    Attributes:
        items: The `Constant`s and `Function`s.
        at_start: Empty until they have changed, and then a copy of each as it was.
    """

    def __init__(self, comm: MPI.Comm, equation: Equation) -> None:
        self._comm = comm
        self.items = list(dict.fromkeys(item for own in equation.frozen.values() for item in own))
        self.at_start: dict[Data, Data] = {}
        self.remember()

    def remember(self) -> None:
        """Take the present values as those of the whole past."""
        self._values = [_own_values(item).copy() for item in self.items]

    def have_changed(self) -> bool:
        """Return whether they have, for the first time. Collective."""
        if self.at_start or not self.items:
            return False
        pairs = zip(self.items, self._values, strict=True)
        alike = all(np.array_equal(_own_values(item), old, equal_nan=True) for item, old in pairs)
        return on_any_rank(self._comm, not alike)

    def copies(self) -> dict[Data, Data]:
        """Return data of their own that hold the remembered values. Collective."""
        copies = {}
        for item, values in zip(self.items, self._values, strict=True):
            copy = copy_of(item)
            _own_values(copy)[...] = values
            if isinstance(copy, fem.Function):
                copy.x.scatter_forward()
                copy = as_whole_function(copy)
            copies[item] = copy
        return copies


def _own_values(item: Data) -> Floats:
    values = values_of(item)
    return owned(item) if isinstance(item, fem.Function) else values
