"""PETSc's own tools work on the solvers: monitors, null spaces, multigrid and the log."""

import re
import subprocess
import sys

import numpy as np
import pytest
from problems import COMM, child_environment, diffusion, interval, mixed, square, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.linalg import sparse_solvers
from ufl import dx, grad, inner

pytestmark = pytest.mark.mpi


def hierarchical(u, v):
    return frac.FractionalLaplacian(u.function_space, 0.7, format="hierarchical")(u, v)


PROBLEMS = {
    "old factorisation": (lambda: interval(40), diffusion),
    "recycled basis": (lambda: square(32), diffusion),
    "nonlocal": (lambda: interval(300), hierarchical),
    "two fields": (lambda: mixed(interval(20).mesh, ("P", 2), ("P", 1)), diffusion),
    "nonlinear": (lambda: interval(20), lambda u, v: diffusion(u, v) + u**3 * v * dx),
}


def stepper_for(name, **options):
    space, term = PROBLEMS[name]
    u, v, t = unknowns(V := space())
    F = (inner(frac.Dt(u, 0.6), v) - (1 + t) * (v[0] + v[1] if v.ufl_shape else v)) * dx + term(
        u, v
    )
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], **options)


@pytest.mark.parametrize("rtol", [1e-3, None])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.usefixtures("both_routes")
def test_a_monitor_sees_every_iteration_and_changes_no_result(name, rtol):
    (expected, unwatched), (u, watched), seen = stepper_for(name), stepper_for(name), []
    ksp = watched.solver.ksp if name == "nonlinear" else watched.solver
    ksp.setMonitor(lambda _, iteration, norm: seen.append(iteration))
    for stepper in (unwatched, watched):
        stepper.run([0.1, 0.3, 1.0], rtol=rtol)
    assert np.count_nonzero(seen) == watched.statistics.linear_iterations
    # On several ranks, even two runs without a monitor can differ in their rounding.
    assert u.x.array == pytest.approx(expected.x.array, rel=1e-9)
    if u.function_space.mesh.comm.size == 1:
        assert np.array_equal(u.x.array, expected.x.array)
        assert watched.statistics == unwatched.statistics


@pytest.mark.serial
@pytest.mark.parametrize("option", ["ksp_monitor", "ksp_monitor_true_residual"])
@pytest.mark.usefixtures("both_routes")
def test_a_monitor_from_the_options_does_the_same(option, capfd):
    expected, unwatched = stepper_for("recycled basis")
    u, watched = stepper_for("recycled basis", petsc_options={option: None})
    for stepper in (unwatched, watched):
        stepper.run([1.0], rtol=1e-2)
    assert np.array_equal(u.x.array, expected.x.array)
    iterations = re.findall(r"^ *[1-9]\d* KSP ", capfd.readouterr().out, re.MULTILINE)
    assert len(iterations) == watched.statistics.linear_iterations


@pytest.mark.serial
@pytest.mark.usefixtures("both_routes")
def test_a_monitor_that_appends_to_a_file_loses_no_line(tmp_path):
    options = {"ksp_monitor": f"ascii:{tmp_path / 'residuals.txt'}::append"}
    _, stepper = stepper_for("recycled basis", petsc_options=options)
    stepper.run([1.0], rtol=1e-2)
    text = (tmp_path / "residuals.txt").read_text()
    iterations = re.findall(r"^ *[1-9]\d* KSP ", text, re.MULTILINE)
    assert len(iterations) == stepper.statistics.linear_iterations


@pytest.mark.usefixtures("ordinary_steps")
def test_an_exception_in_a_monitor_reaches_the_user_and_the_run_can_go_on():
    (expected, unbroken), (u, stepper) = (stepper_for("old factorisation") for _ in range(2))
    countdown = iter(range(30, -(10**6), -1))
    stepper.solver.setMonitor(lambda *_: 1 / next(countdown))
    with pytest.raises(ZeroDivisionError):
        stepper.run([1.0], rtol=1e-4)
    for each in (stepper, unbroken):
        each.run([1.0], rtol=1e-4)
    assert u.x.array == pytest.approx(expected.x.array, abs=1e-4 * expected.x.array.max(initial=1))


@pytest.mark.parametrize(
    "options", [{}, {"pc_type": "gamg"}, {"ksp_type": "minres", "pc_type": "jacobi"}], ids=str
)
def test_the_operator_of_a_neumann_problem_has_the_constants_as_its_null_space(options):
    u, v, t = unknowns(V := square(12, 2))
    exact = ufl.cos(np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    F = diffusion(u, v) - np.pi**2 * exact * v * dx
    stepper = frac.TimeStepper(F, u, t, petsc_options=options)
    stepper.step(1.0)
    operator = stepper.solver.getOperators()[0]
    assert operator.getNullSpace().test(operator)
    assert frac.errornorm(u, exact) < 1e-4


def test_multigrid_gets_the_rigid_motions_of_a_slender_beam(monkeypatch):
    """With the translations alone, it needs several times the iterations for the bending."""
    msh = mesh.create_box(COMM, [[0, 0, 0], [12, 1, 1]], [48, 4, 4])
    V, results = fem.functionspace(msh, ("P", 1, (3,))), []
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    for limit in (10**6, 10):
        monkeypatch.setitem(sparse_solvers._DIRECT_LIMITS, 3, limit)
        u, v, t = unknowns(V)
        F = (2 * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v) + 1e-4 * v[2]) * dx
        stepper = frac.TimeStepper(F, u, t, bcs=[fem.dirichletbc(np.zeros(3), clamped, V)])
        stepper.step(1.0)
        results.append(u.x.array)
    assert stepper.solver.pc.getType() == "gamg"
    assert stepper.solver.getIterationNumber() <= 40
    assert results[1] == pytest.approx(results[0], abs=1e-7)


LOGGED_RUN = """
import petsc4py; from mpi4py import MPI; petsc4py.init(["", "-log_view"])
from problems import *
u, v, t = unknowns(V := interval(20), sine)
F = (frac.Dt(u, 0.5) - ufl.sin(9 * t)) * v * ufl.dx + frac.FractionalLaplacian(V, 0.5)(u, v)
frac.TimeStepper(F + u**3 * v * ufl.dx, u, t, bcs=[frac.zero_boundary(V)]).run([1.0], rtol=1e-2)
"""


@pytest.mark.serial
def test_log_view_names_the_work_of_a_run():
    command = [sys.executable, "-c", LOGGED_RUN]
    log = subprocess.run(command, env=child_environment(), capture_output=True, text=True).stdout
    counts = dict(re.findall(r"^(Frac\w+|KSPSolve) +(\d+)", log, re.MULTILINE))
    expected = "Assembly NonlocalAssembly NonlocalMult Memory ErrorEstimate EventDetection"
    assert set(counts) == {"KSPSolve", *(f"Frac{name}" for name in expected.split())}
    assert int(counts["FracNonlocalMult"]) > 10
