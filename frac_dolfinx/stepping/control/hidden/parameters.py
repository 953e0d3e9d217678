"""Tell when the data that shape the pulses and peaks in F call for a new scan."""

from dolfinx import mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ....language.algebra.event_functions import EventFunction
from .curves import spread


class Parameters:
    """The `Constant`s and `Function`s in some signals, as far as a scan sees them."""

    def __init__(self, event_functions: list[EventFunction], msh: mesh.Mesh) -> None:
        held = (
            (own, event_function)
            for event_function in event_functions
            for own in extract_constants(event_function.expr)
        )
        self._constants = [constant.value for constant, own in held if constant not in own.parts]
        places = dict.fromkeys(
            node for event_function in event_functions for node in event_function.places
        )
        self._functions, self._mesh = [node for node in places if extract_coefficients(node)], msh
        self._scanned = self._latest = self._values()
        self._time: float | None = None
        self._changing: set[int] = set()

    def _values(self) -> list[bytes]:
        arrays = self._constants + [spread(node, self._mesh) for node in self._functions]
        return [own.tobytes() for own in arrays]

    def differ_from_scan(self) -> bool:
        """Return whether they have changed since the last call. Collective."""
        scanned = self._scanned
        self._scanned = self._latest = self._values()
        return scanned != self._scanned

    def start_or_stop_changing(self, time: float) -> bool:
        """Return whether any does so now. A scan at each step would cost too much. Collective."""
        before, self._latest, earlier = self._latest, self._values(), self._changing
        changing = {k for k, values in enumerate(self._latest) if values != before[k]}
        if changing or time != self._time:
            self._changing, self._time = changing, time
        return self._changing != earlier
