"""Find the pulses in those functions in F and in the bounds that depend on t but not on u."""

import math

import numpy as np

from dolfinx import mesh

from ...language.algebra.event_functions import EventFunction
from . import features
from .curves import SCAN_POINTS, sample_curves
from .spikes import narrow_features

_NEAR_START = np.logspace(-12, -2, 500)
"""Extra sample times, as fractions of the time interval, to find a brief pulse at its very
start."""
_BRIEF_START = 1e-3
"""A function of t counts as starting with a pulse if, within this fraction of the time interval, it
moves halfway from its initial value to its value at the end of `_NEAR_START`."""
_PULSE_DEPTH = 0.03
"""A pulse's width is measured this fraction of its height below its peak, because a threshold in F
may respond to the crest alone."""
_WITHIN_PULSE = 0.7
"""Steps of this fraction of a pulse's width cannot miss it, even after they have grown a little."""


class TimeScan:
    """The peaks and the steep rises and falls of some functions of t, between two times.

    Attributes:
        start: The time at which the scan starts.
        peaks: The peaks and dips that a step must not leap over.
        edges: The steep rises and falls. A step must not leap over two of them.
        short_step_ranges: The time intervals that need short steps, one per column. The rows are
            the interval's start, its end, and the longest step allowed in it.
        first_pulse: The duration of a pulse that the data start with, or infinity.
    """

    def __init__(
        self, functions: list[EventFunction], msh: mesh.Mesh, start: float, end: float
    ) -> None:
        self.start, self.first_pulse = start, math.inf
        all_curves, spikes, sharp_edges, ranges = [], [], [], []
        for fractions in (np.linspace(0, 1, SCAN_POINTS), _NEAR_START):
            grid = start + (end - start) * fractions
            for function in functions:
                all_curves += (curves := sample_curves([function], grid, msh))
                narrow = narrow_features([function], grid, msh)
                spikes.append(narrow.spikes)
                sharp_edges.append(narrow.edges)
                ranges += features.travelling_peak(curves)
                if function.is_bound:
                    # A moving bound may touch u only at the very tip of a pulse, so keep the steps
                    # short throughout each pulse of a bound.
                    tips = features.joined([features.peaks(curves), narrow.spikes])
                    ranges += zip(tips.lefts, tips.rights, tips.rights - tips.lefts, strict=True)
                if fractions is _NEAR_START:
                    self.first_pulse = min(self.first_pulse, features.half_life(curves) - start)
        if self.first_pulse > _BRIEF_START * (end - start):
            self.first_pulse = math.inf
        self.short_step_ranges = np.reshape(ranges, (-1, 3)).T
        crests = features.peaks(all_curves, _PULSE_DEPTH)
        self.peaks = features.innermost(crests, features.plateaus(all_curves), *spikes)
        self.edges = features.edges(all_curves, features.joined(sharp_edges))

    def safe_fraction(self, now: float, dt: float) -> float:
        """Return the fraction of a step that ends in the first pulse it would leap over, or 1."""
        if not len(self.peaks.tops) + len(self.edges.tops):
            return 1.0
        peaks, edges = (features.starting_in(x, now, dt) for x in (self.peaks, self.edges))
        first, last, width = self.short_step_ranges
        is_too_long = (now < last) & (now + dt > first) & (dt > width)
        safe_steps = np.maximum(first - now, _WITHIN_PULSE * width)[is_too_long]
        return float(np.min(safe_steps / dt, initial=features.first_leap(peaks, edges)))

    def first_fraction(self, now: float, dt: float) -> float:
        """Return the fraction of a first step that ends inside a pulse at the start, or 1."""
        is_too_long = now == self.start and dt > self.first_pulse > 0
        return _WITHIN_PULSE * self.first_pulse / dt if is_too_long else 1.0
