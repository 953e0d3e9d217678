"""What the ends of a step do not show: jumps under inertia, instabilities, pulses and peaks."""

import warnings

import numpy as np
import pytest
from everywhere import talbot
from problems import dense, diffusion, interval, mittag_leffler, mixed, point, square, unknowns
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.linalg import eigh
from scipy.special import gamma

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt, Jt
from frac_dolfinx.extend import mass_matrix, stiffness_matrix
from ufl import dx


def pair(*values):
    return unknowns(fem.functionspace(point().mesh, ("DG", 0, (2,))), values)


def struck_rod(order, damping=0):
    """Return u and a stepper for a rod at rest, whose left end is set to 1."""
    u, v, t = unknowns(V := interval(8))
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    F = Dt(u, order) * v * dx + diffusion(u + damping * Dt(u), v)
    return u, frac.TimeStepper(F, u, t, bcs=[bc])


def rod_modes(V):
    """Return the free dofs, the eigenpairs, and the amplitudes of u - 1 after the jump."""
    free, mass = V.tabulate_dof_coordinates()[:, 0] > 0, dense(mass_matrix(V))
    values, vectors = eigh(dense(stiffness_matrix(V))[free][:, free], mass[free][:, free])
    return free, values, vectors, -vectors.T @ mass.sum(axis=1)[free]


@pytest.mark.parametrize("first", [1e-6, 1e-3, 0.7])
@pytest.mark.parametrize("order", [1.2, 2])
def test_a_boundary_jump_under_inertia_does_not_depend_on_the_first_time(order, first):
    u, stepper = struck_rod(order)
    stepper.run([first, 0.7], rtol=1e-5)
    free, values, vectors, start = rod_modes(u.function_space)
    expected = 1 + vectors @ (start * mittag_leffler(-values * 0.7**order, order))
    assert u.x.array[free] == approx(expected, abs=3e-5)


def test_a_viscous_term_turns_a_jump_into_a_kick():
    u, stepper = struck_rod(2, 0.05)
    stepper.run([1e-4, 0.7], rtol=1e-6)
    free, values, vectors, start = rod_modes(u.function_space)
    # The transform of each amplitude is start · z / (z² + 0.05 λ z + λ).
    one, other = np.transpose([np.roots([1, 0.05 * value, value]) for value in values])
    response = (one * np.exp(0.7 * one) - other * np.exp(0.7 * other)) / (one - other)
    assert u.x.array[free] == approx(1 + vectors @ (start * response.real), abs=3e-6)


def test_an_algebraic_field_may_jump_under_inertia():
    u, v, t = pair(0.0, 0.0)
    F = ((Dt(u[0] + 0.3 * u[1], 1.5) + u[0]) * v[0] + (u[1] - 1) * v[1]) * dx
    frac.TimeStepper(F, u, t).run([1e-4, 1], rtol=1e-5)
    assert u.x.array[0] == approx(-0.3 * mittag_leffler(-1, 1.5), rel=1e-5)


def test_fixed_steps_warn_if_rounding_in_a_jump_takes_over():
    with pytest.warns(frac.AccuracyWarning, match="jumped within a very short step"):
        struck_rod(2)[1].run(frac.graded_times(0.7, 300, 7))
    struck_rod(2)[1].run(frac.graded_times(0.7, 300, 3))


def test_the_velocity_does_not_count_where_there_is_no_inertia():
    u, v, t = unknowns(V := interval(6, 2))
    right = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, 1, 0)
    F = ((1 - right) * Dt(u, 0.5) + right * (Jt(u, 0.3) - 1)) * v * dx + diffusion(u, v)
    stepper = frac.TimeStepper(F + Dt(u, 1.3) * v * ufl.ds, u, t)
    stepper.run([0.01, 1, 3], rtol=1e-6)
    assert stepper.statistics.steps < 1000


def test_a_small_departure_from_an_unstable_focus_grows():
    def rates(y):
        return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]

    u, v, t = pair(1 + 1e-5, 3.0)
    expected = solve_ivp(lambda _, y: rates(y), [0, 50], u.x.array, rtol=1e-12, atol=1e-14).y[:, -1]
    frac.TimeStepper(ufl.dot(Dt(u) - ufl.as_vector(rates(u)), v) * dx, u, t).run([50], rtol=1e-3)
    assert u.x.array == approx(expected, rel=3e-3)


