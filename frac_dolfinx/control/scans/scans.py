"""Store the peaks and steep changes of the functions in F, and update them when data change."""

import numpy as np

from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ...common.arrays import Ints
from ...language.algebra.event_functions import TIME, EventFunction, OperatorComponent
from ...spaces.data_versions import DataVersions
from ...spaces.dofs import cell_dofs
from ...spaces.fields import Fields, field_components
from .curves import SCAN_POINTS
from .in_time import TimeScan
from .in_unknown import ArgumentScan

_POINTS_PER_FUNCTION = (1024, 8192)
"""The range of the number of points at which a function of u is sampled. The more functions there
are, the fewer points each gets. Features between the points are still found by `spikes`."""


class Scans:
    """The peaks and edges (steep rises or falls) of the functions of t and u in F and the bounds.

    They are found by a scan, which samples the functions on a grid, when they are first needed.

    Attributes:
        latest_in_time: The last scan of the functions of t alone, or None.
        in_unknown: One scan for each distinct argument of the functions of u.
        nodal_dofs: For each component of u or of a time operator in those arguments, its dofs at
            the nodes that all of these components share.
    """

    def __init__(self, functions: list[EventFunction], fields: Fields) -> None:
        self._mesh = fields.V.mesh
        self._of_time = [function for function in functions if function.is_of_time]
        self.latest_in_time: TimeScan | None = None
        nodal_spaces = {
            component: space
            for components, space in zip(field_components(fields.V), fields.spaces, strict=True)
            if space.value_size == 1 and space.element.interpolation_ident
            for component in components
        }
        of_u = [
            function
            for function in functions
            if not function.is_of_time
            and all(p == TIME or p.component in nodal_spaces for p in function.inputs.values())
        ]
        point_count = int(np.clip(SCAN_POINTS // max(len(of_u), 1), *_POINTS_PER_FUNCTION))
        self.in_unknown = [
            ArgumentScan([f for f in of_u if f.variable == argument], self._mesh, point_count)
            for argument in dict.fromkeys(function.variable for function in of_u)
        ]
        parts = sorted({part for function in of_u for part in function.inputs.values()} - {TIME})
        self.nodal_dofs: dict[OperatorComponent, Ints] = {}
        if parts:
            dofs = _dofs_at_shared_nodes([nodal_spaces[part.component] for part in parts])
            self.nodal_dofs = dict(zip(parts, dofs, strict=True))

        data = [c for f in functions for c in extract_constants(f.expr) if c not in f.inputs]
        data += [
            x for f in functions for place in f.spatial_data for x in extract_coefficients(place)
        ]
        self._since_scan, self._since_step = (DataVersions(fields.comm, data) for _ in range(2))
        self._changing: list[int] = []
        self._changing_at: float | None = None

    @property
    def has_functions_of_time(self) -> bool:
        """Whether any event function depends on t but not on u."""
        return bool(self._of_time)

    def in_time(self, now: float, end: float) -> TimeScan:
        """Return the peaks and edges of the functions of t from `now` to `end`. Collective.

        The stored result is reused, unless the run has gone back to before that result's start.
        """
        if self.latest_in_time is None or now < self.latest_in_time.start:
            self.latest_in_time = TimeScan(self._of_time, self._mesh, now, end)
        return self.latest_in_time

    def forget(self) -> None:
        """Discard all stored peaks and edges, so that they are sought again. Collective."""
        self._since_scan.update()
        self._since_step.update()
        self.latest_in_time = None
        for scan in self.in_unknown:
            scan.forget()

    def follow_edits(self) -> None:
        """Discard the stored peaks and edges if the sampled functions' data changed. Collective."""
        if self._since_scan.changed():
            self.forget()

    def follow_callbacks(self, time: float) -> None:
        """Call `follow_edits` only if some data start or stop changing at this step. Collective.

        A callback may change data at every step, and sampling the functions again each time would
        cost too much.
        """
        changing, earlier = list(self._since_step.update()), self._changing
        if changing or time != self._changing_at:
            self._changing, self._changing_at = changing, time
        if self._changing != earlier:
            self.follow_edits()


def _dofs_at_shared_nodes(spaces: list[fem.FunctionSpace]) -> Ints:
    """Return each space's dofs at the nodes that all spaces share, with one row per space.

    If the spaces have different elements, the shared nodes are the mesh vertices.
    """
    tables = [cell_dofs(space) for space in spaces]
    counts = {table.shape[1] for table in tables} - {1}
    count = spaces[0].mesh.ufl_cell().num_vertices if len(counts) > 1 else max(counts, default=1)
    columns = [np.broadcast_to(table[:, :count], (len(table), count)).ravel() for table in tables]
    return np.unique(columns, axis=1)
