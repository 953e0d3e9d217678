"""Functions of a distance r over many decades, as polynomials on panels.

Each octave of r² has the same number of equal panels, as it has cells in `Cubics`.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ...common.arrays import Floats
from ...numerics.cubics import CubicTable, make_cubic_table

_NODES, _WEIGHTS = legendre.leggauss(8)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_INTEGRATION_MATRIX = legendre.legval(_NODES, legendre.legint(_TO_LEGENDRE, lbnd=-1))
_CUBIC_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


def _interpolation_matrix(points: Floats) -> Floats:
    """Return the matrix that takes a panel's values to those at these places in [-1, 1]."""
    return legendre.legval(points, _TO_LEGENDRE)


class OctavePanels:
    """Panels from `least` or below to `most` or above. An octave ends at `aligned`.

    A function is an array [panel, node] of its values.

    Attributes:
        count: The panels in an octave.
        edges: Their ends.
        r: Their nodes.
        weights: Those of the nodes, for an integral over r.
    """

    def __init__(self, lower: float, upper: float, aligned: float, panels_per_octave: int) -> None:
        self.panels_per_octave, unit = panels_per_octave, math.frexp(aligned)[0]
        first, last = (2 * math.log2(r / unit) for r in (lower, upper))
        octaves = np.arange(math.floor(first), math.ceil(last))
        squares = np.ldexp(
            1 + np.arange(panels_per_octave) / panels_per_octave, octaves[:, None]
        ).ravel()
        squares = np.append(squares, 2.0 ** (octaves[-1] + 1))
        halves = np.diff(squares)[:, None] / 2
        self.edges = unit * np.sqrt(squares)
        self.r = unit * np.sqrt(squares[:-1, None] + halves * (1 + _NODES))
        self._jacobians, self._squares = unit**2 * halves / (2 * self.r), unit**2 * squares
        self.weights = self._jacobians * _WEIGHTS

    def edge_at(self, r: float) -> int:
        """Return the first edge that is not below r, or the last."""
        return min(int(np.searchsorted(self.edges, r)), len(self.r))

    def integral(self, values: Floats, edge: int) -> Floats:
        """Return the antiderivative that vanishes at an edge. Sums run away from it."""
        scaled = values * self._jacobians
        totals = scaled @ _WEIGHTS
        above = (
            np.append(0.0, np.cumsum(totals[edge:]))[:-1, None]
            + scaled[edge:] @ _INTEGRATION_MATRIX
        )
        below = np.append(0.0, np.cumsum(totals[:edge][::-1]))[-2::-1, None]
        return np.vstack(
            [-below - scaled[:edge] @ (_WEIGHTS[:, None] - _INTEGRATION_MATRIX), above]
        )

    def by_octave(self, values: Floats) -> Floats:
        """Return the integral over each octave."""
        return (values * self.weights).reshape(-1, self.panels_per_octave * len(_NODES)).sum(axis=1)

    @staticmethod
    def at_ends(values: Floats) -> Floats:
        """Return what each panel's polynomial gives at its two ends."""
        return values @ _interpolation_matrix(np.array([-1.0, 1.0]))

    def derivative_jumps(self, values: Floats) -> Floats:
        """Return the jump in the slope at each inner edge, times the width of the panel below."""
        derivatives = values @ legendre.legval([-1.0, 1.0], legendre.legder(_TO_LEGENDRE))
        widths = np.diff(self._squares[: len(values) + 1])
        return 2 * (derivatives[1:, 0] * widths[:-1] / widths[1:] - derivatives[:-1, 1])

    def cubic_table(
        self, functions: list[Floats], lower: float, upper: float, cells: int
    ) -> CubicTable:
        """Return functions of r² for compiled loops, with so many cells in a panel."""
        first = max(self.edge_at(lower) - 1, 0) // self.panels_per_octave * self.panels_per_octave
        end = -(-self.edge_at(upper) // self.panels_per_octave) * self.panels_per_octave
        values = np.array([function[first:end] for function in functions])
        points = (np.arange(cells)[:, None] + _CUBIC_NODES) * (2 / cells) - 1
        # Without its constant part, a panel loses no digit to the matrices.
        constants = values[:, :, :1]
        fit = (
            _interpolation_matrix(points)
            @ np.linalg.inv(np.vander(_CUBIC_NODES, increasing=True)).T
        )
        table = ((values - constants) @ fit.reshape(len(_NODES), -1)).reshape(-1, cells, 4)
        table[:, :, 0] += constants.reshape(-1, 1)
        table = table.reshape(len(functions), -1, 4)
        return make_cubic_table(table, float(self._squares[first]), cells * self.panels_per_octave)
