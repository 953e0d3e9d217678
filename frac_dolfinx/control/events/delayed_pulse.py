"""Keep a step from leaping over a pulse that the kernel of a convolution has delayed."""

from ...stepping.step import Span
from .event import Event


class DelayedPulse(Event):
    """Limits steps to the width of any narrow peak that a kernel has at the ages of the run."""

    def applies(self) -> bool:
        """Return whether F has a convolution."""
        return bool(self.run.state.kernels)

    def before_solve(self, span: Span) -> float:
        """Return the width of the narrowest such peak, as a fraction of the step."""
        kernels = self.run.state.kernels.values()
        return (
            min(kernel.delayed_peak_width(span.dt, span.step_end) for kernel in kernels) / span.dt
        )
