"""Complex problems in time, against closed forms and against two real fields."""

import numpy as np
import pytest
from fields import total
from problems import COMM, diffusion, interval, lagrange, point, rate, sine, unknowns
from scipy.special import wofz

import frac_dolfinx as frac
import ufl
from dolfinx import default_scalar_type, fem
from frac_dolfinx import Dt, Jt
from ufl import dx, inner

pytestmark = pytest.mark.mpi


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("dtype", [float, default_scalar_type])
def test_a_half_derivative_turns_the_phase(dtype):
    u, v, _ = unknowns(V := point(), 1.0)
    t, order = (fem.Constant(V.mesh, dtype(x)) for x in (0, 0.5))
    stepper, times = (
        frac.TimeStepper(inner(Dt(u, order) - 1j * u, v) * dx, u, t),
        np.linspace(0.1, 1, 7),
    )
    values, rates = stepper.record([u * dx, Dt(u, order) * dx], times, rtol=1e-6)
    assert values == pytest.approx(wofz(np.sqrt(times)), abs=1e-6)
    assert rates == pytest.approx(1j * values, abs=1e-4)


SCHEMES = {
    "backward": (frac.BackwardInterpolation(), 0.5, 1.9),
    "L1": (frac.L1(), 0.5, 1.4),
    "midpoint": (frac.Midpoint(), 1, 1.9),
    "Galerkin": (frac.ContinuousGalerkin(), 2, 0.9),
    "symmetric": (frac.SymmetricDifference(), 2, 1.9),
    "Li, Wu and Ding": (frac.LiWuDing(), 0.5, 1.9),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_converges(name):
    (scheme, order, expected), errors = SCHEMES[name], []
    for steps in (20, 40):
        u, v, t = unknowns(point())
        source = (1 + 2j) * (6 * t ** (3 - order) / frac.gamma(4 - order) + (1 - 1j) * t**3)
        F = inner(Dt(u, order) + (1 - 1j) * u - source, v) * dx
        frac.TimeStepper(F, u, t, scheme=scheme).run(np.linspace(0, 1, steps + 1))
        errors.append(abs(total(u) - (1 + 2j)))
    assert errors[1] < 4 * 40**-expected
    assert rate(errors) > expected


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("cells", [20, 400])
def test_a_mode_of_the_time_fractional_schroedinger_equation(cells):
    u, v, t = unknowns(V := interval(cells, 3), lambda x: sine(x) + 1j * sine(2 * x))
    bcs, x = [frac.zero_boundary(V)], ufl.SpatialCoordinate(V.mesh)[0]
    F = 1j * inner(Dt(u, 0.8), v) * dx - frac.SpectralLaplacian(V, 0.5, bcs=bcs, tol=1e-8)(u, v)
    frac.TimeStepper(F, u, t, bcs=bcs).run([1.0], rtol=1e-4)
    first, second = (frac.mittag_leffler(-1j * k * np.pi, 0.8) for k in (1, 2))
    exact = first * ufl.sin(np.pi * x) + 1j * second * ufl.sin(2 * np.pi * x)
    assert frac.errornorm(u, exact) < 1e-4 * frac.errornorm(u, 0)


@pytest.mark.usefixtures("both_routes")
def test_complex_data_drive_a_boundary_and_are_recorded_at_points():
    u, v, t = unknowns(V := interval(20, 3), lambda x: np.cosh(np.sqrt(2j) * (1 - x[0])))
    g = frac.TimeFunction(lambda time: np.cosh(np.sqrt(2j)) * np.exp(2j * time), t)
    bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    stepper, times = (
        frac.TimeStepper(inner(Dt(u), v) * dx + diffusion(u, v), u, t, bcs=[bc]),
        np.arange(1.0, 4),
    )
    assert stepper.record(u, times, points=[[1.0]], rtol=1e-5)[:, 0] == pytest.approx(
        np.exp(2j * times), abs=2e-5
    )
    assert frac.errornorm(stepper.evaluate(Dt(u), V), 2j * u) < 1e-3


def schroedinger(s, nonlinearity, initial, length, cells, **options):
    V = lagrange(frac.meshes.periodic_box(COMM, [[-length], [length]], [cells]))
    u, v, t = unknowns(V, initial)
    F = inner(1j * Dt(u) + nonlinearity(u) * u, v) * dx - frac.FractionalLaplacian(V, s)(u, v)
    return u, frac.TimeStepper(F, u, t, **options)


def test_a_moving_pulse_matches_a_split_step_method():
    u, stepper = schroedinger(
        0.75, lambda u: 2 * abs(u) ** 2, lambda x: np.exp(2j * x[0]) / np.cosh(x[0]), 40, 8000
    )
    (value,) = stepper.record(u, [1.0], points=[[2.0]], rtol=1e-4)[0]
    assert value == pytest.approx(-1.32462 + 0.22761j, abs=5e-4)


def test_the_soliton_keeps_its_shape_and_the_midpoint_rule_its_mass():
    u, stepper = schroedinger(
        0.5, abs, lambda x: 2 / (1 + x[0] ** 2), 100, 4000, scheme=frac.Midpoint()
    )
    mass = total(inner(u, u))
    stepper.run(np.linspace(0, 1, 41))
    assert total(inner(u, u)) == pytest.approx(mass, rel=1e-10)
    assert frac.errornorm(u, lambda x: 2 * np.exp(1j) / (1 + x[0] ** 2), "Linf") < 5e-3


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}])
def test_a_modulus_inside_time_operators_matches_two_real_fields(options):
    times = [1.0] if options else np.linspace(0, 1, 11)
    u, v, t = unknowns(V := interval(4), lambda x: np.exp(1j * x[0]))
    F = inner(Dt(u + abs(u) ** 2 * u, 0.7) + 2j * u + Jt(ufl.conj(u), 0.5), v) * dx(degree=4)
    frac.TimeStepper(F, u, t).run(times, **options)

    w, z, t = unknowns(
        fem.functionspace(V.mesh, ("Lagrange", 1, (2,))), lambda x: [np.cos(x[0]), np.sin(x[0])]
    )
    turned, mirrored = ufl.as_vector([-w[1], w[0]]), ufl.as_vector([w[0], -w[1]])
    F = inner(Dt(w + ufl.dot(w, w) * w, 0.7) + 2 * turned + Jt(mirrored, 0.5), z) * dx(degree=4)
    frac.TimeStepper(F, w, t).run(times, **options)
    assert frac.errornorm(u, w[0] + 1j * w[1]) < (2e-5 if options else 1e-10)
