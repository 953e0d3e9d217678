import numpy as np
import pytest
from fitting import constants, function, paired, values
from problems import COMM, interval, lagrange, mittag_leffler, point

import frac_dolfinx as frac
import ufl
from dolfinx import fem, la, mesh


def relaxation(order, rate, start=1.0, **options):
    V = point()
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.x.array[:], (a, k) = start, constants(V, order, rate)
    return frac.TimeStepper((frac.Dt(u, a) + k * u) * v * ufl.dx, u, t, **options), u, a, k


@pytest.mark.parametrize("order", [0.5, 1.0, 1.5, 2.0, 0.1])
def test_relaxation_has_the_derivatives_of_the_mittag_leffler_function(order):
    stepper, u, a, k = relaxation(order, 0.8)
    value, (by_a, by_k, by_u) = stepper.gradient(
        u * ufl.dx, [a, k, u], frac.graded_times(2, 1500, 3)
    )

    def exact(order):
        return mittag_leffler(-0.8 * 2**order, order)

    assert value == pytest.approx(exact(order), abs=1e-5)
    assert by_a == pytest.approx((exact(order + 1e-5) - exact(order - 1e-5)) / 2e-5, abs=3e-4)
    by_rate = -(2**order) / order * mittag_leffler(-0.8 * 2**order, order, order)
    assert by_k == pytest.approx(by_rate, abs=3e-5)
    assert paired(by_u, np.ones_like(u.x.array)) == pytest.approx(value, rel=1e-11)


def test_a_field_that_decays_by_sixty_decades_keeps_its_digits():
    V = point()
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.x.array[:], (k,) = 1.0, constants(V, 9.0)
    stepper = frac.TimeStepper((frac.Dt(u) + k * u) * v * ufl.dx, u, t, scheme=frac.L1())
    value, (by_k,) = stepper.gradient(u * ufl.dx, [k], np.arange(61.0))
    assert (value, by_k) == pytest.approx((1e-60, -6e-60), rel=1e-9, abs=0)


def test_a_stationary_gradient_by_the_source_is_the_solution_of_the_dual_problem():
    V = interval(16)
    u, f, v = fem.Function(V), function(V, lambda x: x[0]), ufl.TestFunction(V)
    F = (u.dx(0) * v.dx(0) - f * v) * ufl.dx
    value, (by_f,) = frac.gradient(u * ufl.dx, [f], F, u, bcs=[frac.zero_boundary(V)])
    dual = function(V, lambda x: x[0] * (1 - x[0]) / 2)
    expected = fem.assemble_vector(fem.form(dual * v * ufl.dx))
    expected.scatter_reverse(la.InsertMode.add)
    expected.scatter_forward()
    assert by_f.x.array == pytest.approx(expected.array, rel=1e-12)
    assert value == pytest.approx(paired(by_f, f.x.array), rel=1e-12)
    assert u.x.array == pytest.approx(function(V, lambda x: (x[0] - x[0] ** 3) / 6).x.array)


def sensitivities(length, duration, size, weight):
    V = lagrange(mesh.create_interval(COMM, 10, [0, length]))
    u = function(V, lambda x: size * (1 + np.sin(3 * x[0] / length)))
    v, t = ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    k = function(V, lambda x: length**2 / duration**0.6 * (1 + x[0] / length))
    (c,) = constants(V, 1 / size / duration**0.6)
    F = weight * ((frac.Dt(u, 0.6) + c * u**2) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    controls, times = [k, c, u], frac.graded_times(duration, 50, 2)
    value, gradients = stepper.gradient(u**2 * ufl.dx, controls, times)
    return [paired(g, values(m)) / value for g, m in zip(gradients, controls, strict=True)]


@pytest.mark.parametrize("units", [(1e-6, 1e6, 1e16, 1e-12), (1e6, 1e-6, 1e-12, 1e12)])
def test_gradients_do_not_depend_on_units(units):
    assert sensitivities(*units) == pytest.approx(sensitivities(1.0, 1.0, 1.0, 1.0), rel=1e-9)
