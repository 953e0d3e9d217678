"""Stencils of the polynomial through the newest values of a sequence, in terms of increments.

The local time σ runs backwards: it is 0 at the new time and 1 at the previous one. `ratios` are the
earlier step sizes divided by the new one, newest first. Increment m is the change over the step
that lies m steps before the new one.
"""

import functools
import math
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
    """Return the matrix C that gives the time derivative of a step's interpolant p.

    dt · dp/dt = Σ C[q, m] σ^q increment_m. Here dt is the size of the new step, σ runs from 0 at
    its end to 1 at its start, and increment_m is the change of the value in the step m steps before
    it. `ratios` are the earlier step sizes divided by dt, newest first. p interpolates the values
    at the ends of all these steps, so its degree is len(ratios) + 1.
    """
    return _stencils(ratios).derivative if ratios else LINEAR_STENCIL


def first_part(stencil: Floats, fraction: float) -> Floats:
    """Return the `derivative_stencil` of the same polynomial on the first `fraction` of a step."""
    # On the whole step, σ = 1 - fraction + fraction · σ', where σ' is the σ of the shortened step.
    p, q = np.indices(stencil.shape)
    substitution = _BINOMIALS * (1 - fraction) ** np.maximum(q - p, 0) * fraction**p
    return fraction * substitution @ stencil


_BINOMIALS = np.array([[math.comb(q, p) for q in range(MAX_DEGREE)] for p in range(MAX_DEGREE)])
"""Entry [p, q] is the coefficient of x^p in (1 + x)^q."""
LINEAR_STENCIL = np.pad([[1.0]], (0, MAX_DEGREE - 1))
"""The derivative stencil of the linear interpolant p in time: dt p' equals the newest increment."""


def error_stencils(ratios: tuple[float, ...]) -> Floats:
    """Return the matrix that turns a variable's increments into local error estimates.

    Row k gives the error of backward interpolation of degree k, for k up to len(ratios). Column m
    multiplies the change of the variable y in the step m steps before the new one. `ratios` are the
    earlier step sizes divided by the new one, newest first.

    Let σ_0 = 0, σ_1 = 1, σ_2, ... be the ages of the values of y, in units of the new step. Row k
    gives -y[σ_0, ..., σ_(k+1)] σ_1 ⋯ σ_k / (1/σ_1 + ... + 1/σ_k), where y[...] is a divided
    difference. Up to its sign, this is the change in the new value that makes up for the truncation
    error of the backward difference formula. Row 0 gives the new increment.
    """
    return _stencils(ratios).errors


def prediction_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return weights w that predict a variable's change in the new step as w @ earlier changes.

    `ratios` are the earlier step sizes divided by the new one, newest first, whereas w is ordered
    oldest first. The prediction extrapolates the polynomial of degree len(ratios) through the
    values at the ends of those steps.
    """
    return _stencils(ratios).prediction


def error_term_derivative(ratios: tuple[float, ...]) -> Floats:
    """Return the coefficients of σ^q in dt · de/dt, for the shape e of the interpolation error.

    σ runs from 0 at the end of the new step, of size dt, to 1 at its start. `ratios` are the
    earlier step sizes divided by dt, newest first. A variable is interpolated at the ends σ_0 = 0,
    σ_1 = 1, ..., σ_k of these steps, with k = len(ratios) + 1. The next term of Newton's formula is
    E · e(σ), where E is the local error of degree k from `error_stencils`, and e(σ) = -(σ - σ_0) ⋯
    (σ - σ_k) (1/σ_1 + ... + 1/σ_k) / (σ_1 ⋯ σ_k).
    """
    return _stencils(ratios).error_term
