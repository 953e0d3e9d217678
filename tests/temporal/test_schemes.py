import math

import numpy as np
import pytest
from problems import (
    dense,
    diffusion,
    heat,
    interval,
    mittag_leffler,
    point,
    rate,
    relaxation,
    sine,
    square,
    unknowns,
)
from support.exact import derivative

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.linalg.matrices import mass_matrix

EDGES = [0.3, 0.999, 1, 1.001, 1.5, 1.999, 2]
GENERIC = {0: 1.0, 1: 0.7, 2: -1.0, 3: 0.5, 4: 0.8}
# These schemes have their order only if the solution starts flat, or the steps start small.
FLAT = {0: 1.0, 6: 1.0}
CASES = [
    *((s, (a,), GENERIC) for s in (frac.L1(), frac.BackwardInterpolation()) for a in EDGES),
    *(
        (frac.BackwardInterpolation(), orders, GENERIC)
        for orders in [(1.6, 1.2, 0.4), (1, -0.5), (2, -1.7), (0.5, -1), (0.8, -2)]
    ),
    (frac.L1(), (0.5, -0.3), GENERIC),
    *((frac.BackwardInterpolation(k), (a,), FLAT) for k in (3, 4, 5) for a in (0.5, 1, 1.7)),
    *((frac.LiWuDing(), (a,), FLAT) for a in (0.3, 0.999)),
    *((frac.SymmetricDifference(), orders, GENERIC) for orders in [(2,), (2, -1.1), (2, -0.4, -2)]),
    (frac.ContinuousGalerkin(), (2,), GENERIC),
]


