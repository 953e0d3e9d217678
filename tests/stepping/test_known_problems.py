"""Problems with memory from the literature, each as it stands on paper, under rtol."""

import math
import re

import mpmath
import numpy as np
import pytest
from problems import ROOT, diffusion, interval, mittag_leffler, point, sine, unknowns
from pytest import approx
from scipy.interpolate import CubicSpline

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Convolution, Dt, Jt
from ufl import dx, grad, inner

TOLERANCES = pytest.mark.parametrize("rtol", [1e-3, 1e-6])
PRONY = (0.5, 0.01), (0.3, 0.1), (0.2, 1.0)


def prony(age):
    return sum(g / tau * np.exp(-age / tau) for g, tau in PRONY)


def amplitude(residual, rtol, end=1.0):
    """Return the amplitude of sin πx at the end. The error in space is below 1e-9."""
    u, v, t = unknowns(V := interval(8, 6), sine)
    frac.TimeStepper(residual(u, v), u, t, bcs=[frac.zero_boundary(V)]).run([end], rtol=rtol)
    return 2 * fem.assemble_scalar(
        fem.form(u * ufl.sin(np.pi * ufl.SpatialCoordinate(V.mesh)[0]) * dx)
    )


def inverse(transform, time=1):
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, time, method="talbot"))


@TOLERANCES
def test_subdiffusion_in_riemann_liouville_form(rtol):
    def residual(u, v):
        return Dt(u) * v * dx + diffusion(Dt(Jt(u, 0.5)), v)

    assert amplitude(residual, rtol) == approx(0.0568753387, rel=rtol)


@pytest.mark.parametrize("order", [0.1, 0.3, 0.9])
def test_the_riemann_liouville_form_takes_any_order(order):
    def residual(u, v):
        return Dt(u) * v * dx + diffusion(Dt(Jt(u, order)), v)

    assert amplitude(residual, 1e-6) == approx(mittag_leffler(-(np.pi**2), order), rel=1e-6)


@TOLERANCES
def test_the_cable_equation(rtol):
    def residual(u, v):
        return (Dt(u) + Dt(Jt(u, 0.8))) * v * dx + diffusion(Dt(Jt(u, 0.5)), v)

    assert amplitude(residual, rtol) == approx(0.0496095787, rel=rtol)


@TOLERANCES
def test_heat_flow_with_a_prony_series(rtol):
    def residual(u, v):
        return (Dt(u) * v + inner(Convolution(grad(u), prony), grad(v))) * dx

    assert amplitude(residual, rtol) == approx(-0.0111559447, rel=3 * rtol)


@TOLERANCES
def test_prabhakar_relaxation(rtol):
    def kernel(age):
        """The inverse transform of z^-0.6 (1 + z^-0.6)^0.8."""
        powers = 0.6 * np.arange(1, 150)
        terms = [float(mpmath.binomial(0.8, k) / mpmath.gamma(p)) for k, p in enumerate(powers)]
        return np.where(age < 5, age[:, None] ** (powers - 1) @ terms, np.nan)

    u, v, t = unknowns(point(), 1.0)
    frac.TimeStepper((Convolution(Dt(u), kernel) + u) * v * dx, u, t).run([1.0], rtol=rtol)
    assert u.x.array == approx(0.6029224182, rel=rtol)


@TOLERANCES
@pytest.mark.parametrize(("order", "rate"), [(0.6, 2.0), (0.3, 5.0), (1, 0.5)])
@pytest.mark.usefixtures("both_routes")
def test_tempered_subdiffusion(order, rate, rtol):
    def residual(u, v):
        return Dt(u, order, tempering=rate) * v * dx + diffusion(u, v)

    expected = math.exp(-rate) * mittag_leffler(-(np.pi**2), order)
    assert amplitude(residual, rtol) == approx(expected, rel=10 * rtol, abs=0)


@TOLERANCES
def test_an_order_that_varies_in_space(rtol):
    u, v, t = unknowns(fem.functionspace(interval(10).mesh, ("DG", 0)), 1.0)
    order = unknowns(u.function_space, lambda x: 0.1 + 0.9 * x[0])[0]
    frac.TimeStepper((Dt(u, order) + u) * v * dx, u, t).run([2.0], rtol=rtol)
    assert u.x.array == approx([mittag_leffler(-(2**a), a) for a in order.x.array], abs=rtol / 2)


