"""The local errors of the operands that are not u itself, each against its own size."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...assembly.substitution import WithoutPast
from ...common.arrays import Floats, Ints
from ...common.parallel import largest, reduce_max
from ...numerics.scans import labelled_maxima
from ...solvers.system import System
from ...temporal.control import local_error
from ...temporal.control.local_error import ROUNDING, Fading, Span, Tolerance, Weighed
from ...temporal.schemes.backward_interpolation import DERIVATIVE_COUNT
from ..attempt import Trial
from ..nesting import OrderSummary
from ..state import State

_ULPS = 30
"""The high differences of a step magnify a rounding by about this."""


class VariableErrors(NamedTuple):
    """One track's errors in a trial.

    Attributes:
        weighed: The worst ones.
        vectors: By history, a row for each degree.
        new_sizes: Those of the trial itself, by history and field.
        sizes: The same with the remembered ones.
        fading: How its errors last.
    """

    weighed: Weighed
    vectors: dict[str, Floats]
    new_sizes: Floats
    sizes: Floats
    fading: Fading


class OfUnknown(NamedTuple):
    """What the operands take over from u: its tolerance, and each field's size and noise."""

    tolerance: Tolerance
    sizes: Floats
    noise: Floats


class _AsOneField:
    """Measures all values of a track together, but for those with the label 1."""

    def __init__(self, comm: MPI.Comm, labels: Ints) -> None:
        self._comm, self._labels = comm, labels

    def __len__(self) -> int:
        return 1

    def maxima_of_rows(self, rows: Floats, dofs: Ints | None = None) -> Floats:
        if dofs is not None:
            return np.zeros((len(rows), 1))
        return reduce_max(self._comm, labelled_maxima(rows, self._labels, 2)[:, :1])


def measure_operands(
    state: State,
    system: System,
    trial: Trial,
    profile: OrderSummary,
    of_u: OfUnknown,
    top_degree: int,
    span: Span,
) -> list[VariableErrors]:
    """Return the errors of each operand that a time operator acts on. Collective."""
    fields, control, results = system.fields, state.control, []
    start, ratios = profile.start_of(control), state.memory["u"].ratios(span.dt, top_degree)
    noise_in_u = of_u.noise[fields.labels] * fields.random[0]
    noises = system.linearised.operand_changes(WithoutPast(trial.joint), noise_in_u)
    for (variable, _, plan, follows), increment in zip(
        trial.joint.steps, trial.increments, strict=True
    ):
        if variable not in profile.of_variables:
            continue
        used, auxiliary_orders = state.nesting.fields_of(variable), list(plan.updates)
        if variable.group in noises:
            labels, noise = (
                np.zeros(len(increment), np.intp),
                largest(fields.comm, noises[variable.group]),
            )
        else:
            labels = (~used[fields.labels] | system.constraints.dirichlet).astype(np.intp)
            noise = of_u.noise[used].max(initial=0.0)
        whole, memory = _AsOneField(fields.comm, labels), state.memory.of(variable.prefix)
        vectors, errors, new_sizes = local_error.differences(
            memory, plan, increment, top_degree, whole, labels[:0], labels[:0]
        )
        if "velocity" in auxiliary_orders and variable in profile.given:
            # A given operand's velocity is only a difference, with a kink wherever a step changes.
            # Degree 0 judges the first step, which starts from the true velocity.
            errors[auxiliary_orders.index("velocity"), 1:] = errors[0, 1:] / span.dt
        # An operand may hold t, which is rounded too.
        noise = (
            abs(follows.gain) * noise + _ULPS * math.ulp(trial.end.time) * errors[0, 0, 0] / span.dt
        )
        names = [variable.prefix + link for link in auxiliary_orders]
        fading = local_error.fading(
            tuple(auxiliary_orders), (profile.of_variables[variable],), is_operand=True
        )
        sizes = control.remembered(names, new_sizes, fading.orders, span)
        allowed = _relative(of_u.tolerance, of_u.sizes[used]).of_links(
            auxiliary_orders, sizes, span
        )
        per_value = np.array([[span.dt ** -DERIVATIVE_COUNT[link]] for link in auxiliary_orders])
        peaks = np.maximum(sizes, new_sizes)
        rounding = ROUNDING * peaks + (noise + ROUNDING * peaks[0]) * per_value
        weighed = fading.weigh(
            errors, allowed, rounding, span, control.tightening, control.lasting, start, ratios
        )
        by_name = dict(zip(names, vectors, strict=True))
        results.append(VariableErrors(weighed, by_name, new_sizes, sizes, fading))
    return results


def least_loss_at_degree_1(variables: list[VariableErrors]) -> float:
    """Return the factor by which all operands' errors would grow, from degree 2 to degree 1.

    u inherits those errors, which its own differences do not foretell where it is linear in t.
    """
    errors = (variable.weighed.errors for variable in variables)
    return min((own[1] / own[2] for own in errors if own[2]), default=0.0)


def _relative(tolerance: Tolerance, sizes: Floats) -> Tolerance:
    """Return a tolerance for another quantity, which is as loose as that of these fields."""
    if not (tolerance.atol and len(sizes)):
        return Tolerance(tolerance.rtol, 0.0)
    return Tolerance(tolerance.rtol + tolerance.atol / max(sizes.max(), tolerance.atol), 0.0)
