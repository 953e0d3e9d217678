"""What a solver assumes of a matrix is checked."""

from petsc4py import PETSc

import numpy as np
import pytest
from problems import (
    COMM,
    diffusion,
    interval,
    lagrange,
    line_through,
    mixed,
    sine,
    square,
    unknowns,
)
from scipy.special import gamma
from support.exact import integral

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.linalg.matrices import shell, stiffness_matrix
from ufl import dx, grad, inner

pytestmark = pytest.mark.mpi


def pairs(cells):
    return fem.functionspace(interval(cells).mesh, ("P", 1, (2,)))


@pytest.mark.parametrize("cells", [2000, 4000])
def test_a_system_that_needs_pivoting_gets_it(cells):
    w, z, t = unknowns(V := pairs(cells), lambda x: [sine(x), 0 * x[0]])
    F = (frac.Dt(w[0]) * z[0] + w[1] * z[1]) * dx + diffusion(w[1], z[0]) - diffusion(w[0], z[1])
    frac.TimeStepper(F, w, t, bcs=[frac.zero_boundary(V)]).step(1.0)
    assert frac.errornorm(w.sub(0), lambda x: sine(x) / (1 + np.pi**4)) < 1e-8


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_a_tiny_coupling_to_a_huge_field_is_not_taken_for_symmetry(size):
    w, z, _ = unknowns(fem.functionspace(square(90).mesh, ("P", 1, (2,))))
    unit = fem.Constant(w.function_space.mesh, size)
    frac.solve(((w[0] - w[1] / unit) * z[0] + (w[1] - unit) * z[1]) * dx, w)
    assert frac.errornorm(w.sub(0), 1.0) < 1e-12


def closed_box(order, convects, pinned, lid=0.0):
    W = mixed(square(4).mesh, ("P", 2, 2), ("P", 1))
    (w, z, t), x = unknowns(W), ufl.SpatialCoordinate(W.mesh)
    (u, p), (v, q) = ufl.split(w), ufl.split(z)
    F = inner(frac.Dt(u, order) + convects * grad(u) * u, v) * dx + diffusion(u, v)
    F -= (p * ufl.div(v) + q * ufl.div(u) + 100 * ufl.sin(5 * t) * x[1] * v[0]) * dx
    V, Q = (W.sub(k).collapse()[0] for k in (0, 1))
    walls = unknowns(V, lambda x: [0 * x[0], lid * x[1]])[0]
    facets = mesh.locate_entities_boundary(W.mesh, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(walls, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))]
    if pinned:
        corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: x[0] + x[1] < 1e-9)
        bcs.append(fem.dirichletbc(fem.Function(Q), corner, W.sub(1)))
    return w, frac.TimeStepper(F, w, t, bcs=bcs)


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize(("order", "convects"), [(1, 0), (0.7, 1)])
@pytest.mark.usefixtures("ordinary_steps")
def test_the_pressure_in_a_closed_box_needs_no_pin(order, convects, rtol):
    (free, first), (pinned, second) = (closed_box(order, convects, pin) for pin in (False, True))
    for stepper in (first, second):
        stepper.run(np.linspace(0, 1, 6), rtol=rtol)
    (u, p), (u_pinned, p_pinned) = ufl.split(free), ufl.split(pinned)
    assert integral(inner(u - u_pinned, u - u_pinned) * dx) < 1e-16 * integral(inner(u, u) * dx)
    assert integral((p - p_pinned + integral(p_pinned * dx)) ** 2 * dx) < 1e-14 * integral(
        p**2 * dx
    )


def test_a_flow_that_only_leaves_the_box_is_refused():
    w, stepper = closed_box(1, 1, pinned=False, lid=1.0)
    with pytest.raises(frac.ConvergenceError, match="what flows in must flow out"):
        stepper.step(0.1)
    assert not w.x.array.any()


@pytest.mark.parametrize(("wind", "nonlinear"), [(0, 0), (3, 0), (0, 1)])
def test_a_neumann_problem_has_zero_mean_or_no_solution(wind, nonlinear):
    """The flux is a gradient of g(u) = u + u³ / 3 if it is nonlinear."""
    (u, v, _), x = unknowns(V := interval(64, 2)), ufl.SpatialCoordinate(interval(64, 2).mesh)[0]
    exact = ufl.cos(np.pi * x)

    def terms(w):
        return ((1 + nonlinear * w**2) * w.dx(0) * v.dx(0) + wind * w.dx(0) * v) * dx(V.mesh)

    assert frac.errornorm(frac.solve(terms(u) - terms(exact), u), exact) < 1e-5
    before = u.x.array.copy()
    with pytest.raises(frac.ConvergenceError, match="zero mean"):
        frac.solve(terms(u) - v * dx, u)
    assert (u.x.array == before).all()


@pytest.mark.parametrize("cells", [3, 4, 5, 7])
def test_a_constant_that_only_the_first_jacobian_leaves_free_is_found(cells):
    u, v, _ = unknowns(square(cells))
    assert frac.solve(diffusion(u, v) + (u**3 - 8) * v * dx, u).x.array == pytest.approx(2)


