"""`TimeFunction`, `gamma` and `mittag_leffler` follow the time wherever they stand."""

import gc
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, diffusion, interval, point, unknowns
from pytest import approx
from scipy.special import digamma, erfcx
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from frac_dolfinx.language.algebra.scalars import Scalar
from ufl import dx

pytestmark = pytest.mark.mpi


def test_a_time_function_follows_t_outside_a_run():
    u, v, t = unknowns(interval(4))
    f = frac.TimeFunction(lambda s: [s, s**2], t)
    t.value = 3.0
    assert f.value.tolist() == [3, 9]
    t.value = 2.0
    assert integral(f[1] * dx(u.function_space.mesh)) == approx(4)
    t.value = 4.0
    assert frac.solve((u - f[0]) * v * dx, u).x.array == approx(4)


@pytest.mark.parametrize("place", ["load", "coefficient", "operand", "order", "bound", "Dirichlet"])
def test_a_time_function_acts_like_a_constant_that_on_time_sets(place):
    def run(is_time_function):
        u, v, t = unknowns(V := interval(8))
        law, options = (lambda s: 0.5 + 0.3 * np.sin(3 * s)), {}
        if is_time_function:
            f = frac.TimeFunction(law, t)
        else:
            f = fem.Constant(V.mesh, law(0.0))
            options["on_time"] = lambda s: setattr(f, "value", law(s))
        given = {name: f if name == place else 0.5 for name in ("load", "coefficient", "operand")}
        F = (Dt(given["operand"] * u, f if place == "order" else 0.5) - given["load"]) * v * dx
        F += 0.1 * given["coefficient"] * u.dx(0) * v.dx(0) * dx
        if place == "Dirichlet":
            left = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
            options["bcs"] = [fem.dirichletbc(f, left, V)]
        options["bounds"] = (None, f) if place == "bound" else None
        frac.TimeStepper(F, u, t, **options).run(np.linspace(0, 1, 11))
        return u.x.array

    assert run(True) == approx(run(False), rel=1e-9)


@pytest.mark.usefixtures("both_routes")
def test_a_dirichlet_condition_keeps_its_time_function_alive():
    u, v, t = unknowns(V := interval(4))
    ends = frac.zero_boundary(V).dof_indices()[0]
    bc = fem.dirichletbc(frac.TimeFunction(lambda s: 2 * s, t), ends, V)
    gc.collect()
    frac.TimeStepper((Dt(u) - 2) * v * dx + diffusion(u, v), u, t, bcs=[bc]).run([1.5], rtol=1e-4)
    assert u.x.array == approx(3)


@pytest.mark.usefixtures("both_routes")
def test_a_source_of_mittag_leffler_follows_t():
    u, v, t = unknowns(point(), 1.0)
    F = (Dt(u, 0.5) + frac.mittag_leffler(-(t**0.5), 0.5)) * v * dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-6)
    assert u.x.array == approx(0.4275835762, rel=1e-6)


def test_gamma_follows_a_variable_order():
    u, v, t = unknowns(point())
    a = 0.2 + 0.7 * t
    stepper = frac.TimeStepper((Dt(u, a) - 2 * t ** (2 - a) / frac.gamma(3 - a)) * v * dx, u, t)
    stepper.run([1.0], rtol=1e-6)
    assert u.x.array == approx(1, rel=1e-6)


@given(st.floats(-30, 150).filter(lambda z: z > 1e-9 or abs(z - round(z)) > 0.01))
def test_gamma_of_an_expression_and_its_derivative_match_scipy(z):
    variable = ufl.variable(fem.Constant(point().mesh, z))
    value = frac.gamma(variable)
    assert Scalar(value)() == approx(math.gamma(z), rel=1e-12)
    derivative = math.gamma(z) * digamma(z)
    assert Scalar(ufl.diff(value, variable))() == approx(derivative, rel=1e-10, abs=1e-13)


def test_gamma_of_x_is_integrated():
    x = ufl.SpatialCoordinate(interval(8).mesh)[0]
    assert integral(frac.gamma(1 + x) * dx) == approx(float(mpmath.quad(mpmath.gamma, [1, 2])))


