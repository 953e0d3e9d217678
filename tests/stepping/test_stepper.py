"""The cases that people bring to a time stepper."""

import gc

import numpy as np
import psutil
import pytest
from problems import diffusion, heat, interval, mittag_leffler, point, relaxation, sine, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, jit


def test_steps_yields_each_time_and_takes_no_step_for_the_present_one():
    _, t, stepper = relaxation(0.5)
    for _ in range(3):
        stepper.step(0.1)
    assert [(time, float(t)) for time in stepper.steps([0.3, 0.5, 0.5, 1])][1:] == [
        (0.5, 0.5),
        (0.5, 0.5),
        (1, 1),
    ]
    assert stepper.statistics.steps == 5


@pytest.mark.usefixtures("both_routes")
def test_order_one_on_p4_is_the_heat_equation():
    u, _, stepper = heat(interval(8, 4), 1)
    stepper.run([0.2], rtol=1e-8)
    assert frac.errornorm(u, lambda x: np.exp(-0.2 * np.pi**2) * sine(x)) < 1e-7


@pytest.mark.parametrize(
    "order", [1, 2, np.int64(1), np.float32(0.5), np.float64(1.5), np.array(0.5)], ids=repr
)
@pytest.mark.usefixtures("both_routes")
def test_orders_may_be_any_real_number(order):
    u, _, stepper = relaxation(order)
    stepper.run([np.float32(0.5), 1], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(mittag_leffler(-1.0, order), rel=1e-5)


@pytest.mark.parametrize("start", [-2.0, 1e6])
@pytest.mark.parametrize("order", [0.3, 1.5])
@pytest.mark.usefixtures("both_routes")
def test_the_memory_starts_where_the_first_step_does(order, start):
    u, t, stepper = relaxation(order)
    t.value, u.x.array[:] = start, 3.0
    stepper.run([start + 1], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(3 * mittag_leffler(-1.0, order), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
@pytest.mark.parametrize("order", [0.4, 1.7, 2])
def test_the_unit_of_time_does_not_matter(order, unit):
    values = []
    for scale in (1.0, unit):
        u, _, stepper = relaxation(order, scale**-order)
        stepper.run(np.linspace(0, scale, 101))
        values.append(u.x.array[0])
    assert values[1] == pytest.approx(values[0], rel=1e-10)


def test_tiny_steps_keep_the_velocity_and_the_time():
    u, t, stepper = relaxation(2, 0.0, start=1e9, velocity=lambda x: 0.3 + 0 * x[0])
    for _ in range(1000):
        stepper.step(1e-9)
    assert stepper.velocity.x.array[0] == pytest.approx(0.3, rel=1e-12)
    assert u.x.array[0] - 1 == pytest.approx(3e-7, rel=1e-6)
    assert t.value - 1e9 == pytest.approx(1e-6, abs=1.2e-7)


@pytest.mark.usefixtures("both_routes")
def test_an_end_time_of_1e9():
    u, _, stepper = relaxation(0.6)
    stepper.run([1e9], rtol=1e-5)
    assert u.x.array[0] == pytest.approx(mittag_leffler(-(1e9**0.6), 0.6), rel=1e-4)


@pytest.mark.parametrize("order", [0.5, 1, 1.4])
@pytest.mark.parametrize("rtol", [None, 1e-5])
@pytest.mark.usefixtures("both_routes")
def test_initial_and_boundary_values_may_disagree(order, rtol):
    V, odd = interval(32, 2), np.arange(1, 400, 2)[:, None] * np.pi
    u, v, t = unknowns(V, 1.0)
    stepper = frac.TimeStepper(
        frac.Dt(u, order) * v * ufl.dx + diffusion(u, v), u, t, bcs=[frac.zero_boundary(V)]
    )
    stepper.run([0.2] if rtol else frac.graded_times(0.2, 400, 3), rtol=rtol)
    amplitudes = 4 / odd * mittag_leffler(-(odd[:, 0] ** 2) * 0.2**order, order)[:, None]
    assert frac.errornorm(u, lambda x: (amplitudes * np.sin(odd * x[0])).sum(axis=0)) < 1e-4


def test_changed_parameters_reach_cached_matrices_and_loads():
    V, results = interval(8), []
    for in_time in (True, False):
        (u, v, t), field, c = unknowns(V, sine), unknowns(V, 1.0)[0], fem.Constant(V.mesh, 1.0)
        k = ufl.conditional(t > 0.25, 3.0, 1.0)
        a, b = (k, k) if in_time else (field, c)
        F = (frac.Dt(u, 0.5) - a - b) * v * ufl.dx + (
            a + ufl.sin(b * ufl.SpatialCoordinate(V.mesh)[0])
        ) * u.dx(0) * v.dx(0) * ufl.dx
        stepper = frac.TimeStepper(F, u, t)
        stepper.run([0.1, 0.2])
        field.x.array[:] = c.value = 3.0
        stepper.run([0.3, 0.4])
        results.append(u.x.array)
    assert results[0] == pytest.approx(results[1], rel=1e-6)


@pytest.mark.filterwarnings("ignore:An edit to u is far larger")
@pytest.mark.parametrize(
    ("scheme", "order", "integral"),
    [(None, 0.5, 1.5), (None, 1.5, 0.5), (frac.SymmetricDifference(), 2, 1.1)],
    ids=str,
)
def test_an_edit_to_u_replaces_the_result_of_the_step(scheme, order, integral):
    """A kick in the source, and an edit to the value that the kick gives, have the same future."""
    runs = []
    for kicked in (True, False):
        (u, v, t), kick = unknowns(point(), 1.0), fem.Constant(point().mesh, 0.0)
        F = (frac.Dt(u, order) + u + frac.Jt(u, integral) - kick) * v * ufl.dx
        stepper, values = frac.TimeStepper(F, u, t, scheme=scheme), []
        for step in range(60):
            kick.value = 5.0 * (kicked and step in (0, 31))
            stepper.step(0.05)
            if not kicked and step in (0, 31):
                u.x.array[:] = runs[0][step]
            values.append(u.x.array[0])
        runs.append(values)
    assert runs[1] == pytest.approx(runs[0], abs=1e-12)


def test_clipping_u_keeps_a_reaction_bounded():
    u, v, t = unknowns(point(), 0.5)
    stepper = frac.TimeStepper((frac.Dt(u, 0.5) - u) * v * ufl.dx, u, t)
    for _ in stepper.steps(np.linspace(0, 20, 401)):
        before = u.x.array[0]
        np.minimum(u.x.array, 1.0, out=u.x.array)
    assert 1 < before < 1.25


def test_a_thousand_steppers_need_no_more_memory_and_no_compilation(monkeypatch):
    V, modules, compile_form = interval(16), set(), jit.ffcx_jit

    def recording(*arguments, **options):
        result = compile_form(*arguments, **options)
        modules.add(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", recording)
    bcs, R, sizes = [frac.zero_boundary(V)], frac.Riesz(V, 1.5), []
    for count, order in enumerate(np.linspace(0.1, 0.9, 1000)):
        u, v, t = unknowns(V, sine)
        F = (frac.Dt(u, order) + (order * u if count % 4 else u**3)) * v * ufl.dx
        frac.TimeStepper(F - order * R(u, v), u, t, bcs=bcs, petsc_options={"ksp_max_it": 50}).step(
            0.1
        )
        if count in (200, 999):
            gc.collect()
            sizes.append((psutil.Process().memory_info().rss, len(modules)))
    assert sizes[1][0] - sizes[0][0] < 3e6
    assert sizes[1][1] == sizes[0][1] <= 3


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
@pytest.mark.lowest
def test_the_progress_bar_needs_a_terminal_or_a_request(progress, shown, capsys):
    relaxation(0.5)[2].run([0.5, 1], progress=progress)
    assert ("100%" in capsys.readouterr().err) == shown


def test_an_unbalanced_derivative_under_a_wave_warns():
    V = interval(8)
    u, v, t = unknowns(V)
    left, right = (frac.RiemannLiouville(V, 1.5, side=side)(u, v) for side in ("left", "right"))

    def build(order, terms):
        return frac.TimeStepper(
            frac.Dt(u, order) * v * ufl.dx - terms, u, t, bcs=[frac.zero_boundary(V)]
        )

    for order, terms in [(2, left), (2, left + 0.9 * right), (1.6, right)]:
        with pytest.warns(UserWarning, match="ill-posed"):
            build(order, terms)
    for order, terms in [(2, left + right), (1.4, left), (0.9, left)]:
        build(order, terms).step(0.1)
