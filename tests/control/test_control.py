import numpy as np
import pytest
from problems import dense, diffusion, interval, mittag_leffler, point, relaxation, square, unknowns
from scipy.linalg import eigh

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.linalg.matrices import mass_matrix, stiffness_matrix

TIMES = np.array([0.01, 0.3, 1.0, 2.0])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("order", [0.1, 0.5, 0.9, 1, 1.1, 1.5, 1.9, 2])
@pytest.mark.usefixtures("both_routes")
def test_relaxation_meets_the_tolerance(order, rtol):
    u, t, stepper = relaxation(order, 5.0)
    for time in stepper.steps(TIMES, rtol=rtol):
        # Above order 1 the solution has zeros, so its size is its largest value of late.
        recent = mittag_leffler(
            -5 * np.linspace(time / 2 if order > 1 else time, time, 9) ** order, order
        )
        assert t.value == time
        assert abs(u.x.array[0] - recent[-1]) < 10 * rtol * np.abs(recent).max()


@pytest.mark.parametrize(("end", "most"), [(1.0, 300), (1e5, 800)])
@pytest.mark.usefixtures("both_routes")
def test_few_steps_are_needed(end, most):
    u, _, stepper = relaxation(0.5)
    stepper.run([end], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(mittag_leffler(-(end**0.5), 0.5), rel=1e-5)
    assert stepper.statistics.steps + stepper.statistics.rejected_steps <= most


@pytest.mark.usefixtures("both_routes")
def test_the_steps_grow_once_an_oscillation_has_died():
    u, _, stepper = relaxation(1.9)
    stepper.run([1e4], rtol=1e-3)
    assert u.x.array[0] == pytest.approx(mittag_leffler(-(1e4**1.9), 1.9), rel=1e-2)
    assert stepper.statistics.steps < 5000


@pytest.mark.parametrize(
    ("order", "rtol"),
    [(0.1, 1e-8), (0.5, 1e-3), (0.5, 1e-6), (0.9, 1e-6), (1, 1e-5), (1.5, 1e-5), (1.9, 1e-3)],
)
@pytest.mark.usefixtures("ordinary_steps")
def test_a_step_function_follows_its_eigenfunction_series(order, rtol):
    V = interval(32)
    u, v, t = unknowns(V, lambda x: 1.0 * (np.abs(x[0] - 0.4) < 0.2))
    bc = frac.zero_boundary(V)
    inside = np.setdiff1d(np.arange(33), bc.dof_indices()[0])
    K, M = (dense(matrix(V))[np.ix_(inside, inside)] for matrix in (stiffness_matrix, mass_matrix))
    eigenvalues, modes = eigh(K, M)
    amplitudes = modes.T @ M @ u.x.array[inside]

    stepper = frac.TimeStepper(frac.Dt(u, order) * v * ufl.dx + diffusion(u, v), u, t, bcs=[bc])
    for time in stepper.steps([1e-3, 0.05, 0.3], rtol=rtol):
        series = modes @ (amplitudes * mittag_leffler(-eigenvalues * time**order, order))
        assert np.abs(u.x.array[inside] - series).max() < 10 * rtol * np.abs(series).max()
    assert stepper.statistics.factorizations < stepper.statistics.steps / 4


@pytest.mark.parametrize("order", [0.3, 1, 1.6])
@pytest.mark.usefixtures("both_routes")
def test_a_source_that_switches_on_is_found(order):
    u, v, t = unknowns(point())
    F = (frac.Dt(u, order) + u - ufl.conditional(t > 0.37, 1, 0)) * v * ufl.dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-5)
    assert u.x.array[0] == pytest.approx(1 - mittag_leffler(-(0.63**order), order), rel=1e-4)


@pytest.mark.parametrize("b", [0.2, 1, 1.7])
@pytest.mark.usefixtures("both_routes")
def test_an_integral_equation_meets_the_tolerance(b):
    u, v, t = unknowns(point(), 1.0)
    frac.TimeStepper((u + 3 * frac.Jt(u, b) - 1) * v * ufl.dx, u, t).run([2.0], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(mittag_leffler(-3 * 2**b, b), abs=5e-6)


@pytest.mark.usefixtures("ordinary_steps")
def test_atol_spares_the_work_on_what_is_negligible():
    counts = []
    for atol in (None, 1e-4):
        u, _, stepper = relaxation(1, 30.0)
        stepper.run([1.0], rtol=1e-7, atol=atol)
        counts.append(stepper.statistics.steps)
        assert abs(u.x.array[0]) < 1e-3
    assert counts[1] < counts[0] / 2


def test_a_blow_up_is_reported():
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper((frac.Dt(u) - u**2) * v * ufl.dx, u, t)
    with pytest.raises(frac.ConvergenceError):
        stepper.run([2.0], rtol=1e-3)
    assert t.value == pytest.approx(1, abs=0.01)
    assert np.isfinite(u.x.array[0])


@pytest.mark.usefixtures("both_routes")
def test_a_pulse_from_rest_is_not_stepped_over():
    u, v, t = unknowns(point())
    pulse = ufl.conditional(ufl.And(t > 0.5, t < 0.7), 1, 0)
    frac.TimeStepper((frac.Dt(u, 0.5) + u - pulse) * v * ufl.dx, u, t).run([2.0], rtol=1e-5)
    assert u.x.array[0] == pytest.approx(
        np.diff(mittag_leffler(-np.sqrt([1.5, 1.3]), 0.5))[0], rel=1e-3
    )


@pytest.mark.parametrize("mixed", [True, False])
@pytest.mark.parametrize(("orders", "size"), [((2, 0.5), 1), ((0.2, 1.5), 1), ((1, 0.5), 1e11)])
@pytest.mark.usefixtures("both_routes")
def test_each_component_has_its_own_order_and_each_field_its_own_size(orders, size, mixed):
    element = point().ufl_element()
    element = (
        basix.ufl.mixed_element([element] * 2)
        if mixed
        else basix.ufl.blocked_element(element, (2,))
    )
    w, z, t = unknowns(
        fem.functionspace(point().mesh, element), start := np.array([size if mixed else 1, 1])
    )
    F = sum(
        (frac.Dt(w, a)[k] + (k or size == 1) * w[k]) * z[k] * ufl.dx for k, a in enumerate(orders)
    )
    frac.TimeStepper(F, w, t).run([1.0], rtol=1e-6)
    expected = [mittag_leffler(-1.0 * (k or size == 1), a) for k, a in enumerate(orders)]
    assert w.x.array / start == pytest.approx(expected, rel=1e-5)


@pytest.mark.usefixtures("both_routes")
def test_a_pressure_that_is_only_rounding_does_not_stall_the_steps():
    velocity, pressure = (
        basix.ufl.element("P", "triangle", k, shape=s) for k, s in [(2, (2,)), (1, None)]
    )
    w, z, t = unknowns(
        fem.functionspace(square(3).mesh, basix.ufl.mixed_element([velocity, pressure]))
    )
    w.sub(0).interpolate(lambda x: [1 + 0 * x[0], 0 * x[0]])
    (u, p), (v, q) = ufl.split(w), ufl.split(z)
    F = (ufl.dot(frac.Dt(u, 0.7) + u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx + diffusion(
        u, v
    )
    stepper = frac.TimeStepper(F, w, t)
    stepper.run([1.0], rtol=1e-6)
    assert frac.errornorm(w.sub(0).sub(0), float(mittag_leffler(-1.0, 0.7))) < 1e-5
    assert stepper.statistics.steps < 300
