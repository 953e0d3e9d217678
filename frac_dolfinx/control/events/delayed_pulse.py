"""Keep a step from leaping over a pulse that the kernel of a convolution has delayed."""

from ...stepping.step import Span
from .event import Event


class DelayedPulse(Event):
    """Limits the step size to the width of any delayed peak of a convolution kernel.

    A delayed peak rises from almost zero at a positive time lag, as in a model of a delay. It
    counts once the elapsed time exceeds that lag.
    """

    def applies(self) -> bool:
        """Return whether F has a convolution."""
        return bool(self.run.state.kernels)

    def before_solve(self, span: Span) -> float:
        """Return the width of the kernels' narrowest delayed peak, divided by the step size."""
        kernels = self.run.state.kernels.values()
        return (
            min(kernel.delayed_peak_width(span.dt, span.step_end) for kernel in kernels) / span.dt
        )
