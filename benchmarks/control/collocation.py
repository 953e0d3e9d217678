"""A reference for fractional and stiff systems: product integration of high degree.

D^a y = f(t, y) is solved as y = y(0) + t y'(0) + J^a f. On each panel f is the polynomial through
its values at Radau points. Panels grow geometrically from the singular start and from each jump,
and are halved until the last Legendre coefficients of y are near rounding.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.special import gamma, roots_jacobi

POINTS = 16
TOLERANCE = 1e-12
MAX_TRIALS = 3000

NODES = np.append((roots_jacobi(POINTS - 1, 1, 0)[0] + 1) / 2, 1.0)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, POINTS - 1))
WEIGHTS = TO_LEGENDRE[0]


class Panel(NamedTuple):
    start: float
    length: float
    values: np.ndarray
    rates: np.ndarray


def interpolation(fractions):
    """Return the matrix from values at the nodes to values at `fractions` of a panel."""
    return legendre.legvander(2 * fractions - 1, POINTS - 1) @ TO_LEGENDRE


def graded_rule():
    """Return Gauss points that crowd towards a panel's end, as distances from it, and weights."""
    points, weights = legendre.leggauss(POINTS)
    edges = np.append(0, 0.5 ** np.arange(30, -1, -1))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


NEAR_DISTANCES, NEAR_WEIGHTS = graded_rule()
NEAR_INTEGRALS = NEAR_WEIGHTS[:, None] * interpolation(1 - NEAR_DISTANCES)


def own_integrals(order):
    """Return the matrix of J^order from nodes to nodes, on a panel of length 1."""
    points, weights = roots_jacobi(POINTS, order - 1, 0)
    rows = [(x / 2) ** order * weights @ interpolation(x * (points + 1) / 2) for x in NODES]
    return np.array(rows) / gamma(order)


def memory(order, panels, start, length):
    """Return what `panels` add to J^order f at the nodes of the panel that follows them."""
    if not panels:
        return 0.0
    starts, lengths, _, rates = (np.array(column) for column in zip(*panels, strict=True))
    gaps = start - (starts + lengths)
    distances = gaps + length * NODES[:, None]
    kernel = (distances[..., None] + np.outer(lengths, 1 - NODES)) ** (order - 1)
    integrals = kernel * WEIGHTS
    # Next to its singularity the kernel is too sharp for the panel's own points.
    for k in np.flatnonzero(gaps < lengths):
        kernel = (distances[:, k, None] + lengths[k] * NEAR_DISTANCES) ** (order - 1)
        integrals[:, k] = kernel @ NEAR_INTEGRALS
    return np.tensordot(integrals * lengths[:, None], rates) / gamma(order)


def solve_panel(rates_at, known, integrals, guess, tolerances):
    """Return the y with y = known + integrals f(y), or None if Newton's method fails."""
    values = np.tile(guess, (POINTS, 1))
    for iteration in range(20):
        if iteration % 5 == 0:
            # A complex step gives the derivative to rounding, at any scale of y.
            nudged = [rates_at(values + 1e-100j * unit) for unit in np.eye(len(guess))]
            tangent = np.einsum("ij,ljk->ikjl", integrals, 1e100 * np.imag(nudged))
            jacobian = np.eye(values.size) - tangent.reshape(values.size, -1)
            # Unlike lu_factor, this does not warn when a diverged iterate makes it singular.
            factors = scipy.linalg.lapack.dgetrf(jacobian)[:2]
        residual = values - known - integrals @ rates_at(values)
        correction = scipy.linalg.lu_solve(factors, residual.ravel(), check_finite=False)
        correction = correction.reshape(values.shape)
        values = values - correction
        if not np.isfinite(values).all():
            return None
        if (np.abs(correction) <= 0.02 * tolerances(values)).all():
            return values
    return None


class Collocation:
    """The panels of one solution, from time 0 up to `now`."""

    def __init__(self, order, rate, start, velocity, size):
        self.order, self.rate, self.size = order, rate, size
        self.start, self.velocity = np.array(start, dtype=float), velocity
        self.integrals = own_integrals(order)
        self.panels, self.now, self.peaks = [], 0.0, np.abs(self.start)

    def tolerances(self, values):
        sizes = np.maximum(self.peaks, np.abs(values).max(axis=0))
        return TOLERANCE * (sizes if self.size is None else max(self.size, sizes.max()))

    def add_panel(self, end, singular):
        """Go on to `end` if one panel resolves the way there, and return whether it does."""
        length = end - self.now
        times = np.append(self.now + length * NODES[:-1], end)

        def rates_at(values):
            return np.array(self.rate(times, values.T)).T

        known = self.start + times[:, None] * self.velocity
        known = known + memory(self.order, self.panels, self.now, length)
        guess = self.panels[-1].values[-1] if self.panels else self.start
        integrals = length**self.order * self.integrals
        with np.errstate(all="ignore"):
            values = solve_panel(rates_at, known, integrals, guess, self.tolerances)
        if values is None:
            return False
        if not singular and (np.abs(TO_LEGENDRE[-2:] @ values) > self.tolerances(values)).any():
            return False
        self.panels.append(Panel(self.now, length, values, rates_at(values)))
        self.now, self.peaks = end, np.maximum(self.peaks, np.abs(values).max(axis=0))
        return True

    def advance(self, end):
        """Go from a singularity at `now` to `end`."""
        # No polynomial resolves the first panel, so it is too short to matter.
        origin, length = self.now, max(1e-18 * end, 1e-12 * self.now)
        for _ in range(MAX_TRIALS):
            if self.add_panel(min(self.now + length, end), singular=self.now == origin):
                length = min(2 * length, self.now - origin)
            else:
                length /= 2
            if self.now == end:
                return
        raise ArithmeticError(f"The reference cannot pass t = {self.now}.")

    def at(self, time):
        panel = next(panel for panel in reversed(self.panels) if panel.start < time)
        return interpolation((time - panel.start) / panel.length)[0] @ panel.values


def collocate(order, rate, start, times, *, velocity=0.0, jumps=(), size=None):
    """Solve D^order y = rate(t, y), with a row for each of the increasing `times`.

    Args:
        order: In (0, 2].
        rate: Takes an array of times and y with a column for each. It must be analytic in y.
        start: y at time 0.
        times: Positive times.
        velocity: y' at time 0, above order 1.
        jumps: The times just after which `rate` jumps.
        size: A least size that all entries of y share. By default each has its own.
    """
    solution = Collocation(order, rate, start, velocity, size)
    for end in (*jumps, times[-1]):
        solution.advance(end)
    return np.array([solution.at(time) for time in times])
