"""Operands other than u: their orders of convergence, their start, their edits, their restart."""

import math

import numpy as np
import pytest
from problems import diffusion, interval, mittag_leffler, point, rate, sine, square, unknowns
from pytest import approx
from scipy.integrate import quad
from scipy.special import gamma
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Convolution, Dt, Jt
from ufl import dx, exp, grad, inner


def fading(age):
    return np.exp(-age) / np.sqrt(age)


def caputo(function, order, time, tempering=0.0):
    """Return ∫ e^(-λ age) age^-order / Γ(1 - order) function(time - age) d age."""
    faded = quad(
        lambda age: np.exp(-tempering * age) * function(time - age),
        0,
        time,
        weight="alg",
        wvar=(-order, 0),
    )
    return faded[0] / gamma(1 - order) if time else 0.0


# Each term, and its value for u = t³. Then the schemes that take it, with their orders.
SMOOTH = {
    "nonlinear": (
        lambda u, t: Dt(u + u**2, 0.5),
        lambda t: caputo(lambda s: 3 * s**2 + 6 * s**5, 0.5, t),
        {frac.L1(): 1.5, frac.BackwardInterpolation(): 2.5, frac.LiWuDing(): 2.5},
    ),
    "first order": (
        lambda u, t: Dt(exp(t) * u + u**2, tempering=1),
        lambda t: np.exp(t) * (2 * t**3 + 3 * t**2) + 6 * t**5 + t**6,
        {frac.Midpoint(): 2, frac.BackwardInterpolation(): 2},
    ),
    "second order": (
        lambda u, t: Dt(u + t * u**2 + ufl.sin(t), 2),
        lambda t: 6 * t + 42 * t**5 - np.sin(t),
        {frac.SymmetricDifference(): 2, frac.ContinuousGalerkin(): 1, frac.L1(): 1},
    ),
    "Riemann-Liouville": (
        lambda u, t: Dt(Jt(u, 0.5)),
        lambda t: caputo(lambda s: 3 * s**2, 0.5, t),
        {frac.L1(): 1, frac.BackwardInterpolation(): 2, frac.BackwardInterpolation(3): 3},
    ),
    "tempered": (
        lambda u, t: Dt(u, 0.5, tempering=2),
        lambda t: caputo(lambda s: 3 * s**2 + 2 * s**3, 0.5, t, 2),
        {frac.L1(): 1.5, frac.BackwardInterpolation(3): 3},
    ),
    "tempered above 1": (
        lambda u, t: Dt(u, 1.5, tempering=2) + Jt(u**2, 1.5, tempering=1),
        lambda t: (
            caputo(lambda s: 6 * s + 12 * s**2 + 4 * s**3, 0.5, t, 2)
            + caputo(lambda s: s**6, -0.5, t, 1)
        ),
        {frac.BackwardInterpolation(): 2},
    ),
    "kernel": (
        lambda u, t: Convolution(Dt(u), fading) / np.sqrt(np.pi),
        lambda t: caputo(lambda s: 3 * s**2, 0.5, t, 1),
        {frac.L1(): 1.5, frac.BackwardInterpolation(): 2.5},
    ),
    "order field": (
        lambda u, t: Dt(u, (1 + t) / 4 * ones(u)),
        lambda t: caputo(lambda s: 3 * s**2, (1 + t) / 4, t),
        {frac.L1(): 1.5, frac.LiWuDing(): 2.5},
    ),
}


def ones(u):
    return unknowns(u.function_space, 1.0)[0]


