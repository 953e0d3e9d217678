"""Keep a step from passing through a bound and back, and resolve the moment of an impact."""

import numpy as np

from ...assembly.bounds import Limits
from ...common.arrays import Floats
from ...common.parallel import extremes
from ...stepping.step import ErrorEstimate, Step
from .event import Event

_NODES = np.linspace(0, 1, 5)
"""The fractions of a step at which the gaps between u and its bounds are evaluated."""
_FINE_GRID = np.linspace(0, 1, 33)
"""The fractions of a step to which the gaps are interpolated, to find their minima."""
_TO_FINE_GRID = np.vander(_FINE_GRID, len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
"""The matrix of polynomial interpolation from the times `_NODES` to the times `_FINE_GRID`."""
_INTERPOLATION_ERROR = np.array([1, -4, 6, -4, 1]) / 16
"""The weights of a fourth difference in time of the gap between u and a bound. The difference
bounds the gap's interpolation error, if the step spans at most one period of an oscillation."""
_ALLOWED_PENETRATION = 0.1
"""Inside a step, u may pass a bound by this fraction of the tolerance."""
_IMPACT_STEP = 1e-2
"""The step in which u hits a bound lasts at most this factor times `rtol` times the time from the
start to the next requested output."""
_SHORTEST_IMPACT_STEP = 3e-8
"""The step in which u hits a bound need not be shorter than this fraction of the time from the
start to the next requested output. In a shorter step, rounding errors would dominate the
finite-difference velocity of a moving bound."""


class Contact(Event):
    """Detects that u, interpolated in time, crosses its lower or upper bound inside a step."""

    def applies(self) -> bool:
        """Return whether u has bounds."""
        return self.run.system.bounds is not None

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the first fraction of the step at which a dof may lie beyond a bound, or 1.

        Dofs that touch a bound at either end of the step are skipped: they have a kink in time,
        which the local error estimate detects. For a step with an impact, return 0.1 until the step
        is short enough.
        """
        tolerance_factor = self.run.control.controller.tolerance_factor
        if step.is_impact:
            longest = max(_IMPACT_STEP * self.run.rtol * tolerance_factor, _SHORTEST_IMPACT_STEP)
            return 1.0 if step.dt <= longest * error.span.horizon else 0.1
        fields = self.run.system.fields
        slack = np.tile(
            _ALLOWED_PENETRATION * tolerance_factor * error.tolerances[fields.labels], 2
        )
        lower, upper = np.array(self._limits_at_nodes(step)).transpose(1, 0, 2)
        u = step.interpolant()(_NODES[:, None])
        gaps = np.hstack([u - lower, upper - u])
        is_free = (np.minimum(gaps[0], gaps[-1]) > 0) & np.isfinite(gaps + slack).all(axis=0)
        gaps = gaps[:, is_free] + slack[is_free]
        gaps = gaps[:, gaps.min(axis=0) < np.ptp(gaps, axis=0)]
        fractions, least_gaps = _minima(_TO_FINE_GRID @ gaps)
        fractions = fractions[least_gaps < np.abs(_INTERPOLATION_ERROR @ gaps)].clip(0.1, 0.9)
        return min(extremes(fields.comm, fractions)[0], 1.0)

    def _limits_at_nodes(self, step: Step) -> list[Limits]:
        clock, bounds = self.run.state.clock, self.run.system.bounds
        assert bounds is not None and step.limits is not None
        if not clock.can_change(bounds.data):
            return [step.limits] * len(_NODES)
        limits = []
        for fraction in _NODES[:-1].tolist():
            clock.set_t(clock.now + fraction * step.dt)
            limits.append(bounds.limits(np.zeros(0, np.intp), np.zeros(0)))
        clock.set_t(step.end.time)
        return [*limits, step.limits]


def _minima(gaps: Floats) -> tuple[Floats, Floats]:
    """Return the fraction of the step at which each column of `gaps` is least, and that minimum.

    A column holds one dof's distance from its bound at the fractions `_FINE_GRID` of a time step. A
    parabola through three rows refines each minimum.
    """
    rows = gaps.argmin(axis=0).clip(1, len(_FINE_GRID) - 2)
    before, centre, after = np.take_along_axis(gaps, rows + np.array([[-1], [0], [1]]), axis=0)
    first, second = (after - before) / 2, np.maximum(before + after - 2 * centre, 0.0)
    shift = -first / np.maximum(np.maximum(second, np.abs(first)), np.finfo(float).tiny)
    least = np.minimum(centre + shift * (first + shift * second / 2), gaps.min(axis=0))
    return (rows + shift) * _FINE_GRID[1], least
