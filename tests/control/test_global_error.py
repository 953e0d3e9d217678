"""The tolerance holds for the whole run, or the user is told."""

import re

import numpy as np
import pytest
from control import PROBLEMS, measure
from problems import diffusion, interval, point, sine, square, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.control.look_ahead import ERROR_LEFT, WEIGHTS
from frac_dolfinx.temporal.stencils import derivative_stencil, error_stencils

QUICK = [
    "blow-up-to-0.99",
    "mittag-leffler-0.6",
    "arrhenius-1",
    "sir-1",
    "sir-0.7",
    "robertson-1",
    "elastic-wave",
    "end-from-rest-2",
    "end-in-motion-1.5",
    "jumping-end-0.6",
    "volterra-1.5",
    "navier-stokes-box-1",
]


@pytest.mark.parametrize("name", QUICK)
def test_a_problem_of_the_benchmark_meets_the_tolerance(name):
    problem = next(problem for problem in PROBLEMS if problem.name == name)
    loose, tight = (measure(problem, rtol) for rtol in (1e-3, 1e-4))
    for record in (loose, tight):
        assert record.within(1.5)
        assert not record.warned
    assert tight.work <= 4 * loose.work


def blow_up(**options):
    u, v, t = unknowns(point(), 1.0)
    rate = fem.Constant(point().mesh, 1.0)
    return u, rate, frac.TimeStepper((frac.Dt(u) - rate * u**2) * v * ufl.dx, u, t, **options)


def test_steps_that_cannot_be_taken_again_warn_with_a_true_estimate():
    u, _, stepper = blow_up(on_step=lambda _: None)
    with pytest.warns(frac.AccuracyWarning, match="times rtol") as caught:
        stepper.run([0.99], rtol=1e-5)
    estimate = float(re.search(r"estimated error is (\S+),", str(caught[0].message))[1])
    assert estimate == pytest.approx(abs(u.x.array[0] / 100 - 1), rel=0.3)


def test_earlier_calls_are_taken_again_if_nothing_has_changed():
    u, _, stepper = blow_up()
    for time in (0.5, 0.9, 0.99):
        stepper.run([time], rtol=1e-5)
        assert u.x.array[0] * (1 - time) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("through", ["the Constant", "on_time"])
def test_steps_whose_data_have_changed_are_never_taken_again(through):
    """The rate is 0.5 up to t = 0.5, and then 1, so u blows up at t = 1.25."""
    setting = [0.5]

    def on_time(time):
        # At the moment of the change, both settings give the same.
        rate.value = 0.5 if time == 0.5 else setting[0]

    u, rate, stepper = blow_up(on_time=on_time if through == "on_time" else None)
    rate.value = 0.5
    stepper.run([0.5], rtol=1e-6)
    setting[0] = 1.0
    if through == "the Constant":
        rate.value = 1.0
    with pytest.warns(frac.AccuracyWarning):
        stepper.run([1.24], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(100, rel=1e-3)


def test_a_restart_keeps_the_way_back(tmp_path):
    (u, _, unbroken), (_, _, saved), (w, _, loaded) = (blow_up() for _ in range(3))
    for stepper in (unbroken, saved):
        stepper.run([0.2], rtol=1e-5)
    saved.save(tmp_path / "run")
    loaded.load(tmp_path / "run")
    for stepper in (unbroken, loaded):
        stepper.run([0.99], rtol=1e-5)
    assert w.x.array == pytest.approx(u.x.array, rel=1e-9)
    assert w.x.array == pytest.approx(100, rel=1e-5)


def test_chaos_warns():
    w, z, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (3,))), 1.0)
    rates = [10 * (w[1] - w[0]), w[0] * (160 - w[2]) - w[1], w[0] * w[1] - 8 / 3 * w[2]]
    F = ufl.inner(frac.Dt(w) - ufl.as_vector(rates), z) * ufl.dx
    with pytest.warns(frac.AccuracyWarning):
        frac.TimeStepper(F, w, t, on_step=lambda _: None).run([3.0], rtol=1e-2)


@pytest.mark.parametrize("small", [1e-6, 1e-20])
@pytest.mark.usefixtures("both_routes")
def test_a_small_component_has_its_own_tolerance(small):
    """It is a vector of space, whose components do not act on each other."""
    w, z, t = unknowns(fem.functionspace(square(1).mesh, ("DG", 0, (2,))), [1e5, small] * 2)
    source = fem.Constant(square(1).mesh, 30 * small) * ufl.cos(30 * t)
    frac.TimeStepper((ufl.inner(frac.Dt(w), z) - source * z[1]) * ufl.dx, w, t).run([1], rtol=1e-5)
    assert w.x.array[1] / small == pytest.approx(1 + np.sin(30), abs=2e-5)


