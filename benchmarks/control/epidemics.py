"""One case in a million: the small species decide when the large one moves."""

from functools import partial

from .models import ode
from .problem import evenly, problems

FIRST_CASE = 1e-6
CONTACT, ONSET, RECOVERY = 0.5, 0.3, 0.1


def sir(order, times):
    def rate(t, y, math):
        susceptible, infectious, _ = y
        infections, recoveries = CONTACT * susceptible * infectious, RECOVERY * infectious
        return [-infections, infections - recoveries, recoveries]

    return ode(rate, [1 - FIRST_CASE, FIRST_CASE, 0.0], times, order=order)


def seir(order, times):
    def rate(t, y, math):
        susceptible, exposed, infectious, _ = y
        infections = CONTACT * susceptible * infectious
        onsets, recoveries = ONSET * exposed, RECOVERY * infectious
        return [-infections, infections - onsets, onsets - recoveries, recoveries]

    return ode(rate, [1 - FIRST_CASE, 0.0, FIRST_CASE, 0.0], times, order=order)


PROBLEMS = problems(
    "epidemics",
    {
        "sir-1": partial(sir, 1, evenly(100, 10)),
        "sir-0.9": partial(sir, 0.9, [40.0]),
        "sir-0.7": partial(sir, 0.7, evenly(120, 12)),
        "seir-1": partial(seir, 1, [75.0]),
        "seir-0.9": partial(seir, 0.9, evenly(200, 20)),
        "seir-0.7": partial(seir, 0.7, evenly(300, 10)),
    },
)
