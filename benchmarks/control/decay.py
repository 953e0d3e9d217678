"""Solutions that fade, by an exponential or a power of the time."""

from functools import partial

import numpy as np

from .models import Rod, hump, ode
from .problem import evenly, problems
from .references import relaxation


def linear(order, times):
    exact = partial(relaxation, order, [1.0])
    return ode(lambda t, y, math: [-y[0]], [1.0], times, order=order, exact=exact)


def cubic(order, times):
    return ode(lambda t, y, math: [-(y[0] ** 3)], [2.0], times, order=order)


def diffusion(order, times):
    rod = Rod(hump, cells=6, degree=2)
    F = rod.inertia(order) + rod.diffusion()
    return rod.setup(F, times, lambda times: rod.modes.released(order, rod.start, times))


PROBLEMS = problems(
    "decay",
    {
        "relaxation-1": partial(linear, 1, evenly(20, 10)),
        "relaxation-0.5": partial(linear, 0.5, np.geomspace(1e-3, 1e5, 9)),
        "relaxation-0.1": partial(linear, 0.1, [1.0]),
        "cubic-decay-0.7": partial(cubic, 0.7, [100.0]),
        "diffusion-1": partial(diffusion, 1, [1.0]),
        "diffusion-0.6": partial(diffusion, 0.6, evenly(1, 10)),
    },
)
