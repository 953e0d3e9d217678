"""The way that u and its operators take through a step, node by node."""

import math
from typing import NamedTuple

from ....common.arrays import Floats, Mask
from ....language.algebra.event_functions import TIME, Part
from ...clock import Instant

type Values = dict[Part, Floats]


class Path(NamedTuple):
    """The polynomial through the values at a step's end, at its start, and at earlier times."""

    times: list[Instant]
    values: list[Values]

    def at(self, fraction: Floats | float) -> Values:
        """Return the values at a part of the step, which may be another for each node."""
        (end, start, *_), (new, old, *_) = self
        knots = [time.since(start) / end.since(start) for time in self.times]
        result = dict(old)
        for knot, values in zip(knots, self.values, strict=True):
            if knot:
                weight = math.prod((fraction - k) / (knot - k) for k in knots if k != knot)
                result = {p: own + weight * (values[p] - old[p]) for p, own in result.items()}
        return result | {TIME: old[TIME] + fraction * (new[TIME] - old[TIME])}

    def of(self, nodes: Mask) -> "Path":
        """Return the path of some nodes."""
        some = [{p: x if p == TIME else x[nodes] for p, x in own.items()} for own in self.values]
        return Path(self.times, some)