def manufactured_error(scheme, orders, powers, times):
    u, v, t = unknowns(point(), powers[0])
    F, f = u * v * ufl.dx, derivative(powers, 0, t)
    for a in orders:
        F += (frac.Dt(u, a) if a > 0 else frac.Jt(u, -a)) * v * ufl.dx
        f += derivative({p: c for p, c in powers.items() if p >= a}, a, t)
    velocity = (lambda x: powers.get(1, 0.0) + 0 * x[0]) if max(orders) > 1 else None
    stepper = frac.TimeStepper(
        F - f * v * ufl.dx, u, t, scheme=scheme, velocity=velocity, history_tol=1e-13
    )
    errors = [abs(u.x.array[0] - derivative(powers, 0, time)) for time in stepper.steps(times)]
    return max(errors[len(errors) // 2 - 1 :])


@pytest.mark.parametrize(
    ("scheme", "orders", "powers", "uneven"),
    [(*case, uneven) for case in CASES for uneven in (False, True)[: 2 - case[0].uniform_steps]],
    ids=str,
)
def test_each_scheme_has_its_declared_order(scheme, orders, powers, uneven):
    errors = []
    for n in (40, 80) if scheme.accuracy(*orders) > 3.9 else (160, 320):
        steps = np.tile([1.0, 0.6, 1.3, 0.8] if uneven else [1.0], n)[:n]
        errors.append(manufactured_error(scheme, orders, powers, np.cumsum(steps) / steps.sum()))
    assert rate(errors) > scheme.accuracy(*orders) - 0.15


def test_l1_has_the_textbook_weights():
    a, dt, values = 0.4, 0.1, [1.0]
    weights = np.diff(np.arange(60.0) ** (1 - a)) / (dt**a * math.gamma(2 - a))
    for n in range(1, 51):
        past = weights[1:n] @ np.diff(values)[::-1]
        values.append((weights[0] * values[-1] - past) / (weights[0] + 3))
    u, _, stepper = relaxation(a, 3.0, scheme=frac.L1(), history_tol=0)
    assert [u.x.array[0] for _ in stepper.steps(dt * np.arange(51))] == pytest.approx(
        values, rel=1e-12
    )


@pytest.mark.parametrize("scheme", [frac.L1(), frac.BackwardInterpolation()], ids=str)
@pytest.mark.parametrize(("a", "b"), [(1, 0.9), (1, 1), (0.1, 1.8), (1.9, None), (2, None)])
def test_stiff_modes_stay_bounded(scheme, a, b):
    for stiffness in 10.0 ** np.arange(0, 9, 2):
        u, v, t = unknowns(point(), 1.0)
        F = (frac.Dt(u, a) + stiffness * (frac.Jt(u, b) if b else u)) * v * ufl.dx
        stepper = frac.TimeStepper(F, u, t, scheme=scheme)
        assert max(abs(u.x.array[0]) for _ in stepper.steps(np.arange(200) / 10)) < 1.1


def test_a_long_step_after_a_resolved_jump_does_not_overshoot():
    u, _, stepper = heat(interval(16), 0.9)
    stepper.run([0.1, 0.2, 0.2 + 1e-9])
    u.x.array[:] *= 2
    size = u.x.array.max()
    with pytest.warns(UserWarning, match="jump"):
        stepper.step(0.1)
    assert 0 < u.x.array.max() < size


def wave(scheme):
    V = interval(16)
    u, v, t = unknowns(V, lambda x: x[0] * (1 - x[0]) * np.cos(9 * x[0]))
    R = frac.Riesz(V, 1.5)
    F = frac.Dt(u, 2) * v * ufl.dx - R(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], velocity=sine, scheme=scheme)
    return u, stepper, dense(mass_matrix(V)), -dense(R.matrix)


def test_lai_and_liu_energy_identity_holds_on_random_steps():
    u, stepper, M, B = wave(frac.ContinuousGalerkin())
    U, W = u.x.array, stepper.velocity.x.array
    initial, jumps = W @ M @ W + U @ B @ U, 0.0
    for dt in 10 ** np.random.default_rng(0).uniform(-5, -1, 200):
        before = W.copy()
        stepper.step(dt)
        jumps += (W - before) @ M @ (W - before)
        assert W @ M @ W + U @ B @ U + jumps == pytest.approx(initial, rel=1e-12)


def test_symmetric_difference_keeps_its_energy_over_10000_steps():
    u, stepper, M, B = wave(frac.SymmetricDifference())
    values = np.array([u.x.array.copy() for _ in stepper.steps(0.02 * np.arange(10_001))])
    slopes, means = np.diff(values, axis=0) / 0.02, (values[1:] + values[:-1]) / 2
    energies = (slopes @ M * slopes + means @ B * means).sum(axis=1)
    assert np.ptp(energies) < 1e-11 * energies[0]


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (frac.BackwardInterpolation(), 2),
        (frac.SymmetricDifference(), 2),
        (frac.ContinuousGalerkin(), 1),
    ],
)
def test_the_velocity_converges_and_the_argument_is_left_alone(scheme, order):
    errors, given = [], unknowns(point(), 2.0)[0]
    for n in (100, 200):
        stepper = relaxation(2, scheme=scheme, velocity=given)[2]
        stepper.run(np.linspace(0, 1, n + 1))
        errors.append(abs(stepper.velocity.x.array[0] - (2 * math.cos(1) - math.sin(1))))
    assert rate(errors) > order - 0.1
    assert given.x.array[0] == 2


def test_a_diffusion_wave_converges_to_its_mittag_leffler_solution_in_2d():
    a, errors = 1.5, []
    amplitude = mittag_leffler(-2 * np.pi**2, a) + 3 * mittag_leffler(-2 * np.pi**2, a, 2)
    for n in (8, 16, 32):
        V = square(n)
        u, v, t = unknowns(V, lambda x: sine(x) * sine(x[1:]))
        velocity = fem.Function(V)
        velocity.x.array[:] = 3 * u.x.array
        F = frac.Dt(u, a) * v * ufl.dx + diffusion(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], velocity=velocity)
        stepper.run(frac.graded_times(1, 6 * n, 2))
        errors.append(frac.errornorm(u, lambda x: amplitude * sine(x) * sine(x[1:])))
    assert rate(errors) > 1.85


def test_a_variable_order_converges():
    errors = []
    for n in (40, 80):
        u, v, t = unknowns(point())
        order, f = fem.Constant(t.ufl_domain(), 1.0), fem.Constant(t.ufl_domain(), 0.0)

        def on_time(time, order=order, f=f):
            order.value = 1 - time / 2
            f.value = derivative({3: 1}, 1 - time / 2, time) + time**3

        F = (frac.Dt(u, order) + u - f) * v * ufl.dx
        frac.TimeStepper(F, u, t, on_time=on_time).run(np.linspace(0, 1, n + 1))
        errors.append(abs(u.x.array[0] - 1))
    assert rate(errors) > 2
