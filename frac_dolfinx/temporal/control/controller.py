"""Choose each step's size and degree from the errors of the last one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...numerics.jit import compiled
from ..memory import Memory
from ..schemes.backward_interpolation import safe_ratios
from . import look_ahead
from .local_error import ROUNDING, Span

_TARGET = 0.4
"""The fraction of the allowed error that a new step size aims at."""
_FIRST_TRIAL, _FEWEST_STEPS = 100, 20
"""While nothing happens there is no error to limit the step, and it would leap over a pulse."""
_WORTH_GROWING, _WORTH_SHRINKING = 1.4, 0.85
"""A new step size changes the matrix, so gains between these are left unused."""
_MOST_GROWTH_AT_DEGREE_1, _MOST_GROWTH = 8, 2
"""Backward differences above degree 1 lose their stability on steps that grow faster."""
_SHRINK_ACCEPTED, _SHRINK_REJECTED = (0.2, 0.8), (0.1, 0.7)
"""The range of factors: an estimate is not to be trusted far, and a small change wastes a step."""
_SHRINK_FIRST, _SHRINK_FAILED = 1e-3, 0.1
"""The first trial is a blind guess. After a failed solve there is no estimate at all."""
_IMPACT_OF_RTOL, _LEAST_IMPACT = 1e-2, 3e-8
"""An impact takes this part of the time. In less, a moving bound's velocity would be rounding."""
FIRST_STEP_CAUTION = 30.0
"""The first step's error is missing from the global one, so it has to be negligible."""
_WORTH_SWITCHING = 1.1
"""Another degree must allow a step that is this much longer."""
_SMOOTH_DECAY, _ROUGH_PENALTY = 0.35, 1.2
"""In a resolved solution each degree lowers the error by the first. If not, it loses the second."""
_NOISY_DECAY, _NOISE_STANDS_OUT = 0.15, 5.0
"""In noise the top degree leaves this part of the error, and this multiple of degree 2's part."""
_UNSTABLE_STEPS, _CALM_STEP = 8.0, 0.2
"""A kink makes up to six steps look noisy. Each calm step takes this much off the count."""
_FALLEN, _PEAK_FADING = 0.6, 0.99
"""Noise matters once the step is below this part of its peak, which fades with each step."""
_FORCED_BY_JUMP, _MAX_FORCED = 10, 50
"""Smallest steps in a row that may miss the tolerance: a jump takes a few, a blow-up no end."""
_LEAST_OF_ELAPSED = 1e-6
"""After a start with still shorter steps, the limit rises with the time."""
_SIZE_FADING = 4
"""The solution's size is remembered with the weight (then / now)^4, to bridge its zeros."""
_SIZE_GROWTH = 2.5 * _SIZE_FADING
"""At this rate a size keeps up with its own fading, and with a low power of t."""
_SIZE_OF_TRIAL = 0.1
"""A solution that starts from zero has no size yet. It borrows this much of a rejected trial's."""