@given(st.floats(-5, 5), st.floats(0.5, 2), st.floats(0.2, 3))
def test_mittag_leffler_matches_its_series(z, a, b):
    with mpmath.workdps(50):
        series = sum(mpmath.mpf(z) ** k * mpmath.rgamma(mpmath.mpf(a) * k + b) for k in range(400))
    assert frac.mittag_leffler(z, a, b) == approx(float(series), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("a", [0.5, 1, 2, 3])
@pytest.mark.parametrize("b", [0.5, 1, 2, 3])
def test_mittag_leffler_is_accurate_near_zero(a, b):
    z = np.array([0, 1e-300, -1e-9])
    expected = 1 / math.gamma(b) + z / math.gamma(a + b)
    assert frac.mittag_leffler(z, a, b) == approx(expected, rel=1e-14)


def test_mittag_leffler_keeps_the_shape_and_the_kind_of_its_argument():
    x = np.arange(6).reshape(2, 3)
    assert frac.mittag_leffler(-x, 0.5) == approx(erfcx(x))
    assert frac.mittag_leffler(-x, 0.5).dtype == float
    assert frac.mittag_leffler(2j, 1) == approx(np.exp(2j))
    assert frac.mittag_leffler(-1.0, [1, 2]) == approx([math.exp(-1), math.cos(1)])


@pytest.mark.usefixtures("both_routes")
def test_a_time_function_survives_a_restart(shared_path):
    def build():
        u, v, t = unknowns(interval(6))
        f = frac.TimeFunction(lambda s: float(s < 0.7), t, breakpoints=[0.7])
        return u, frac.TimeStepper((Dt(u, 0.6) - f) * v * dx, u, t)

    (u, first), (w, second) = build(), build()
    first.run([0.5], rtol=1e-4)
    first.save(shared_path / "run")
    second.load(shared_path / "run")
    for stepper in (first, second):
        stepper.run([1.0], rtol=1e-4)
    assert w.x.array == approx(u.x.array, rel=1e-10)
    assert w.x.array == approx((1 - 0.3**0.6) / math.gamma(1.6), rel=1e-4)


def test_a_gradient_with_time_functions_matches_differences():
    u, v, t = unknowns(V := interval(6))
    order, times = fem.Constant(V.mesh, 0.6), np.linspace(0, 1, 9)
    load, rate, data, wall = (frac.TimeFunction(f, t) for f in (np.cos, np.exp, np.sqrt, np.sin))
    bc = fem.dirichletbc(wall, frac.zero_boundary(V).dof_indices()[0], V)
    F = (Dt(u, order) + rate * u - load) * v * dx + diffusion(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[bc], on_step=lambda _: None)
    J, sums = (u - data) ** 2 * dx, []
    value, (by_order,) = stepper.gradient(J, [order], times, observed=times)
    for order.value in (0.6, 0.6 + 1e-5, 0.6 - 1e-5):
        stepper.reset()
        sums.append(stepper.record(J, times).sum())
    assert value == approx(sums[0])
    assert by_order == approx((sums[1] - sums[2]) / 2e-5, rel=1e-6)


def test_a_control_inside_mittag_leffler_is_refused():
    u, v, t = unknowns(point())
    a = fem.Constant(point().mesh, 0.5)
    stepper = frac.TimeStepper((Dt(u, a) - frac.mittag_leffler(-t, a)) * v * dx, u, t)
    with pytest.raises(ValueError, match="inside mittag_leffler"):
        stepper.gradient(u * dx, [a], [0.5, 1.0])


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize(
    ("bad", "error"),
    [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: np.nan, ValueError),
        (lambda: None, TypeError),
        (lambda: [1.0, 2.0], ValueError),
    ],
)
def test_a_run_goes_on_after_a_time_function_has_failed_on_one_rank(bad, error, rtol):
    u, v, t = unknowns(interval(6))
    is_broken = [COMM.rank == COMM.size - 1]
    f = frac.TimeFunction(lambda s: bad() if s > 0.5 and is_broken[0] else 1.0, t)
    stepper = frac.TimeStepper((Dt(u) - f) * v * dx, u, t)
    with pytest.raises(error):
        stepper.run([0.25, 0.5, 1.0], rtol=rtol)
    assert float(t) == 0.5
    is_broken[0] = False
    stepper.run([1.0], rtol=rtol)
    assert u.x.array == approx(1)


def test_an_unused_time_function_follows_t_and_cannot_stop_a_run():
    u, v, t = unknowns(point())
    broken, square = (frac.TimeFunction(f, t) for f in (lambda s: {0: 1}[s], np.square))
    form = fem.form(square * dx(point().mesh))
    frac.TimeStepper((Dt(u) - 1) * v * dx, u, t).run([1.0, 2.0])
    assert COMM.allreduce(fem.assemble_scalar(form)) == approx(4)
    with pytest.raises(KeyError):
        float(broken)


def test_a_gap_in_a_table_is_reported_with_its_time():
    u, v, t = unknowns(interval(6))
    f = frac.TimeFunction(lambda s: np.nan if s > 0.6 else 1.0, t)
    with pytest.raises(frac.ConvergenceError, match=r"ends at t = 0\.75"):
        frac.TimeStepper((Dt(u) - f) * v * dx, u, t).run([0.5, 0.75, 1.0])
