"""Stencils of the polynomial through the newest values of a sequence, in terms of increments.

The local time σ runs backwards: it is 0 at the new time and 1 at the previous one. `ratios` are the
earlier step sizes divided by the new one, newest first. Increment m is the change over the step
that lies m steps before the new one.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled

MAX_DEGREE = 5
"""The highest degree of the interpolating polynomial in time."""


class _Stencils(NamedTuple):
    """The derivative, error and prediction stencils for one sequence of step-size ratios."""

    derivative: Floats
    errors: Floats
    prediction: Floats
    error_term: Floats


@compiled
def _newton_form(widths: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    count = len(widths)
    derivative, errors = np.zeros((MAX_DEGREE, MAX_DEGREE)), np.zeros((count, count))
    table, basis = np.zeros((count, count)), np.zeros(count + 2)
    for m in range(count):
        table[m, m] = 1 / widths[m]
    basis[1], node, product, weight = 1.0, 0.0, 1.0, 0.0
    for k in range(count):
        # table[0] holds the weights of the increments in the divided difference of order k + 1, and
        # `basis` the coefficients of the Newton polynomial Π (σ - node).
        for m in range(count):
            errors[k, m] = table[0, m] * (product / weight if k else 1.0)
            # A stencil of degree MAX_DEGREE + 1 is used only for error estimates and prediction, so
            # skip its derivative.
            for q in range(k + 1 if count <= MAX_DEGREE else 0):
                derivative[q, m] += (q + 1) * basis[q + 1] * table[0, m]
        node += widths[k]
        product, weight = product * node, weight + 1 / node
        for q in range(k + 2, 0, -1):
            basis[q] = basis[q - 1] - node * basis[q]
        for row in range(count - k - 1):
            span = 0.0
            for m in range(row, row + k + 2):
                span += widths[m]
            for m in range(count):
                table[row, m] = (table[row + 1, m] - table[row, m]) / span
    prediction, error_term = np.zeros(count - 1), np.zeros(count + 1)
    for m in range(1, count):
        prediction[count - 1 - m] = -table[0, m] / table[0, 0]
    for q in range(count + 1):
        error_term[q] = (q + 1) * basis[q + 1] * weight / product
    return derivative, errors, prediction, error_term


@functools.lru_cache(maxsize=64)
def _stencils(ratios: tuple[float, ...]) -> _Stencils:
    return _Stencils(*_newton_form(np.array((1.0, *ratios))))


def derivative_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return the matrix C that gives the time derivative of the interpolant p from increments.

    dt p'(σ) = Σ C[q, m] σ^q increment_m, where the local time σ runs from 0 at the new time to 1 at
    the previous one, and increment_m lies m steps back. p has the degree len(ratios) + 1.
    """
    return _stencils(ratios).derivative if ratios else LINEAR_STENCIL


LINEAR_STENCIL = np.pad([[1.0]], (0, MAX_DEGREE - 1))
"""The derivative stencil of the linear interpolant p in time: dt p' equals the newest increment."""


def error_stencils(ratios: tuple[float, ...]) -> Floats:
    """Return rows that turn increments into the local error of degree 0, 1, ... len(ratios).

    The error of degree k is the next term of Newton's interpolation formula, divided by the weight
    of the new value in the backward difference.
    """
    return _stencils(ratios).errors


def prediction_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return the weights of the earlier increments, oldest first, that extrapolate the new one."""
    return _stencils(ratios).prediction


def error_term_derivative(ratios: tuple[float, ...]) -> Floats:
    """Return the coefficients of σ^q in dt e'(σ), for the truncation-error term e of a step.

    e is the next term of Newton's interpolation formula after the steps in `ratios`, scaled so that
    `error_stencils` gives the local error 1.
    """
    return _stencils(ratios).error_term
