"""Keep a step from skipping a narrow feature of a function g(u) in F.

Within one step, u must neither pass over a whole peak of g, nor cross a discontinuity of g and
return.
"""

from operator import itemgetter

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...common.parallel import extremes
from ...language.algebra.event_functions import TIME
from ...spaces.dofs import assign
from ...stepping.clock import Instant
from ...stepping.step import ErrorEstimate, Interpolant, Step
from ..scans.features import first_leap, starting_in
from ..scans.in_unknown import Inputs
from .event import Event, Run

_NEGLIGIBLE_TURN = 0.01
"""A local extremum in time of u inside a step is ignored if it differs from u at the nearer end of
the step by less than this fraction of the tolerance."""


class Switch(Event):
    """Detects that a step skips a peak or a pair of jumps of a function g(s(u)) in F.

    The argument s is followed at each node, along the step's interpolant of u in time.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._operators = sorted({part.operator for part in run.scans.nodal_dofs} - {0})
        self._earlier_results: list[tuple[Instant, Floats]] = []
        self._work: fem.Function = fem.Function(run.system.fields.V) if self.applies() else None

    def applies(self) -> bool:
        """Return whether the equation has a function of u that is searched for peaks and jumps."""
        return bool(self.run.scans.in_unknown)

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the first fraction of the step at which a node is inside a skipped peak of g(u).

        Here g is any function of u in F. The result is 1 if the step skips no peak.
        """
        run, inputs = self.run, self._inputs(step)
        tol = _NEGLIGIBLE_TURN * run.rtol * run.control.controller.tolerance_factor
        peaks: list[Floats] = []
        # A term may be switched on by a condition on t and off by a condition on u, so the jumps in
        # t and the jumps in u are examined together.
        in_time = run.scans.latest_in_time
        edges_in_time = starting_in(in_time.edges, step.start.time, step.dt) if in_time else []
        edges = [edge[:, None] for edge in edges_in_time]
        for scan in run.scans.in_unknown:
            next_peaks, next_edges = scan.features_ahead(inputs, tol)
            peaks, edges = peaks + next_peaks, edges + next_edges
        self.is_near_jump = any(scan.has_steep_edge for scan in run.scans.in_unknown)
        return extremes(run.system.fields.comm, np.array([first_leap(peaks, edges)]))[0]

    def _inputs(self, step: Step) -> Inputs:
        """Return the interpolants of t and of the components of u and its time operators."""
        state, system = self.run.state, self.run.system
        is_watched = (
            state.nesting.has_operators[system.fields.labels] & ~system.constraints.dirichlet
        )

        def with_ghosts(values: Floats) -> Floats:
            assign(self._work, np.where(is_watched, values, np.nan))
            return self._work.x.array.copy()

        by_operator = {0: step.interpolant()} | self._operator_interpolants(step)
        by_operator = {k: polynomial.mapped(with_ghosts) for k, polynomial in by_operator.items()}
        time = Interpolant(np.array(step.start.time), [1.0], [np.array(step.dt)])
        return Inputs(by_operator | {TIME.operator: time}, self.run.scans.nodal_dofs)

    def _operator_interpolants(self, step: Step) -> dict[int, Interpolant]:
        """Return a polynomial in time for each time operator that a function g in F depends on.

        The polynomial interpolates the operator's values at the ends of this and earlier steps.
        """
        if not self._operators:
            return {}
        plan, results = step.joint_plan, self.run.system.fields.zeros(len(self._operators))
        selection = np.eye(len(plan.weights))[self._operators]
        plan.known(selection, results)
        results += selection.dot(plan.weights)[:, None] * step.delta
        # The histories do not store the values of the time operators, so this object keeps them.
        # Drop the values that came from rejected steps.
        times = [time for time, _ in self._earlier_results]
        earlier = self._earlier_results[times.index(step.start) :] if step.start in times else []
        count = min(step.degree, step.memory.smooth_steps) + 1
        (_, start), *older = earlier = earlier[:count] or [(step.start, results)]
        self._earlier_results = [(step.end._replace(early=0.0), results), *earlier]
        knots = [1.0, *(time.since(step.start) / step.dt for time, _ in older)]
        whole = Interpolant(start, knots, [results - start, *(rows - start for _, rows in older)])
        return {
            operator: whole.mapped(itemgetter(row)) for row, operator in enumerate(self._operators)
        }
