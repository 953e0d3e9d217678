"""Orders and temperings that are `Constant`s: new values, and gradients by them."""

import functools
import math

import numpy as np
import pytest
from problems import (
    COMM,
    box,
    integral,
    interval,
    lagrange,
    mesh_from,
    random_mesh,
    sine,
    unknowns,
)

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.common.parallel import largest
from frac_dolfinx.linalg.matrices import product
from frac_dolfinx.spaces.dofs import owned

pytestmark = pytest.mark.mpi


@functools.cache
def space(name):
    return {
        "line": lambda: interval(40),
        "long line": lambda: interval(1300),
        "grid": lambda: box(2, 12),
        "triangles": lambda: lagrange(mesh_from(*random_mesh(2, 0, 14))),
        "tetrahedra": lambda: lagrange(mesh_from(*random_mesh(3, 0, 4))),
        "torus": lambda: lagrange(frac.meshes.periodic_box(COMM, [[0, 0], [1, 1]], [8, 8])),
    }[name]()


def laplacian(**options):
    return lambda V, order, **rate: frac.FractionalLaplacian(V, order / 2, **rate, **options)


def spectral(V, order):
    return frac.SpectralLaplacian(V, order / 2, bcs=[frac.zero_boundary(V)], tol=1e-7)


OPERATORS = {
    "dense in 1D": ("line", laplacian()),
    "dense in 2D": ("triangles", laplacian()),
    "dense in 3D": ("tetrahedra", laplacian(tol=1e-5)),
    "hierarchical in 1D": ("long line", laplacian(format="hierarchical")),
    "hierarchical in 2D": ("triangles", laplacian(format="hierarchical")),
    "sparse": ("triangles", laplacian(horizon=0.3)),
    "fft in 1D": ("long line", laplacian()),
    "fft in 2D": ("grid", laplacian(format="fft")),
    "periodic": ("torus", laplacian()),
    "spectral": ("grid", spectral),
    "Riesz": ("triangles", frac.Riesz),
    "one-sided": ("line", frac.RiemannLiouville),
    "one-sided by fft": ("long line", frac.RiemannLiouville),
    "natural": ("line", functools.partial(frac.RiemannLiouville, boundary="natural")),
}
TEMPERED = [name for name in OPERATORS if name not in ("spectral", "natural")]
PARAMETERS = [(name, "order") for name in OPERATORS] + [(name, "tempering") for name in TEMPERED]


def operator(name, parameter, value):
    V, build = space(OPERATORS[name][0]), OPERATORS[name][1]
    return build(V, value) if parameter == "order" else build(V, 1.3, tempering=value)


def problem(A):
    u, v, _ = unknowns(A.V)
    x = ufl.SpatialCoordinate(A.V.mesh)[0]
    sign = -1 if isinstance(A, frac.Riesz | frac.RiemannLiouville) else 1
    F = sign * A(u, v) + (u - ufl.exp(ufl.sin(2 * math.pi * x))) * v * ufl.dx
    return F, u, {"bcs": [frac.zero_boundary(A.V)]}


def objective(A):
    F, u, options = problem(A)
    return integral(frac.solve(F, u, **options) ** 2)


@pytest.mark.parametrize(("name", "parameter"), PARAMETERS)
def test_a_new_value_is_picked_up_and_its_gradient_matches_differences(name, parameter):
    value = fem.Constant(space(OPERATORS[name][0]).mesh, 1.9)
    F, u, options = problem(operator(name, parameter, value))
    J = u**2 * ufl.dx
    frac.gradient(J, [value], F, u, **options)
    value.value = 1.5
    result, (gradient,) = frac.gradient(J, [value], F, u, **options)
    below, at, above = (objective(operator(name, parameter, x)) for x in (1.499, 1.5, 1.501))
    assert result == pytest.approx(at, rel=1e-9)
    assert gradient == pytest.approx((above - below) / 0.002, rel=1e-5)


