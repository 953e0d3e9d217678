"""Taking a residual apart keeps its quadrature rules, its tags and its components."""

import numpy as np
import pytest
from problems import COMM, diffusion, interval, point, square, unknowns
from support.exact import integral

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.linalg.matrices import mass_matrix
from ufl import ds, dx


def test_a_robin_patch_keeps_its_ambient_value():
    u, v, t = unknowns(square(8))
    x = ufl.SpatialCoordinate(t.ufl_domain())
    F = diffusion(u, v) + ufl.conditional(x[0] < 0.3, 10.0, 0.0) * (u - 300) * v * ds
    assert frac.solve(F, u).x.array == pytest.approx(300, rel=1e-12)
    frac.TimeStepper(frac.Dt(u, 0.5) * v * dx + F, u, t).run(np.linspace(0, 1, 11))
    assert u.x.array == pytest.approx(300, rel=1e-12)


def side(msh, place, tag):
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], place))
    return facets, np.full(len(facets), tag, dtype=np.int32)


def measure(msh, *sides):
    facets, tags = map(np.concatenate, zip(*sides, strict=True))
    order = np.argsort(facets)
    return ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, facets[order], tags[order]))


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("sets", [1, 2])
def test_tags_may_come_from_another_term_or_in_two_sets(sets, power):
    """Both Robin conditions hold for u = 1 + x."""
    msh = square(4).mesh
    u, v, _ = unknowns(square(4), 0.5)
    left, right = measure(msh, side(msh, 0, 1), side(msh, 1, 2))(1), ds(2)
    if sets == 2:
        left, right = measure(msh, side(msh, 0, 7))(7), measure(msh, side(msh, 1, 7))(7)
    frac.solve(diffusion(u, v) + u**power * v * left + ((u / 2) ** power - 2) * v * right, u)
    assert frac.errornorm(u, lambda x: 1 + x[0]) < 1e-11


def test_a_subdomain_without_any_tags_is_refused():
    u, v, _ = unknowns(square(4))
    with pytest.raises(ValueError, match=r"ds\(2\) without tags.*subdomain_data"):
        frac.solve(u * v * dx - v * ds(2), u)


def test_a_one_point_rule_may_stand_beside_another():
    """On one cell, u = x solves it, since the one-point rule takes u at the centre."""
    u, v, _ = unknowns(interval(1), lambda x: 0.2 + x[0])
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    frac.solve(u**3 * v * dx(degree=1) + (u**2 + u - x**2 - x - 1 / 8) * v * dx, u)
    assert frac.errornorm(u, x) < 1e-12


def test_newton_has_the_derivative_of_a_penalty_term():
    V = fem.functionspace(mesh.create_interval(COMM, 200, [-1, 1]), ("P", 1))
    nodes = V.mesh.geometry.x[:, 0]
    nodes[:] = np.sign(nodes) * (1 - (1 - abs(nodes)) ** 2)
    (u, v, _), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)[0]
    exact = ufl.sqrt(abs(1 - x * x))
    obstacle = exact - 3 * ufl.max_value(abs(x) - 0.3, 0) ** 2
    load = 1 - 10 * ufl.max_value(0.3 - abs(x), 0) + 1e4 * ufl.max_value(obstacle - u, 0)
    F = frac.FractionalLaplacian(V, 0.5)(u, v) - load * v * dx
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), exact) < 2e-3


def octahedron():
    x = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1.0]])
    cells = np.array([[a, b, c] for a in (0, 1) for b in (2, 3) for c in (4, 5)])
    return mesh.create_mesh(
        COMM, cells, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,))), x
    )


@pytest.mark.parametrize("split", [ufl.split, fem.Function.split], ids=["ufl", "views"])
@pytest.mark.parametrize("first", ["on a surface", "symmetric"])
def test_a_field_after_one_with_more_components_than_dofs_is_the_right_one(first, split):
    scalar = basix.ufl.element("P", "triangle", 1)
    msh, element = octahedron(), basix.ufl.element("RT", "triangle", 1)
    if first == "symmetric":
        msh, element = square(2).mesh, basix.ufl.blocked_element(scalar, (2, 2), symmetry=True)
    W = fem.functionspace(msh, basix.ufl.mixed_element([element, scalar, scalar]))
    (w, z, _), Q = unknowns(W), W.sub(1).collapse()[0]
    a, (_, p, q) = split(w)[1], ufl.split(z)
    frac.solve((ufl.inner(w, z) - p - q) * dx + frac.MatrixOperator(Q, mass_matrix(Q))(a, p), w)
    means = [integral(part * dx) / integral(1 * dx(msh)) for part in ufl.split(w)[1:]]
    assert means == pytest.approx([0.5, 1])


@pytest.mark.usefixtures("both_routes")
def test_the_system_that_is_advised_for_an_order_above_two_works():
    """D^2.5 u = Γ(4) t^0.5 / Γ(1.5) from rest is solved by t³."""
    w, z, t = unknowns(fem.functionspace(interval(1).mesh, ("DG", 0, (2,))))
    with pytest.raises(ValueError, match=r"w - Dt\(u, 2\) = 0.*Dt\(w, 0.5\)"):
        frac.Dt(w[0], 2.5)
    source = 12 * ufl.sqrt(t / np.pi)
    F = ((w[1] - frac.Dt(w[0], 2)) * z[0] + (frac.Dt(w[1], 0.5) - source) * z[1]) * dx
    frac.TimeStepper(F, w, t).run([2.0], rtol=1e-6)
    assert w.x.array == pytest.approx([8, 12], rel=2e-6)


def test_the_nesting_that_is_advised_for_an_integral_above_two_works():
    u, v, t = unknowns(point(), 1.0)
    with pytest.raises(ValueError, match=r"Jt\(Jt\(u, 2\), 1\)"):
        frac.Jt(u, 3)
    frac.TimeStepper((u - 1 + frac.Jt(frac.Jt(u, 2), 1)) * v * dx, u, t).run([2.0], rtol=1e-6)
    expected = (np.exp(-2) + 2 * np.e * np.cos(np.sqrt(3))) / 3
    assert u.x.array == pytest.approx(expected, abs=1e-6)
