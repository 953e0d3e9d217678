import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    COMM,
    dense,
    interval,
    lagrange,
    line_through,
    mesh_from,
    mittag_leffler,
    rate,
    sine,
    square,
    unknowns,
)
from scipy.linalg import eigh

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.linalg.matrices import mass_matrix, stiffness_matrix
from frac_dolfinx.spatial.spectral.rational import inverse_power


@settings(max_examples=60)
@given(st.floats(1e-6, 1 - 1e-9), st.floats(-12, 12), st.floats(0.5, 22), st.floats(-11, -2))
def test_the_rational_function_has_a_uniform_relative_error(a, start, decades, digits):
    x = np.logspace(start, start + decades, 2000)
    weights, shifts = inverse_power(a, x[0], x[-1], 10**digits)
    values = np.where(np.isinf(shifts), 1, 1 / (x[:, None] + shifts)) @ weights
    assert np.abs(values * x**a - 1).max() < 1.2 * 10**digits


def snake():
    """A long thin channel folded into a small box, so that its lowest eigenvalue is tiny."""
    turns = np.linspace(0, 200 * np.pi, 81)
    x = np.column_stack([np.cos(turns), np.sin(turns), turns / 600])
    return mesh_from(x, np.column_stack([np.arange(80), np.arange(1, 81)]))


@pytest.mark.parametrize("s", [0.1, 0.5, 1, 1.7])
@pytest.mark.parametrize(
    "build", [snake, lambda: line_through(np.linspace(0, 1, 30) ** 2), lambda: square(6).mesh]
)
def test_every_eigenvalue_is_raised_to_the_power(build, s):
    V = lagrange(build())
    eigenvalues, modes = eigh(dense(stiffness_matrix(V)), dense(mass_matrix(V)))
    A = dense(frac.SpectralLaplacian(V, s).matrix)
    powers = np.diag(modes.T @ A @ modes)
    assert powers[1:] == pytest.approx(eigenvalues[1:] ** s, rel=1e-5)
    assert np.abs(A.sum(axis=1)).max() < 1e-10 * np.abs(A).max()


@pytest.mark.parametrize(
    ("cell", "degree", "sizes"),
    [
        ("triangle", 1, (8, 16)),
        ("quadrilateral", 2, (4, 8)),
        ("tetrahedron", 1, (6, 12)),
        ("hexahedron", 1, (4, 8)),
    ],
)
def test_mixed_conditions_converge_with_nonzero_values(cell, degree, sizes):
    s, errors, cell_type = 0.6, [], getattr(mesh.CellType, cell)
    for n in sizes:
        if cell.endswith("hedron"):
            V = lagrange(mesh.create_unit_cube(COMM, n, n, n, cell_type), degree)
        else:
            V = lagrange(mesh.create_unit_square(COMM, n, n, cell_type), degree)
        (u, v, _), x = unknowns(V), ufl.SpatialCoordinate(V.mesh)
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
        bcs = [fem.dirichletbc(unknowns(V, lambda x: 1 + x[0])[0], ends)]
        mode = ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1])
        F = frac.SpectralLaplacian(V, s, bcs=bcs)(u, v) - (2 * np.pi**2) ** s * mode * v * ufl.dx
        errors.append(frac.errornorm(frac.solve(F, u, bcs=bcs), 1 + x[0] + mode))
    assert rate(errors) > degree + 0.85


@pytest.mark.parametrize("s", [0.4, 1, 1.5])
def test_apply_undoes_the_pure_neumann_solve(s):
    V = square(8, 2)
    (u, v, _), f = unknowns(V), unknowns(V, lambda x: np.cos(np.pi * x[0]))[0]
    A = frac.SpectralLaplacian(V, s)
    frac.solve(A(u, v) - f * v * ufl.dx, u)
    assert np.abs(A.apply(u).x.array - f.x.array).max() < 1e-6
    assert frac.errornorm(u, f / np.pi ** (2 * s)) < 1e-3 / np.pi ** (2 * s)


def test_the_transpose_is_the_adjoint():
    A = frac.SpectralLaplacian(interval(9), 0.4, bcs=[frac.zero_boundary(interval(9))]).matrix
    x, y = A.createVecs()
    x.array[:] = np.arange(10)
    A.multTranspose(x, y)
    assert y.array == pytest.approx(x.array @ dense(A))


def test_a_time_fractional_mode_decays_as_mittag_leffler():
    V = interval(12, 3)
    (u, v, t), bcs = unknowns(V, sine), [frac.zero_boundary(V)]
    F = frac.Dt(u, 0.7) * v * ufl.dx + frac.SpectralLaplacian(V, 0.4, bcs=bcs)(u, v)
    frac.TimeStepper(F, u, t, bcs=bcs).run([1.0], rtol=1e-5)
    assert frac.errornorm(u, lambda x: mittag_leffler(-(np.pi**0.8), 0.7) * sine(x)) < 1e-5
