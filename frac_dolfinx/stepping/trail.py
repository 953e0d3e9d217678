"""The steps since the user last changed anything, which error control may take again."""

import bisect
from dataclasses import dataclass, field

from ..temporal.control.controller import ControlState
from ..temporal.memory import Memory


@dataclass
class Snapshot:
    """All that a stepper needs to go on.

    Attributes:
        time: The time.
        carry: What rounding has dropped from it.
        steps: The accepted steps so far.
        control: The next step and degree.
        memory: The histories of the solution.
        error: Those of its estimated error, if the last step was controlled.
    """

    time: float
    carry: float
    steps: int
    control: ControlState
    memory: Memory
    error: Memory | None


@dataclass
class Trail:
    """A state to go back to, and the way from there.

    Attributes:
        origin: The state.
        rtol: The loosest tolerance on the way.
        stops: The requested times after it, ascending. Steps land on them again.
        times: The end of each step.
        digest: This rank's part of a digest of the data at those times.
        latest: Its part of the digest at the last one.
        before: While the way is repeated, the error and the tightening that it had before.
    """

    origin: Snapshot
    rtol: float
    latest: int
    stops: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    digest: int = 0
    before: tuple[float, float] | None = None

    def add_stop(self, time: float) -> None:
        """Record a requested time."""
        index = bisect.bisect_left(self.stops, time)
        if self.stops[index : index + 1] != [time]:
            self.stops.insert(index, time)

    def next_stop(self, time: float) -> float:
        """Return the first requested time after this one."""
        return self.stops[bisect.bisect_right(self.stops, time)]

    def add_step(self, time: float, digest: int) -> None:
        """Record an accepted step, with the digest of its data."""
        self.times.append(time)
        self.digest, self.latest = chained(self.digest, digest), digest


def chained(earlier: int, digest: int) -> int:
    """Return a digest of a sequence. It is linear, so that the ranks' parts still add up."""
    return (earlier * 0x9E3779B97F4A7C15 + digest) % 2**64
