import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import COMM, dense, diffusion, interval, lagrange, mixed, square, unknowns
from pytest import approx
from scipy.linalg import eigh
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.extend import mass_matrix
from ufl import dx

pytestmark = pytest.mark.mpi


def lowest(A, count):
    u, v, _ = unknowns(A.V)
    return frac.eigenpairs(A(u, v), u, count, bcs=[frac.zero_boundary(A.V)])


def test_the_half_laplacian_on_the_interval():
    V = lagrange(frac.meshes.graded(mesh.create_interval(COMM, 4, [-1, 1]), 0.005))
    values, modes = lowest(frac.FractionalLaplacian(V, 0.5), 3)
    assert values == approx([1.1577738837, 2.7547547422, 4.3168010666], rel=2e-5)
    assert [[integral(a * b * dx) for a in modes] for b in modes] == approx(np.eye(3), abs=1e-12)
    assert modes[0].x.array.min() >= 0


def test_the_half_laplacian_on_the_disc_has_its_double_values():
    V = lagrange(frac.meshes.disc(COMM, 24, 2))
    values, _ = lowest(frac.FractionalLaplacian(V, 0.5, format="hierarchical"), 5)
    assert values == approx(np.repeat([2.006119033, 3.453334744, 4.768339046], [1, 2, 2]), rel=3e-3)


@pytest.mark.serial
@settings(max_examples=15)
@given(st.integers(0, 2**30), st.integers(1, 25), st.sampled_from([1e-14, 1, 1e16]))
def test_any_symmetric_matrix_agrees_with_lapack(seed, count, unit):
    u, v, _ = unknowns(V := square(4))
    matrix = np.random.default_rng(seed).standard_normal((25, 25))
    matrix = unit * (matrix + matrix.T)
    values, modes = frac.eigenpairs(frac.MatrixOperator(V, matrix)(u, v), u, count)
    expected, vectors = eigh(matrix, mass := dense(mass_matrix(V)))
    assert values == approx(expected[:count], abs=1e-9 * np.abs(expected).max())
    assert abs(modes[0].x.array @ mass @ vectors[:, 0]) == approx(1)


@pytest.mark.parametrize("s", [0.5, 2.5])
def test_a_spectral_power_with_neumann_conditions(s):
    u, v, _ = unknowns(V := interval(100, 2))
    values, _ = frac.eigenpairs(frac.SpectralLaplacian(V, s)(u, v), u, 3)
    assert values == approx((np.pi * np.arange(3)) ** (2 * s), rel=2e-5, abs=1e-7)


def test_a_deep_and_narrow_well_hides_neither_its_own_state_nor_the_others():
    u, v, _ = unknowns(V := interval(20_000))
    distance = ufl.min_value(3e3 * abs(ufl.SpatialCoordinate(V.mesh)[0] - 0.3), 50)
    F = diffusion(u, v) - 0.75 * (3e3 / ufl.cosh(distance)) ** 2 * u * v * dx(degree=6)
    values, _ = frac.eigenpairs(F, u, 3, bcs=[frac.zero_boundary(V)])
    # This Pöschl-Teller well has one bound state, and is a wall to all slow waves.
    assert values == approx([-(1.5e3**2), (np.pi / 0.7) ** 2, (2 * np.pi / 0.7) ** 2], rel=1e-2)


def test_a_small_spread_beside_a_large_offset():
    u, v, _ = unknowns(interval(200, 2))
    values, _ = frac.eigenpairs(1e-20 * diffusion(u, v) + 1e-14 * u * v * dx, u, 3)
    assert (values - 1e-14) * 1e20 == approx((np.pi * np.arange(3)) ** 2, abs=1e-5)


def test_a_null_space_that_is_larger_than_the_count():
    u, v, _ = unknowns(mixed(square(12).mesh, ("N1curl", 1)))
    with pytest.warns(frac.AccuracyWarning, match="all of them are zero"):
        values, _ = frac.eigenpairs(ufl.curl(u) * ufl.curl(v) * dx, u, 4)
    assert values == approx(np.zeros(4), abs=1e-9)


def test_two_coupled_fields_with_a_coefficient_on_both_sides():
    u, v, _ = unknowns(W := mixed(interval(40).mesh, ("P", 1), ("P", 1)))
    A, two = frac.FractionalLaplacian(W.sub(0).collapse()[0], 0.4), unknowns(interval(40), 2.0)[0]
    F = A(two * u[0], two * v[0]) + 4 * A(u[1], v[1]) + (u[0] * v[1] + u[1] * v[0]) * dx
    values, _ = frac.eigenpairs(F, u, 4, bcs=[frac.zero_boundary(W.sub(k)) for k in (0, 1)])
    assert values == approx((4 * lowest(A, 2)[0][:, None] + [-1, 1]).ravel(), rel=1e-9)


