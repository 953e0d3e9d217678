"""The implicit midpoint rule."""

import numpy as np
import pytest
from problems import COMM, lagrange, point, rate, unknowns
from pytest import approx
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import dx


def soliton(cells, length=40):
    """Return w and a stepper for i u_t = (-Δ)^0.5 u - |u| u, from 2 / (1 + x²)."""
    msh = mesh.create_interval(COMM, cells, [-length, length])
    W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    w, z, t = unknowns(W, lambda x: [2 / (1 + x[0] ** 2) - 2 / (1 + length**2), 0 * x[0]])
    A, size = frac.FractionalLaplacian(lagrange(msh), 0.5), ufl.sqrt(ufl.dot(w, w))
    F = (ufl.dot(frac.Dt(w), z) + size * (w[1] * z[0] - w[0] * z[1])) * dx
    F += A(w[0], z[1]) - A(w[1], z[0])
    return w, frac.TimeStepper(F, w, t, bcs=[frac.zero_boundary(W)], scheme=frac.Midpoint())


@pytest.mark.parametrize(("cells", "steps"), [(60, 500), (700, 200), (60, 10_000)])
def test_the_mass_of_a_schroedinger_equation_is_kept(cells, steps):
    w, stepper = soliton(cells, 10)
    before = integral(ufl.dot(w, w) * dx)
    stepper.run(np.arange(steps + 1) * 0.02)
    print("mass", integral(ufl.dot(w, w) * dx) / before - 1, stepper.statistics)
    assert integral(ufl.dot(w, w) * dx) == approx(before, rel=1e-14 * steps)


def test_a_soliton_turns_at_the_right_speed():
    w, stepper = soliton(1000)
    stepper.run(np.linspace(0, 1, 26))
    assert w.x.array.reshape(-1, 2).max(axis=0) == approx([2 * np.cos(1), 2 * np.sin(1)], rel=0.01)


def test_a_field_without_a_derivative_needs_no_initial_value():
    errors = []
    for steps in (20, 40):
        w, z, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (2,))), [1.0, 99.0])
        F = ((frac.Dt(w[0]) + w[1]) * z[0] + (w[1] - w[0] ** 2) * z[1]) * dx
        frac.TimeStepper(F, w, t, scheme=frac.Midpoint()).run(frac.graded_times(1, steps, 1.5))
        errors.append(np.abs(w.x.array - [1 / 2, 1 / 4]))
    assert rate(errors) == approx([2, 2], abs=0.15)