@pytest.mark.parametrize(
    ("name", "scheme"), [(name, s) for name in SMOOTH for s in SMOOTH[name][2]], ids=str
)
def test_schemes_keep_their_order(name, scheme):
    (term, value, orders), errors = SMOOTH[name], []
    for steps in (400, 800) if name == "tempered above 1" else (100, 200):
        (u, v, t), source = unknowns(point()), fem.Constant(point().mesh, 0.0)

        def on_time(time, source=source):
            source.value = value(time) + time**3

        F = (term(u, t) + u - source) * v * dx
        frac.TimeStepper(F, u, t, scheme=scheme, on_time=on_time).run(np.linspace(0, 1, steps + 1))
        errors.append(abs(u.x.array[0] - 1))
    assert rate(errors) > orders[scheme] - 0.15


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}], ids=["fixed", "rtol"])
def test_a_nonlinear_storage_is_conserved(order, options):
    h, v, t = unknowns(square(6), lambda x: -3 * x[0] * (1 + x[1]))
    theta, measure = 0.05 + 0.35 / ufl.sqrt(1 + h**2), dx(degree=3)
    F = (Dt(theta, order) * v + exp(h) * inner(grad(h) + ufl.as_vector([0, 1]), grad(v))) * measure
    before = integral(theta * measure)
    frac.TimeStepper(F, h, t).run(frac.graded_times(0.01, 60, 2), **options)
    assert integral(theta * measure) == approx(before, rel=1e-12)


@pytest.mark.parametrize("order", [0.3, 1, 1.7])
def test_an_operand_needs_no_unknown(order):
    u, v, t = unknowns(point())
    frac.TimeStepper((u - Dt(t**2 + ufl.sin(t), order)) * v * dx, u, t).run([2.0], rtol=1e-6)
    # The series of the sine, without the linear term above order 1.
    powers = np.arange(1 if order <= 1 else 3, 40, 2)
    of_sine = ((-1.0) ** (powers // 2) * 2.0 ** (powers - order) / gamma(powers + 1 - order)).sum()
    assert u.x.array == approx(2 * 2 ** (2 - order) / gamma(3 - order) + of_sine, rel=1e-5)


def test_a_large_constant_in_an_operand_does_not_stall_the_run():
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper((Dt(1e7 + u) + u) * v * dx, u, t)
    stepper.run([1.0], rtol=1e-7)
    assert u.x.array == approx(np.exp(-1), rel=1e-5)
    assert stepper.statistics.steps < 300


@pytest.mark.usefixtures("both_routes")
def test_a_constant_order_may_lie_above_1_and_change_there():
    (u, v, t), order = unknowns(point(), 1.0), fem.Constant(point().mesh, 1.2)
    stepper = frac.TimeStepper((Dt(u, order) + u) * v * dx, u, t, velocity=lambda x: 0.5)
    order.value = 1.6
    stepper.run([2.0], rtol=1e-6)
    z = -(2**1.6)
    assert u.x.array == approx(mittag_leffler(z, 1.6) + mittag_leffler(z, 1.6, 2), abs=1e-6)
    order.value = 0.9
    with pytest.raises(ValueError, match=r"\(1, 2\], got 0.9"):
        stepper.step(0.1)


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2])
@pytest.mark.usefixtures("both_routes")
def test_a_constant_order_is_tempered_like_a_number(order):
    results = []
    for given in (order, fem.Constant(point().mesh, float(order))):
        u, v, t = unknowns(point(), 1.0)
        frac.TimeStepper((Dt(u, given, tempering=0.5) + u) * v * dx, u, t).run([1.0], rtol=1e-7)
        results.append(u.x.array[0])
    slope = 0.5 * mittag_leffler(-1, order, 2) * (order > 1)
    assert results == approx([np.exp(-0.5) * (mittag_leffler(-1, order) + slope)] * 2, abs=1e-7)


def test_the_velocity_starts_a_derivative_inside_an_operand():
    """A relativistic particle under a constant force, with the momentum 3/4 + t."""
    x, v, t = unknowns(point())
    F = (Dt(Dt(x) / ufl.sqrt(1 - Dt(x) ** 2)) - 1) * v * dx
    stepper = frac.TimeStepper(F, x, t, velocity=lambda _: 0.6)
    stepper.run([1.0], rtol=1e-6)
    assert x.x.array == approx(math.hypot(1, 1.75) - 1.25, rel=3e-6)
    assert stepper.velocity.x.array == approx(1.75 / math.hypot(1, 1.75), rel=1e-5)


