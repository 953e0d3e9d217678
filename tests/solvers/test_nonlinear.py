import numpy as np
import pytest
from problems import diffusion, interval, pair, point, rate, sine, square, unknowns
from support import exact

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (None, 0.6),
        (None, 1.5),
        (frac.LiWuDing(), 0.6),
        (frac.SymmetricDifference(), 2),
        (frac.ContinuousGalerkin(), 2),
    ],
    ids=str,
)
def test_a_nonlinear_nonlocal_problem_converges(scheme, order):
    errors = []
    for n in (32, 64):
        V = interval(n)
        (u, v, t), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)[0]
        shape = 16 * x**2 * (1 - x) ** 2
        solution = t**3 * shape
        f = (1 + solution**2) * exact.derivative({3: 1}, order, t) * shape + solution**3
        F = ((1 + u**2) * frac.Dt(u, order) + u**3 - f) * v * ufl.dx
        F += 16 * t**3 * exact.riesz_load(exact.BUMP, 1.5, v) - frac.Riesz(V, 1.5)(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=scheme)
        stepper.run(np.linspace(0, 1, n + 1))
        errors.append(frac.errornorm(u, solution))
        # With the exact Jacobian Newton's method converges quadratically.
        assert stepper.solver.getIterationNumber() <= 4
    assert rate(errors) > (0.9 if scheme == frac.ContinuousGalerkin() else 1.85)


@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_solve_takes_a_nonlinear_problem(format):
    V = interval(256)
    (u, v, _), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)[0]
    solution = 16 * x**2 * (1 - x) ** 2
    F = frac.FractionalLaplacian(V, 0.3, format=format)(u, v) + 16 * exact.riesz_load(
        exact.BUMP, 0.6, v
    )
    F += (ufl.sinh(3 * u) - ufl.sinh(3 * solution)) * v * ufl.dx
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), solution) < 3e-5
    # From the solution, the residual is all rounding.
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), solution) < 3e-5


@pytest.mark.parametrize("split", [ufl.split, fem.Function.split], ids=["ufl", "views"])
@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_a_coupled_system_with_two_orders_and_a_constraint_converges(format, split):
    errors = []
    for n in (16, 32):
        msh = interval(n).mesh
        W = fem.functionspace(
            msh, basix.ufl.mixed_element([basix.ufl.element("P", "interval", k) for k in (2, 1, 1)])
        )
        (w, z, t), x = unknowns(W), ufl.SpatialCoordinate(msh)[0]
        (a, b, c), (p, q, r) = split(w), ufl.split(z)
        mode, bump = ufl.sin(np.pi * x), x**2 * (1 - x) ** 2
        f = (exact.derivative({3: 1}, 1.4, t) + np.pi**2 * t**3) * mode - t**2 * bump
        g = (
            exact.derivative({2: 1}, 0.3, t) * bump
            - t**2 * exact.riesz(exact.BUMP, 1.2, x)
            + 2 * t**3 * mode
        )
        F = (
            (frac.Dt(a, 1.4) - b - f) * p + (frac.Dt(b, 0.3) + c - g) * q + (c - 2 * a) * r
        ) * ufl.dx(degree=8)
        F += diffusion(a, p) + frac.FractionalLaplacian(W.sub(1).collapse()[0], 0.6, format=format)(
            b, q
        )
        bcs = [frac.zero_boundary(W.sub(0)), frac.zero_boundary(W.sub(1))]
        frac.TimeStepper(F, w, t, bcs=bcs).run(np.linspace(0, 1, 2 * n + 1))
        errors.append([frac.errornorm(w.sub(k), e) for k, e in enumerate([mode, bump, 2 * mode])])
    assert rate(np.array(errors)).min() > 1.8


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_allen_cahn_never_exceeds_its_initial_energy(rtol):
    V = square(16)
    u, v, t = unknowns(V, lambda x: 0.3 * np.cos(7 * x[0]) * np.cos(5 * x[1] + 1))
    energy = (0.002 * ufl.dot(ufl.grad(u), ufl.grad(u)) + (1 - u**2) ** 2 / 4) * ufl.dx
    stepper = frac.TimeStepper(frac.Dt(u, 0.6) * v * ufl.dx + ufl.derivative(energy, u, v), u, t)
    energies = [
        exact.integral(energy) for _ in stepper.steps(frac.graded_times(20, 50, 2), rtol=rtol)
    ]
    assert max(energies[1:]) < energies[0]
    assert energies[-1] < 0.7 * energies[0]


