"""A long wait and a sudden front, whose timing magnifies every error made before it."""

from functools import partial

import numpy as np
from scipy.special import wrightomega

from .models import ode
from .problem import evenly, problems


def flame(order, radius, times):
    def lambert(t):
        excess = 1 / radius - 1
        return 1 / (1 + wrightomega(np.log(excess) + excess - t))

    def rate(t, y, math):
        return [y[0] ** 2 - y[0] ** 3]

    return ode(rate, [radius], times, order=order, exact=lambert if order == 1 else None)


def arrhenius(order, times):
    """A temperature and the fuel that it burns."""

    def rate(t, y, math):
        temperature, fuel = y
        burning = 0.01 * fuel * math.exp(10 * (1 - 1 / temperature))
        return [burning, -burning]

    return ode(rate, [1.0, 1.0], times, order=order)


def frank_kamenetskii():
    """Heating just above the critical 1/e, which lingers near the lost steady state."""
    return ode(lambda t, y, math: [0.38 * math.exp(y[0]) - y[0]], [0.0], [21.3])


PROBLEMS = problems(
    "ignition",
    {
        "flame-1": partial(flame, 1, 1e-2, evenly(200, 20)),
        "flame-1-at-front": partial(flame, 1, 1e-3, [1007.0]),
        "flame-0.8": partial(flame, 0.8, 2e-2, evenly(200, 20)),
        "arrhenius-1": partial(arrhenius, 1, evenly(20, 20)),
        "arrhenius-0.8": partial(arrhenius, 0.8, evenly(30, 15)),
        "frank-kamenetskii": frank_kamenetskii,
    },
)