def test_the_gradient_by_s_has_its_closed_form():
    V = lagrange(frac.meshes.graded(interval(8).mesh, 0.004))
    (u, v, _), s = unknowns(V), fem.Constant(V.mesh, 0.5)
    F = frac.FractionalLaplacian(V, s)(u, v) - v * ufl.dx
    value, (gradient,) = frac.gradient(u * ufl.dx, [s], F, u, bcs=[frac.zero_boundary(V)])
    # On (-1, 1) the integral is π / 2, with the derivative -1.935006. It scales as length^(1 + 2s).
    assert value == pytest.approx(math.pi / 8, rel=1e-4)
    assert gradient == pytest.approx((-1.935006 - math.pi * math.log(2)) / 4, rel=1e-4)


@pytest.mark.parametrize(
    "name", ["dense in 1D", "dense in 2D", "fft in 2D", "spectral", "Riesz", "natural"]
)
def test_the_gradient_at_order_2_matches_a_one_sided_difference(name):
    order = fem.Constant(space(OPERATORS[name][0]).mesh, 2.0)
    F, u, options = problem(operator(name, "order", order))
    gradient = frac.gradient(u**2 * ufl.dx, [order], F, u, **options)[1][0]
    values = [objective(operator(name, "order", 2 - k * 1e-3)) for k in (1, 2, 3)]
    assert gradient == pytest.approx(np.dot([2.5, -4, 1.5], values) / 1e-3, rel=1e-4)


@pytest.mark.parametrize("cells", [30, 1300])
def test_the_gradient_of_a_run_reaches_every_kind_of_term(cells):
    V = interval(cells)
    (u, v, t), (known, _, _) = unknowns(V, sine), unknowns(V, sine)
    order, rate, drift = (fem.Constant(V.mesh, x) for x in (1.6, 2.0, 0.1))
    A = frac.RiemannLiouville(V, order, tempering=rate)
    B = frac.FractionalLaplacian(V, order / 4 + drift * t)
    F = (
        frac.Dt(u, 0.7) * v * ufl.dx
        - A(u + 0.1 * frac.Dt(u, 0.3), v)
        + B(u**3, v)
        + t * A(known, v)
    )
    stepper, times = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]), [0.1, 0.2, 0.4]
    gradients = stepper.gradient(u**2 * ufl.dx, [order, rate, drift], times)[1]
    for control, gradient in zip((order, rate, drift), gradients, strict=True):
        middle, values = float(control), []
        for control.value in (middle - 1e-3, middle + 1e-3):
            stepper.run(times)
            values.append(integral(u**2))
            stepper.reset()
        control.value = middle
        assert gradient == pytest.approx((values[1] - values[0]) / 2e-3, rel=1e-5)


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {}])
@pytest.mark.parametrize("cells", [30, 1300])
def test_a_run_goes_on_with_a_new_order(options, cells):
    def decayed(orders):
        u, v, t = unknowns(V := interval(cells), sine)
        s, bcs = fem.Constant(V.mesh, 0.9), [frac.zero_boundary(V)]
        F = frac.Dt(u) * v * ufl.dx + frac.SpectralLaplacian(V, s, bcs=bcs)(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=bcs)
        for k, s.value in enumerate(orders):
            stepper.run(0.1 * np.linspace(k, k + 1, 2 if options else 41), **options)
        return largest(COMM, owned(u))

    expected = math.exp(-0.1 * (math.pi + math.pi**2 + math.pi**0.5))
    assert decayed([0.5, 1.0, 0.25]) == pytest.approx(expected, rel=2e-3 if options else 2e-2)


def test_an_order_follows_the_time_under_error_control():
    u, v, t = unknowns(V := interval(10, 3), sine)
    bcs = [frac.zero_boundary(V)]
    F = frac.Dt(u) * v * ufl.dx + frac.SpectralLaplacian(V, 0.25 + t, bcs=bcs)(u, v)
    frac.TimeStepper(F, u, t, bcs=bcs).run([0.5], rtol=1e-4)
    exponent = (math.pi**1.5 - math.pi**0.5) / (2 * math.log(math.pi))
    assert largest(COMM, owned(u)) == pytest.approx(math.exp(-exponent), rel=3e-4)


def test_a_solver_moves_between_a_local_and_a_matrix_free_operator():
    V = interval(1300)
    (u, v, t), s = unknowns(V), fem.Constant(V.mesh, 1.0)
    F = 1e-12 * frac.Dt(u) * v * ufl.dx + frac.FractionalLaplacian(V, s)(u, v) - v * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    for s.value in (1.0, 0.5, 1.0):
        stepper.step(1.0)
        assert largest(COMM, owned(u)) == pytest.approx(
            4 ** -float(s) / math.gamma(1 + 2 * float(s)), rel=1e-3
        )


