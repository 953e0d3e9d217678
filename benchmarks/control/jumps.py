"""Data that jump, at times that the stepper is not told."""

from functools import partial

import numpy as np

import ufl

from .collocation import collocate
from .models import Rod, hump
from .problem import evenly, problems
from .references import dense_vector

SWITCH_ON, SWITCH_OFF = 0.37, 0.58


def after(switch, t):
    return ufl.conditional(t > switch, 1.0, 0.0)


def switched_source(order, times):
    """Nothing at all happens before the switch."""
    rod = Rod()

    def exact(times):
        return rod.modes.loaded(order, dense_vector(rod.v * ufl.dx), times - SWITCH_ON)

    F = rod.inertia(order) + rod.diffusion() - after(SWITCH_ON, rod.t) * rod.v * ufl.dx
    return rod.setup(F, times, exact)


def square_pulse(order, times):
    rod = Rod(hump)

    def exact(times):
        response = partial(rod.modes.loaded, order, dense_vector(rod.v * ufl.dx))
        pulse = response(times - SWITCH_ON) - response(times - SWITCH_OFF)
        return rod.modes.released(order, rod.start, times) + pulse

    source = after(SWITCH_ON, rod.t) - after(SWITCH_OFF, rod.t)
    return rod.setup(rod.inertia(order) + rod.diffusion() - source * rod.v * ufl.dx, times, exact)


def jumping_coefficient(order, times):
    rod = Rod(hump)
    low, rise = 0.1, 0.9

    def exact(times):
        modes = rod.modes

        def rate(t, amplitudes):
            return -np.outer(modes.rates, low + rise * (t > SWITCH_ON)) * amplitudes

        start = modes.amplitudes(rod.start)
        return modes.values(collocate(order, rate, start, times, jumps=[SWITCH_ON], size=0.01))

    F = rod.inertia(order) + rod.diffusion(low + rise * after(SWITCH_ON, rod.t))
    return rod.setup(F, times, exact)


def jumping_end(order, times):
    rod = Rod(hump, motion=lambda time: float(time > SWITCH_ON))

    def exact(times):
        modes = rod.modes
        lift = modes.lift(rod.at_right)
        inside = modes.loaded(order, -modes.stiffness @ lift, times - SWITCH_ON)
        return modes.released(order, rod.start, times) + inside + np.outer(times > SWITCH_ON, lift)

    return rod.setup(rod.inertia(order) + rod.diffusion(), times, exact)


def quench(order, times):
    """The initial value is 1, and the ends are held at 0."""
    rod = Rod(np.ones_like)
    F = rod.inertia(order) + rod.diffusion()
    return rod.setup(F, times, lambda times: rod.modes.released(order, rod.start, times))


PROBLEMS = problems(
    "jumps",
    {
        "switched-source-1": partial(switched_source, 1, [0.5]),
        "switched-source-0.5": partial(switched_source, 0.5, np.linspace(0.4, 1, 7)),
        "square-pulse-1": partial(square_pulse, 1, evenly(1, 10)),
        "square-pulse-0.7": partial(square_pulse, 0.7, [1.0]),
        "jumping-coefficient-0.6": partial(jumping_coefficient, 0.6, evenly(1, 5)),
        "jumping-end-1": partial(jumping_end, 1, evenly(1, 5)),
        "jumping-end-0.6": partial(jumping_end, 0.6, evenly(1, 10)),
        "quench-1": partial(quench, 1, [0.1]),
        "quench-0.5": partial(quench, 0.5, np.geomspace(1e-4, 1, 5)),
    },
)