def test_a_long_step_is_not_taken_for_a_free_constant():
    u, v, t = unknowns(interval(50))
    frac.TimeStepper((frac.Dt(u) - 1) * v * dx + diffusion(u, v), u, t).step(1e6)
    assert u.x.array == pytest.approx(1e6, rel=1e-4)


def test_a_floating_body_is_never_solved_in_silence():
    u, v, _ = unknowns(fem.functionspace(square(4).mesh, ("P", 1, (2,))))
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    elasticity = inner(ufl.sym(grad(u)), grad(v)) * dx
    with pytest.raises(frac.ConvergenceError, match="singular"):
        frac.solve(elasticity - ((x[1] - 0.5) * v[0]) * dx, u)
    with pytest.raises((frac.ConvergenceError, frac.AccuracyWarning), match="singular"):
        frac.solve(elasticity - ((x[0] - 0.5) * v[0]) * dx, u)


@pytest.mark.serial
def test_an_infinite_jacobian_at_the_start_does_not_stop_a_run():
    start, orders = [1.0, 0.5, 0.3], (0.5, 0.2, 0.6)
    u, v, t = unknowns(fem.functionspace(interval(1).mesh, ("DG", 0, (3,))), start)
    root = abs((u[1] - 0.5) * (u[2] - 0.3)) ** (1 / 6)
    rates = [
        (root + ufl.sqrt(t)) / np.pi**0.5,
        gamma(2.2) * (u[0] - 1),
        gamma(2.8) / gamma(2.2) * (u[1] - 0.5),
    ]
    F = sum((frac.Dt(u[k], order) - rates[k]) * v[k] for k, order in enumerate(orders)) * dx
    frac.TimeStepper(F, u, t).run([5.0], rtol=1e-4)
    assert u.x.array == pytest.approx([6, 0.5 + 5**1.2, 0.3 + 5**1.8], rel=1e-3)


def test_a_drag_that_grows_with_the_speed_starts_from_rest():
    u, v, _ = unknowns(pairs(4))
    frac.solve(inner(u + ufl.sqrt(inner(u, u)) * u - ufl.as_vector([18, 24]), v) * dx, u)
    assert u.x.array.reshape(-1, 2) == pytest.approx(np.tile([3, 4], (len(u.x.array) // 2, 1)))


@pytest.mark.parametrize("large", [1e10, 1e16])
def test_newton_converges_in_a_small_field_beside_a_large_one(large):
    w, z, _ = unknowns(pairs(4), lambda x: [large + 0 * x[0], 0.5 + 0 * x[0]])
    unit = fem.Constant(w.function_space.mesh, large)
    frac.solve(((w[0] / unit - 1) * z[0] + (ufl.exp(w[1] / 0.025) - np.exp(4)) * z[1]) * dx, w)
    assert w.x.array[1::2] == pytest.approx(0.1, rel=1e-11)


def two_fields(nonlinear=0, **options):
    w, z, t = unknowns(mixed(square(4).mesh, ("P", 2), ("P", 1)))
    F = (inner(frac.Dt(w, 0.7), z) + nonlinear * w[0] ** 3 * z[0] - z[0]) * dx + diffusion(w, z)
    return w, frac.TimeStepper(F, w, t, **options)


def agrees_with_the_default(w, stepper, nonlinear=0):
    expected, default = two_fields(nonlinear)
    for each in (stepper, default):
        each.run([0.1, 0.3, 0.4])
    return w.x.array == pytest.approx(expected.x.array, abs=1e-8)


def test_settings_on_the_solver_stay():
    w, stepper = two_fields()
    ksp = stepper.solver
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12, max_it=432)
    assert agrees_with_the_default(w, stepper)
    assert (ksp.getType(), ksp.pc.getType(), ksp.rtol, ksp.max_it) == ("cg", "jacobi", 1e-12, 432)
    ksp.setType("gmres")
    stepper.step(0.1)
    assert (ksp.getType(), ksp.pc.getType()) == ("gmres", "jacobi")


def test_a_field_split_keeps_its_index_sets():
    w, stepper = two_fields(petsc_options={"ksp_type": "gmres", "pc_type": "fieldsplit"})
    W, index_map = w.function_space, w.function_space.dofmap.index_map
    for k in range(2):
        dofs = np.unique(W.sub(k).dofmap.list)
        owned = dofs[dofs < index_map.size_local] + index_map.local_range[0]
        indices = PETSc.IS().createGeneral(owned.astype(PETSc.IntType), comm=COMM)
        stepper.solver.pc.setFieldSplitIS((str(k), indices))
    assert agrees_with_the_default(w, stepper)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_mf_operator": None},
        {"snes_linesearch_type": "cp"},
        {"snes_type": "newtontr"},
        {"snes_ksp_ew": None, "ksp_type": "gmres", "pc_type": "jacobi"},
        {"snes_max_it": 9, "snes_rtol": 1e-13},
    ],
    ids=str,
)
def test_the_options_of_petscs_newton_methods_work(options):
    assert agrees_with_the_default(*two_fields(1, petsc_options=options), nonlinear=1)