def test_a_term_without_a_derivative_is_still_nonlinear():
    u, v, t = unknowns(interval(4), 1.0)
    frac.TimeStepper((frac.Dt(u) + ufl.sign(u)) * v * ufl.dx, u, t).run([0.1, 0.2])
    assert u.x.array == pytest.approx(0.8)


def test_a_steady_state_is_no_failure():
    V = interval(16)
    u, v, t = unknowns(V, sine)
    F = (frac.Dt(u) + ufl.exp(u) - 2) * v * ufl.dx + diffusion(u, v)
    frac.TimeStepper(F, u, t).run(np.arange(100.0))
    assert u.x.array == pytest.approx(np.log(2), abs=1e-12)


def test_after_a_failure_a_smaller_step_gives_what_it_would_have():
    results = []
    for fails in (False, True):
        u, v, t = unknowns(interval(8), sine)
        stepper = frac.TimeStepper(
            (frac.Dt(u, 0.7) - ufl.exp(u)) * v * ufl.dx + diffusion(u, v), u, t
        )
        stepper.run([0.001, 0.002])
        if fails:
            before = u.x.array.copy()
            with pytest.raises(frac.ConvergenceError, match="smaller step"):
                stepper.step(100.0)
            assert (t.value, stepper.statistics.steps) == (0.002, 2)
            assert (u.x.array == before).all()
        stepper.run([0.003, 0.005])
        results.append(u.x.array)
    assert (results[0] == results[1]).all()


@pytest.mark.parametrize(
    ("guess", "g", "root"),
    [(30, lambda u: ufl.exp(u) - 2, np.log(2)), (1e5, lambda u: u**3 + u - 2, 1)],
)
def test_a_huge_first_residual_does_not_end_the_iteration(guess, g, root):
    u, v, _ = unknowns(interval(4), guess)
    assert frac.solve(g(u) * v * ufl.dx, u).x.array == pytest.approx(root, rel=1e-9)


def test_a_penalty_term_does_not_hide_the_other_rows():
    V, results = interval(16), []
    for penalty in (True, False):
        (u, v, _), ends = unknowns(V), frac.zero_boundary(V).dof_indices()[0].copy()
        F = (
            diffusion(u, v)
            + (u**3 - 50) * v * ufl.dx
            + 1e14 * penalty * (u - 1) * v * ufl.ds(V.mesh)
        )
        results.append(
            frac.solve(F, u, bcs=[] if penalty else [fem.dirichletbc(1.0, ends, V)]).x.array
        )
    assert results[0] == pytest.approx(results[1], rel=1e-9)


def test_a_large_field_does_not_hide_a_small_one():
    W = fem.functionspace(
        interval(2).mesh, basix.ufl.mixed_element([interval(2).ufl_element()] * 2)
    )
    w, z, t = unknowns(W, 1e-6)
    w.sub(0).interpolate(lambda x: 1e9 + x[0])
    F = ((frac.Dt(w[0]) + w[0]) * z[0] + (frac.Dt(w[1]) + 1e7 * w[1] ** 2) * z[1]) * ufl.dx
    frac.TimeStepper(F, w, t).step(1.0)
    assert frac.errornorm(w.sub(1), (41**0.5 - 1) / 2e7) < 1e-16


def test_another_snes_type_may_be_chosen():
    u, v, _ = unknowns(interval(4))
    frac.solve((ufl.exp(u) - 2) * v * ufl.dx, u, petsc_options={"snes_type": "newtontr"})
    assert u.x.array == pytest.approx(np.log(2))


