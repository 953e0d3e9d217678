"""Whatever way an equation is written, it gives the same solution as a plain DOLFINx loop."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, diffusion, interval, mixed, sine, square, unknowns
from support.exact import integral

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from frac_dolfinx.language.algebra.scalars import Scalar
from frac_dolfinx.linalg.matrices import mass_matrix, stiffness_matrix
from ufl import dS, ds, dx, grad, inner

STEPS = [0.1, 0.1, 0.05, 0.2]


def scalar_terms(u, v, t, D):
    x = ufl.SpatialCoordinate(t.ufl_domain())
    F = (1 + t * x[0]) * D(u) * v * dx + inner(grad(u + 0.1 * D(u)), grad(v)) / (2 + t) * dx
    F += (D(u) + ufl.exp(t) * u - x[0]) * v * ds + (u.dx(0) - t * x[0] ** 2) * v * dx
    return F + ufl.conditional(x[0] < 0.5, u, t) * v * dx


def jumps(u, v, t, D):
    return (
        (D(u) - t) * v * dx
        + diffusion(u, v)
        + ufl.jump(u + D(u)) * ufl.jump(v) * dS
        + D(u)("+") * v("+") * dS
    )


def strain(u, v, t, D):
    i, modulus = ufl.Index(), fem.Constant(t.ufl_domain(), 3.0)
    F = inner(D(modulus * ufl.sym(grad(u))), grad(v)) * dx + D(u[i]) * v[i] * dx
    return F + (ufl.div(u) * ufl.div(v) + D(u[1]) * v[0] - t * v[1]) * dx


def curl(u, v, t, D):
    return (inner(D(u), v) + inner(ufl.curl(u), ufl.curl(v)) - t * v[0]) * dx


def stokes(w, z, t, D):
    (u, p), (v, q) = ufl.split(w), ufl.split(z)
    return (inner(D(u), v) - p * ufl.div(v) - q * ufl.div(u) - t * v[0]) * dx + diffusion(u, v)


@pytest.mark.parametrize(
    ("write", "cell", "families"),
    [
        (scalar_terms, "interval", [("P", 4)]),
        (scalar_terms, "quadrilateral", [("P", 2)]),
        (jumps, "triangle", [("DG", 1)]),
        (strain, "triangle", [("P", 1, 2)]),
        (curl, "tetrahedron", [("N1curl", 1)]),
        (stokes, "triangle", [("P", 2, 2), ("P", 1)]),
    ],
)
def test_order_one_with_l1_is_backward_euler(write, cell, families):
    cell_type = getattr(mesh.CellType, cell)
    build = {
        "interval": lambda: interval(4).mesh,
        "tetrahedron": lambda: mesh.create_unit_cube(COMM, 2, 2, 2),
    }
    msh = build.get(cell, lambda: mesh.create_unit_square(COMM, 4, 4, cell_type))()
    V = mixed(msh, *families)
    (u, v, t), old, dt = unknowns(V), fem.Function(V), fem.Constant(msh, 1.0)
    u.x.array[:] = old.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))

    F = write(u, v, t, lambda expr: (expr - ufl.replace(expr, {u: old})) / dt)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    newton_step = LinearProblem(
        ufl.derivative(F, u), -F, petsc_options=options, petsc_options_prefix="euler_"
    )
    w = u.copy()
    stepper = frac.TimeStepper(write(w, v, t, frac.Dt), w, t, scheme=frac.L1())
    for step in STEPS:
        stepper.step(step)
        dt.value, old.x.array[:] = step, u.x.array
        u.x.array[:] += newton_step.solve().x.array
        assert np.abs(w.x.array - u.x.array).max() < 1e-9 * np.abs(u.x.array).max()
    assert stepper.solver.getClassName() == "KSP"


def nonlocal_solution(write):
    V = interval(12)
    (u, v, t), g = unknowns(V, sine), unknowns(V, lambda x: x[0] * (1 - x[0]))[0]
    F = write(frac.Riesz(V, 1.4), frac.Dt(u, 0.5) * v * dx, u, v, t, g)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([0.1, 0.3])
    return u.x.array


@pytest.mark.parametrize(
    "write",
    [
        lambda R, M, u, v, t, g: M - (1 + t) * R(u + 2 * frac.Jt(u, 0.5) - g, v),
        lambda R, M, u, v, t, g: (
            -R(u, v) * (t + 1) + M + R(g - frac.Jt(2 * u, 0.5), v) * (1 + t) + 0
        ),
        lambda R, M, u, v, t, g: (
            (R(u / 2 + frac.Jt(u, 0.5) - g / 2, (1 + t) * v) * np.float64(2) - M) / 3
        ),
        lambda R, M, u, v, t, g: sum(
            [M, np.int64(-1) * R((1 + t) * (u + 2 * frac.Jt(u, 0.5) - g), v)]
        ),
    ],
)
def test_nonlocal_terms_combine_like_forms(write):
    def term_by_term(R, M, u, v, t, g):
        return M + (1 + t) * (R(g, v) - R(u, v) - 2 * R(frac.Jt(u, 0.5), v))

    assert nonlocal_solution(write) == pytest.approx(nonlocal_solution(term_by_term), abs=1e-12)


@given(st.floats(0.1, 5), st.floats(0.1, 5), st.floats(0.05, 2))
def test_a_matrix_operator_acts_like_the_form_that_it_came_from(a, b, order):
    V, results = square(4), []
    for term in (diffusion, frac.MatrixOperator(V, stiffness_matrix(V))):
        u, v, t = unknowns(V, sine)
        F = frac.Dt(u, order) * v * dx + a * term(u + b * frac.Dt(u, order / 2), v)
        frac.TimeStepper(F, u, t).run([0.1, 0.2, 0.4])
        results.append(u.x.array)
    assert results[0] == pytest.approx(results[1], abs=1e-11)


def test_multiplying_out_does_not_cancel_far_from_the_origin():
    V = fem.functionspace(mesh.create_interval(COMM, 4, [1e6, 1e6 + 1]), ("P", 2))
    (u, v, _), x, start = unknowns(V), ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 1e6)
    f = (x - start) * (start + 1 - x)
    assert frac.errornorm(frac.solve((u - f) * v * dx, u), f) < 1e-9


def test_uniform_factors_have_the_values_that_a_compiled_form_gives_them():
    V = interval(1)
    t, c = fem.Constant(V.mesh, 9.0), fem.Constant(V.mesh, np.array([[0.3, -0.6], [2.0, 0.1]]))
    factors = [
        1 / (1 + ufl.exp(100 * t)) + 1 / ufl.cosh(1000 * t) + 1,
        ufl.conditional(ufl.Or(t < 0.5, ufl.Not(ufl.eq(t, 9))), c, -c)[0, 1] * ufl.sign(t),
        ufl.det(c)
        + ufl.inner(c, c.T)
        + ufl.diff((s := ufl.variable(t)) ** 3, s)
        + ufl.Identity(2)[0, 0],
        sum(
            f(c[0, 0])
            for f in (ufl.acos, ufl.asin, ufl.atan, ufl.erf, ufl.ln, ufl.sinh, ufl.tan, ufl.tanh)
        ),
        ufl.atan2(t, c[0, 1])
        + ufl.bessel_J(1, t)
        + ufl.bessel_Y(0, t)
        + ufl.max_value(t, 1) * ufl.min_value(t, 1),
    ]
    for factor in factors:
        assert Scalar(factor)() == pytest.approx(integral(factor * dx(V.mesh)), rel=1e-13)


def test_views_into_a_nested_mixed_space_are_the_right_components():
    scalar = interval(2).ufl_element()
    inner_pair = basix.ufl.mixed_element([basix.ufl.blocked_element(scalar, (2,)), scalar])
    w, z, _ = unknowns(
        fem.functionspace(interval(2).mesh, basix.ufl.mixed_element([scalar, inner_pair]))
    )
    parts = [w.sub(0), *w.sub(1).sub(0), w.sub(1).sub(1)]
    frac.solve(sum((part - k) * z[k] for k, part in enumerate(parts)) * dx, w)
    assert [integral(w[k] * dx) for k in range(4)] == pytest.approx(range(4), abs=1e-13)


def test_twin_spaces_that_number_their_dofs_differently_are_never_confused():
    msh = square(3).mesh
    W = mixed(msh, ("P", 2, 2), ("P", 1))
    collapsed, V = W.sub(0).collapse()[0], fem.functionspace(msh, ("P", 2, (2,)))
    assert (collapsed.dofmap.list != V.dofmap.list).any()
    (u, v, t), f = unknowns(V), unknowns(collapsed, lambda x: x[:2] ** 2)[0]
    A = frac.MatrixOperator(V, mass_matrix(V))
    assert frac.errornorm(frac.solve(A(u - f, v), u), f) < 1e-12
    F = inner(frac.Dt(u, 2), v) * dx
    for mistake in [
        lambda: A.apply(f),
        lambda: frac.TimeStepper(F, u, t, velocity=f),
        lambda: frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(collapsed)]),
        lambda: frac.solve(inner(u, ufl.TestFunction(collapsed)) * dx, u),
    ]:
        with pytest.raises(ValueError, match="space"):
            mistake()
