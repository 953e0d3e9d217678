"""Coefficients and nonlinear terms under nonlocal operators."""

import math

from petsc4py import PETSc

import numpy as np
import pytest
from problems import COMM, interval, lagrange, rate, square, steady, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Dt
from ufl import dx


def test_the_variable_coefficients_of_meerschaert_scheffler_and_tadjeran():
    errors = []
    for cells in (10, 20):
        u, v, t = unknowns(V := square(cells), lambda x: x[0] ** 3 * abs(x[1]) ** 3.6)
        (x, y), start, g = ufl.SpatialCoordinate(V.mesh), u.copy(), u.copy()
        exact = ufl.exp(-t) * x**3 * y**3.6
        d, e = math.gamma(2.2) * x**2.8 * y / 6, 2 * x * y**2.6 / math.gamma(4.6)
        Dx, Dy = frac.RiemannLiouville(V, 1.8), frac.RiemannLiouville(V, 1.6, axis=1)
        F = (Dt(u) + (1 + 2 * x * y) * exact) * v * dx - d * Dx(u, v) - e * Dy(u, v)

        def on_time(time, g=g, start=start):
            g.x.array[:] = np.exp(-time) * start.x.array

        bc = fem.dirichletbc(g, frac.zero_boundary(V).dof_indices()[0])
        stepper = frac.TimeStepper(F, u, t, bcs=[bc], on_time=on_time)
        stepper.run([1], rtol=1e-6)
        errors.append(np.abs(u.x.array - g.x.array).max())
    assert isinstance(stepper.solver, PETSc.KSP)
    assert errors[-1] < 1.5e-4
    assert rate(errors) > 1.9


@pytest.mark.parametrize(
    ("dim", "sizes"),
    [(1, (32, 64)), (2, (16, 32)), (3, (8, 16))],
)
@pytest.mark.parametrize("kind", ["one-sided", "spectral"])
def test_coefficients_inside_and_outside_converge_at_second_order(kind, dim, sizes):
    errors = []
    for n in sizes:
        build = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
        u, v, _ = unknowns(V := lagrange(build(COMM, *[n] * dim)))
        x, bcs = ufl.SpatialCoordinate(V.mesh), [frac.zero_boundary(V)]
        inside, outside = ufl.exp(x[dim - 1]), 2 + ufl.cos(3 * x[0])
        sines = [ufl.sin(np.pi * own) for own in x]
        if kind == "spectral":
            A, w = frac.SpectralLaplacian(V, 0.7, bcs=bcs), math.prod(sines)
            image = (dim * np.pi**2) ** 0.7 * w
        else:
            A, w = frac.RiemannLiouville(V, 1.6), x[0] ** 3 * (1 - x[0]) * math.prod(sines[1:])
            image = 6 * x[0] ** 1.4 / math.gamma(2.4) - 24 * x[0] ** 2.4 / math.gamma(3.4)
            image *= math.prod(sines[1:])
        frac.solve(outside * A(inside * u, v) - outside * image * v * dx, u, bcs=bcs)
        errors.append(frac.errornorm(u, w / inside))
    assert rate(errors) > 1.85


@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_the_porous_medium_on_the_line(format):
    msh, height = mesh.create_interval(COMM, 300, [-8, 8]), 0.4686865969 * 2 ** (6 / 7)
    msh.geometry.x[:] = np.sinh(msh.geometry.x)
    u, v, t = unknowns(V := lagrange(msh), lambda x: height * (1 + x[0] ** 2) ** -0.75, start=1)
    F = Dt(u) * v * dx + frac.FractionalLaplacian(V, 0.25, format=format)(abs(u) ** (2 / 3) * u, v)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([2], rtol=1e-5)
    assert u.x.array.max() == approx(0.4686865969, rel=1e-3)


def test_newton_converges_quadratically_under_a_hierarchical_operator():
    (u, v, t), norms = unknowns(V := interval(2000)), []
    A = frac.FractionalLaplacian(V, 0.6, format="hierarchical")
    F = A(u + u**3, (1 + u**2) * v) - 5 * v * dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    stepper.solver.setMonitor(lambda _, __, norm: norms.append(norm))
    stepper.step(1)
    # The linear solves stop at 1e-10 of u, which leaves a residual of about 1e-8.
    gains = np.diff(np.log([norm for norm in norms if norm > 1e-7]))
    assert gains[-1] / gains[-2] > 1.8


def test_a_constant_outside_the_domain():
    u, v, _ = unknowns(V := interval(20))
    A = frac.FractionalLaplacian(V, 0.4)
    bcs = [fem.dirichletbc(300.0, frac.zero_boundary(V).dof_indices()[0], V)]
    with pytest.raises(ValueError, match=r"A\(u - c, v\)"):
        frac.solve(A(u, v) - v * dx, u, bcs=bcs)
    frac.solve(A(u - 300, v) - v * dx, u, bcs=bcs)
    assert u.x.array - 300 == approx(steady(A).x.array, abs=1e-11)
