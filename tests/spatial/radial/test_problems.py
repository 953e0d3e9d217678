"""Equations with tempered kernels and horizons."""

import numpy as np
import pytest
from problems import COMM, dense, inner_block, interval, lagrange, rate, sine, square, unknowns
from pytest import approx
from scipy.linalg import eigh
from scipy.special import gamma, j1

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Dt
from frac_dolfinx.extend import mass_matrix
from ufl import dx


def with_collar(dim, cells, width):
    """Return a space on the unit cube and a collar, and the collar's dofs."""
    layers = round(width * cells) + 1
    count, corners = cells + 2 * layers, np.array([[-layers], [cells + layers]]) / cells
    build = (mesh.create_interval, mesh.create_rectangle, mesh.create_box)[dim - 1]
    arguments = (count, corners[:, 0]) if dim == 1 else (np.tile(corners, dim), [count] * dim)
    V = lagrange(build(COMM, *arguments))
    return V, fem.locate_dofs_geometrical(V, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(0))


def data(V, function):
    g = unknowns(V, function)[0]
    g.x.array[frac.zero_boundary(V).dof_indices()[0]] = 0
    return g


@pytest.mark.parametrize(
    ("dim", "sizes"),
    [(1, (32, 64)), (2, (16, 32)), (3, (4, 8))],
)
def test_data_on_a_collar_converge_at_second_order(dim, sizes):
    horizon, k, errors = 0.25, np.array([3.0, 2.0, 1.0]) * (np.arange(3) < dim), []
    z = horizon * np.linalg.norm(k)
    mean = [np.sin(z) / z, 2 * j1(z) / z, 3 * (np.sin(z) - z * np.cos(z)) / z**3][dim - 1]
    symbol = [2, np.pi, 4 * np.pi / 3][dim - 1] * horizon**dim * (1 - mean)
    for cells in sizes:
        V, collar = with_collar(dim, cells, horizon)
        (u, v, _), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(sum(k[i] * x[i] for i in range(dim)))
        F = frac.NonlocalDiffusion(V, lambda r: 1, horizon=horizon)(u, v) - symbol * exact * v * dx
        frac.solve(F, u, bcs=[fem.dirichletbc(data(V, lambda x: np.sin(k @ x)), collar)])
        inside = np.prod([ufl.conditional(abs(own - 0.5) < 0.5, 1, 0) for own in x])
        errors.append(np.sqrt(fem.assemble_scalar(fem.form(inside * (u - exact) ** 2 * dx))))
    assert rate(errors) == approx(2, abs=0.15)


def test_the_peridynamic_bar():
    V, collar = with_collar(1, 200, 0.1)
    shape = data(V, lambda x: np.sin(2 * np.pi * x[0]))
    (u, v, t), g = unknowns(V, shape.x.array), shape.copy()

    def on_time(time):
        g.x.array[:] = np.cos(6.221449166 * time) * shape.x.array

    F = Dt(u, 2) * v * dx + frac.NonlocalDiffusion(V, lambda r: 3e3, horizon=0.1)(u, v)
    frac.TimeStepper(F, u, t, bcs=[fem.dirichletbc(g, collar)], on_time=on_time).run(
        [1.3], rtol=1e-5
    )
    assert np.abs(u.x.array - g.x.array).max() < 1e-3


@pytest.mark.parametrize(("Y", "price"), [(0.5, 19.812948843), (1.5, 49.790905469)])
def test_the_cgmy_prices_of_fang_and_oosterlee(Y, price):
    V = lagrange(mesh.create_interval(COMM, 1000, [-1, 1]))
    V.mesh.geometry.x[:] = np.sinh(3.2 * V.mesh.geometry.x)
    (u, v, t), r, G = unknowns(V, lambda x: 100 * np.maximum(1 - np.exp(x[0]), 0)), 0.1, 5.0
    jumps = sum(
        frac.RiemannLiouville(V, Y, side=side, tempering=G)(u, v) for side in ("left", "right")
    )
    drift = r - gamma(-Y) * ((G + 1) ** Y + (G - 1) ** Y - 2 * G**Y)
    F = (Dt(u) - drift * u.dx(0) + r * u) * v * dx - gamma(-Y) * jumps
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([1], rtol=1e-6)
    put = u.x.array[np.abs(V.tabulate_dof_coordinates()[:, 0]).argmin()]
    assert put + 100 * (1 - np.exp(-r)) == approx(price, abs=1e-3)


