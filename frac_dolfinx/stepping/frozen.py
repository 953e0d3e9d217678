"""Watch the coefficients c for which Dt(c u) has been rewritten as c Dt(u).

The rewriting is valid only while c stays constant in time, so such data are called frozen.
"""

from mpi4py import MPI

from dolfinx import fem

from ..language.equation import Equation
from ..language.types import Data
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import as_whole_function, copy_of, values_of


class FrozenData:
    """Notices the first change of the data that multiply u inside a time operator.

    Attributes:
        items: The watched `Constant`s and `Function`s, such as c in Dt(c u).
        at_start: Empty until an item changes. From then on, maps every item to a copy that holds
            its values from before the change.
    """

    def __init__(self, comm: MPI.Comm, equation: Equation) -> None:
        self._versions = DataVersions(comm, (x for data in equation.frozen.values() for x in data))
        self.items = self._versions.items
        self.at_start: dict[Data, Data] = {}

    def remember(self) -> None:
        """Record the watched coefficients' values as valid at all past times. Collective."""
        self._versions.update()

    def have_changed(self) -> bool:
        """Return whether a watched coefficient has just changed for the first time. Collective."""
        return not self.at_start and bool(self._versions.changed())

    def copies(self) -> dict[Data, Data]:
        """Map each watched coefficient to a copy with its values at `remember`. Collective."""
        copies = {}
        for key, item in enumerate(self.items):
            copy = copy_of(item)
            values_of(copy).flat = self._versions.last_values(key)
            if isinstance(copy, fem.Function):
                copy.x.scatter_forward()
                copy = as_whole_function(copy)
            copies[item] = copy
        return copies
