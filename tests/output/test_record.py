"""`record`, `evaluate` and `reset`, against closed forms."""

import gc
import math

import numpy as np
import psutil
import pytest
from problems import COMM, diffusion, heat, interval, mixed, point, sine, square, unknowns
from pytest import approx
from scipy.special import erfcx

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Dt, Jt
from ufl import dx

pytestmark = pytest.mark.mpi
TIMES = np.linspace(0, 1, 401)


def creep(order=0.5, **options):
    u, v, t = unknowns(point())
    return u, t, frac.TimeStepper((Dt(u, order) + u - 1) * v * dx, u, t, **options)


@pytest.mark.usefixtures("both_routes")
def test_the_strain_and_the_stress_of_kelvin_voigt_creep():
    u, _, stepper = creep()
    strain, stress = stepper.record([u * dx, Dt(u, 0.5) * dx], TIMES, rtol=1e-6)
    assert strain == approx(1 - erfcx(np.sqrt(TIMES)), rel=1e-6)
    assert stress[1:] == approx(erfcx(np.sqrt(TIMES[1:])), rel=1e-5)
    assert stress[0] == approx(1, rel=1e-2)
    assert stepper.evaluate(Dt(u, 0.5), point()).x.array == approx(0.4275835762, rel=1e-6)
    assert stepper.statistics.steps < len(TIMES)


@pytest.mark.usefixtures("both_routes")
def test_sensors_in_a_plug_of_two_materials():
    u, v, t = unknowns(V := interval(40, 2))
    tags = mesh.meshtags(
        V.mesh, 1, cells := np.arange(len(V.dofmap.list), dtype=np.int32),
        1 + (mesh.compute_midpoints(V.mesh, 1, cells)[:, 0] > 0.5),
    )  # fmt: skip
    part = ufl.Measure("dx", V.mesh, subdomain_data=tags)
    F = sum(
        (Dt(u, a) * v + K * u.dx(0) * v.dx(0)) * part(tag)
        for tag, a, K in [(1, 0.8, 1), (2, 0.4, 0.2)]
    )
    inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    u.interpolate(lambda x: 0 * x[0])
    values = frac.TimeStepper(F, u, t, bcs=[inlet]).record(
        u, [1.0], points=[0.25, 0.5, 0.9], rtol=1e-5
    )
    # The values are by Talbot's inversion of the Laplace transform.
    assert values[0] == approx([0.912665, 0.840716, 0.549828], abs=2e-5)


@pytest.mark.usefixtures("both_routes")
def test_values_gradients_and_explicit_times_at_points():
    u, t, stepper = heat(V := interval(16, 4))
    x, points = ufl.SpatialCoordinate(V.mesh)[0], np.array([0.0, 0.3, 0.5])
    outputs = [u, ufl.grad(u), u**2 * ufl.cos(40 * t) + x, Dt(u.dx(0), 0.2)]
    value, gradient, product, flux = stepper.record(outputs, TIMES, points=points, rtol=1e-6)
    times, z = TIMES[:, None], -(np.pi**2) * np.sqrt(TIMES[:, None])
    exact = erfcx(-z) * np.sin(np.pi * points)
    assert value == approx(exact, abs=2e-6)
    assert gradient[..., 0] == approx(erfcx(-z) * np.pi * np.cos(np.pi * points), abs=1e-4)
    assert product == approx(exact**2 * np.cos(40 * times) + points, abs=4e-6)
    rate = -(np.pi**2) * times**0.3 * frac.mittag_leffler(z, 0.5, 1.3)
    assert flux[1:] == approx((rate * np.pi * np.cos(np.pi * points))[1:], abs=1e-4)


def test_fixed_steps_record_what_steps_yields():
    (u, _, recording), (w, _, stepping) = (heat(square(4)) for _ in range(2))
    form = fem.form(w**2 * dx)
    expected = [COMM.allreduce(fem.assemble_scalar(form)) for _ in stepping.steps(TIMES[:9])]
    assert recording.record(u**2 * dx, TIMES[:9]) == approx(expected, rel=1e-12)


