"""A nonlocal operator between two fields is preconditioned where it stands."""

import numpy as np
import pytest
from coupled import SYSTEMS, most_iterations
from problems import interval, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem


@pytest.mark.parametrize(("dim", "cells", "s"), [(1, 2000, 0.75), (1, 124, 0.3), (2, 12, 0.5)])
@pytest.mark.parametrize("name", SYSTEMS)
def test_iterations_stay_low_in_either_order_of_the_equations(name, dim, cells, s):
    assert 1 < most_iterations(name, dim, cells, s)[1] <= 30


def test_a_thin_film_follows_a_fourier_method():
    """h_t = (h p_x)_x with p = (-Δ)^0.5 h gives h(0, 0.05) = 1.0634968."""
    W = fem.functionspace(interval(128).mesh, ("P", 1, (2,)))
    w, z, t = unknowns(W, lambda x: [1 + 0.3 * np.cos(np.pi * x[0]), 0 * x[0]])
    F = (frac.Dt(w[0]) * z[0] + w[0] * w[1].dx(0) * z[0].dx(0) + w[1] * z[1]) * ufl.dx
    F -= frac.SpectralLaplacian(W.sub(0).collapse()[0], 0.5)(w[0], z[1])
    frac.TimeStepper(F, w, t).run([0.05], rtol=1e-5)
    assert w.x.array[::2].max() == pytest.approx(1.0634968, abs=3e-5)
