"""Waves that are driven by a Dirichlet value, which a `TimeFunction` moves."""

from functools import partial

import numpy as np
from scipy.special import gamma

import ufl

from .collocation import collocate
from .models import Rod
from .problem import evenly, problems

FREQUENCY = 2.0


def gentle(t):
    return 1 - np.cos(FREQUENCY * t)


def brisk(t):
    return np.sin(FREQUENCY * t)


def driven(order, motion, times, tip_speed=0.0):
    """Move the right end of a flat string, whose initial velocity is `tip_speed` times x."""
    rod = Rod(cells=6, motion=motion)

    def exact(times):
        modes = rod.modes
        lift = modes.lift(rod.at_right)
        pull = -modes.of_load @ modes.stiffness @ lift

        def rate(t, amplitudes):
            return np.outer(pull, motion(t)) - modes.rates[:, None] * amplitudes

        start, velocity = modes.amplitudes(rod.start), modes.amplitudes(tip_speed * rod.x)
        amplitudes = collocate(order, rate, start, times, velocity=velocity, size=1.0)
        return modes.values(amplitudes) + np.outer(motion(times), lift)

    options = {"velocity": lambda x: tip_speed * x[0]} if tip_speed else {}
    F = rod.inertia(order) + rod.diffusion()
    return rod.setup(F, times, exact, **options)


def manufactured(order):
    """The solution x² (1 + t + t³) lies in the element space."""

    def amplitude(t):
        return 1 + t + t**3

    rod = Rod(np.square, cells=3, degree=2, motion=amplitude)
    x, t = ufl.SpatialCoordinate(rod.V.mesh)[0], rod.t

    def exact(times):
        return np.outer(amplitude(times), rod.start)

    source = x**2 * 6 / gamma(4 - order) * t ** (3 - order) - 2 * amplitude(t)
    F = rod.inertia(order) + rod.diffusion() - source * rod.v * ufl.dx
    return rod.setup(F, [2.0], exact, velocity=lambda x: x[0] ** 2)


PROBLEMS = problems(
    "moving ends",
    {
        "end-from-rest-2": partial(driven, 2, gentle, evenly(4, 8)),
        "end-from-rest-1.5": partial(driven, 1.5, gentle, [4.0]),
        "end-in-motion-2": partial(driven, 2, brisk, [4.0], tip_speed=FREQUENCY),
        "end-in-motion-1.5": partial(driven, 1.5, brisk, evenly(4, 8), tip_speed=FREQUENCY),
        # The end starts with a speed that the string does not have.
        "end-struck-2": partial(driven, 2, brisk, evenly(2, 5)),
        "end-manufactured-1.5": partial(manufactured, 1.5),
    },
)
