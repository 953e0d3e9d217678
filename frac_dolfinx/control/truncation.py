"""Plan a step of backward interpolation that includes its truncation-error term.

That term is the next one of Newton's interpolation formula, and vanishes at both ends of the step.
The newest term enters each time operator exactly. Under a fractional order the earlier terms enter
by their means, which the history holds as an offset of its values.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from ..temporal.history import History
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Orders
from ..temporal.schemes.backward_interpolation import (
    Correction,
    auxiliary_orders,
    chain_plan,
    chain_updates,
)
from ..temporal.stencils import MAX_DEGREE, error_term_derivative


class _ErrorTerm(NamedTuple):
    """The truncation-error term of one auxiliary variable, for a local error of 1.

    Attributes:
        mean: The term's mean over the step, or 0 if the variable has no fractional memory.
        derivative: The term's time derivative at the end of the step.
        on_operators: What the term adds to each time operator.
    """

    mean: float
    derivative: float
    on_operators: Floats


@functools.lru_cache(maxsize=64)
def _error_term(
    ratios: tuple[float, ...], dt: float, orders: Orders, name: str, has_memory: bool
) -> _ErrorTerm:
    return _ErrorTerm(
        *_integrate(error_term_derivative(ratios), dt, auxiliary_orders(orders)[name], has_memory)
    )


@compiled
def _integrate(
    derivative: Floats, dt: float, orders: Floats, has_memory: bool
) -> tuple[float, float, Floats]:
    """Return the fields of `_ErrorTerm`, given the coefficients of the term's derivative."""
    mean, on_operators = 0.0, np.zeros(len(orders))
    for q in range(len(derivative) if has_memory else 0):
        mean -= derivative[q] / ((q + 1) * (q + 2))
    for k, a in enumerate(orders):
        if not math.isnan(a):
            newest = derivative[0]
            for q in range(1, len(derivative)):
                newest += derivative[q] * (1 - a) / (q + 1 - a)
            on_operators[k] = (newest - (1 - a) * mean) / math.gamma(2 - a) / dt**a
    return mean, derivative[0] / dt, on_operators


def _on_general_kernels(
    term: _ErrorTerm, history: History, orders: Floats, ratios: tuple[float, ...], dt: float
) -> Floats:
    """Return what an error term adds to each operator, if some are tempered or convolutions."""
    numbers = (orders > 0).nonzero()[0].tolist() if history.tempering else history.kernels
    result = term.on_operators.copy()
    for k in numbers:
        derivative, moments = (
            error_term_derivative(ratios),
            history.newest_moments(k, orders[k], dt),
        )
        result[k] = moments[: len(derivative)].dot(derivative) - moments[-1] * term.mean
    return result


def plan_with_error_terms(
    memory: Memory,
    orders: Orders,
    dt: float,
    ratios: dict[str, tuple[float, ...]],
    local_errors: dict[str, Floats],
    degree: int = MAX_DEGREE,
) -> tuple[Plan, Floats | float]:
    """Return the plan of a step, and the offset that the history of u then has from u itself.

    Args:
        memory: The histories that the step continues.
        orders: The signed orders of the time operators.
        dt: The size of the step.
        ratios: For each auxiliary variable, the earlier steps that its error term spans, over `dt`.
        local_errors: The size of the error term, for each auxiliary variable that has one.
        degree: The highest degree of the step itself.
    """
    corrections, known_parts = {}, []
    for name, error in local_errors.items():
        history = memory[name]
        term = _error_term(ratios[name], dt, orders, name, history.tol is not None)
        corrections[name], factors = (
            Correction(term.derivative, term.mean, error),
            term.on_operators,
        )
        if history.kernels or history.tempering:
            factors = _on_general_kernels(
                term, history, auxiliary_orders(orders)[name], ratios[name], dt
            )
        known_parts.append((factors, error))
    step_ratios = {name: earlier[: degree - 1] for name, earlier in ratios.items()}
    plan = chain_plan(memory, orders, dt, chain_updates(memory, dt, step_ratios, corrections))
    for factors, error in known_parts:
        plan.add_known(factors, error)
    of_u = corrections.get("u")
    return plan, of_u.mean * of_u.size if of_u and of_u.mean else 0.0