@dataclass
class ControlState:
    """What error control carries from one step to the next. Restart files store it.

    Attributes:
        step: The next step, or infinity before the first trial.
        degree: The next degree.
        held: The steps since either changed.
        forced: The smallest steps in a row that have missed the tolerance.
        impacts: The steps that an unfinished impact on a bound has taken.
        sizes: The remembered size of each field, by link.
        borrowed: By link, a row for each rejected trial that lies ahead: its end, and its sizes.
        tightening: The factor on the steps' tolerance that the global error has called for.
        conceded: The global error, in tolerances, that going back has failed to remove.
        lasting: Whether errors have been seen to add up rather than fade.
        peak: The longest step of late.
        unstable: A count of recent steps at which a high degree has looked unstable.
        looks_ahead: Whether that has called for the stable formulas of `look_ahead`.
        starts_roughly: Whether even the smallest steps have kept missing it at the start.
        travelled: How far each field has moved in controlled steps, or is about to.
        turned: The angle by which the direction of each field's motion has turned.
        strayed: The largest estimate of the relative error on the way, in a nonlinear problem.
        extremes: By field, its largest size, its largest error, and the largest relative error
            while it has been smaller than before.
        drift: The velocity of each field that rounding may have left of a jump.
        shortest: The least part of the time up to the next request that a first step may take.
    """

    step: float = math.inf
    degree: int = 1
    held: int = 0
    forced: int = 0
    impacts: int = 0
    sizes: dict[str, list[float]] = field(default_factory=dict)
    borrowed: dict[str, list[list[float]]] = field(default_factory=dict)
    tightening: float = 1.0
    conceded: float = 0.0
    lasting: bool = False
    peak: float = 0.0
    unstable: float = 0.0
    looks_ahead: bool = False
    starts_roughly: bool = False
    travelled: list[float] = field(default_factory=list)
    turned: list[float] = field(default_factory=list)
    strayed: float = 0.0
    extremes: list[list[float]] = field(default_factory=list)
    drift: list[float] = field(default_factory=list)
    shortest: float = ROUNDING

    def least_step(self, elapsed: float, horizon: float) -> float:
        """Return the shortest step after this time, on the way to the next request."""
        return min(max(self.shortest * horizon, _LEAST_OF_ELAPSED * elapsed), ROUNDING * horizon)

    def is_least(self, span: Span) -> bool:
        """Return whether no shorter step is worth trying."""
        return span.dt <= 1.5 * self.least_step(span.now - span.dt, span.horizon)

    def remembered(self, names: list[str], new: Floats, orders: Floats, span: Span) -> Floats:
        """Return the sizes by link and field that a step is held against, if it gave the `new`."""
        known = self._faded(names, new, span)
        for row, name in enumerate(names) if self.borrowed else ():
            for end, *sizes in self.borrowed.get(name, ()):
                if _lies_ahead(end, span):
                    known[row] = np.maximum(known[row], sizes)
        return _grown(known, new, orders, _part_of_time(span))

    def _faded(self, names: list[str], new: Floats, span: Span) -> Floats:
        if names[0] not in self.sizes:
            return new.copy()
        weight = (1 - span.dt / span.now) ** _SIZE_FADING
        return np.array([[weight * size for size in self.sizes[name]] for name in names])

    def keep_sizes(self, names: list[str], new: Floats, orders: Floats, span: Span) -> None:
        """Take in those of an accepted step.

        Neither a rejected trial nor a requested time within a spike may leave a size behind. A
        field that has reached a borrowed size gives it back, since it may fall far below it.
        """
        sizes = _grown(self._faded(names, new, span), new, orders, span.dt / span.now)
        self.sizes |= dict(zip(names, sizes.tolist(), strict=True))
        for name in names if self.borrowed else ():
            for end, *loans in self.borrowed.pop(name, ()):
                pairs = zip(loans, self.sizes[name], strict=True)
                kept = [loan if loan > size else 0.0 for loan, size in pairs]
                if any(kept) and _lies_ahead(end, span):
                    self.borrowed.setdefault(name, []).append([end, *kept])

    def forget_sizes(self, name: str) -> None:
        """Let a link start again without a size."""
        self.sizes[name] = [0.0] * len(self.sizes.get(name, ()))
        self.borrowed.pop(name, None)

    def scale_sizes(self, factors: Floats) -> None:
        """Let the size of each field of u follow an edit that has made it so much smaller."""
        if "u" in self.sizes:
            self.sizes["u"] = (factors * self.sizes["u"]).tolist()
        for row in self.borrowed.get("u", ()):
            row[1:] = (factors * row[1:]).tolist()

    def borrow_sizes(self, names: list[str], trial: Floats, orders: Floats, span: Span) -> None:
        """Learn from a rejected trial how large the fields are about to be.

        That holds up to the trial's own end. For any longer, the large values of a brief start
        would hide the errors that follow.
        """
        lasting = _grown(np.zeros_like(trial), _SIZE_OF_TRIAL * trial, orders, _part_of_time(span))
        for name, sizes in zip(names, lasting.tolist(), strict=True):
            self.borrowed.setdefault(name, []).append([span.now, *sizes])

    def travel(self, increments: Floats, is_accepted: bool) -> None:
        """Take in the largest increment of each field in a trial."""
        pairs = zip(self.travelled or itertools.repeat(0.0), increments.tolist(), strict=False)
        self.travelled = [a + b if is_accepted else max(a, _SIZE_OF_TRIAL * b) for a, b in pairs]

    def stray(self, errors: Floats, sizes: Floats, new: Floats) -> None:
        """Take in each field's global error, the size that it is held against, and its `new` one.

        A field that is switched on a little late is all error at first. So one that grows beyond
        all its earlier values is judged by the size that it reaches.
        """
        largest, worst, relative = self.extremes or np.zeros((3, len(new)))
        largest, worst = np.maximum(largest, new), np.fmax(worst, errors)
        with np.errstate(all="ignore"):
            relative = np.fmax(relative, np.where(new < largest / 2, errors / sizes, 0.0))
            strayed = np.fmax(relative, worst / np.maximum(largest, sizes)).max()
        self.extremes = [largest.tolist(), worst.tolist(), relative.clip(max=1).tolist()]
        self.strayed = min(float(strayed), 1.0)

    def turn(self, angles: list[float]) -> None:
        """Take in how far an accepted step's increments turn from the last step's."""
        self.turned = [a + b for a, b in itertools.zip_longest(self.turned, angles, fillvalue=0.0)]


