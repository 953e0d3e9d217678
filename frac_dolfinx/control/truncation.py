"""Discretise the time operators by backward interpolation plus its truncation-error term.

That term is the next one of Newton's interpolation formula, and vanishes at both ends of the step.
The term of the current step enters each time operator exactly. For a fractional order, the term of
each earlier step enters through its mean over that step, which is added to the values stored in the
history.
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
    """Properties of the shape e(t) of a variable's interpolation error in one time step.

    The variable is u, its velocity or a time integral. The next term of Newton's formula after its
    backward interpolant is E · e(t), where the vector E is the step's local error estimate. The
    scalar polynomial e vanishes at the interpolation times; see `error_term_derivative`.

    Attributes:
        mean: The mean of e over the step, or 0 if the variable has no fractional memory.
        derivative: de/dt at the end of the step.
        on_operators: The factor on E in each time operator. For the power-law kernel K, it is ∫ K(t
            - τ) e'(τ) dτ over the step, minus K(dt) · mean. The subtraction is needed because the
            stored values are shifted by E · mean.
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
    """Return the attributes of `_ErrorTerm` for a polynomial e(t) that is 0 at a step's ends.

    They are the mean of e over the step, de/dt at its end t, and for each order a the value ∫ K(t -
    τ) e'(τ) dτ - K(dt) · mean, over the step and with K(s) = s^(-a) / Γ(1 - a).

    Args:
        derivative: The coefficients of σ^q in dt · de/dt, where σ runs from 0 at the end of the
            step to 1 at its start.
        dt: The size of the step.
        orders: Each time operator's order a in [0, 1], or NaN to get 0 for that operator.
        has_memory: Whether the variable has fractional memory. If not, the mean is taken as 0.
    """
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
    """Return `term.on_operators`, recomputed for tempered operators and convolutions.

    For such an operator's kernel K, the entry is ∫ K(t - τ) e'(τ) dτ - K(dt) · term.mean. The
    integral is over the new step, and e is the shape of a variable's interpolation error there.

    Args:
        term: The properties of e, computed for pure power-law kernels.
        history: The variable's history, which holds the kernels and the tempering rate.
        orders: Each time operator's order on this variable, or NaN if it acts on another.
        ratios: The sizes of the interpolant's earlier steps divided by `dt`, newest first.
        dt: The size of the new step.
    """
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
    """Return a step's discretised time operators, with truncation-error terms, and an offset.

    The offset is the amount by which the value stored in the history of u will exceed u itself.

    Args:
        memory: The histories that the step continues.
        orders: The orders of the time operators, which are negative for integrals.
        dt: The size of the step.
        ratios: For each variable (u, its velocity or a time integral), the sizes of the earlier
            steps that its error term spans, divided by `dt`.
        local_errors: The local error that scales the error term, for each variable that has one.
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
