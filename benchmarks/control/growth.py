"""Solutions that grow, and carry their early errors up with them."""

from functools import partial

import numpy as np

from .models import ode
from .problem import evenly, problems
from .references import relaxation

SEED = 1e-6


def blow_up(end):
    return ode(lambda t, y, math: [y[0] ** 2], [1.0], [end], exact=lambda t: 1 / (1 - t))


def linear(order, times):
    exact = partial(relaxation, order, [-1.0])
    return ode(lambda t, y, math: [y[0]], [1.0], times, order=order, exact=exact)


def logistic(order, times):
    def sigmoid(t):
        return 1 / (1 + (1 / SEED - 1) * np.exp(-t))

    exact = sigmoid if order == 1 else None
    return ode(lambda t, y, math: [y[0] * (1 - y[0])], [SEED], times, order=order, exact=exact)


PROBLEMS = problems(
    "growth",
    {
        "blow-up-to-0.9": partial(blow_up, 0.9),
        "blow-up-to-0.99": partial(blow_up, 0.99),
        "exponential-1": partial(linear, 1, [20.0]),
        "mittag-leffler-0.6": partial(linear, 0.6, evenly(15, 5)),
        "logistic-1": partial(logistic, 1, evenly(20, 10)),
        "logistic-0.8": partial(logistic, 0.8, evenly(20, 10)),
    },
)
