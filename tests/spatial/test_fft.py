"""The FFT format on uniform grids: against the assembled formats, and the choice between them."""

import numpy as np
import pytest
from problems import COMM, interval, lagrange, mixed, rate, sine, square, steady, unknowns
from scipy.special import gamma, hyp2f1

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.spaces.dofs import owned
from ufl import dx

pytestmark = pytest.mark.mpi


def l_shape():
    msh = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [10, 8], diagonal=mesh.DiagonalType.left)
    cells = mesh.locate_entities(msh, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return mesh.create_submesh(msh, 2, cells)[0]


MESHES = {
    "interval": lambda: mesh.create_interval(COMM, 30, [2, 5]),
    "rectangle": lambda: mesh.create_rectangle(COMM, [[0, 0], [1, 1.3]], [12, 9]),
    "L-shape": l_shape,
    "box": lambda: mesh.create_unit_cube(COMM, 4, 5, 3),
}
RADIAL = {
    "low order": lambda V, **options: frac.FractionalLaplacian(V, 0.1, **options),
    "tempered": lambda V, **options: frac.FractionalLaplacian(V, 0.8, tempering=3, **options),
    "horizon": lambda V, **options: frac.NonlocalDiffusion(V, np.exp, horizon=0.4, **options),
    "tiny horizon": lambda V, **options: frac.NonlocalDiffusion(
        V, np.exp, horizon=0.004, **options
    ),
}
DIRECTIONAL = {
    "Riesz": lambda V, **options: frac.Riesz(V, 1.0, tempering=2, **options),
    "left": lambda V, **options: frac.RiemannLiouville(V, 1.7, **options),
    "right": lambda V, **options: frac.RiemannLiouville(V, 0.6, side="right", **options),
}


def difference(u, w):
    largest = [
        COMM.allreduce(np.abs(x).max(initial=0), max) for x in (u.x.array - w.x.array, w.x.array)
    ]
    return largest[0] / largest[1]


@pytest.mark.parametrize("name", RADIAL)
@pytest.mark.parametrize("shape", MESHES)
def test_a_radial_operator_meets_its_tolerance(shape, name):
    V, tol = lagrange(MESHES[shape]()), 1e-3 if shape == "box" else 1e-5
    fast, assembled = RADIAL[name](V, format="fft"), RADIAL[name](V, tol=tol / 10)
    assert fast.format == "fft" != assembled.format
    assert difference(steady(fast), steady(assembled)) < tol
    assert fast.identity() == RADIAL[name](V).identity()


@pytest.mark.parametrize("name", DIRECTIONAL)
@pytest.mark.parametrize("shape", MESHES)
def test_a_derivative_takes_boundary_values(shape, name):
    V, solutions = lagrange(MESHES[shape]()), []
    for format in "fft", "auto":
        A, (u, v, _) = DIRECTIONAL[name](V, format=format), unknowns(V)
        data = unknowns(V, lambda x: 1 + x[0] + x[1] ** 2)[0]
        fixed = unknowns(V)[0]
        fixed.x.array[: len(A.traits.fixed)] = A.traits.fixed
        fixed.x.scatter_forward()
        bc = fem.dirichletbc(data, np.flatnonzero(fixed.x.array).astype(np.int32))
        solutions.append(frac.solve(A(u, v) - v * dx, u, bcs=[bc]))
    assert difference(*solutions) < 1e-7


@pytest.mark.parametrize("name", DIRECTIONAL)
def test_the_shell_of_a_derivative_has_the_rows_of_the_boundary(name):
    V = lagrange(l_shape())
    fast, assembled = (DIRECTIONAL[name](V, format=own).matrix for own in ("fft", "auto"))
    x = fast.createVecRight()
    x.array[:] = owned(steady(frac.FractionalLaplacian(V, 1)))
    assert (fast @ x - assembled @ x).norm() < 1e-8 * (assembled @ x).norm()


def test_a_gradient_agrees_with_that_of_the_sparse_format():
    V, slopes = square(10), []
    for format in "fft", "auto":
        (u, v, t), rate_of_decay = unknowns(V), fem.Constant(V.mesh, 2.0)
        F = (frac.Dt(u, 0.7) + rate_of_decay * u - 1) * v * dx
        F -= frac.RiemannLiouville(V, 1.6, format=format)(u, v)
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
        moment = ufl.SpatialCoordinate(V.mesh)[0] * u * dx
        slopes.append(stepper.gradient(moment, [rate_of_decay], np.linspace(0, 1, 9))[1][0])
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-7)


def cubed_bump(x):
    return np.maximum(1 - (x**2).sum(axis=0), 0) ** 3