OPERATORS = {
    "horizon": lambda V: frac.NonlocalDiffusion(V, lambda r: 1e3, horizon=0.1),
    "tempered": lambda V: frac.FractionalLaplacian(V, 0.4, tempering=20, format="hierarchical"),
    "truncated": lambda V: frac.FractionalLaplacian(V, 0.75, horizon=0.05),
    "Gaussian": lambda V: frac.NonlocalDiffusion(V, lambda r: 1e3 * np.exp(-100 * r**2)),
}
DERIVATIVES = {
    "Riesz": (lambda V: frac.Riesz(V, 1.0, tempering=10), -1),
    "left": (lambda V: frac.RiemannLiouville(V, 1.5, tempering=10), -1),
    "right": (lambda V: frac.RiemannLiouville(V, 0.6, side="right", tempering=10), 1),
}


@pytest.mark.parametrize("name", OPERATORS | DERIVATIVES)
@pytest.mark.parametrize("dim", [1, 2])
def test_krylov_iterations_stay_few(dim, name):
    build, sign = DERIVATIVES.get(name) or (OPERATORS[name], 1)
    u, v, t = unknowns(V := interval(1500) if dim == 1 else square(40), sine)
    stepper = frac.TimeStepper(
        (Dt(u) - 1) * v * dx + sign * build(V)(u, v), u, t, bcs=[frac.zero_boundary(V)]
    )
    for dt in (1e-4, 1e-2, 1, 100):
        stepper.step(dt)
        # One-sided derivatives take a few more, with or without a tempering.
        assert 1 < stepper.solver.its <= (30 if name in ("left", "right") else 25)


@pytest.mark.parametrize("name", OPERATORS)
def test_eigenpairs_bounds_and_expressions_take_them(name):
    (u, v, _), bcs = unknowns(V := interval(60)), [frac.zero_boundary(interval(60))]
    A, free = OPERATORS[name](V), np.ix_(*[np.arange(1, 60)] * 2)
    matrix, mass = dense(A.matrix), dense(mass_matrix(V))
    values = frac.eigenpairs(A(u, v), u, 3, bcs=bcs)[0]
    assert values == approx(eigh(inner_block(A)[0], mass[free], eigvals_only=True)[:3], rel=1e-6)

    x, d = ufl.SpatialCoordinate(V.mesh)[0], 1 + V.tabulate_dof_coordinates()[:, 0]
    top = 0.05 / values[0]
    frac.solve((1 + x) * A(u + u**3, v) - v * dx, u, bcs=bcs, bounds=(None, top))
    w, loads = u.x.array, mass.sum(axis=1)
    excess = ((d * (matrix @ (w + w**3)) - loads) / loads)[1:-1]
    touches = w[1:-1] == top
    assert 0 < touches.sum() < 59 and (excess[touches] < 0).all()
    assert np.abs(excess[~touches]).max() < 1e-8


def test_a_restart_knows_the_kernel(tmp_path):
    def run(kernel, horizon=np.inf):
        u, v, t = unknowns(V := interval(20), sine)
        A = frac.NonlocalDiffusion(V, kernel, horizon=horizon)
        F = Dt(u, 0.6) * v * dx + A(u + frac.Jt(u, 0.5), v)
        return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

    def named(r):
        return 1 / np.exp(9 * r)

    u, stepper = run(lambda r: np.exp(-9 * r))
    stepper.run([0.1, 0.2])
    stepper.save(path := tmp_path / "run")
    stepper.run([0.3])
    w, other = run(named)
    other.load(path)
    other.run([0.3])
    assert w.x.array == approx(u.x.array, rel=1e-10)
    for arguments in ([lambda r: np.exp(-9.001 * r)], [named, 0.9]):
        with pytest.raises(ValueError, match="other operators"):
            run(*arguments)[1].load(path)