@pytest.mark.parametrize(
    "operand",
    [
        lambda u, t: u + ufl.max_value(u, 0),
        lambda u, t: u + abs(u),
        lambda u, t: 3 * u - ufl.conditional(t > 0, t, 0) + t * ufl.sqrt(t) - t**1.5,
    ],
)
def test_a_kink_at_the_start_has_the_slope_that_follows_it(operand):
    u, v, t = unknowns(point())
    frac.TimeStepper(Dt(operand(u, t), 1.5) * v * dx, u, t, velocity=lambda _: 1).run([0.5, 1])
    assert u.x.array == approx(1)


def test_an_infinite_slope_at_the_start_is_refused():
    u, v, t = unknowns(point())
    with pytest.raises(ValueError, match="no finite slope"):
        frac.TimeStepper(Dt(u + ufl.sqrt(t), 1.5) * v * dx, u, t).step(0.1)


def test_newtons_method_starts_from_the_velocity():
    u, v, t = unknowns(point())
    frac.TimeStepper((Dt(Dt(u) ** 3) - 1) * v * dx, u, t, velocity=lambda _: 2).run([1], rtol=1e-6)
    assert u.x.array == approx(0.75 * (9 ** (4 / 3) - 16), rel=3e-6)


def test_a_scheme_judges_a_constant_order_by_its_value():
    u, v, t = unknowns(point(), 1.0)
    F = (Dt(u, fem.Constant(point().mesh, 1.0)) + u) * v * dx
    frac.TimeStepper(F, u, t, scheme=frac.Midpoint()).step(1.0)
    assert u.x.array == approx(1 / 3)


def test_the_velocity_gives_a_nonlinear_operand_its_slope():
    u, v, t = unknowns(point(), 1.0)
    F = (Dt(u**3 + t, 1.5) - 1) * v * dx
    frac.TimeStepper(F, u, t, velocity=lambda _: 2.0).run([1.0], rtol=1e-6)
    assert u.x.array**3 == approx(7 + 1 / gamma(2.5), rel=3e-6)


@pytest.mark.parametrize("term", [lambda u, a: Dt(u**3, a), lambda u, a: Dt(u * Jt(u, 1) + u, a)])
def test_an_impulse_stays_out_of_the_memory_of_an_operand(term):
    """Without a force, the operand then stays as it is."""
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper(term(u, 0.5) * v * dx, u, t)
    stepper.run([1.0], rtol=1e-7)
    before = u.x.array[0]
    u.x.array[:] *= 2
    stepper.jump()
    stepper.run([2.0], rtol=1e-7)
    # In the second case (1 + J u)² grows by twice the operand.
    expected = 2 if before == approx(1) else 2 / math.sqrt(3 + 4)
    assert u.x.array == approx(expected, rel=1e-6)


@pytest.mark.parametrize("start", [0, 0.5])
def test_data_inside_a_linear_operand_may_change(start):
    (u, v, t), mass = unknowns(point(), 1.0), fem.Constant(point().mesh, 123.0)

    def on_time(time):
        mass.value = 1 + max(time - start, 0) ** 2

    mass.value = 1.0 if start else mass.value
    stepper = frac.TimeStepper((Dt(mass * u, 0.6) + mass * u) * v * dx, u, t, on_time=on_time)
    stepper.solver.setTolerances(max_it=77)
    stepper.run([2.0], rtol=1e-6)
    assert u.x.array * mass.value == approx(mittag_leffler(-(2**0.6), 0.6), rel=3e-6)
    assert stepper.solver.getTolerances()[3] == 77


