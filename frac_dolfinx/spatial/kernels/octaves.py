"""Piecewise polynomial functions of a distance r that ranges over many decades.

Each octave of r², an interval over which r² doubles, is split into the same number of equal
subintervals, called panels. The panels then align with the pieces of a `CubicTable`.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ...common.arrays import Floats
from ...numerics.cubics import CubicTable, make_cubic_table

_NODES, _WEIGHTS = legendre.leggauss(8)
"""The Gauss-Legendre rule on [-1, 1] at whose nodes each panel is sampled."""
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
"""The matrix from a panel's values at the Gauss nodes to its Legendre coefficients."""
_INTEGRATION_MATRIX = legendre.legval(_NODES, legendre.legint(_TO_LEGENDRE, lbnd=-1))
"""The matrix from a panel's values at the Gauss nodes to the integrals from -1 to each node."""
_CUBIC_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
"""The four Chebyshev points in [0, 1] at which each piece of a piecewise cubic lookup table
interpolates the tabulated function."""


def _interpolation_matrix(points: Floats) -> Floats:
    """Return the M for which values @ M interpolates from Gauss nodes to `points` in [-1, 1].

    `values` are those of a polynomial at the Gauss-Legendre nodes `_NODES`.
    """
    return legendre.legval(points, _TO_LEGENDRE)


class OctavePanels:
    """A grid of intervals (panels) in the distance r, each with its own Gauss-Legendre nodes.

    The panels cover at least lower <= r <= upper. Each octave (doubling) of r² is split into equal
    panels, and one octave ends at r = `aligned`. A function is represented by an array [panel,
    node] of its values.

    Attributes:
        panels_per_octave: The number of panels in each octave of r².
        edges: The distances r at which the panels begin and end.
        r: [panel, node]: the distances of the Gauss nodes.
        weights: [panel, node]: the quadrature weights for an integral over r.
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
        """Return the index of the first panel edge at or above r, or else of the last edge."""
        return min(int(np.searchsorted(self.edges, r)), len(self.r))

    def integral(self, values: Floats, edge: int) -> Floats:
        """Return F(r) = ∫ f(ρ) dρ from edges[edge] to r, for the function f with these `values`.

        Both `values` and the result are arrays [panel, node] at the distances `self.r`. The sums
        run outwards from the edge, so that no large constant has to cancel.
        """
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
        """Return the integral in r of a function over each octave of r²."""
        return (values * self.weights).reshape(-1, self.panels_per_octave * len(_NODES)).sum(axis=1)

    @staticmethod
    def at_ends(values: Floats) -> Floats:
        """Return the values [panel, end] of each panel's polynomial at the panel's two ends."""
        return values @ _interpolation_matrix(np.array([-1.0, 1.0]))

    def derivative_jumps(self, values: Floats) -> Floats:
        """Return the jump of a piecewise polynomial's derivative at each edge between two panels.

        The derivative is with respect to r². Each jump is multiplied by the width in r² of the
        panel below the edge.
        """
        derivatives = values @ legendre.legval([-1.0, 1.0], legendre.legder(_TO_LEGENDRE))
        widths = np.diff(self._squares[: len(values) + 1])
        return 2 * (derivatives[1:, 0] * widths[:-1] / widths[1:] - derivatives[:-1, 1])

    def cubic_table(
        self, functions: list[Floats], lower: float, upper: float, cells: int
    ) -> CubicTable:
        """Return a lookup table of `functions`, as piecewise cubics in r² for lower <= r <= upper.

        Each function is given by its values [panel, node] at the distances `self.r`. Each panel is
        split into `cells` cubic pieces.
        """
        first = max(self.edge_at(lower) - 1, 0) // self.panels_per_octave * self.panels_per_octave
        end = -(-self.edge_at(upper) // self.panels_per_octave) * self.panels_per_octave
        values = np.array([function[first:end] for function in functions])
        points = (np.arange(cells)[:, None] + _CUBIC_NODES) * (2 / cells) - 1
        # Subtract each panel's first value before the matrix product, so that rounding affects only
        # the variation across the panel.
        constants = values[:, :, :1]
        fit = (
            _interpolation_matrix(points)
            @ np.linalg.inv(np.vander(_CUBIC_NODES, increasing=True)).T
        )
        table = ((values - constants) @ fit.reshape(len(_NODES), -1)).reshape(-1, cells, 4)
        table[:, :, 0] += constants.reshape(-1, 1)
        table = table.reshape(len(functions), -1, 4)
        return make_cubic_table(table, float(self._squares[first]), cells * self.panels_per_octave)