def test_the_matrix_the_energy_and_apply_follow_a_new_value():
    V = interval(20)
    (w, _, _), s = unknowns(V, sine), fem.Constant(V.mesh, 0.3)
    A = frac.FractionalLaplacian(V, s)
    uses = (
        lambda A: product(A.matrix, owned(w)),
        lambda A: A.energy(w),
        lambda A: owned(A.apply(w)),
    )
    for s.value, use in zip((0.4, 0.6, 0.8), uses, strict=True):
        assert use(A) == pytest.approx(use(frac.FractionalLaplacian(V, float(s))))


@pytest.mark.parametrize(
    ("parameter", "bad"), [("order", 2.5), ("order", np.nan), ("tempering", -1)]
)
@pytest.mark.parametrize("name", ["dense in 1D", "one-sided by fft"])
def test_a_value_out_of_range_raises_and_changes_nothing(name, parameter, bad):
    value = fem.Constant(space(OPERATORS[name][0]).mesh, 1.5)
    F, u, options = problem(A := operator(name, parameter, value))
    t, v = fem.Constant(A.V.mesh, 0.0), ufl.TestFunction(A.V)
    stepper = frac.TimeStepper(frac.Dt(u) * v * ufl.dx + F, u, t, **options)
    stepper.step(0.1)
    matrix, before, value.value = A.fast_matrix, u.x.array.copy(), bad
    for _ in range(2):
        with pytest.raises(ValueError, match="must lie in"):
            stepper.step(0.1)
    assert (float(t), u.x.array.tolist()) == (0.1, before.tolist())
    value.value = 1.5
    stepper.step(0.1)
    assert A.fast_matrix is matrix


def test_a_restart_file_takes_a_constant_order(shared_path):
    def stepper():
        u, v, t = unknowns(V := interval(20), sine)
        F = frac.Dt(u, 0.5) * v * ufl.dx - frac.Riesz(V, fem.Constant(V.mesh, 1.5))(u, v)
        return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

    (u, first), (w, second) = stepper(), stepper()
    first.run([0.1, 0.2])
    first.save(shared_path / "run")
    second.load(shared_path / "run")
    first.step(0.1)
    second.step(0.1)
    assert owned(w) == pytest.approx(owned(u))


def test_what_cannot_be_a_parameter_is_refused():
    u, v, _ = unknowns(V := interval(8), 0.5)
    x, bcs = ufl.SpatialCoordinate(V.mesh), [frac.zero_boundary(V)]
    with pytest.raises(ValueError, match="must be a scalar"):
        frac.Riesz(V, x)
    with pytest.raises(ValueError, match="tempering must be a number or a fem"):
        frac.Riesz(V, 1.5, tempering=x[0])
    with pytest.raises(ValueError, match="cannot depend on the unknown"):
        frac.solve(frac.FractionalLaplacian(V, u)(u, v) - v * ufl.dx, u, bcs=bcs)
    rate = fem.Constant(V.mesh, 0.0)
    A = frac.FractionalLaplacian(V, 0.5, tempering=rate)
    with pytest.raises(ValueError, match="no gradient by a tempering of 0"):
        frac.gradient(u * ufl.dx, [rate], A(u, v) - v * ufl.dx, u, bcs=bcs)


@pytest.mark.parametrize("tempering", [0, 2])
@pytest.mark.parametrize("orders", [(0.3, 1.0), (1.2, 2.0)])
def test_the_order_of_an_integral_in_time_may_be_a_constant(orders, tempering):
    def final_value(order):
        u, v, t = unknowns(interval(3), 1.0)
        F = (frac.Dt(u) + frac.Jt(u, order, tempering=tempering)) * v * ufl.dx
        stepper = frac.TimeStepper(F, u, t)
        for value in orders:
            if isinstance(order, fem.Constant):
                order.value = value
            stepper.reset()
            stepper.run([1.0], rtol=1e-6)
            yield integral(u)

    results = final_value(fem.Constant(interval(3).mesh, orders[0]))
    assert list(results) == pytest.approx([next(final_value(order)) for order in orders], rel=3e-6)
