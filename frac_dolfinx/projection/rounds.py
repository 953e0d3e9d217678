"""Grow the basis in rounds, until the projected solution no longer changes at the outputs."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..common.errors import ConvergenceError, TooLargeError
from ..common.interrupts import handle_deferred_signals
from ..common.parallel import on_any_rank, shared_errors
from ..ode.accuracy import error_in_tolerances
from ..ode.adaptive import Pass, adaptive_pass
from ..ode.system import Request
from ..ode.verified import verified
from ..solvers.system import System
from ..stepping.rounding_warning import rounding_error
from .basis import Basis
from .enrichment import Enrichment
from .full import FullEquation
from .reduced import ReducedSystem, SafeFraction
from .solution import ProjectedSolution

_CAPACITIES = (150, 75, 30)
"""The limit on the size of the basis is the first of these numbers that fits in memory."""
_TIME_SHARE = 0.2
"""The local errors of the projected equation are held to this fraction of the tolerance."""
_ACCEPTED_CHANGE = 0.1
"""A basis is accepted if its last round has changed the outputs by less than this fraction of the
tolerance."""
_GROWTH = 0.25
"""Each round makes this fraction of the number of all earlier solves."""
_LARGE_CHANGE = 30.0
"""After a round that has changed the outputs by more tolerances than this, the growth doubles."""
_FIRST_SIZE = 30
"""While the basis is far from complete, the first round goes on up to this size."""
_SIZE_WITH_TREND = 45
"""From this size on, the basis is given up if the trend of its changes promises no convergence. A
smaller basis for a wave may show no trend yet."""
_JUMP_STEP = 1e-12
"""A step shorter than this fraction of the run shows that the solution jumps."""


class Projection(NamedTuple):
    """A projected run's solution, the size of its basis, and the number of rejected steps.

    The size leaves out the vectors that extend the Dirichlet values into the domain.
    """

    solution: ProjectedSolution
    basis_vectors: int
    rejected_steps: int


class _Round(NamedTuple):
    """The projected equation after one round of growth, and its solution."""

    reduced: ReducedSystem
    result: Pass


def project(
    system: System, equation: FullEquation, request: Request, safe_fraction: SafeFraction
) -> Projection:
    """Solve a run in a small basis, or raise `ConvergenceError`. Collective."""
    comm, duration = system.fields.comm, request.end - request.start
    basis, gains = _largest_basis(system, equation), duration**-equation.orders

    def integrate() -> _Round:
        reduced = ReducedSystem(system, equation, basis, gains, safe_fraction)
        result = _agreed(comm, functools.partial(adaptive_pass, reduced, request, _TIME_SHARE))
        if not reduced.may_jump and np.diff(result.trajectory.times).min() < _JUMP_STEP * duration:
            raise ConvergenceError("The solution jumps, so its velocity is not a function.")
        return _Round(reduced, result)

    reduced, result = _converged(
        comm, basis, Enrichment(system, equation, basis, request), integrate, request
    )
    steps = len(result.trajectory.increments)
    if rounding_error(system.linear, equation.table, gains, request.rtol, steps) > request.rtol:
        raise ConvergenceError("Rounding in the matrices may spoil the solution.")
    final = _agreed(comm, functools.partial(verified, reduced, request, _TIME_SHARE, result))
    if final.error > 1:
        raise ConvergenceError("The projected equation cannot be integrated accurately.")
    solution = ProjectedSolution(basis.vectors, final.trajectory, reduced.velocity, request)
    return Projection(solution, basis.size - basis.lifts, final.rejected_steps)


def _largest_basis(system: System, equation: FullEquation) -> Basis:
    for capacity in _CAPACITIES:
        with contextlib.suppress(TooLargeError):
            return Basis(system, equation, capacity)
    raise ConvergenceError("No basis fits in memory.")


def _converged(
    comm: MPI.Comm,
    basis: Basis,
    enrichment: Enrichment,
    integrate: Callable[[], _Round],
    request: Request,
) -> _Round:
    """Grow the basis until the solution from `integrate` has converged, and return that round."""
    # With several shifts each round costs new preconditioners, so fewer and larger rounds pay.
    solves = max(round(-math.log10(request.rtol)), 3) * min(len(enrichment.shifts), 2)
    enrichment.grow(solves)
    for _ in range(_FIRST_SIZE if len(enrichment.shifts) == 1 else 0):
        if basis.size >= _FIRST_SIZE or not enrichment.is_far_off:
            break
        enrichment.grow(1)
        solves += 1
    if basis.size == basis.lifts:
        raise ConvergenceError("The solution is zero at all free dofs.")
    latest, growth, errors = integrate(), _GROWTH, {}
    while not basis.is_complete:
        count, size = max(math.ceil(growth * solves), 2), basis.size
        enrichment.grow(count)
        if basis.size == size:
            break
        earlier, latest, solves = latest, integrate(), solves + count
        errors[size] = change = comm.bcast(_change(earlier, latest, request))
        if change <= _ACCEPTED_CHANGE:
            break
        if basis.size >= _SIZE_WITH_TREND and not basis.has_room_for(_needed_size(errors)):
            raise ConvergenceError("The basis converges too slowly.")
        growth = 2 * _GROWTH if change > _LARGE_CHANGE else _GROWTH
    return latest


def _change(earlier: _Round, latest: _Round, request: Request) -> float:
    """Return by how many tolerances the solutions of two rounds differ at the outputs."""
    (reduced, result), values = latest, earlier.result.trajectory(request.outputs)
    values = np.pad(values, [(0, 0), (0, len(reduced.value) - values.shape[1])])
    with np.errstate(all="ignore"):
        noise = result.noise / _ACCEPTED_CHANGE
        return error_in_tolerances(
            reduced, request, result.trajectory, noise, request.outputs, values
        )


def _needed_size(errors: dict[int, float]) -> float:
    """Extrapolate the size at which a basis will be accurate, from the errors at smaller sizes."""
    if len(errors) < 2:
        return 0.0
    sizes, latest = np.transpose(list(errors.items())[-3:])
    slope, offset = np.polyfit(sizes, np.log(latest.clip(max=1e100)), 1)
    return (math.log(_ACCEPTED_CHANGE) - offset) / slope if slope < 0 else math.inf


def _agreed[T](comm: MPI.Comm, integrate: Callable[[], T]) -> T:
    """Integrate the small system on each rank, and return one result that is the same on all.

    The ranks' own results may differ by rounding, and with them their later decisions.
    """
    results = []
    with shared_errors(comm), contextlib.suppress(ConvergenceError):
        results.append(integrate())
    handle_deferred_signals(comm)
    if on_any_rank(comm, not results):
        raise ConvergenceError("The projected equation cannot be integrated.")
    return comm.bcast(results[0]) if comm.size > 1 else results[0]
