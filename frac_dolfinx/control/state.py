"""The state that error control keeps between calls of `steps` or `run`, and its checkpoint."""

import bisect
import copy
from dataclasses import dataclass, field, replace

from ..stepping.state import Snapshot, State
from .controller import Controller
from .global_error import ErrorExtremes
from .share import MinimumShare
from .sizes import ReferenceSizes


@dataclass
class ControlState:
    """The adaptive state of error control.

    Attributes:
        controller: The next step size and degree.
        sizes: The sizes of the fields that errors are measured against.
        min_share: The fraction of the tolerance that even the shortest step may use.
        extremes: The largest global errors so far.
        rollback: The state to which the run can go back, or None.
    """

    controller: Controller = field(default_factory=Controller)
    sizes: ReferenceSizes = field(default_factory=ReferenceSizes)
    min_share: MinimumShare = field(default_factory=MinimumShare)
    extremes: ErrorExtremes = field(default_factory=ErrorExtremes)
    rollback: "RollbackCheckpoint | None" = None

    def assign(self, other: "ControlState") -> None:
        """Replace all attributes of this state, in place, by those of `other`."""
        vars(self).update(vars(other))

    def copy_without_rollback(self) -> "ControlState":
        """Return an independent copy, which has no rollback checkpoint."""
        return copy.deepcopy(replace(self, rollback=None))

    def pass_breakpoint(self, state: State) -> None:
        """Start again at degree 1, because the data jump or have a kink at the present time."""
        state.restart_stencils()
        self.controller.restart()
        self.min_share.note_roughness()

    def catch_up(self, state: State, is_jump: bool = False) -> None:
        """Apply the user's latest edits of u, and adjust error control to them. Collective."""
        shrinkage = state.catch_up(is_jump)
        if state.memory.last_step is None:
            self.assign(ControlState())
        elif shrinkage is not None:
            self.sizes.scale(shrinkage)
            self.rollback = None


@dataclass
class RollbackCheckpoint:
    """The state after the user's last change, from which error control may repeat the run.

    Attributes:
        snapshot: The time and the histories at the checkpoint.
        control: The state of error control at the checkpoint.
        last_digest: This rank's term of the hash of the equation's data at the last step.
        stops: The requested output times since the checkpoint. A repeated run stops at them again.
        times: The end of each accepted step since the checkpoint.
        digest: This rank's term of a hash of the equation's data at all of `times`.
        before_repetition: While a run is being repeated, the global error and the tolerance factor
            of the previous attempt.
    """

    snapshot: Snapshot
    control: ControlState
    last_digest: int
    stops: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    digest: int = 0
    before_repetition: tuple[float, float] | None = None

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
        self.digest, self.last_digest = chain_digests(self.digest, digest), digest


def chain_digests(earlier: int, digest: int) -> int:
    """Return the hash of a sequence with the hash `earlier`, extended by an item with `digest`.

    The formula is linear modulo 2⁶⁴, so the sum of the ranks' results is the hash of the global
    sequence.
    """
    return (earlier * 0x9E3779B97F4A7C15 + digest) % 2**64