@pytest.mark.parametrize(("dim", "cells"), [(2, (32, 64)), (3, (12, 24))])
def test_q1_converges_at_second_order(dim, cells):
    """Solve for u = (1 - |x|²)³ in the unit ball, whose image is known inside the ball."""
    s, errors = 0.6, []
    constant = 4**s * gamma(dim / 2 + s) * 6 / (gamma(dim / 2) * gamma(4 - s))
    for n in cells:
        corners, create = [[-1] * dim, [1] * dim], (mesh.create_rectangle, mesh.create_box)[dim - 2]
        cell = (mesh.CellType.quadrilateral, mesh.CellType.hexahedron)[dim - 2]
        V = lagrange(create(COMM, corners, [n] * dim, cell))
        (u, v, _), exact = unknowns(V), unknowns(V, cubed_bump)[0]
        load = fem.Function(lagrange(V.mesh, 2))
        load.interpolate(
            lambda x: constant * hyp2f1(dim / 2 + s, s - 3, dim / 2, np.minimum((x**2).sum(0), 1))
        )
        outside = fem.locate_dofs_geometrical(V, lambda x: (x**2).sum(axis=0) > 0.6)
        A = frac.FractionalLaplacian(V, s)
        frac.solve(A(u, v) - load * v * dx, u, bcs=[fem.dirichletbc(exact, outside)])
        squares = sum(x**2 for x in ufl.SpatialCoordinate(V.mesh))
        errors.append(frac.errornorm(u, ufl.max_value(1 - squares, 0) ** 3))
    assert rate(errors) == pytest.approx(2, abs=0.2)


def test_a_one_sided_derivative_converges_at_second_order_on_quadrilaterals():
    errors = []
    for n in 16, 32:
        V = lagrange(mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral))
        (u, v, _), (x, y) = unknowns(V), ufl.SpatialCoordinate(V.mesh)
        load = (6 * x**1.5 / gamma(2.5) - 24 * x**2.5 / gamma(3.5)) * ufl.sin(np.pi * y)
        frac.solve(
            frac.RiemannLiouville(V, 1.5)(u, v) - load * v * dx, u, bcs=[frac.zero_boundary(V)]
        )
        errors.append(frac.errornorm(u, (x**3 - x**4) * ufl.sin(np.pi * y)))
    assert rate(errors) == pytest.approx(2, abs=0.2)


def nearly_uniform():
    msh = mesh.create_unit_square(COMM, 40, 40)
    msh.geometry.x[:, 0] += 1e-8 * np.sin(np.pi * msh.geometry.x[:, 0])
    return msh


@pytest.mark.parametrize(
    "build",
    [
        nearly_uniform,
        lambda: mesh.create_unit_square(COMM, 40, 40, diagonal=mesh.DiagonalType.left_right),
        lambda: mesh.create_unit_square(COMM, 26, 26, diagonal=mesh.DiagonalType.crossed),
    ],
)
def test_other_meshes_are_not_taken_for_grids(build):
    V = lagrange(build())
    assert frac.Riesz(V, 1.5, axis=0).format == "sparse"
    with pytest.raises(ValueError, match="uniform grid"):
        frac.FractionalLaplacian(V, 0.5, format="fft")


def test_a_thin_subset_of_a_grid_keeps_the_other_formats():
    msh = mesh.create_unit_square(COMM, 250, 250)
    cells = mesh.locate_entities(msh, 2, lambda x: np.abs(x[0] - x[1]) < 0.014)
    V = lagrange(mesh.create_submesh(msh, 2, cells)[0])
    assert V.dofmap.index_map.size_global > 1200
    assert frac.Riesz(V, 1.5).format == "sparse"


def test_the_matrix_is_assembled_when_it_is_asked_for():
    V, rates = interval(1300), [3.0]
    A = frac.NonlocalDiffusion(V, lambda r: np.exp(-rates[0] * r), horizon=0.01)
    by_fft, rates[0] = steady(A), 300.0
    assert A.format == "fft"
    A.matrix.scale(2.0)
    assert A.format == "sparse"
    assert difference(steady(A, 2.0), by_fft) < 1e-5


def test_a_users_factorisation_gets_the_entries():
    V = square(35)
    A = frac.Riesz(V, 1.5, axis=0)
    by_fft = steady(A, sign=-1)
    assert difference(steady(A, sign=-1, petsc_options={"pc_type": "lu"}), by_fft) < 1e-8
    with pytest.raises(ValueError, match="matrix-free"):
        steady(frac.Riesz(V, 1.5, format="fft"), petsc_options={"pc_type": "lu"})


@pytest.mark.parametrize("n", [40, 160])
@pytest.mark.parametrize(("velocity", "limit"), [(0, 15), (2, 30), (200, 100)])
def test_iterations_do_not_grow(n, velocity, limit):
    u, v, t = unknowns(V := square(n))
    F = frac.FractionalLaplacian(V, 0.75)(u, v) + (velocity * u.dx(0) - 1) * v * dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    stepper.step(1.0)
    assert stepper.statistics.linear_iterations <= limit


def test_a_nonlinear_system_with_a_varying_coefficient_agrees_with_the_assembled_formats():
    W, solutions = mixed(square(10).mesh, ("P", 1), ("P", 1)), []
    V, x = W.sub(0).collapse()[0], ufl.SpatialCoordinate(W.mesh)
    for format in "fft", "auto":
        u, v, t = unknowns(W)
        u.sub(0).interpolate(lambda x: sine(x) * np.sin(np.pi * x[1]))
        F = (ufl.inner(frac.Dt(u, 0.7), v) + u[0] ** 2 * (v[0] - v[1])) * dx
        F += (1 + 9 * x[0]) * frac.FractionalLaplacian(V, 0.6, format=format)(u[0], v[0])
        F -= frac.RiemannLiouville(V, 1.5, format=format)(u[1], v[1])
        frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(W)]).run(np.linspace(0, 0.1, 6))
        solutions.append(u)
    assert difference(*solutions) < 1e-5
