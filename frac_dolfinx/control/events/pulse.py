"""Keep a step from skipping a pulse in an explicit function of t that occurs in F or in a bound."""

import numpy as np

from ...stepping.step import ErrorEstimate, Span, Step
from ..scans.features import first_leap, starting_in
from .event import Event

_WITHIN_PULSE = 0.7
"""Steps of this fraction of a pulse's width cannot miss it, even after they have grown a little."""


class Pulse(Event):
    """Shortens a step that would skip a pulse in t, so that the step ends inside the pulse.

    The step then ends at the pulse's peak, or between its rising and its falling edge.
    """

    def applies(self) -> bool:
        """Return whether F or a bound contains a function of t alone that may have pulses."""
        return self.run.scans.has_functions_of_time

    def before_solve(self, span: Span) -> float:
        """Return the fraction of the step that ends in the first pulse it would leap over."""
        now, dt = self.run.state.clock.now, span.dt
        scan = self.run.scans.in_time(now, now + span.end - (span.step_end - dt))
        if not len(scan.peaks.tops) + len(scan.edges.tops):
            return 1.0
        fraction = first_leap(starting_in(scan.peaks, now, dt), starting_in(scan.edges, now, dt))
        first, last, width = scan.short_step_ranges
        is_too_long = (now < last) & (now + dt > first) & (dt > width)
        safe_steps = np.maximum(first - now, _WITHIN_PULSE * width)[is_too_long]
        return float(np.min(safe_steps / dt, initial=fraction))

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the fraction of a first step that ends inside an initial pulse of the data, or 1.

        This check follows the solve, because the rejected long step shows how large the solution
        will become. Measuring errors against that magnitude saves many short steps.
        """
        scan = self.run.scans.latest_in_time
        is_too_long = scan and step.start.time == scan.start and step.dt > scan.first_pulse > 0
        return _WITHIN_PULSE * scan.first_pulse / step.dt if scan and is_too_long else 1.0
