"""The polynomial through the newest values of a sequence, written in its increments.

Time runs backwards here: σ is 0 at the new time and 1 at the previous one. `ratios` are the
earlier steps over the new one, newest first, and increment m is the one m steps before the new.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled

MAX_DEGREE = 5


class _Stencils(NamedTuple):
    """What the functions below return."""

    slope: Floats
    errors: Floats
    prediction: Floats
    bubble: Floats


@compiled
def _newton_form(widths: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    count = len(widths)
    slope, errors = np.zeros((MAX_DEGREE, MAX_DEGREE)), np.zeros((count, count))
    table, basis = np.zeros((count, count)), np.zeros(count + 2)
    for m in range(count):
        table[m, m] = 1 / widths[m]
    basis[1], node, product, weight = 1.0, 0.0, 1.0, 0.0
    for k in range(count):
        # Here table[0] is the divided difference of order k + 1, and basis is Π (σ - node).
        for m in range(count):
            errors[k, m] = table[0, m] * (product / weight if k else 1.0)
            # One value beyond the highest degree serves errors and predictions alone.
            for q in range(k + 1 if count <= MAX_DEGREE else 0):
                slope[q, m] += (q + 1) * basis[q + 1] * table[0, m]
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
    prediction, bubble = np.zeros(count - 1), np.zeros(count + 1)
    for m in range(1, count):
        prediction[count - 1 - m] = -table[0, m] / table[0, 0]
    for q in range(count + 1):
        bubble[q] = (q + 1) * basis[q + 1] * weight / product
    return slope, errors, prediction, bubble


@functools.lru_cache(maxsize=64)
def _stencils(ratios: tuple[float, ...]) -> _Stencils:
    return _Stencils(*_newton_form(np.array((1.0, *ratios))))


def derivative_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return C with dt p'(σ) = Σ C[q, m] σ^q increment_m, for p of degree len(ratios) + 1."""
    return _stencils(ratios).slope if ratios else LINEAR_STENCIL


LINEAR_STENCIL = np.pad([[1.0]], (0, MAX_DEGREE - 1))


def error_stencils(ratios: tuple[float, ...]) -> Floats:
    """Return rows that turn increments into the local error of degree 0, 1, ... len(ratios).

    The error of degree k is the next term of Newton's form, over the new value's weight.
    """
    return _stencils(ratios).errors


def prediction_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return the weights of the earlier increments, oldest first, that extrapolate the new one."""
    return _stencils(ratios).prediction


def bubble_slope(ratios: tuple[float, ...]) -> Floats:
    """Return the powers of σ in dt p'(σ), for the next term of Newton's form after these ratios.

    The term has the size at which `error_stencils` gives 1.
    """
    return _stencils(ratios).bubble