class Evidence(NamedTuple):
    """What is known of a trial.

    Attributes:
        errors: Those of degree 0, 1, ..., where 1 is what a step may leave.
        power: That of degree k grows as dt^(k + power).
        oscillates: Tells whether the highest difference turns from step to step, as a wave can.
    """

    errors: list[float]
    power: float
    oscillates: Callable[[], bool]


class Proposal(NamedTuple):
    """A step to try."""

    dt: float
    degree: int


@dataclass
class StepController:
    """Proposes steps, and judges them by their errors in units of what each may leave.

    Attributes:
        state: Changed in place, so that a later controller can go on from it.
        max_degree: The highest degree to use.
    """

    state: ControlState
    max_degree: int

    @property
    def stuck(self) -> bool:
        """Whether even the smallest step keeps missing the tolerance."""
        return self.state.forced > _MAX_FORCED

    @property
    def _top_degree(self) -> int:
        if self.state.looks_ahead:
            return min(self.max_degree, max(look_ahead.WEIGHTS))
        return self.max_degree

    def propose(self, memory: Memory, remaining: float) -> Proposal:
        """Return a step that divides the time left into equal parts."""
        state = self.state
        if state.step == math.inf:
            state.step = remaining / _FIRST_TRIAL
        horizon = memory.elapsed + remaining
        step = min(
            max(state.step, state.least_step(memory.elapsed, horizon)), horizon / _FEWEST_STEPS
        )
        dt = remaining / math.ceil(remaining / step * (1 - 1e-9))
        # The estimate of a degree's error needs one smooth step more than its polynomial.
        degree = min(state.degree, self._top_degree, max(memory.smooth_steps, 1))
        return Proposal(dt, 1 + len(safe_ratios(memory, dt, degree)))

    def shorten(self, span: Span, part: float) -> bool:
        """Have the next trial take this part of a step, and return whether that is possible."""
        if self.state.is_least(span):
            return False
        self.state.step, self.state.held = span.dt * min(part, _SHRINK_REJECTED[1]), 0
        return True

    def take_impact(self, span: Span, rtol: float) -> bool:
        """Return whether a step in which u hits a bound is short enough, and choose the next."""
        is_short = span.dt <= max(_IMPACT_OF_RTOL * rtol, _LEAST_IMPACT) * span.horizon
        self.state.step = span.dt * (1 if is_short else _SHRINK_FAILED)
        self.state.degree, self.state.held = 1 if is_short else self.state.degree, 0
        return is_short

    def retry_after_failure(self, span: Span) -> bool:
        """Shorten the step after a failed solve, and return whether that is still possible."""
        if not self.shorten(span, _SHRINK_FAILED):
            self.state.step = math.inf
        return self.state.step < math.inf

    def judge(self, evidence: Evidence, degree: int, span: Span) -> bool:
        """Return whether to accept a step of this degree, and choose the next."""
        errors = evidence.errors
        if self.state.looks_ahead:
            errors = [
                error * (look_ahead.ERROR_LEFT if k in look_ahead.WEIGHTS else 1)
                for k, error in enumerate(errors)
            ]
        errors = [FIRST_STEP_CAUTION * errors[0], *errors[1:]]
        gains = _gains(errors, evidence.power, self.state.looks_ahead)
        # Until there is one value more than the stencil needs, the degree below stands in.
        own = min(degree, len(errors) - 1)
        missed = errors[own] > 1
        if missed and not self.state.is_least(span):
            self._shrink(span.dt, own, gains)
            return False
        self.state.forced = self.state.forced + 1 if missed else 0
        if self.state.forced > _FORCED_BY_JUMP and span.now < 2 * _MAX_FORCED * span.dt:
            self.state.starts_roughly = True
        self._watch_stability(evidence, span.dt)
        self._adapt(span.dt, degree, own, gains)
        return True

    def _watch_stability(self, evidence: Evidence, dt: float) -> None:
        """Turn to the stable formulas if an oscillating noise keeps the steps short."""
        state = self.state
        state.peak = max(dt, _PEAK_FADING * state.peak)
        if state.looks_ahead:
            return
        if dt < _FALLEN * state.peak and _is_noisy(evidence.errors):
            state.unstable += evidence.oscillates()
        else:
            state.unstable = max(state.unstable - _CALM_STEP, 0)
        state.looks_ahead = state.unstable >= _UNSTABLE_STEPS

    def _shrink(self, dt: float, own: int, gains: list[float]) -> None:
        if own > 1 and gains[own - 1] > gains[own]:
            own -= 1
        least, most = _SHRINK_REJECTED
        factor = min(max(gains[own], least if own else _SHRINK_FIRST), most)
        self.state.step, self.state.degree, self.state.held = dt * factor, max(own, 1), 0

    def _adapt(self, dt: float, degree: int, own: int, gains: list[float]) -> None:
        """Choose what follows an accepted step."""
        state = self.state
        state.held += 1
        if gains[own] < _WORTH_SHRINKING:
            least, most = _SHRINK_ACCEPTED
            state.step, state.held = dt * min(max(gains[own], least), most), 0
        # High degrees are stable only if the step then rests for a while.
        if state.held < degree - 1:
            return
        candidates = range(max(own - 1, 1), min(own + 1, self._top_degree, len(gains) - 1) + 1)
        best = max(
            candidates, key=lambda k: gains[k] * (_WORTH_SWITCHING if k == own else 1), default=own
        )
        if best != degree and best:
            state.degree, state.held = best, 0
        if gains[best] >= _WORTH_GROWING:
            limit = _MOST_GROWTH_AT_DEGREE_1 if best == 1 else _MOST_GROWTH
            state.step, state.held = dt * min(gains[best], limit), 0


