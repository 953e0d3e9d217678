"""A net load that is small beside the others still moves a field that is free only for now."""

import numpy as np
import pytest
from problems import COMM, diffusion, interval, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from ufl import ds, dx

pytestmark = pytest.mark.mpi


def squeezed_bar(weight):
    """Return u, v, x at the dofs, and the residual of a bar between forces of 1."""
    u, v, _ = unknowns(V := interval(20))
    x, load = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, weight)
    F = diffusion(u, v) + load * v * dx + (2 * x - 1) * v * ds
    return u, v, V.tabulate_dof_coordinates()[:, 0], F


@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_a_light_body_comes_to_rest_on_its_bound(weight):
    u, _, x, F = squeezed_bar(weight)
    frac.solve(F, u, bounds=(-1, None))
    assert u.x.array == approx(-x - weight * (1 - x**2) / 2, abs=1e-10)


@pytest.mark.parametrize(("weight", "stiffness"), [(1e-3, 1e3), (1e-6, 1e8), (1e-4, 1e-6)])
def test_a_light_body_comes_to_rest_on_a_spring(weight, stiffness):
    u, v, x, F = squeezed_bar(weight)
    msh = u.function_space.mesh
    spring = fem.Constant(msh, stiffness) * ufl.min_value(u + 1, 0)
    frac.solve(F + spring * ufl.SpatialCoordinate(msh)[0] * v * ds, u)
    expected = -x - weight * (1 - x**2) / 2 - weight / stiffness
    assert u.x.array == approx(expected, rel=1e-7, abs=1e-9)


def test_a_small_imbalance_that_nothing_can_bear_is_still_dropped():
    u, v, x, F = squeezed_bar(1e-5)
    frac.solve(F + 1e-3 * u.dx(0) ** 3 * v.dx(0) * dx, u)
    assert u.x.array == approx(0.5 - x, abs=1e-3)


@pytest.mark.parametrize(("excess", "rtol"), [(5e-4, None), (3e-3, 1e-4), (1e-6, None)])
def test_a_saturated_column_loses_what_flows_out(excess, rtol):
    h, v, t = unknowns(V := interval(20), lambda x: 1.05 - x[0])
    x, outflow = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 1 + excess)
    water, cells = 0.4 * ufl.exp(ufl.min_value(h, 0)), dx(degree=2)
    F = frac.Dt(water) * v * cells + diffusion(h, v) + (x * outflow + x - 1) * v * ds
    frac.TimeStepper(F, h, t).run(np.linspace(0, 0.01 / excess, 6), rtol=rtol)
    assert COMM.allreduce(fem.assemble_scalar(fem.form(water * cells))) == approx(0.39, rel=1e-6)