@pytest.mark.usefixtures("both_routes")
def test_a_second_record_continues_the_first():
    u, _, stepper = creep()
    for times in (TIMES[:200], TIMES[199:]):
        assert stepper.record(u * dx, times, rtol=1e-7) == approx(1 - erfcx(times**0.5), rel=1e-7)


@pytest.mark.usefixtures("both_routes")
def test_an_oscillator_keeps_its_energy_between_steps():
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper((Dt(u, 2) + u) * v * dx, u, t, velocity=lambda x: 1.0)
    outputs = [u * dx, (Dt(u) ** 2 + u**2) * dx, stepper.velocity * dx]
    value, energy, velocity = stepper.record(outputs, times := 60 * TIMES, rtol=1e-4)
    assert value == approx(np.cos(times) + np.sin(times), abs=2e-4)
    assert velocity == approx(np.cos(times) - np.sin(times), abs=2e-4)
    assert energy == approx(2, rel=3e-4)


OPERATORS = {
    "Jt": (lambda u, x: Jt(u, 0.4), lambda s, x: 2 * s**2.4 / math.gamma(3.4)),
    "nested": (lambda u, x: Dt(Jt(u, 0.4)), lambda s, x: 2 * s**1.4 / math.gamma(2.4)),
    "order 1.5": (lambda u, x: Dt(u, 1.5), lambda s, x: 2 * s**0.5 / math.gamma(1.5)),
    "tempered": (
        lambda u, x: Jt(u, 1, tempering=1),
        lambda s, x: s**2 - 2 * s + 2 - 2 * np.exp(-s),
    ),
    "kernel": (
        lambda u, x: frac.Convolution(Dt(u), np.exp),
        lambda s, x: 2 * (np.exp(s) - 1 - s),
    ),
    "nonlinear": (lambda u, x: Dt(u**2, 0.5), lambda s, x: 24 * s**3.5 / math.gamma(4.5)),
    "order in x": (
        lambda u, x: Dt(u, 0.3 + 0.4 * ufl.conditional(x > 0.5, 1, 0)),
        lambda s, x: 2 * s**1.3 / math.gamma(2.3),
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.usefixtures("both_routes")
def test_each_time_operator_of_f_can_be_recorded(name):
    (operator, exact), (w, z, t) = (
        OPERATORS[name],
        unknowns(mixed(interval(4).mesh, *[("DG", 0)] * 2)),
    )
    x = ufl.SpatialCoordinate(interval(4).mesh)[0]
    F = (Dt(w[0]) - 2 * t) * z[0] * dx + (w[1] - operator(w[0], x)) * z[1] * dx
    stepper = frac.TimeStepper(F, w, t)
    values = stepper.record(operator(w[0], x), TIMES, points=[0.7], rtol=1e-6)
    assert values[40:, 0] == approx(exact(TIMES[40:], 0.7), abs=1e-4)


@pytest.mark.parametrize(
    "operator",
    [
        lambda u: Jt(u, 0.5),
        lambda u: Dt(u, 1.5),
        lambda u: Dt(u**2, 0.5),
        lambda u: Dt(u, 0.5, tempering=1),
        lambda u: frac.Convolution(Dt(u), np.exp),
    ],
)
def test_an_operator_without_a_history_is_refused_by_name(operator):
    u, t, stepper = creep()
    with pytest.raises(ValueError, match=r"past that (Dt|Jt|Convolution)\("):
        stepper.record(operator(u) * dx, [1.0], rtol=1e-3)
    assert float(t) == 0


@pytest.mark.usefixtures("both_routes")
def test_a_fractional_derivative_needs_a_fractional_memory():
    u, _, stepper = creep(order=1)
    stepper.run([1.0], rtol=1e-6)
    assert stepper.evaluate(Dt(u), point()).x.array == approx(math.exp(-1), rel=1e-5)
    with pytest.raises(ValueError, match="does not store"):
        stepper.evaluate(Dt(u, 0.5), point())


@pytest.mark.usefixtures("both_routes")
def test_an_operator_is_known_after_a_restart(shared_path):
    (_, _, first), (u, _, second) = creep(), creep()
    first.run([1.0], rtol=1e-6)
    first.save(shared_path / "run")
    second.load(shared_path / "run")
    assert second.evaluate(Dt(u, 0.5), point()).x.array == approx(0.4275835762, rel=1e-6)


def test_a_gradient_is_averaged_over_the_cells_at_a_node():
    u, _, stepper = heat(V := interval(4))
    u.interpolate(lambda x: x[0] ** 2)
    x = V.tabulate_dof_coordinates()[:, 0]
    assert stepper.evaluate(u.dx(0), V).x.array == approx(2 * x.clip(1 / 8, 7 / 8))
    assert stepper.record(u.dx(0), [0.0], points=[0.25, 0.3]) == approx(np.array([[0.5, 0.75]]))


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e6])
def test_points_are_found_in_any_units(size):
    V = fem.functionspace(mesh.create_rectangle(COMM, [[0, 0], [size, size]], [5, 5]), ("P", 1))
    u, v, t = unknowns(V, lambda x: abs(x[0] / size - 0.4) + x[1] / size)
    stepper, points = frac.TimeStepper(Dt(u) * v * dx, u, t), np.array([[0.31, 0.77], [1, 0.5]])
    assert stepper.record(u, [0.0], points=size * points)[0] == approx([0.86, 1.1])
    with pytest.raises(ValueError, match="outside the mesh"):
        stepper.record(u, [1.0], points=[[1.001 * size, 0]], rtol=1e-3)
    assert float(t) == 0


