"""The base class of events.

To add a kind of event, put a subclass of `Event` into a new file in this folder. `EventDetection`
finds it there, and asks it about every step.
"""

from typing import NamedTuple

from ...solvers.system import System
from ...stepping.state import State
from ...stepping.step import ErrorEstimate, Span, Step
from ..scans.scans import Scans
from ..state import ControlState


class Run(NamedTuple):
    """What an event may read of the run. It must change none of this.

    Attributes:
        state: The time and the histories before the step.
        system: The equation, linearised at the end of the step that was last solved.
        control: The controller and the sizes of the fields.
        scans: The peaks and edges of the functions in F and in the bounds.
        rtol: The user's relative tolerance.
    """

    state: State
    system: System
    control: ControlState
    scans: Scans
    rtol: float


class Event:
    """Says how much of a step is safe.

    Both questions return a fraction of the step. 1 leaves the step to the error estimate. A smaller
    fraction makes the controller reject the step, and try that fraction of it, but at most 0.7.
    A step that is already the shortest allowed is not rejected. The answer must be the same on all
    ranks: `run.system.fields.maxima` gives the largest value of each field over all ranks.

    An instance lives for one call of `steps` or `run`. The run may go back in time.

    Attributes:
        is_near_jump: Whether F jumps, or nearly so, close to the values of u in the last step.
    """

    is_near_jump = False

    def __init__(self, run: Run) -> None:
        self.run = run

    def applies(self) -> bool:
        """Return whether this event can occur in the run at all. If not, it is never asked."""
        return True

    def before_solve(self, span: Span) -> float:
        """Return the safe fraction of a proposed step, which starts at `run.state.clock.now`."""
        return 1.0

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the safe fraction of a solved step. `step.interpolant()` gives u inside it."""
        return 1.0