@pytest.mark.parametrize("guess", [1e26, 1e28])
def test_a_guess_that_is_far_too_large_does_not_set_the_accuracy(guess):
    u, v, _ = unknowns(interval(4), guess)
    assert frac.solve((1e-10 * u * u - 1e22) * v * ufl.dx, u).x.array == pytest.approx(
        1e16, rel=1e-11
    )


COPIED_OPTIONS = [{"snes_atol": 1e-10}, {"snes_atol": 1e-10, "snes_linesearch_type": "none"}]


@pytest.mark.parametrize("options", COPIED_OPTIONS, ids=str)
@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_an_absolute_tolerance_above_the_units_of_f_does_not_freeze_u(options, rtol):
    u, v, t = unknowns(interval(4), 1.0)
    F = 1e-18 * (frac.Dt(u) + u**2) * v * ufl.dx
    stepper = frac.TimeStepper(F, u, t, petsc_options=options)
    stepper.run([1] if rtol else np.linspace(0, 1, 201), rtol=rtol)
    assert u.x.array == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("options", COPIED_OPTIONS, ids=str)
def test_an_absolute_tolerance_that_stops_far_from_the_solution_warns(options):
    u, v, _ = unknowns(interval(4), 1.0)
    with pytest.warns(frac.AccuracyWarning, match="snes_atol"):
        frac.solve(1e-18 * (u**3 - 2) * v * ufl.dx, u, petsc_options=options)


def test_an_absolute_tolerance_of_the_linear_solver_never_gives_zero_in_silence():
    u, v, _ = unknowns(interval(20), 1.0)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-10}
    F = (u**3 - 2e-45) * v * ufl.dx
    linear = frac.solve((u - 1e-15) * v * ufl.dx, u, petsc_options=options)
    assert linear.x.array == pytest.approx(1e-15, rel=1e-6, abs=0)
    with pytest.warns(frac.AccuracyWarning, match="ksp_atol"):
        frac.solve(F, u, petsc_options=options | {"snes_linesearch_type": "none"})


@pytest.mark.parametrize("method", ["qn", "anderson", "ncg"])
def test_a_method_without_a_jacobian_does_not_freeze_u_in_silence(method):
    u, v, t = unknowns(interval(4), 1.0)
    F = 1e-18 * (frac.Dt(u) + u**2) * v * ufl.dx
    with pytest.warns(frac.AccuracyWarning, match="far from the solution"):
        frac.TimeStepper(F, u, t, petsc_options={"snes_type": method}).step(0.1)


@pytest.mark.filterwarnings("ignore:Rounding may leave")
@pytest.mark.parametrize(("belt", "width", "cells"), [(1.0, 1e-10, 40), (300.0, 1e-8, 2000)])
def test_a_film_with_a_yield_stress_flows_on_a_moving_belt(belt, width, cells):
    u, v, _ = unknowns(V := interval(cells), belt)
    wall, shear = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), u.dx(0)
    F = ((shear + 0.5 * shear / ufl.sqrt(shear**2 + width**2)) * v.dx(0) - v) * ufl.dx
    frac.solve(F, u, bcs=[fem.dirichletbc(belt, wall, V)])
    x = np.minimum(V.tabulate_dof_coordinates()[:, 0], 0.5)
    assert u.x.array - belt == pytest.approx(x * (1 - x) / 2, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"snes_type": "newtonls"}])
@pytest.mark.parametrize(("force", "speed"), [(1.5, 0.5), (1.01, 0.01), (0.5, 0.0)])
def test_a_slider_far_from_the_origin_overcomes_friction(force, speed, options):
    u, v, t = unknowns(point(), 100.0)
    slip = frac.Dt(u)
    F = (slip + slip / ufl.sqrt(slip**2 + 1e-24) - force) * v * ufl.dx
    frac.TimeStepper(F, u, t, petsc_options=options).run(np.linspace(0, 1e-3, 11))
    assert u.x.array - 100 == pytest.approx(1e-3 * speed, abs=1e-11)


