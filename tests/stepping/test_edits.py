"""What the user does between steps: edits, impulses, shared objects and callbacks."""

import math

import numpy as np
import pytest
from problems import COMM, diffusion, heat, interval, lagrange, point, relaxation, sine, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh


@pytest.mark.parametrize("how", ["edit", "stepper", "on_step"])
def test_splitting_converges_to_the_whole_equation(how):
    """Each half is u' = -u."""
    errors = []
    for n in (100, 200):
        u, v, t = unknowns(point(), 1.0)
        F = (frac.Dt(u) + u) * v * ufl.dx
        other = frac.TimeStepper(F, u, fem.Constant(point().mesh, 0.0))

        def second_half(_, u=u, other=other, dt=1 / n):
            if how == "stepper":
                other.step(dt)
            else:
                u.x.array[:] *= np.exp(-dt)

        stepper = frac.TimeStepper(F, u, t, on_step=second_half if how == "on_step" else None)
        for time in stepper.steps(np.linspace(0, 1, n + 1)[1:]):
            if how != "on_step":
                second_half(time)
        errors.append(abs(u.x.array[0] * np.exp(2) - 1))
    assert errors[1] < min(0.55 * errors[0], 0.01)


@pytest.mark.parametrize("last_step", [1e-2, 1e-5])
@pytest.mark.parametrize("order", [0.7, 1])
@pytest.mark.usefixtures("both_routes")
def test_a_reset_does_not_depend_on_the_last_step(order, last_step):
    """The value at order 0.7 is E(-0.1^a) less E(-1.1^a) and the reset's own relaxation."""
    u, v, t = unknowns(point())
    stepper = frac.TimeStepper((frac.Dt(u, order) + u - 1) * v * ufl.dx, u, t)
    stepper.run([1 - last_step, 1], rtol=1e-6)
    u.x.array[:] = 0
    if order < 1:
        stepper.jump()
    stepper.run([1.1], rtol=1e-6)
    assert u.x.array[0] == pytest.approx(0.13453 if order < 1 else 1 - np.exp(-0.1), abs=6e-6)


def test_an_impulse_keeps_the_second_order_of_fixed_steps():
    errors = []
    for n in (100, 200):
        u, _, stepper = relaxation(1)
        stepper.run(np.linspace(0, 1, n + 1))
        u.x.array[:] += 5
        stepper.run(np.linspace(1, 2, n + 1))
        errors.append(abs(u.x.array[0] - np.exp(-2) - 5 * np.exp(-1)))
    assert errors[1] < errors[0] / 3.8


def test_a_neuron_fires_at_the_right_times():
    """D^0.8 V = 8 with resets to -48 at V = 0 has spike k at (6 k Γ(1.8))^1.25."""
    (u, v, t), spikes = unknowns(point(), -48.0), []

    def fire(time):
        if u.x.array[0] >= 0:
            spikes.append(time)
            u.x.array[:] -= 48
            stepper.jump()

    stepper = frac.TimeStepper((frac.Dt(u, 0.8) - 8) * v * ufl.dx, u, t, on_step=fire)
    stepper.run(frac.graded_times(35, 1400, 1.5))
    assert spikes == pytest.approx((6 * np.arange(1, 4) * math.gamma(1.8)) ** 1.25, abs=0.04)


def test_a_large_edit_under_a_fractional_order_names_jump_and_loses_nothing():
    results = []
    for is_told in (True, False):
        u, _, stepper = relaxation(0.5)
        stepper.run(np.linspace(0, 1, 51))
        u.x.array[:] = 3
        if is_told:
            with pytest.raises(UserWarning, match=r"stepper\.jump\(\)"):
                stepper.step(0.02)
        stepper.jump()
        stepper.step(0.02)
        results.append(u.x.array[0])
    assert results[0] == results[1]


def test_each_field_takes_an_edit_by_its_own_order():
    def run(orders, edited):
        w, z, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (2,))), 1.0)
        F = sum((frac.Dt(w[k], order) + w[k]) * z[k] for k, order in enumerate(orders)) * ufl.dx
        for _ in frac.TimeStepper(F, w, t).steps(np.linspace(0, 1, 21)):
            w.x.array[:] *= edited
        return w.x.array

    together = run((1, 0.5), 0.99)
    assert together == pytest.approx([run((1, 1), 0.99)[0], run((0.5, 0.5), 0.99)[0]], rel=1e-9)