def test_a_displacement_that_nearly_vanishes_does_not_set_the_steps():
    """The diagonals of the mesh give u_y a ripple of 1e-3."""
    V = fem.functionspace(square(12).mesh, ("P", 1, (2,)))
    u, v, t = unknowns(V, lambda x: [sine(x), 0 * x[0]])
    walls = [
        fem.dirichletbc(
            0.0,
            2
            * fem.locate_dofs_geometrical(
                V, lambda x, k=k: np.isclose(x[k] % 1, 0) | np.isclose(x[k], 1)
            )
            + k,
            V.sub(k),
        )
        for k in range(2)
    ]
    F = (ufl.inner(frac.Dt(u, 1.5), v) + ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))) * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=walls)
    stepper.run([1.0], rtol=1e-3)
    assert 0 < np.abs(u.x.array[1::2]).max() < 0.05 * np.abs(u.x.array[::2]).max()
    assert stepper.statistics.steps < 150


@pytest.mark.usefixtures("both_routes")
def test_a_wave_on_a_fine_mesh_pays_little_for_each_digit():
    V, steps = interval(1000), []
    frequency = 1000 * np.sqrt(6 * (1 - np.cos(np.pi / 1000)) / (2 + np.cos(np.pi / 1000)))
    for rtol in (1e-3, 1e-4, 1e-5):
        u, v, t = unknowns(V, sine)
        start, F = u.x.array.copy(), frac.Dt(u, 2) * v * ufl.dx + diffusion(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
        stepper.run([4.3], rtol=rtol)
        assert u.x.array == pytest.approx(start * np.cos(4.3 * frequency), abs=rtol)
        steps.append(stepper.statistics.steps)
    assert steps[2] < min(3 * steps[1], 9 * steps[0], 500)


@pytest.mark.parametrize("degree", WEIGHTS)
def test_looking_ahead_is_a_stable_and_lowers_the_error(degree):
    """For u' = z u with unit steps, the step maps the last increments and the value linearly."""
    slope = derivative_stencil((1.0,) * (degree - 1))[0, :degree]
    error = error_stencils((1.0,) * degree)[degree] * (-1) ** degree

    def step(z, value, increments, bubble=0):
        delta = (z * value - slope[1:] @ increments[: degree - 1] - slope[0] * bubble) / (
            slope[0] - z
        )
        return value + delta, np.array([delta, *increments])

    def growth(z, weights):
        columns = []
        for value, *increments in np.eye(degree + 1, dtype=complex):
            first = step(z, value, np.array(increments))
            second = step(z, *first)
            bubble = weights[0] * error @ first[1] + weights[1] * error @ second[1][:-1]
            value, increments = step(z, value, np.array(increments), bubble)
            columns.append([value, *increments[:-1]])
        return np.linalg.eigvals(np.transpose(columns))

    frequencies = 1j * np.geomspace(0.01, 1000, 200)
    assert max(np.abs(growth(z, WEIGHTS[degree])).max() for z in frequencies) < 1 + 1e-6
    assert max(np.abs(growth(z, (0, 0))).max() for z in frequencies) > 1.04
    plain, stable = (
        np.abs(growth(0.05j, w) - np.exp(0.05j)).min() for w in ((0, 0), WEIGHTS[degree])
    )
    assert stable < ERROR_LEFT * plain


def test_a_failure_at_the_shortest_step_does_not_ask_for_a_smaller_one():
    u, v, t = unknowns(point(), 1.0)
    with pytest.raises(frac.ConvergenceError, match=r"may blow up there.* may have gone astray"):
        frac.TimeStepper((frac.Dt(u) + 1 / u) * v * ufl.dx, u, t).run([2.0], rtol=1e-3)
    assert float(t) == pytest.approx(0.5, rel=3e-3)


@pytest.mark.parametrize(("size", "end", "rtol"), [(1e-5, 43.0, 1e-2), (1e-4, 30.0, 1e-3)])
@pytest.mark.usefixtures("both_routes")
def test_an_oscillation_that_grows_from_far_below_the_tolerance_is_followed(size, end, rtol):
    u, v, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (2,))), (1 + size, 1.0))
    spiral = ufl.as_matrix([[0.25, -2 * np.pi], [2 * np.pi, 0.25]])
    F = ufl.dot(frac.Dt(u) - spiral * (u - ufl.as_vector([1, 1])), v) * ufl.dx
    frac.TimeStepper(F, u, t).run([end], rtol=rtol)
    assert u.x.array == pytest.approx([1 + size * np.exp(end / 4), 1], abs=3 * rtol)


@pytest.mark.usefixtures("both_routes")
def test_a_run_may_end_at_the_time_zero():
    u, v, t = unknowns(point(), 1.0, -1.0)
    frac.TimeStepper((frac.Dt(u) + u) * v * ufl.dx, u, t).run([0.0], rtol=1e-4)
    assert u.x.array == pytest.approx(np.exp(-1), rel=1e-4)


def test_steps_that_cannot_be_repeated_are_tightened_to_keep_the_error_from_growing():
    u, v, t = unknowns(point(), 1.0)
    stepper = frac.TimeStepper((frac.Dt(u) - u) * v * ufl.dx, u, t, on_step=lambda _: None)
    stepper.run(np.linspace(0, 20, 21), rtol=1e-4)
    assert u.x.array == pytest.approx(np.exp(20), rel=1.5e-4)
