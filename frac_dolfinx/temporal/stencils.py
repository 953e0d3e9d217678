"""The polynomial through the newest values of a sequence, written in its increments.

Time runs backwards here: σ is 0 at the new time and 1 at the previous one. `ratios` are the
earlier steps over the new one, newest first, and increment m is the one m steps before the new.
"""

import functools

import numpy as np

from ..arrays import Floats

MAX_DEGREE = 5


@functools.lru_cache(maxsize=64)
def _newton_form(ratios: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return the nodes σ, and the divided differences of order 1, 2, ... of each increment."""
    widths = np.array([1.0, *ratios])
    nodes = np.concatenate([[0.0], np.cumsum(widths)])
    table = np.diag(1 / widths)
    differences = [table[0]]
    for span in range(2, len(nodes)):
        table = np.diff(table, axis=0) / np.convolve(widths, np.ones(span), "valid")[:, None]
        differences.append(table[0])
    return nodes, np.array(differences)


@functools.lru_cache(maxsize=64)
def slope_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return C with dt p'(σ) = Σ C[q, m] σ^q increment_m, for p of degree len(ratios) + 1."""
    nodes, differences = _newton_form(ratios)
    stencil = np.zeros((MAX_DEGREE, MAX_DEGREE))
    basis = np.ones(1)
    for node, difference in zip(nodes, differences, strict=False):
        basis = np.convolve(basis, [-node, 1.0])
        slope = basis[1:] * np.arange(1, len(basis))
        stencil[: len(slope), : len(difference)] += np.outer(slope, difference)
    return stencil


@functools.lru_cache(maxsize=64)
def prediction_stencil(ratios: tuple[float, ...]) -> Floats:
    """Return the weights of the earlier increments, oldest first, that extrapolate the new one."""
    highest = _newton_form(ratios)[1][-1]
    return -highest[:0:-1] / highest[0]


def bubble_slope(ratios: tuple[float, ...]) -> Floats:
    """Return the powers of σ in dt p'(σ), for the next term of Newton's form after these ratios.

    The term has the size at which `error_stencils` gives 1.
    """
    nodes = np.cumsum([0.0, 1.0, *ratios])
    basis = np.ones(1)
    for node in nodes:
        basis = np.convolve(basis, [-node, 1.0])
    return basis[1:] * np.arange(1, len(basis)) * np.sum(1 / nodes[1:]) / np.prod(nodes[1:])


@functools.lru_cache(maxsize=64)
def error_stencils(ratios: tuple[float, ...]) -> Floats:
    """Return rows that turn increments into the local error of degree 0, 1, ... len(ratios).

    The error of degree k is the next term of Newton's form, over the new value's weight.
    """
    nodes, differences = _newton_form(ratios)
    inner = nodes[1:-1]
    factors = np.concatenate([[1.0], np.cumprod(inner) / np.cumsum(1 / inner)])
    return factors[:, None] * differences