def test_a_root_leaves_a_tiny_floor_beside_values_that_are_right():
    V = fem.functionspace(interval(10).mesh, ("DG", 0))
    u, v, _ = unknowns(V, lambda x: np.where(x[0] < 0.5, 1, 1e-30))
    frac.solve((u**0.3 - 1) * v * ufl.dx, u)
    assert u.x.array == pytest.approx(1)


@pytest.mark.parametrize("search", [{}, {"snes_linesearch_type": "none"}], ids=["own", "petsc"])
def test_a_large_field_does_not_meet_a_relative_tolerance_for_a_small_one(search):
    u, v, _ = pair(0, 0)
    F = (u[0] - 1e16) * v[0] + (u[1] + u[1] ** 3 - 1e-15 * u[0]) * v[1]
    frac.solve(F * ufl.dx, u, petsc_options={"snes_rtol": 1e-10} | search)
    assert u.x.array[1::2] == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize("search", [{}, {"snes_linesearch_type": "none"}], ids=["own", "petsc"])
def test_a_penalty_does_not_meet_a_relative_tolerance_for_the_rest(search):
    u, v, _ = unknowns(interval(8))
    F = diffusion(u, v) + (u + u**3 - 10) * v * ufl.dx + 1e14 * (u - 2) * v * ufl.ds
    frac.solve(F, u, petsc_options={"snes_rtol": 1e-10} | search)
    assert u.x.array == pytest.approx(2, rel=1e-8)


def test_a_loose_relative_tolerance_still_saves_iterations():
    def iterations(options):
        u, v, t = unknowns(interval(4), 1.0)
        stepper = frac.TimeStepper((frac.Dt(u) + u**3) * v * ufl.dx, u, t, petsc_options=options)
        stepper.step(1.0)
        return stepper.solver.getIterationNumber()

    assert iterations({"snes_rtol": 0.05}) == 2 < iterations(None)


@pytest.mark.parametrize("extra", [{}, {"snes_mf_operator": None}], ids=str)
def test_petscs_newton_method_gets_each_new_jacobian_of_a_dense_operator(extra):
    u, v, _ = unknowns(V := interval(30))
    A, bcs = frac.FractionalLaplacian(V, 0.75, format="dense"), [frac.zero_boundary(V)]
    linear = frac.solve(A(u, v) - 20 * v * ufl.dx, u, bcs=bcs).x.array.copy()
    u.x.array[:] = 0
    options = {"snes_linesearch_type": "none", "snes_max_it": 12} | extra
    frac.solve(A(u + u**3, v) - 20 * v * ufl.dx, u, bcs=bcs, petsc_options=options)
    assert u.x.array + u.x.array**3 == pytest.approx(linear, abs=1e-8)


STOPS = {
    "bracket": lambda P, u, g, v: P * (u - g + abs(u - g)) / 2 * v * ufl.ds,
    "root": lambda P, u, g, v: P * (u - g + ufl.sqrt((u - g) ** 2)) * v * ufl.ds,
    "projection": lambda P, u, g, v: P * (u - ufl.min_value(u, g)) * v * ufl.ds,
    "switch": lambda P, u, g, v: P * (u - ufl.conditional(u < g, u, g)) * v * ufl.ds,
    "two integrals": lambda P, u, g, v: P * (u - g) * v * ufl.ds + P * abs(u - g) * v * ufl.ds,
}


@pytest.mark.parametrize("stop", STOPS.values(), ids=STOPS)
def test_a_penalty_that_is_not_active_leaves_no_rounding(stop):
    u, v, _ = unknowns(V := interval(20))
    P, gap = fem.Constant(V.mesh, 1e18), fem.Constant(V.mesh, 1e-3)
    frac.solve(1e6 * diffusion(u, v) + (1e6 * u - 1e-2) * v * ufl.dx + stop(P, u, gap, v), u)
    assert u.x.array == pytest.approx(1e-8, rel=1e-10, abs=0)