def test_settings_on_the_snes_stay():
    (w, stepper), seen = two_fields(1), []
    stepper.solver.setMonitor(lambda _, iteration, norm: seen.append(iteration))
    stepper.step(0.1)
    assert seen == list(range(stepper.solver.getIterationNumber() + 1))
    w, stepper = two_fields(1)
    stepper.solver.getLineSearch().setType("cp")
    assert agrees_with_the_default(w, stepper, 1)
    assert stepper.solver.getLineSearch().getType() == "cp"


@pytest.mark.parametrize("options", [None, {"snes_type": "newtonls"}], ids=str)
def test_after_nan_in_newtons_method_a_smaller_step_succeeds(options):
    """A step of 10 has no solution, as u / 10 + ln u + 5 / u is never 1 / 10."""
    u, v, t = unknowns(interval(4), 1.0)
    F = (frac.Dt(u) + ufl.ln(u) + 5 / u) * v * dx
    stepper = frac.TimeStepper(F, u, t, petsc_options=options)
    with pytest.raises(frac.ConvergenceError):
        stepper.step(10.0)
    stepper.step(1e-4)
    assert u.x.array == pytest.approx(1 - 5e-4, abs=1e-6)


@pytest.mark.parametrize("nonlinear", [0, 1])
def test_after_an_exception_in_a_users_shell_the_stepper_goes_on(nonlinear):
    V, results = interval(8), []
    stiffness = stiffness_matrix(V)

    class Product:
        countdown = -1

        def mult(self, _, x, y):
            stiffness.mult(x, y)
            self.countdown -= 1
            if self.countdown == 0:
                raise KeyError("no product")

    for fails in (False, True):
        (u, v, t), product = unknowns(V, sine), Product()
        F = (frac.Dt(u, 0.5) + nonlinear * u**3) * v * dx
        stepper = frac.TimeStepper(F + frac.MatrixOperator(V, shell(V, product))(u, v), u, t)
        stepper.step(0.1)
        for countdown in range(1, 6 * fails):
            product.countdown = countdown
            with pytest.raises(KeyError, match="no product"):
                stepper.step(0.1)
        stepper.step(0.1)
        results.append(u.x.array)
    assert results[0] == pytest.approx(results[1], abs=1e-9)


def test_the_points_between_ranks_are_no_ends_of_a_line_without_ghosts():
    u, v, _ = unknowns(V := lagrange(line_through(np.linspace(0, 1, 21))))
    x = V.tabulate_dof_coordinates()[:, 0]
    frac.solve(-frac.Riesz(V, 2)(u, v) - 2 * v * dx, u, bcs=[frac.zero_boundary(V)])
    assert u.x.array == pytest.approx(x * (1 - x))
    try:
        frac.solve(diffusion(u, v) + u * v * ufl.ds - 2 * v * dx, u)
    except ValueError as error:
        assert COMM.size > 1 and "ghost cells" in str(error)
    else:
        assert u.x.array == pytest.approx(1 + x * (1 - x))


def test_one_pass_of_a_weak_preconditioner_is_blamed_rather_than_the_matrix():
    u, v, _ = unknowns(interval(20))
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(frac.ConvergenceError, match="One pass of the preconditioner jacobi"):
        frac.solve(diffusion(u, v) + (u - 1) * v * dx, u, petsc_options=options)


def at_rest(msh, velocity, pressure, **variant):
    """Return the error in the pressure of a fluid at rest under its weight."""
    parts = [
        basix.ufl.element("P", msh.basix_cell(), velocity, shape=(2,)),
        basix.ufl.element(pressure[0], msh.basix_cell(), pressure[1], **variant),
    ]
    w, z, _ = unknowns(W := fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    (u, p), (v, q) = ufl.split(w), ufl.split(z)
    F = (inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u) - v[1]) * dx
    frac.solve(F, w, bcs=[frac.zero_boundary(W.sub(0))])
    return integral((p - ufl.SpatialCoordinate(msh)[1] + 0.5) ** 2 * dx) ** 0.5


@pytest.mark.parametrize(
    ("cell", "velocity", "pressure", "variant"),
    [
        ("quadrilateral", 2, ("DPC", 1), {"dpc_variant": basix.DPCVariant.legendre}),
        ("triangle", 3, ("P", 2), {"lagrange_variant": basix.LagrangeVariant.bernstein}),
    ],
)
def test_a_pressure_has_zero_mean_in_any_basis(cell, velocity, pressure, variant):
    msh = mesh.create_unit_square(COMM, 4, 4, mesh.CellType[cell])
    assert at_rest(msh, velocity, pressure, **variant) < 1e-10


@pytest.mark.parametrize("kind", ["two boxes", "spurious modes"])
def test_a_pressure_with_more_freedom_than_a_constant_warns(kind):
    msh, elements = square(3).mesh, (4, ("DG", 3))
    if kind == "two boxes":
        cells = mesh.locate_entities(msh := square(12).mesh, 2, lambda x: abs(x[0] - 0.5) > 0.16)
        msh, elements = mesh.create_submesh(msh, 2, cells)[0], (2, ("P", 1))
    with pytest.warns(frac.AccuracyWarning, match="one of many"):
        at_rest(msh, *elements)
