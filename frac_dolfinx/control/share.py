"""Learn from the global error how much of the tolerance a short step may use.

A step's usual share of the tolerance is proportional to its size. After a jump or a kink in the
data, that rule would force a long climb from tiny steps, although diffusion often damps their
errors before the next output. So the share has a lower limit, which follows the global error once
the data have turned out to be rough.
"""

import math
from dataclasses import dataclass

_WHILE_SMOOTH = 1e-4
"""The minimum share in a run that has met no jump or kink."""
_FIRST_GUESS = 0.1
"""The minimum share at the first jump or kink."""
_WITH_HIDDEN_JUMPS = 0.04
"""The upper limit on the minimum share, once a jump or a kink has been found inside a step."""
_HIDDEN_ERROR = 10.0
"""The error of a step that hides a jump or a kink may exceed its estimate by this factor."""
_RANGE = (3e-5, 5.0)
"""The range of the minimum share. With a share of zero, no step could cross a kink."""
_TARGET_ERROR = 0.4
"""The minimum share is chosen so that the global error peaks at this multiple of the tolerance."""
_MAX_GROWTH = 2.0
"""The minimum share grows by at most this factor from one output or breakpoint to the next."""
_FORGETTING = 0.99
"""At each output or breakpoint, the largest recent global error is multiplied by this factor."""


@dataclass
class MinimumShare:
    """The fraction of the tolerance that the local error of a step may use, however short it is.

    Attributes:
        value: That fraction. It may exceed 1 if errors are damped before each output.
        is_adaptive: Whether the data have had a jump or a kink, so that `value` follows the error.
        peak_error: The largest recent global error, as a multiple of the tolerance, and as it would
            have been with the present `value`.
        hidden_jump_limit: None until a jump or a kink has been found inside a step, and then an
            upper limit on `value`.
    """

    value: float = _WHILE_SMOOTH
    is_adaptive: bool = False
    peak_error: float = 0.0
    hidden_jump_limit: float | None = None

    @property
    def errors_fade(self) -> bool:
        """Whether the global error has stayed so small that the share has grown."""
        return self.value > _FIRST_GUESS

    @property
    def caution(self) -> float:
        """The factor by which the local error of a step just before an output may be too low."""
        return 1.0 if self.hidden_jump_limit is None else _HIDDEN_ERROR

    def note_roughness(self) -> None:
        """Begin to follow the global error, because the data have a jump or a kink."""
        if not self.is_adaptive and self.value == _WHILE_SMOOTH:
            self.value = _FIRST_GUESS
        self.is_adaptive = True
        self._scale(1.0)

    def note_hidden_jump(self, can_accumulate: bool) -> None:
        """Note a jump or a kink inside a step, of whose error the global estimate misses much.

        The minimum share stays small from now on. If local errors `can_accumulate` over the run, it
        stays as small as for smooth data.
        """
        self.hidden_jump_limit = _WHILE_SMOOTH if can_accumulate else _WITH_HIDDEN_JUMPS
        self.note_roughness()

    def follow(self, error: float) -> None:
        """Adapt the share to the global error at an output or a breakpoint, in tolerances."""
        self.peak_error = max(_FORGETTING * self.peak_error, min(error, 1 / _RANGE[0]))
        room = _TARGET_ERROR / max(self.peak_error, _TARGET_ERROR / _MAX_GROWTH**2)
        # A large error lowers the share in proportion. A small one raises it by the square root.
        self._scale(min(room, math.sqrt(room)))

    def minimise(self) -> None:
        """Set the share to its smallest value, because local errors are known to add up."""
        self.value = _RANGE[0]

    def _scale(self, factor: float) -> None:
        factor = min(factor, (self.hidden_jump_limit or _RANGE[1]) / self.value)
        self.value, self.peak_error = max(factor * self.value, _RANGE[0]), factor * self.peak_error