def _lies_ahead(time: float, span: Span) -> bool:
    return time > span.now + span.dt / 2


def _part_of_time(span: Span) -> float:
    """Return a step over the time from the start or to the next request, whichever is shorter."""
    return span.dt / min(span.now, max(span.horizon - span.now, 0.0) + span.dt)


@compiled
def _grown(old: Floats, new: Floats, orders: Floats, part: float) -> Floats:
    """Return sizes that have grown towards `new` in this part of the time.

    Under an order a < 1, a brief spike leaves as little as an error of its size does. So it counts
    by its mean, in the power 1 / (1 - a). Without any order it counts by its plain mean, as the
    impulse of a pressure must.
    """
    result = np.maximum(old, new)
    for entry in np.ndindex(new.shape):
        exponent = 1.0 if np.isnan(orders[entry]) else 1 - orders[entry]
        if exponent > 0 and new[entry] > old[entry]:
            mean = (old[entry] / new[entry]) ** (1 / exponent) + _SIZE_GROWTH * part / exponent
            result[entry] = new[entry] * min(mean, 1.0) ** exponent
    return result


def _is_noisy(errors: list[float]) -> bool:
    """Return whether the high degrees see something that the low ones do not."""
    if len(errors) < 4 or not errors[1]:
        return False
    return errors[-1] > errors[-2] * max(_NOISY_DECAY, _NOISE_STANDS_OUT * errors[2] / errors[1])


def _gains(errors: list[float], power: float, is_stable: bool) -> list[float]:
    """Return how far each degree could stretch the step."""
    gains = [
        (_TARGET / max(error, 1e-30)) ** (1 / max(degree + power, 1))
        for degree, error in enumerate(errors)
    ]
    # Above degree 2, an oscillation that the step barely resolves is kept alive by the scheme.
    # Its differences shrink slowly with the degree, and only a lower degree damps it out.
    for degree in range(3, len(errors)):
        if not is_stable and errors[degree] > _SMOOTH_DECAY * errors[degree - 1]:
            gains[degree] = min(gains[degree], gains[degree - 1] / _ROUGH_PENALTY)
    return gains
