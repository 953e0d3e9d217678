"""Everyday input that can make error control slow: tables, edits, rest, chaos and many fields."""

import math
from functools import partial

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

from .models import Rod, entries, ode, on_one_cell
from .problem import Setup, evenly, problems
from .references import dense_vector, inverse_laplace

DAYS = np.linspace(0, 3, 31)
DATA = 1 + 0.3 * np.random.default_rng(0).uniform(-1, 1, len(DAYS))


def heated(rod, order, source):
    return rod.inertia(order) + rod.diffusion() - source * rod.v * ufl.dx


def held_response(rod, order, starts, values, times):
    """Return the solution under a uniform load that takes each of `values` from its start on."""
    response = partial(rod.modes.loaded, order, dense_vector(rod.v * ufl.dx))
    jumps = np.diff(values, prepend=0)
    return sum(jump * response(times - start) for start, jump in zip(starts, jumps, strict=True))


def held_series(order):
    rod = Rod()
    load = frac.TimeFunction(
        lambda time: DATA[DAYS.searchsorted(time, "right") - 1], rod.t, breakpoints=DAYS
    )
    exact = partial(held_response, rod, order, DAYS, DATA)
    return rod.setup(heated(rod, order, load), DAYS[1:], exact)


def interpolated_series(order):
    rod = Rod()
    load = frac.TimeFunction(lambda time: np.interp(time, DAYS, DATA), rod.t, breakpoints=DAYS)

    def exact(times):
        ramp = partial(rod.modes.ramped, order, dense_vector(rod.v * ufl.dx))
        kinks = zip(DAYS, np.diff(np.diff(DATA) / np.diff(DAYS), prepend=0), strict=False)
        ramps = sum(kink * ramp(times - start) for start, kink in kinks)
        return held_response(rod, order, [0], DATA[:1], times) + ramps

    return rod.setup(heated(rod, order, load), DAYS[1:], exact)


def constant_in_a_loop(order):
    """The user raises the load at each of 100 outputs, so the run cannot be repeated."""
    rod, times = Rod(), np.linspace(0, 1, 101)
    load = fem.Constant(rod.V.mesh, 1.0)

    def on_output(time):
        load.value = 1 + time

    exact = partial(held_response, rod, order, times, 1 + times)
    return rod.setup(heated(rod, order, load), times[1:], exact, on_output=on_output)


def moving_source(order):
    """A cell is heated while its midpoint lies under the source, whose width is 0.1."""
    rod, speed = Rod(cells=20), 0.8
    x = ufl.SpatialCoordinate(rod.V.mesh)[0]

    def around(centre, reach):
        is_under = ufl.conditional(abs(x - centre) < reach, 1, 0)
        return is_under * rod.v * ufl.dx(degree=1)

    def exact(times):
        total = 0
        for midpoint in (np.arange(20) + 0.5) / 20:
            response = partial(rod.modes.loaded, order, dense_vector(around(midpoint, 0.01)))
            on, off = np.maximum((midpoint - 0.1 + np.array([-0.05, 0.05])) / speed, 0)
            total += response(times - on) - response(times - off)
        return total

    F = rod.inertia(order) + rod.diffusion() - around(0.1 + speed * rod.t, 0.05)
    return rod.setup(F, [1.0], exact)


def rest_at_a_zero():
    return ode(
        lambda t, y, math: [math.sin(y[0])],
        [1.0],
        [5.0, 50.0],
        exact=lambda times: 2 * np.arctan(np.tan(0.5) * np.exp(times)),
    )


def lorenz():
    def rate(t, y, math):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    return ode(rate, [1.0, 1.0, 1.0], evenly(20, 20))


def many_species(count):
    """Each species inhibits the growth of all others."""
    random = np.random.default_rng(1)
    start, gain, loss = random.random((3, count)) * [[2], [2], [1]]
    thresholds = (4 * random.random((count, count))) ** 2

    def rate(t, y, _):
        inhibitions = (
            math.prod(row[j] / (row[j] + y[j] ** 2) for j in range(count) if j != i)
            for i, row in enumerate(thresholds.tolist())
        )
        return [y[i] * (gain[i] * share - loss[i] * y[i]) for i, share in enumerate(inhibitions)]

    return ode(rate, start, evenly(50, 5))


def many_orders(count):
    """A decay chain, in which each species has its own order."""
    orders = np.linspace(0.5, 0.9, count)
    u, v, t = on_one_cell(np.eye(count)[0])
    rows = zip(entries(u), [0, *entries(u)], orders, entries(v), strict=False)
    F = sum((frac.Dt(y, order) + y - parent) * test for y, parent, order, test in rows) * ufl.dx

    def transform(s):
        return s ** (orders[0] - 1) * np.cumprod(1 / (s**orders + 1))

    exact = partial(inverse_laplace, transform)
    return Setup(F, u, t, [5.0, 10.0], exact, components=[[k] for k in range(count)])


def products_from_zero(count):
    """A chain of second-order reactions."""

    def rate(t, y, math):
        return [parent**2 - own**2 for parent, own in zip([0, *y], y, strict=False)]

    return ode(rate, np.eye(count)[0], [5.0, 50.0])


PROBLEMS = problems(
    "everyday",
    {
        "interpolated-series-0.7": partial(interpolated_series, 0.7),
        "interpolated-series-1": partial(interpolated_series, 1),
        "held-series-0.5": partial(held_series, 0.5),
        "held-series-1": partial(held_series, 1),
        "constant-in-a-loop-0.7": partial(constant_in_a_loop, 0.7),
        "moving-source-0.7": partial(moving_source, 0.7),
        "rest-at-a-zero-1": rest_at_a_zero,
        "lorenz-1": lorenz,
        "many-species-1": partial(many_species, 12),
        "many-orders": partial(many_orders, 12),
        "products-from-zero-1": partial(products_from_zero, 5),
    },
)
