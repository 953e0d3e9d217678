"""Keep a step from leaping over a pulse in time, where F spells that out."""

import math

import numpy as np

from dolfinx import mesh

from ....common.arrays import Floats
from ....language.algebra.event_functions import EventFunction
from . import features
from .curves import POINTS, pointwise
from .features import Features
from .spikes import narrow

_NEAR_START = np.logspace(-12, -2, 500)
"""These parts of the time are also scanned."""
_FLASH = 1e-3
"""Data that are halfway to their later level within this part of the time start with a pulse."""
_DEPTH_IN_TIME = 0.03
"""A pulse ends this part of its height below the top. Only the crest of a wave opens a valve."""
_INSIDE = 0.7
"""Steps of this part of a pulse's width cannot miss it, also when they have grown a little."""


class Pulses:
    """The peaks and the edges of the functions of t, between two times."""

    def __init__(
        self, event_functions: list[EventFunction], msh: mesh.Mesh, start: float, end: float
    ) -> None:
        self.start, own, curves = (
            start,
            [event_function for event_function in event_functions if event_function.is_of_time],
            [],
        )
        self._flash = math.inf
        spikes, sharp, ranges = [], [], []
        for fractions in (np.linspace(0, 1, POINTS), _NEAR_START) if own else ():
            grid = start + (end - start) * fractions
            for event_function in own:
                curves += (found := pointwise([event_function], grid, msh))
                between = narrow([event_function], grid, msh)
                spikes.append(between.spikes)
                sharp.append(between.edges)
                ranges += features.wandering(found, features.DEPTH)
                if event_function.is_bound:
                    # Only the very tip of a bound may matter, so all of its pulse is resolved.
                    tips = features.joined([features.peaks(found, features.DEPTH), between.spikes])
                    ranges += zip(tips.lefts, tips.rights, tips.rights - tips.lefts, strict=True)
                if fractions is _NEAR_START:
                    self._flash = min(self._flash, features.half_life(found) - start)
        if self._flash > _FLASH * (end - start):
            self._flash = math.inf
        self._short_steps = np.reshape(ranges, (-1, 3)).T
        peaks = features.peaks(curves, _DEPTH_IN_TIME)
        self._peaks = features.innermost(peaks, features.lulls(curves), *spikes)
        self._edges = features.edges(curves, features.joined(sharp))

    @staticmethod
    def _starting_in(found: Features, now: float, dt: float) -> list[Floats]:
        if not len(found.tops):
            return []
        within = slice(*np.searchsorted(found.lefts, [now, now + dt], "right"))
        return list((np.transpose([own[within] for own in found])[:, :, None] - now) / dt)

    def edges_in(self, now: float, dt: float) -> list[Floats]:
        """Return the edges that start in a step, as parts of it."""
        return self._starting_in(self._edges, now, dt)

    def part_within_flash(self, now: float, dt: float) -> float:
        """Return the part of a first step that ends in a pulse that the data start with, or 1."""
        return _INSIDE * self._flash / dt if now == self.start and dt > self._flash > 0 else 1.0

    def part_of_pulse(self, now: float, dt: float) -> float:
        """Return the part of a step that a pulse at its end fills, or 1. It seems to fill all."""
        lefts, _, rights = self._peaks
        within = slice(*np.searchsorted(lefts, [now, now + dt], "right"))
        return float(np.min((rights - lefts)[within] / dt, initial=1.0))

    def part_before_pulse(self, now: float, dt: float) -> float:
        """Return the part of a step that ends in a pulse that it would leap over, or 1."""
        if not len(self._peaks.tops) + len(self._edges.tops):
            return 1.0
        part = features.first_leap(self._starting_in(self._peaks, now, dt), self.edges_in(now, dt))
        first, last, width = self._short_steps
        is_too_long = (now < last) & (now + dt > first) & (dt > width)
        return float(
            np.min(np.maximum(first - now, _INSIDE * width)[is_too_long] / dt, initial=part)
        )