def test_data_that_move_from_the_start_have_no_known_slope():
    (u, v, t), mass = unknowns(point(), 1.0), fem.Constant(point().mesh, 1.0)
    F = Dt(mass * u, 1.5) * v * dx
    stepper = frac.TimeStepper(F, u, t, on_time=lambda time: mass.value.fill(1 + time))
    with pytest.raises(ValueError, match="expression of t"):
        stepper.step(0.1)


def test_a_linear_equation_stays_linear_and_keeps_its_factorisation():
    u, v, t = unknowns(V := square(4), sine)
    order = 0.5 + ufl.SpatialCoordinate(V.mesh)[0] / 3
    F = (Dt(u - 300, 0.5) + Jt(t**2, 0.3) + Convolution(u, fading)) * v * dx + diffusion(u, v)
    stepper = frac.TimeStepper(F + Dt(u, order) * v * ufl.ds, u, t)
    stepper.run(np.linspace(0, 1, 51))
    assert stepper.solver.getType() == "preonly"
    assert stepper.statistics.factorizations <= 3


@pytest.mark.parametrize("size", [40, 1500])
def test_a_nonlocal_operator_takes_any_time_operator(size):
    """With w = u + u³ at the nodes, the equation for w is a linear one."""
    V = interval(size)
    A, bcs = frac.FractionalLaplacian(V, 0.6), [frac.zero_boundary(V)]
    B, one = frac.SpectralLaplacian(V, 0.3, bcs=bcs), unknowns(V, 1.0)[0]
    results = []
    for operand, order in ((lambda u: u, 0.7), (lambda u: u + u**3, 0.7 * one)):
        u, v, t = unknowns(V)
        w = operand(u)
        F = A(Dt(w, order) + Jt(w, 0.5, tempering=1), v) + B(w + Convolution(w, fading), v)
        frac.TimeStepper(F - 9 * v * dx, u, t, bcs=bcs).run(np.linspace(0, 1, 5))
        results.append(operand(u.x.array))
    assert results[1] == approx(results[0], abs=1e-8)


@pytest.mark.parametrize("factor", [1, 1e16])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_units_change_nothing(factor, scale):
    def run(factor, scale):
        u, v, t = unknowns(point(), factor)
        storage = Dt(u**2 / factor, 0.6, tempering=1 / scale) * scale**0.6
        F = (storage + Convolution(u, lambda age: fading(age / scale) / scale)) * v * dx
        stepper = frac.TimeStepper(F, u, t)
        stepper.run([0.3 * scale], rtol=1e-6)
        return u.x.array[0] / factor, stepper.statistics.steps

    (value, steps), (expected, usual) = run(factor, scale), run(1, 1)
    assert value == approx(expected, rel=1e-6)
    assert steps == approx(usual, rel=0.3)


def test_a_restart_refuses_another_kernel_or_rule(tmp_path):
    def build(kernel, degree):
        u, v, t = unknowns(interval(3), sine)
        return frac.TimeStepper((Dt(u) + Convolution(u**2, kernel)) * v * dx(degree=degree), u, t)

    (stepper := build(fading, 3)).run([0.1, 0.2])
    stepper.save(tmp_path / "run")
    build(fading, 3).load(tmp_path / "run")
    with pytest.raises(ValueError, match="a kernel has other values"):
        build(lambda age: fading(1.001 * age), 3).load(tmp_path / "run")
    with pytest.raises(ValueError, match="quadrature rules"):
        build(fading, 5).load(tmp_path / "run")


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_u_that_is_linear_in_time_under_a_curved_operand_takes_few_steps(rtol):
    u, v, t = unknowns(interval(3))
    stepper = frac.TimeStepper((Dt(ufl.exp(u)) + ufl.exp(u)) * v * dx, u, t)
    stepper.run([1], rtol=rtol)
    assert u.x.array == pytest.approx(-1, rel=rtol)
    assert stepper.statistics.steps < 200