@pytest.mark.parametrize(
    ("residual", "count", "message"),
    [
        (lambda u, v, V: diffusion(u, v) + u.dx(0) * v * dx, 1, "symmetric"),
        (lambda u, v, V: -frac.RiemannLiouville(V, 1.5)(u, v), 1, "symmetric"),
        (lambda u, v, V: frac.Riesz(V, 1.5)(u, v), 1, "sign"),
        (lambda u, v, V: diffusion(u, v) - v * dx, 1, "load"),
        (lambda u, v, V: u**3 * v * dx, 1, "linear"),
        (lambda u, v, V: frac.Dt(u) * v * dx, 1, "time"),
        (lambda u, v, V: diffusion(u, v), 8, "free dofs"),
    ],
)
def test_what_has_no_such_eigenpairs_is_refused(residual, count, message):
    u, v, _ = unknowns(V := interval(8))
    with pytest.raises(ValueError, match=message):
        frac.eigenpairs(residual(u, v, V), u, count, bcs=[frac.zero_boundary(V)])


def test_dirichlet_values_must_be_zero():
    u, v, _ = unknowns(V := interval(8))
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    with pytest.raises(ValueError, match="zero Dirichlet"):
        frac.eigenpairs(diffusion(u, v), u, 1, bcs=[bc])


def on_uniform_cells(count, cells):
    """Return the lowest eigenvalues of P1 on the unit interval, with Dirichlet conditions."""
    cosines = np.cos(np.pi * np.arange(1, count + 1) / cells)
    return 6 * cells**2 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize(("penalty", "offset"), [(1e12, 0), (1e30, 0), (1e16, 1e6), (1e20, -1e3)])
def test_a_penalty_acts_as_a_dirichlet_condition(penalty, offset):
    u, v, _ = unknowns(V := interval(60))
    P, c = fem.Constant(V.mesh, penalty), fem.Constant(V.mesh, float(offset))
    values, _ = frac.eigenpairs(diffusion(u, v) + c * u * v * dx + P * u * v * ufl.ds, u, 2)
    assert values - offset == approx(on_uniform_cells(2, 60), rel=1e-6)


@pytest.mark.parametrize("height", [1e14, 1e20])
def test_a_hard_wall_shortens_the_domain_of_a_nonlocal_operator(height):
    u, v, _ = unknowns(V := interval(60))
    wall = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    wall.interpolate(lambda x: height * (x[0] > 0.7))
    F = frac.FractionalLaplacian(V, 0.75)(u, v) + wall * u * v * dx
    values, _ = frac.eigenpairs(F, u, 3, bcs=[frac.zero_boundary(V)])
    shorter = frac.FractionalLaplacian(lagrange(mesh.create_interval(COMM, 42, [0, 0.7])), 0.75)
    assert values == approx(lowest(shorter, 3)[0], rel=1e-6)


def test_a_far_stiffer_field_leaves_the_values_of_the_other():
    u, v, _ = unknowns(W := fem.functionspace(interval(60).mesh, ("P", 1, (2,))))
    F = diffusion(u[0], v[0]) + 1e20 * diffusion(u[1], v[1])
    values, _ = frac.eigenpairs(F, u, 2, bcs=[frac.zero_boundary(W)])
    assert values == approx(on_uniform_cells(2, 60), rel=1e-7)


def test_eigenvalues_that_are_lost_in_rounding_warn():
    u, v, _ = unknowns(W := fem.functionspace(interval(60).mesh, ("P", 1, (2,))))
    F = diffusion(u, v) + 1e24 * (u[0] - u[1]) * (v[0] - v[1]) * dx
    with pytest.warns(frac.AccuracyWarning, match="Rounding fills"):
        frac.eigenpairs(F, u, 2, bcs=[frac.zero_boundary(W)])


def test_every_copy_of_a_multiple_eigenvalue_is_found():
    u, v, _ = unknowns(W := fem.functionspace(interval(60).mesh, ("P", 1, (4,))))
    values, _ = frac.eigenpairs(diffusion(u, v), u, 7, bcs=[frac.zero_boundary(W)])
    assert values == approx(np.repeat(on_uniform_cells(2, 60), [4, 3]), rel=1e-10)