@pytest.mark.usefixtures("both_routes")
def test_a_time_function_in_an_output_is_read_at_each_time():
    u, t, stepper = creep()
    data = frac.TimeFunction(lambda s: np.sin(50 * s), t)
    at_point, total = stepper.record([u + data, data * u * dx], TIMES, points=[0.5], rtol=1e-6)
    strain = 1 - erfcx(np.sqrt(TIMES))
    assert at_point[:, 0] == approx(strain + np.sin(50 * TIMES), abs=1e-6)
    assert total == approx(strain * np.sin(50 * TIMES), abs=1e-6)


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("order", [0.6, 1.7])
@pytest.mark.usefixtures("both_routes")
def test_a_run_after_reset_repeats_the_first(order, rtol, monkeypatch):
    u, v, t = unknowns(V := interval(8), sine, start=2.0)
    options = {"bcs": [frac.zero_boundary(V)], "velocity": sine if order > 1 else None}
    stepper = frac.TimeStepper(Dt(u, order) * v * dx + diffusion(u, v), u, t, **options)
    times = 2 + TIMES[::40]
    first, counts = stepper.record(u, times, points=[0.5], rtol=rtol), stepper.statistics
    for name in ("fem.form", "fem.Expression", "fem.petsc.assemble_matrix"):
        monkeypatch.setattr(f"dolfinx.{name}", None)
    stepper.reset()
    assert (float(t), stepper.statistics.steps) == (2, 0)
    assert stepper.record(u, times, points=[0.5], rtol=rtol) == approx(first, rel=1e-10)
    assert stepper.statistics.steps == counts.steps


@pytest.mark.serial
@pytest.mark.usefixtures("both_routes")
def test_a_thousand_runs_with_reset_need_no_more_memory():
    u, _, stepper = creep()
    sizes = []
    for count in range(1000):
        stepper.reset()
        stepper.record(u, [0.5, 1.0], points=[0.5], rtol=0.1 if count % 2 else None)
        if count in (199, 999):
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 2e6
