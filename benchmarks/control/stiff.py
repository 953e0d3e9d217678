"""Systems with rates far above that of their solution."""

from functools import partial

import numpy as np
from scipy.special import gamma

from .collocation import collocate
from .models import numerical, ode
from .problem import evenly, problems
from .references import relaxation


def stiff_ode(rate, start, times, order=1):
    # SciPy's Radau agrees at order 1, but takes many seconds to get there.
    exact = partial(collocate, order, numerical(rate), start)
    return ode(rate, start, times, order=order, exact=exact)


def robertson(order):
    def rate(t, y, math):
        slow, medium, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [medium - slow, slow - medium - fast, fast]

    return stiff_ode(rate, [1.0, 0.0, 0.0], np.geomspace(1e-2, 1e4, 7), order)


def van_der_pol():
    def rate(t, y, math):
        return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]

    return stiff_ode(rate, [2.0, 0.0], evenly(200, 10))


def prothero_robinson():
    def rate(t, y, math):
        return [-1e6 * (y[0] - math.cos(t)) - math.sin(t)]

    return ode(rate, [1.0], evenly(10, 10), exact=np.cos)


def fractional_prothero_robinson(order):
    def solution(t):
        return 1 + t**order - t**3 / 4

    def rate(t, y, math):
        derivative = gamma(1 + order) - 1.5 / gamma(4 - order) * t ** (3 - order)
        return [-1e4 * (y[0] - solution(t)) + derivative]

    return ode(rate, [1.0], [3.0], order=order, exact=solution)


def linear_system(order):
    rates = np.array([1.0, 1e2, 1e5])
    shapes = np.array([[1.0, 1.0, 1.0], [0.0, 1.0, -2.0], [1.0, 0.0, 1.0]])
    matrix = shapes * rates @ np.linalg.inv(shapes)

    def rate(t, y, math):
        return [-sum(a * b for a, b in zip(row, y, strict=True)) for row in matrix.tolist()]

    def exact(times):
        return relaxation(order, rates, times) @ shapes.T

    return ode(rate, shapes.sum(axis=1), np.geomspace(1e-4, 10, 6), order=order, exact=exact)


PROBLEMS = problems(
    "stiff",
    {
        "robertson-1": partial(robertson, 1),
        "robertson-0.8": partial(robertson, 0.8),
        "van-der-pol": van_der_pol,
        "prothero-robinson-1": prothero_robinson,
        "prothero-robinson-0.5": partial(fractional_prothero_robinson, 0.5),
        "stiff-linear-0.7": partial(linear_system, 0.7),
    },
)
