"""Nonlocal terms, against the series of the operator's own matrix: only time is judged."""

from functools import partial

import frac_dolfinx as frac

from .models import Rod, hump
from .problem import evenly, problems
from .references import as_array


def released(rod, operator, sign, order, times):
    def exact(times):
        return rod.modes_of(sign * as_array(operator.matrix)).released(order, rod.start, times)

    return rod.setup(rod.inertia(order) + sign * operator(rod.u, rod.v), times, exact)


def integral_laplacian():
    rod = Rod(hump, cells=12)
    return released(rod, frac.FractionalLaplacian(rod.V, s=0.75), 1, 0.8, evenly(2, 10))


def spectral_laplacian():
    rod = Rod(hump)
    return released(rod, frac.SpectralLaplacian(rod.V, s=0.6, bcs=rod.bcs), 1, 0.5, [1.0])


def one_sided_dispersion():
    rod = Rod(hump)
    return released(rod, frac.RiemannLiouville(rod.V, 1.6), -1, 1, [0.5])


def riesz_wave(order):
    rod = Rod(hump)
    return released(rod, frac.Riesz(rod.V, 1.5), -1, order, evenly(5, 5))


PROBLEMS = problems(
    "nonlocal",
    {
        "integral-laplacian-0.8": integral_laplacian,
        "spectral-laplacian-0.5": spectral_laplacian,
        "one-sided-dispersion-1": one_sided_dispersion,
        "riesz-wave-1.7": partial(riesz_wave, 1.7),
    },
)