@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_on_step_sees_every_accepted_step_once(rtol):
    seen = []
    _, t, stepper = relaxation(0.5, on_step=lambda time: seen.append((time, float(t))))
    stepper.run(np.linspace(0, 1, 5), rtol=rtol)
    stepper.step(0.5)
    times, shown = np.transpose(seen)
    assert len(times) == stepper.statistics.steps
    assert (np.diff(times) > 0).all()
    assert (times == shown).all()
    assert times[-1] == 1.5


@pytest.mark.usefixtures("both_routes")
def test_clipping_a_growing_solution_leaves_no_growing_error():
    u, _, stepper = relaxation(1, -1.0)
    for _ in stepper.steps(np.arange(1.0, 31), rtol=1e-4):
        assert u.x.array[0] == pytest.approx(np.e, rel=1e-4)
        np.minimum(u.x.array, 1, out=u.x.array)


def two_steppers():
    (u, v, t), w = unknowns(point(), 1.0), unknowns(point(), 1.0)[0]
    return t, *(frac.TimeStepper((frac.Dt(x) + x) * v * ufl.dx, x, t) for x in (u, w))


@pytest.mark.usefixtures("both_routes")
def test_a_second_stepper_on_one_t_is_refused():
    times = np.linspace(0, 1, 11)
    _, first, second = two_steppers()
    with pytest.raises(ValueError, match="Constant of its own"):
        list(zip(first.steps(times), second.steps(times), strict=True))
    _, first, second = two_steppers()
    first.run([1.0], rtol=1e-3)
    with pytest.raises(ValueError, match="Constant of its own"):
        second.run([1.0], rtol=1e-3)
    # It may take over where the first has stopped.
    second.run(1 + times)
    assert second.statistics.steps == 10


def test_setting_t_to_each_requested_time_is_refused():
    t, stepper, _ = two_steppers()
    t.value = 0.1
    stepper.run([0.1])
    t.value = 0.2
    with pytest.raises(ValueError, match="would never take a step"):
        stepper.run([0.2])


@pytest.mark.parametrize("times", [(0, 100), [100]])
def test_a_whole_run_in_one_step_warns(times):
    with pytest.warns(frac.AccuracyWarning, match="single step.*rtol"):
        relaxation(0.5)[2].run(times)


def test_a_mesh_that_has_moved_is_refused():
    V = lagrange(mesh.create_unit_interval(COMM, 4))
    A, nodes = frac.Riesz(V, 1.5), V.mesh.geometry.x
    u, t, stepper = heat(V)
    nodes *= 2
    stepper.step(0.1)
    v, bcs = ufl.TestFunction(V), [frac.zero_boundary(V)]
    for use in (lambda: A.apply(u), lambda: frac.solve(A(u, v) + v * ufl.dx, u, bcs=bcs)):
        with pytest.raises(ValueError, match="mesh has moved"):
            use()
    nodes *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        stepper.step(0.1)
    nodes /= 2
    stepper.step(0.1)
    assert t.value == 0.2


def test_small_boundary_values_are_no_rounding_for_a_small_field():
    V = interval(8)
    u, v, _ = unknowns(V, sine)
    ends, A = frac.zero_boundary(V).dof_indices()[0].copy(), frac.FractionalLaplacian(V, 0.5)
    bcs = [fem.dirichletbc(1e-16, ends, V)]
    frac.solve(A(u, v) + diffusion(u, v) - v * ufl.dx, u, bcs=bcs)
    with pytest.raises(ValueError, match="collar"):
        frac.solve(A(u, v) + diffusion(u, v) - 1e-15 * v * ufl.dx, u, bcs=bcs)


@pytest.mark.parametrize("value", [1e-7, 1e-30])
@pytest.mark.usefixtures("both_routes")
def test_a_reset_to_a_small_value_is_followed_to_the_tolerance_of_that(value):
    u, _, stepper = relaxation(1, 3.0)
    stepper.run([1.0], rtol=1e-5)
    u.x.array[:] = value
    stepper.run([2.0], rtol=1e-5)
    assert u.x.array == pytest.approx(value * math.exp(-3), rel=2e-5, abs=0)
