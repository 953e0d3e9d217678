"""Functions of a distance r over many decades, as polynomials on panels.

Each octave of r² has the same number of equal panels, as it has cells in `Cubics`.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ...common.arrays import Floats
from ...numerics.cubics import Cubics, make_cubics

_NODES, _WEIGHTS = legendre.leggauss(8)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_FROM_LEFT = legendre.legval(_NODES, legendre.legint(_TO_LEGENDRE, lbnd=-1))
_IN_CELL = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


def _at(places: Floats) -> Floats:
    """Return the matrix that takes a panel's values to those at these places in [-1, 1]."""
    return legendre.legval(places, _TO_LEGENDRE)


class Octaves:
    """Panels from `least` or below to `most` or above. An octave ends at `aligned`.

    A function is an array [panel, node] of its values.

    Attributes:
        count: The panels in an octave.
        edges: Their ends.
        r: Their nodes.
        weights: Those of the nodes, for an integral over r.
    """

    def __init__(self, least: float, most: float, aligned: float, count: int) -> None:
        self.count, unit = count, math.frexp(aligned)[0]
        first, last = (2 * math.log2(r / unit) for r in (least, most))
        octaves = np.arange(math.floor(first), math.ceil(last))
        squares = np.ldexp(1 + np.arange(count) / count, octaves[:, None]).ravel()
        squares = np.append(squares, 2.0 ** (octaves[-1] + 1))
        halves = np.diff(squares)[:, None] / 2
        self.edges = unit * np.sqrt(squares)
        self.r = unit * np.sqrt(squares[:-1, None] + halves * (1 + _NODES))
        self._slopes, self._squares = unit**2 * halves / (2 * self.r), unit**2 * squares
        self.weights = self._slopes * _WEIGHTS

    def edge_at(self, r: float) -> int:
        """Return the first edge that is not below r, or the last."""
        return min(int(np.searchsorted(self.edges, r)), len(self.r))

    def integral(self, values: Floats, edge: int) -> Floats:
        """Return the antiderivative that vanishes at an edge. Sums run away from it."""
        scaled = values * self._slopes
        totals = scaled @ _WEIGHTS
        above = np.append(0.0, np.cumsum(totals[edge:]))[:-1, None] + scaled[edge:] @ _FROM_LEFT
        below = np.append(0.0, np.cumsum(totals[:edge][::-1]))[-2::-1, None]
        return np.vstack([-below - scaled[:edge] @ (_WEIGHTS[:, None] - _FROM_LEFT), above])

    def by_octave(self, values: Floats) -> Floats:
        """Return the integral over each octave."""
        return (values * self.weights).reshape(-1, self.count * len(_NODES)).sum(axis=1)

    @staticmethod
    def at_ends(values: Floats) -> Floats:
        """Return what each panel's polynomial gives at its two ends."""
        return values @ _at(np.array([-1.0, 1.0]))

    def bends(self, values: Floats) -> Floats:
        """Return the jump in the slope at each inner edge, times the width of the panel below."""
        slopes = values @ legendre.legval([-1.0, 1.0], legendre.legder(_TO_LEGENDRE))
        widths = np.diff(self._squares[: len(values) + 1])
        return 2 * (slopes[1:, 0] * widths[:-1] / widths[1:] - slopes[:-1, 1])

    def cubics(self, functions: list[Floats], least: float, most: float, cells: int) -> Cubics:
        """Return functions of r² for compiled loops, with so many cells in a panel."""
        first = max(self.edge_at(least) - 1, 0) // self.count * self.count
        end = -(-self.edge_at(most) // self.count) * self.count
        values = np.array([own[first:end] for own in functions])
        places = (np.arange(cells)[:, None] + _IN_CELL) * (2 / cells) - 1
        # Without its constant part, a panel loses no digit to the matrices.
        constants = values[:, :, :1]
        fit = _at(places) @ np.linalg.inv(np.vander(_IN_CELL, increasing=True)).T
        table = ((values - constants) @ fit.reshape(len(_NODES), -1)).reshape(-1, cells, 4)
        table[:, :, 0] += constants.reshape(-1, 1)
        table = table.reshape(len(functions), -1, 4)
        return make_cubics(table, float(self._squares[first]), cells * self.count)