@TOLERANCES
def test_richards_equation(rtol):
    h, v, t = unknowns(V := interval(24, 5), lambda x: np.log(0.5 + 0.4 * sine(x)))
    bc = fem.dirichletbc(math.log(0.5), frac.zero_boundary(V).dof_indices()[0].copy(), V)
    F = (Dt(ufl.exp(h), 0.7) * v + ufl.exp(h) * h.dx(0) * v.dx(0)) * dx
    frac.TimeStepper(F, h, t, bcs=[bc]).run([0.3], rtol=rtol)
    decay = mittag_leffler(-(np.pi**2) * 0.3**0.7, 0.7)
    expected = unknowns(V, lambda x: np.log(0.5 + 0.4 * decay * sine(x)))[0]
    assert h.x.array == approx(expected.x.array, abs=0.7 * rtol)


@TOLERANCES
@pytest.mark.usefixtures("both_routes")
def test_an_impulse_stays_out_of_the_memory(rtol):
    u, v, t = unknowns(point())
    stepper = frac.TimeStepper((Dt(u, 0.7) + u - 1) * v * dx, u, t)
    stepper.run([1.0], rtol=rtol)
    u.x.array[:] = 0
    stepper.jump()
    stepper.run([1.1], rtol=rtol)
    before, after, since = (1 - mittag_leffler(-(age**0.7), 0.7) for age in (1, 1.1, 0.1))
    assert after - before * (1 - since) == approx(0.13453, abs=1e-5)
    assert u.x.array == approx(after - before * (1 - since), rel=10 * rtol)


@TOLERANCES
@pytest.mark.usefixtures("both_routes")
def test_the_spikes_of_a_neuron(rtol):
    V, v, t = unknowns(point(), -48.0)
    stepper = frac.TimeStepper((Dt(V, 0.8) - 8) * v * dx, V, t)
    for _ in stepper.steps((6 * np.arange(1, 5) * math.gamma(1.8)) ** 1.25, rtol=rtol):
        assert V.x.array == approx(0, abs=10 * 48 * rtol)
        V.x.array[:] -= 48
        stepper.jump()


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_a_delay_equation_keeps_its_own_record(rtol):
    y, v, t = unknowns(point(), 1.0)
    delayed, times, values = fem.Constant(y.function_space.mesh, 1.0), [0.0], [1.0]

    def look_back(time):
        delayed.value = CubicSpline(times, values)(time - 1) if time > 1 else 1.0

    def record(time):
        times.append(time)
        values.append(y.x.array[0])

    F = (Dt(y, 0.7) + delayed) * v * dx
    frac.TimeStepper(F, y, t, on_time=look_back, on_step=record).run(range(6), rtol=rtol)
    assert y.x.array == approx(0.0380242, rel=10 * rtol, abs=1e-7)


NAMED = {
    "Riemann-Liouville": lambda z, a: z**a,
    "Hilfer, of type b": lambda z, a: z**a,
    "Tempered Caputo": lambda z, a: (z + 2) ** a,
    "Tempered Riemann-Liouville": lambda z, a: (z + 2) ** a,
    "Caputo-Fabrizio": lambda z, a: z / ((1 - a) * z + a),
    "Atangana-Baleanu": lambda z, a: z**a / ((1 - a) * z**a + a),
    "Prabhakar": lambda z, a: z**a * (1 + z**-0.7) ** 0.8,
}


@pytest.mark.parametrize("name", NAMED)
def test_the_manuals_line_for_a_named_derivative_has_its_symbol(name):
    def P(z):
        terms = [float(mpmath.binomial(0.8, k) / mpmath.gamma(0.7 * k + 0.4)) for k in range(99)]
        return np.where(z > -3, np.polynomial.polynomial.polyval(-z, terms), np.nan)

    page = (ROOT / "docs" / "background/definitions.md").read_text()
    line = re.search(rf"^\| {name}[^`]*`([^`]*)`", page, re.MULTILINE)[1]
    u, v, t = unknowns(point())
    names = {"u": u, "a": 0.6, "b": 0.3, "lam": 2, "w": -1, "rho": 0.7, "P": P, "E": mittag_leffler}
    F = (eval(line, globals() | names) + u - t) * v * dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-6)
    assert u.x.array == approx(inverse(lambda z: 1 / (z**2 * (NAMED[name](z, 0.6) + 1))), rel=3e-6)
