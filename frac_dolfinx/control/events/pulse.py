"""Keep a step from skipping a pulse in an explicit function of t that occurs in F or in a bound."""

from ...stepping.step import ErrorEstimate, Span, Step
from .event import Event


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
        return scan.safe_fraction(now, dt)

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the fraction of a first step that ends inside an initial pulse of the data, or 1.

        This check follows the solve, because the rejected long step shows how large the solution
        will become. Measuring errors against that magnitude saves many short steps.
        """
        scan = self.run.scans.latest_in_time
        return scan.first_fraction(step.start.time, step.dt) if scan else 1.0
