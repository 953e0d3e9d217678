"""`ufl.variable` and `ufl.replace` mean what they say, also inside an operator."""

import numpy as np
import pytest
from problems import interval, pair, point, square, unknowns
from pytest import approx
from scipy.special import erfcx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt, Jt
from ufl import dx, grad, inner


def solid(stress, memory):
    """Return the displacement of a clamped square under a growing load."""
    V = fem.functionspace(square(3).mesh, ("Lagrange", 1, (2,)))
    u, v, t = unknowns(V)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    S = stress(ufl.Identity(2) + grad(u))
    F = (inner(S + memory(S), grad(v)) + 0.05 * t * v[1]) * dx(degree=2)
    frac.TimeStepper(F, u, t, bcs=[fem.dirichletbc(np.zeros(2), wall, V)]).run([0.1, 0.2, 0.4])
    return u.x.array


@pytest.mark.parametrize("memory", [lambda S: Dt(S, 0.4), lambda S: Jt(S, 0.7)])
def test_a_stress_from_an_energy_has_the_memory_of_one_written_by_hand(memory):
    def by_hand(F):
        return F + (2 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T

    def from_energy(F):
        log = ufl.ln(ufl.det(F := ufl.variable(F)))
        return ufl.diff(inner(F, F) / 2 - log + log**2, F)

    assert solid(from_energy, memory) == approx(solid(by_hand, memory), rel=1e-8, abs=1e-14)


def test_a_nonlocal_operand_tells_the_components_apart():
    u, v, _ = unknowns(V := interval(8))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    y = ufl.variable(ufl.as_vector([x * (1 - x), 3 + x]))
    frac.solve(frac.FractionalLaplacian(V, 0.6)(u - y[0] * y[1], v), u, bcs=[frac.zero_boundary(V)])
    nodes = V.tabulate_dof_coordinates()[:, 0]
    assert u.x.array == approx(nodes * (1 - nodes) * (3 + nodes))


@pytest.mark.mpi
def test_so_do_a_factor_and_a_bound():
    u, v, t = pair(0.0, 0.0)
    p = ufl.variable(fem.Constant(t.ufl_domain(), np.array([2.0, 5.0])))
    F = (inner(Dt(u), v) - p[0] * p[1] * (v[0] + v[1])) * dx
    upper = ufl.as_vector([p[1] - p[0], p[0] * p[1] + 1])
    frac.TimeStepper(F, u, t, bounds=(None, upper)).run([0.5, 1])
    assert np.allclose(u.x.array.reshape(-1, 2), [3, 10])


def test_a_force_from_a_potential_of_the_rate():
    u, v, t = unknowns(point())
    rate = ufl.variable(Dt(u))
    frac.TimeStepper((ufl.diff(rate**2 / 2 + rate**4 / 4, rate) - 10) * v * dx, u, t).run([1, 2, 3])
    assert u.x.array == approx(6)


@pytest.mark.usefixtures("both_routes")
def test_a_derivative_by_the_unknown_holds_its_rate_fixed():
    u, v, t = unknowns(point(), 1.0)
    strain = ufl.variable(u)
    stress = ufl.diff(strain**2 / 2 + strain * Dt(strain), strain)
    frac.TimeStepper(stress * v * dx, u, t).run([1], rtol=1e-5)
    assert u.x.array == approx(np.exp(-1), rel=2e-5)


@pytest.mark.parametrize("what", ["factor", "order", "number", "unknown", "nested"])
@pytest.mark.usefixtures("both_routes")
def test_replace_reaches_into_a_time_operator(what):
    (u, v, t), w = unknowns(point(), 1.0), fem.Function(point())
    old, half, four = (fem.Constant(t.ufl_domain(), value) for value in (0.9, 0.5, 4.0))
    term, mapping = {
        "factor": (Dt(old * u, 0.5), {old: four}),
        "order": (4 * Dt(u, old), {old: half}),
        "number": (4 * Dt(u, old), {old: 0.5}),
        "unknown": (4 * Dt(w, 0.5), {w: u}),
        "nested": (Jt(Dt(old * w), 0.5), {old: 4, w: u}),
    }[what]
    frac.TimeStepper(ufl.replace((term + u) * v * dx, mapping), u, t).run([1], rtol=1e-4)
    assert u.x.array == approx(erfcx(1 / 4), rel=2e-4)


def test_the_gradient_by_a_vector_whose_components_are_multiplied():
    u, v, _ = unknowns(V := interval(4))
    p = fem.Constant(V.mesh, np.array([2.0, 5.0, 4.0]))
    _, (slopes,) = frac.gradient(u * dx, [p], (p[2] * u - p[0] * p[1]) * v * dx, u)
    assert slopes == approx([5 / 4, 2 / 4, -10 / 16])
