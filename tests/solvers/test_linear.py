from petsc4py import PETSc

import numpy as np
import pytest
from problems import COMM, diffusion, heat, interval, lagrange, sine, square, steady, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.assembly.blocks import LocalBlock
from frac_dolfinx.linalg import sparse_solvers
from frac_dolfinx.linalg.matrices import combine, shell, stiffness_matrix
from frac_dolfinx.spaces.dofs import constrained_mask


def test_matrices_are_assembled_once_and_factorised_once_for_each_step_size(monkeypatch):
    calls, assemble = [], LocalBlock._assemble
    monkeypatch.setattr(LocalBlock, "_assemble", lambda block: calls.append(assemble(block)))
    u, v, t = unknowns(square(4), sine, start=1000)
    F = (sum(frac.Dt(u, a) / a for a in np.linspace(0.1, 1, 10)) - t) * v * ufl.dx + diffusion(u, v)
    stepper = frac.TimeStepper(F, u, t, scheme=frac.L1())
    stepper.run(np.linspace(1000, 1001, 31))
    assert (len(calls), stepper.statistics.factorizations) == (2, 1)
    for _ in range(20):
        stepper.step(0.1)
    assert (len(calls), stepper.statistics.factorizations) == (2, 2)


def iterations(V, write, dt=None):
    u, v, t = unknowns(V)
    F = write(u, v) + (frac.Dt(u, 0.7) - 1 if dt else -1) * v * ufl.dx
    stepper = frac.TimeStepper(
        F, u, t, bcs=[frac.zero_boundary(V)], petsc_options={"ksp_rtol": 1e-8}
    )
    stepper.step(dt or 1)
    assert stepper.solver.pc.getType() == "python"
    return stepper.statistics.linear_iterations


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize(
    "build",
    [lambda: interval(20_000), lambda: square(36), lambda: lagrange(frac.meshes.disc(COMM, 14, 2))],
)
def test_iterations_stay_low(build, s):
    V = build()
    A = frac.FractionalLaplacian(V, s)
    assert max(iterations(V, A, dt) for dt in (None, 1e-2, 1e-7)) <= 15
    assert iterations(V, lambda u, v: A(u, v) + u.dx(0) * v * ufl.dx) <= 30
    if V.mesh.topology.dim == 2:
        assert iterations(V, lambda u, v: -frac.Riesz(V, 2 * s)(u, v)) <= 15
        assert (
            iterations(V, lambda u, v: np.sign(0.5 - s) * frac.RiemannLiouville(V, 2 * s)(u, v))
            <= 30
        )


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_one_sided_derivative_of_order_1_is_solved_like_advection(side):
    u, v, t = unknowns(V := square(41))
    w, sign = unknowns(V, lambda x: sine(x) * x[1] * (1 - x[1]))[0], 1 if side == "left" else -1
    F = frac.RiemannLiouville(V, 1, side=side)(u, v) - sign * w.dx(0) * v * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    stepper.step(1)
    assert stepper.statistics.linear_iterations == 1
    assert u.x.array == pytest.approx(w.x.array, abs=1e-9)


@pytest.mark.parametrize("length", [1, 1000])
def test_multigrid_serves_as_a_preconditioner_only_where_it_converges(length, monkeypatch):
    monkeypatch.setitem(sparse_solvers._MULTIGRID_FROM, 2, 0)
    V = lagrange(mesh.create_rectangle(COMM, [[0, 0], [length, 1]], [150, 150]))
    terms = [(1.0, stiffness_matrix(V))]
    matrix = combine(V, terms, constrained_mask(V, [frac.zero_boundary(V)]))
    kind = sparse_solvers.auxiliary_solver(V, matrix, exact=False).pc.getType()
    assert kind == ("gamg" if length == 1 else "cholesky")


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"ksp_type": "preonly"},
        {"pc_type": "jacobi", "ksp_rtol": 1e-12},
        {"ksp_type": "bcgs"},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "lu"},
    ],
    ids=str,
)
def test_petsc_options_override_the_default_and_leave_no_trace(options):
    A, before = (
        frac.FractionalLaplacian(interval(1300), 0.3, format="dense"),
        PETSc.Options().getAll(),
    )
    assert steady(A, petsc_options=options).x.array == pytest.approx(steady(A).x.array, abs=1e-8)
    assert PETSc.Options().getAll() == before


def test_a_prefix_reads_the_global_database():
    database = PETSc.Options()
    database["mine_ksp_type"], database["mine_pc_type"] = "minres", "jacobi"
    stepper = heat(interval(8), petsc_options_prefix="mine_")[2]
    stepper.step(0.1)
    del database["mine_ksp_type"], database["mine_pc_type"]
    assert (stepper.solver.getType(), stepper.solver.pc.getType()) == ("minres", "jacobi")


def test_large_problems_go_to_multigrid_which_follows_the_symmetry(monkeypatch):
    V, results = lagrange(mesh.create_unit_cube(COMM, 6, 6, 6)), []
    for limit, types in [(10**6, ["preonly"] * 2), (10, ["cg", "gmres"])]:
        monkeypatch.setitem(sparse_solvers._DIRECT_LIMITS, 3, limit)
        (u, v, t), wind = unknowns(V, sine), fem.Function(V)
        F = (frac.Dt(u, 0.5) + wind * u.dx(0)) * v * ufl.dx + diffusion(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
        for speed, expected in zip((0, 5), types, strict=True):
            wind.x.array[:] = speed
            stepper.step(0.1)
            assert stepper.solver.getType() == expected
        results.append(
            [
                *u.x.array,
                *steady(
                    frac.SpectralLaplacian(V, 0.5, bcs=[frac.zero_boundary(V)], tol=1e-7)
                ).x.array,
            ]
        )
    assert results[0] == pytest.approx(results[1], abs=1e-8)


def test_an_indefinite_problem_is_solved():
    V, solutions = interval(1300), []
    A = frac.FractionalLaplacian(V, 0.5, format="dense")
    for options in (None, {"pc_type": "lu"}):
        u, v, _ = unknowns(V)
        F = A(u, v) - (10 * u + 1) * v * ufl.dx
        solutions.append(
            frac.solve(F, u, bcs=[frac.zero_boundary(V)], petsc_options=options).x.array
        )
    assert solutions[0] == pytest.approx(solutions[1], abs=1e-7)


def test_a_users_matrix_may_be_a_shell_or_change_between_steps():
    V, results = interval(10), []
    for kind in ("form", "sparse", "dense", "shell"):
        (u, v, t), scale = unknowns(V, sine), fem.Constant(V.mesh, 1.0)
        matrix = stiffness_matrix(V).convert("dense" if kind == "dense" else "aij")

        class Product:
            def mult(self, _, x, y, matrix=matrix):
                matrix.mult(x, y)

        term = frac.MatrixOperator(V, shell(V, Product()) if kind == "shell" else matrix)(u, v)
        F = frac.Dt(u, 0.5) * v * ufl.dx + (scale * diffusion(u, v) if kind == "form" else term)
        stepper = frac.TimeStepper(F, u, t, scheme=frac.L1())
        for _ in range(3):
            stepper.step(0.1)
            matrix.scale(2.0)
            scale.value *= 2
        results.append(u.x.array)
    assert np.abs(np.array(results) - results[0]).max() < 1e-8