def test_a_small_departure_from_a_large_unstable_value_grows():
    u, v, t = unknowns(point(), 300.001)
    F = (Dt(u) - (u - 300) * (1 - ((u - 300) / 100) ** 2)) * v * dx
    frac.TimeStepper(F, u, t).run([200], rtol=1e-3)
    assert u.x.array == approx(400, rel=1e-3)


@pytest.mark.parametrize("enthalpy", [False, True])
def test_a_narrow_latent_heat_is_not_stepped_over(enthalpy):
    u, v, t = unknowns(point(), 250.0)
    storage = (2 + 330 * ufl.exp(-16 * (u - 273) ** 2) * 4 / np.sqrt(np.pi)) * Dt(u)
    storage = Dt(2 * u + 165 * ufl.erf(4 * (u - 273))) if enthalpy else storage
    frac.TimeStepper((storage - 1) * v * dx, u, t).run([600], rtol=1e-4)
    assert u.x.array == approx(250 + (600 - 330) / 2, rel=3e-4)


SOURCES = {
    "daily": (lambda t, m: abs(m.cos(2 * np.pi * t)) - m.cos(2 * np.pi * t), np.arange(81) / 4),
    "early": (lambda t, m: 1e6 * t * m.exp(-1e3 * t), [0, 1e-3, 0.05]),
    "late": (lambda t, m: 100 * m.exp(-(((t - 13.37) / 0.005) ** 2)), [13.3, 13.37, 13.44]),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.usefixtures("both_routes")
def test_a_pulse_that_is_written_in_t_is_found(name):
    (source, breaks), (u, v, t) = SOURCES[name], unknowns(point(), 280.0)
    frac.TimeStepper((Dt(u) + 0.01 * (u - 280) - source(t, ufl)) * v * dx, u, t).run(
        [20], rtol=1e-5
    )
    gain = quad(
        lambda s: source(s, np) * np.exp(0.01 * (s - 20)),
        breaks[0],
        breaks[-1],
        points=breaks,
        limit=200,
    )[0]
    assert u.x.array == approx(280 + gain, rel=1e-5)


@pytest.mark.parametrize(
    ("residual", "expected"),
    [
        (lambda u, t: Dt(Jt(u, 0.4)) + u - t, mittag_leffler(-1, 0.6, 2.6)),
        (lambda u, t: Dt(Jt(u, 0.5), 2) + u - 1, 1 - mittag_leffler(-1, 1.5)),
        (lambda u, t: Dt(u) + u - Dt(ufl.exp(t), 2), np.sinh(1)),
        (lambda u, t: Jt(u, 0.5) - t**2, 8 / (3 * np.sqrt(np.pi))),
    ],
)
@pytest.mark.usefixtures("both_routes")
def test_an_equation_of_the_first_kind_does_not_chase_its_own_noise(residual, expected):
    u, v, t = unknowns(point())
    stepper = frac.TimeStepper(residual(u, t) * v * dx, u, t)
    stepper.run([0.1, 1], rtol=1e-6)
    assert u.x.array == approx(expected, rel=1e-6)
    assert stepper.statistics.steps < 300


@pytest.mark.parametrize("times", [[0.1, 1], [0.7, 3]])
def test_the_first_step_under_a_second_derivative_of_data_stays_above_rounding(times):
    u, v, t = unknowns(point())
    stepper = frac.TimeStepper((Dt(u) + u - Dt(1 + t + t**2, 2)) * v * dx, u, t)
    stepper.run(times, rtol=1e-6)
    assert u.x.array == approx(2 - 2 * np.exp(-times[-1]), rel=1e-6)
    assert stepper.statistics.steps < 300


@pytest.mark.parametrize("in_space", [False, True])
def test_a_pulse_in_the_order_is_met(in_space):
    u, v, t = unknowns(V := point())
    usual = 0.5 + 1e-12 * ufl.SpatialCoordinate(V.mesh)[0] if in_space else 0.5
    order = ufl.conditional(abs(t - 6.31) < 0.01, 0.95, usual)
    frac.TimeStepper((Dt(u) - Dt(t, order)) * v * dx, u, t).run([10], rtol=1e-5)
    pieces = [(0, 6.3, 0.5), (6.3, 6.32, 0.95), (6.32, 10, 0.5)]
    expected = sum((end ** (2 - a) - start ** (2 - a)) / gamma(3 - a) for start, end, a in pieces)
    assert u.x.array == approx(expected, rel=3e-5)


@pytest.mark.parametrize(("start", "rtol"), [(100.0, 1e-7), (1.0, 1e-6), (0.01, 1e-6)])
def test_a_change_that_is_lost_in_a_large_operand_warns(start, rtol):
    p, v, t = unknowns(point(), start)
    c = 4.5e-10
    with pytest.warns(frac.AccuracyWarning, match="constant part"):
        frac.TimeStepper((Dt(1000 * (1 + c * p)) + 1000 * c * p) * v * dx, p, t).run([4], rtol=rtol)


UPTAKES = {
    "quotient": lambda S, X: X * S / (1e-5 + S),
    "of one field": lambda S, X: (10.02 - S) / 2 * S / (1e-7 + S),
    "power": lambda S, X: (10.02 - S) / 2 * S * (1e-7 + S) ** -1,
}


@pytest.mark.parametrize("name", UPTAKES)
def test_growth_ends_when_the_substrate_is_used_up(name):
    u, v, t = pair(10, 0.01)
    uptake = UPTAKES[name](*u)
    F = ufl.inner(Dt(u, 0.9) - ufl.as_vector([-2 * uptake, uptake]), v) * dx
    frac.TimeStepper(F, u, t).run([10], rtol=1e-3)
    assert u.x.array[1] == approx(5.01, rel=1e-3)


HEATERS = {
    "branch": lambda t, x: ufl.conditional(ufl.And(t > 53, t < 53.1), 10 * x, 0),
    "condition": lambda t, x: ufl.conditional(ufl.And(ufl.And(t > 53, x < 0.5), t < 53.1), 10, 0),
    "exponent": lambda t, x: (
        ufl.exp(-100 * (t - 53) ** 2 - x) * 5 / np.sqrt(np.pi) / (1 - 1 / np.e)
    ),
}


@pytest.mark.parametrize("name", HEATERS)
@pytest.mark.usefixtures("both_routes")
def test_a_pulse_is_found_although_it_is_entangled_with_x(name):
    u, v, t = unknowns(V := interval(8), 1.0)
    heat = HEATERS[name](t, ufl.SpatialCoordinate(V.mesh)[0])
    frac.TimeStepper((Dt(u) - heat) * v * dx + diffusion(u, v), u, t).run([100], rtol=1e-5)
    assert u.x.array == approx(1.5, rel=3e-5)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("order", [0.2, 0.5, 0.9, 1.5])
@pytest.mark.usefixtures("both_routes")
def test_a_time_soon_after_a_load_step_is_as_accurate_as_any(order, gap):
    (u, v, t), load = unknowns(point(), 1.0), fem.Constant(point().mesh, 0.0)
    stepper = frac.TimeStepper((Dt(u, order) + u - load) * v * dx, u, t)
    stepper.run([1], rtol=1e-6)
    load.value = 3
    stepper.run([1 + gap], rtol=1e-6)
    free, forced = (mittag_leffler(-(age**order), order) for age in (1 + gap, gap))
    assert u.x.array == approx(free + 3 * (1 - forced), rel=3e-6)


def test_a_low_order_on_a_part_of_the_mesh_rules_the_start():
    u, v, t = unknowns(V := fem.functionspace(interval(2).mesh, ("DG", 0)), 1.0)
    left = unknowns(V, lambda x: 1.0 * (x[0] < 0.5))[0]
    frac.TimeStepper((left * Dt(u, 0.1) + (1 - left) * Dt(u) + u) * v * dx, u, t).run(
        [1], rtol=1e-6
    )
    assert u.x.array == approx(
        np.where(left.x.array, mittag_leffler(-1, 0.1), np.exp(-1)), rel=3e-6
    )


@pytest.mark.usefixtures("both_routes")
def test_a_weak_preconditioner_does_not_spoil_the_estimate():
    u, v, t = unknowns(square(6), 1.0)
    F = Dt(u, 0.8) * v * dx + 1e3 * diffusion(u, v) + u / 4 * v * ufl.ds
    frac.TimeStepper(F, u, t, petsc_options={"pc_type": "jacobi"}).run([1, 100], rtol=1e-5)
    assert u.x.array == approx(mittag_leffler(-(100**0.8), 0.8), rel=1e-3)


@pytest.mark.usefixtures("both_routes")
def test_a_pulse_that_is_switched_on_between_two_times_is_found():
    (u, v, t), height = unknowns(point(), 1.0), fem.Constant(point().mesh, 0.0)
    F = (Dt(u) - ufl.conditional(abs(t - 53) < 0.05, height, 0)) * v * dx
    for _ in frac.TimeStepper(F, u, t).steps([10, 100], rtol=1e-5):
        height.value = 10
    assert u.x.array == approx(2, rel=3e-5)


def test_a_melting_point_may_be_a_function():
    u, v, t = unknowns(V := fem.functionspace(interval(2).mesh, ("DG", 0)))
    melting = unknowns(V, lambda x: 3.3 + 4 * x[0])[0]
    capacity = 1 + 50 / np.sqrt(np.pi) * ufl.exp(-((50 * (u - melting)) ** 2))
    frac.TimeStepper((capacity * Dt(u) - 1) * v * dx, u, t).run([10], rtol=1e-4)
    assert u.x.array == approx(9, rel=3e-4)


def test_a_steep_tanh_has_a_finite_slope():
    u, v, t = unknowns(point(), 2.0)
    frac.TimeStepper((Dt(u) + ufl.tanh(1e3 * u)) * v * dx, u, t).run([0.5, 1])
    assert u.x.array == approx(1)


def test_a_valve_that_opens_only_on_the_crests_is_not_stepped_over():
    def rate(t, u, m, positive):
        return 1e3 * positive(325 * m.sin(100 * np.pi * t) - u) - 10 * u

    u, v, t = unknowns(point())
    F = (Dt(u) - rate(t, u, ufl, lambda x: ufl.max_value(x, 0))) * v * dx
    frac.TimeStepper(F, u, t).run([0.2], rtol=1e-3)
    expected = solve_ivp(
        lambda t, u: rate(t, u, np, lambda x: x * (x > 0)), [0, 0.2], [0], rtol=1e-8, max_step=1e-4
    )
    assert u.x.array == approx(expected.y[0, -1], rel=3e-3)


@pytest.mark.parametrize("families", [[("DG", 0, 2)], [("P", 2), ("P", 1)], [("P", 1), ("DG", 0)]])
def test_a_melting_point_may_depend_on_another_field(families):
    u, v, t = unknowns(V := mixed(interval(3).mesh, *families), 1.0)
    capacity = 1 + 50 / np.sqrt(np.pi) * ufl.exp(-((50 * (u[0] - 3.3 - 2 * u[1])) ** 2))
    F = ((capacity * Dt(u[0]) - 1) * v[0] + Dt(u[1]) * v[1]) * dx(degree=4)
    frac.TimeStepper(F, u, t).run([10], rtol=1e-4)
    assert u.x.array[V.sub(0).dofmap.list] == approx(10, rel=3e-4)


def test_a_set_point_that_sweeps_past_the_state_is_not_stepped_over():
    u, v, t = pair(3.3, 1.0)
    dose = 100 / np.sqrt(np.pi) * ufl.exp(-((100 * (t - u[0])) ** 2))
    frac.TimeStepper((Dt(u[0]) * v[0] + (Dt(u[1]) - dose) * v[1]) * dx, u, t).run([20], rtol=1e-5)
    assert u.x.array[1] == approx(2, rel=3e-5)


def after(t, start, value=1):
    return ufl.conditional(t > start, value, 0)


def soft(z):
    return (1 + ufl.tanh(5 * z)) / 2


WINDOWS = {
    "nested": lambda u, v, t: ufl.conditional(t < 63, 0, ufl.conditional(t < 64, u, 0)) * v * dx,
    "two integrals": lambda u, v, t: after(t, 63, u) * v * dx - after(t, 64) * u * v * dx,
    "soft": lambda u, v, t: soft(t - 63) * u * v * dx - soft(t - 64) * u * v * dx,
    "closed by u": lambda u, v, t: after(t, 63) * after(64 + 1e-9 * u, t) * u * v * dx,
}


@pytest.mark.parametrize("name", WINDOWS)
def test_a_window_in_time_is_found_however_it_is_written(name):
    u, v, t = unknowns(point(), 1.0)
    frac.TimeStepper(Dt(u) * v * dx + WINDOWS[name](u, v, t), u, t).run([100], rtol=1e-4)
    assert u.x.array == approx(np.exp(-1), rel=3e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_peak_is_found_although_a_rate_stands_between_its_factors(sign):
    u, v, t = unknowns(point(), 273.5 - sign * 23.5)
    storage = Dt(u) + 150 * Dt(u) * soft(u - 273) * soft(274 - u)
    frac.TimeStepper((storage - sign * 0.25) * v * dx, u, t).run([1e3], rtol=1e-4)
    assert u.x.array == approx(273.5 + sign * 76.5, rel=3e-4)


def test_a_latent_heat_between_solidus_and_liquidus_is_found():
    u, v, t = pair(250.0, 0.1)
    is_mushy = ufl.And(u[0] > 275 - 20 * u[1], u[0] < 275 - 10 * u[1])
    storage = (1 + ufl.conditional(is_mushy, 150, 0)) * Dt(u[0])
    frac.TimeStepper(((storage - 0.25) * v[0] + Dt(u[1]) * v[1]) * dx, u, t).run([1e3], rtol=1e-4)
    assert u.x.array[0] == approx(350, rel=3e-4)


def test_a_pulse_that_a_kernel_delays_is_found():
    def bell(z, exp):
        return exp(-((z / 2) ** 2)) / 2 / np.sqrt(np.pi)

    u, v, t = unknowns(point(), 1.0)
    inflow = frac.Convolution(bell(t - 20, ufl.exp), lambda age: bell(age - 620, np.exp))
    frac.TimeStepper((Dt(u) - inflow) * v * dx, u, t).run([1e3], rtol=1e-4)
    assert u.x.array == approx(2, rel=3e-4)


def test_a_distance_that_dips_within_a_step_is_seen():
    u, v, t = unknowns(fem.functionspace(point().mesh, ("DG", 0, (3,))), (-1.0, 0.01, 1.0))
    dose = ufl.exp(-(u[0] ** 2 + u[1] ** 2) / 0.01**2) / 0.01
    F = ufl.dot(Dt(u) - ufl.as_vector([1, 0, dose]), v) * dx
    frac.TimeStepper(F, u, t).run([2.7], rtol=1e-4)
    assert u.x.array[2] == approx(1 + np.sqrt(np.pi) / np.e, rel=3e-4)


def test_a_switch_in_an_integral_of_u_is_seen():
    u, v, t = unknowns(point(), 20.0)
    brake = ufl.conditional(abs(Jt(u, 1) - 1302) < 2, 30, 0)
    frac.TimeStepper((Dt(u) + brake) * v * dx, u, t).run([100], rtol=1e-4)
    assert u.x.array == approx(np.sqrt(20**2 - 2 * 30 * 4), rel=3e-4)


@pytest.mark.parametrize(("rest", "turn"), [(0.0, 40.0), (1.0, 20.0)])
@pytest.mark.parametrize("operand", [lambda u: u, lambda u: u + u**3], ids=["plain", "sampled"])
def test_a_field_that_grows_again_after_a_long_decay_is_right_or_warns(rest, turn, operand):
    u, v, t = unknowns(point(), rest + 1)
    sign = ufl.conditional(t < turn + 1e-9, 1, -1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        F = (Dt(operand(u - rest)) + sign * (u - rest)) * v * dx
        frac.TimeStepper(F, u, t).run([2 * turn], rtol=1e-4)
    assert caught or u.x.array == approx(rest + 1, rel=1e-3)
    assert u.x.array - rest > 0.01


@pytest.mark.parametrize("operand", [ufl.as_ufl, lambda u: u + 1e-30 * u**3])
def test_the_subtraction_that_goes_with_tempering_is_no_instability(operand):
    u, v, t = unknowns(point())
    F = (Dt(operand(u), 0.5, tempering=400.0) - 20 * u + u - 1) * v * dx
    (stepper := frac.TimeStepper(F, u, t)).run([1.0], rtol=1e-4)
    assert u.x.array == approx(talbot(lambda z: 1 / z / ((z + 400) ** 0.5 - 19), 1.0), rel=1e-4)
    assert stepper.statistics.steps < 300


def test_the_feedback_in_a_renewal_equation_is_no_instability():
    u, v, t = unknowns(point(), 1.0)
    F = (u - frac.Convolution(u, lambda age: np.exp(-age) / 2) - 1) * v * dx
    (stepper := frac.TimeStepper(F, u, t)).run([20.0], rtol=1e-3)
    assert u.x.array == approx(2 - np.exp(-10), rel=1e-3)
    assert stepper.statistics.steps < 200


def test_pulses_whose_times_a_function_holds_are_all_met():
    u, v, t = unknowns(V := interval(20), 0.0)
    times = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    times.interpolate(lambda x: np.array([11.3, 43.7, 77.1])[(3 * x[0]).astype(int)])
    heat = ufl.conditional(abs(t - times) < 0.25, 1, 0)
    frac.TimeStepper((Dt(u) - heat) * v * dx + diffusion(u, v), u, t).run([100], rtol=1e-4)
    assert u.x.array == approx(0.5, rel=1e-4)
