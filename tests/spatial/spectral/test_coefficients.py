import numpy as np
import pytest
from problems import COMM, dense, interval, lagrange, square, unknowns
from pytest import approx
from scipy.linalg import eigh

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.linalg.matrices import assemble, mass_matrix
from ufl import dx


def fibres(x):
    along = ufl.as_vector([ufl.cos(x[1]), ufl.sin(x[1])])
    return 1e-3 * ufl.Identity(2) + ufl.outer(along, along)


COEFFICIENTS = {
    "shifted": lambda x: (2.5, 30),
    "fibres": lambda x: (fibres(x), x[0]),
    "matrix": lambda x: (np.array([[2e-9, 1e-9], [1e-9, 3e-9]]), 0),
    "barrier": lambda x: (ufl.conditional(abs(x[0] - 0.5) < 0.1, 1e-3, 1), 0),
    "degenerate": lambda x: (x[0] * (1 - x[0]), 0),
}


@pytest.mark.parametrize("s", [0.3, 1.5, 2, 3.3])
@pytest.mark.parametrize("name", COEFFICIENTS)
def test_a_solve_matches_the_eigenpairs_of_the_elliptic_operator(name, s):
    V = square(8)
    (u, v, _), w, x = unknowns(V), ufl.TrialFunction(V), ufl.SpatialCoordinate(V.mesh)
    coefficient, shift = COEFFICIENTS[name](x)
    is_fixed = (V.tabulate_dof_coordinates()[:, 1] < 1e-9) & (name != "shifted")
    bcs = [fem.dirichletbc(0.0, is_fixed.nonzero()[0].astype(np.int32), V)]
    c = ufl.as_tensor(coefficient) if name == "matrix" else coefficient
    stiffness = assemble((ufl.dot(c * ufl.grad(w), ufl.grad(v)) + shift * w * v) * dx)
    free = np.ix_(~is_fixed, ~is_fixed)
    values, modes = eigh(dense(stiffness)[free], dense(mass_matrix(V))[free])
    load = ufl.exp(x[0]) * v * dx
    expected = modes @ (modes.T @ fem.assemble_vector(fem.form(load)).array[~is_fixed] / values**s)
    A = frac.SpectralLaplacian(V, s, bcs=bcs, coefficient=coefficient, shift=shift)
    frac.solve(A(u, v) - load, u, bcs=bcs)
    assert u.x.array[~is_fixed] == approx(expected, abs=1e-5 * expected.max())


def test_the_matern_field_on_the_line_has_the_known_covariance():
    """With white noise W, the covariance of A⁻¹ W is A⁻¹ M A⁻¹: the inverse of twice the power."""
    V = lagrange(mesh.create_interval(COMM, 800, [-1, 1]))
    (u, v, _), x = unknowns(V), V.tabulate_dof_coordinates()[:, 0]
    A, centre = frac.SpectralLaplacian(V, 0.75, shift=100), unknowns(V, np.abs(x) < 1e-9)[0]
    response = frac.solve(A(u, v) - frac.MatrixOperator(V, np.eye(801))(centre, v), u).copy()
    covariance = frac.solve(A(u, v) - response * v * dx, u).x.array
    assert covariance[np.abs(x) < 1e-9] == approx(0.0031830989, rel=2e-4)
    assert covariance[np.abs(x - 0.1) < 1e-9] == approx(0.0019159302, rel=2e-4)


@pytest.mark.parametrize("s", [0.5, 2.5])
def test_a_small_shift_is_not_taken_for_a_free_constant(s):
    u, v, _ = unknowns(V := interval(50))
    frac.solve(frac.SpectralLaplacian(V, s, shift=1e-2)(u, v) - v * dx, u)
    assert u.x.array == approx(1e-2**-s, rel=1e-5)


def test_a_thin_strip_with_neumann_sides_gets_no_false_warning():
    V = lagrange(mesh.create_rectangle(COMM, [[0, 0], [1, 0.01]], [16, 2]))
    u, v, t = unknowns(V, lambda x: np.cos(np.pi * x[0]))
    F = frac.Dt(u) * v * dx + frac.SpectralLaplacian(V, 1.3)(u, v)
    frac.TimeStepper(F, u, t).run([0.05], rtol=1e-4)
    assert u.x.array.max() == approx(np.exp(-0.05 * np.pi**2.6), rel=1e-2)


def test_a_power_that_rounding_would_spoil_warns():
    with pytest.warns(frac.AccuracyWarning, match="decades"):
        frac.SpectralLaplacian(interval(1000), 6)


@pytest.mark.parametrize("power", range(-18, 0, 2))
def test_a_shift_that_is_lost_in_rounding_warns(power):
    u = unknowns(V := interval(128), 1.0)[0]
    try:
        A = frac.SpectralLaplacian(V, 0.3, shift=10.0**power)
    except frac.AccuracyWarning as warning:
        assert power < -6 and "least eigenvalue" in str(warning)
    else:
        assert A.apply(u).x.array == pytest.approx(10.0 ** (0.3 * power), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda x: {"coefficient": x[0] - 0.5}, "negative"),
        (lambda x: {"coefficient": [[1, 2], [2, 1]]}, "negative"),
        (lambda x: {"coefficient": [[1, 0.5], [0, 1]]}, "symmetric"),
        (lambda x: {"coefficient": x}, "shape"),
        (lambda x: {"coefficient": 0}, "zero everywhere"),
        (lambda x: {"shift": -1}, "must lie in"),
        (lambda x: {"shift": ufl.sqrt(x[0] - 0.5)}, "NaN"),
    ],
)
def test_a_bad_coefficient_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        frac.SpectralLaplacian(square(2), 0.5, **options(ufl.SpatialCoordinate(square(2).mesh)))


def test_a_coefficient_that_has_changed_is_refused():
    (u, v, t), c = unknowns(V := interval(4), 1.0), fem.Constant(interval(4).mesh, 1.0)
    A = frac.SpectralLaplacian(V, 0.5, coefficient=c)
    stepper = frac.TimeStepper(frac.Dt(u) * v * dx + A(u, v), u, t)
    stepper.step(0.1)
    c.value = 2
    for use in (lambda: stepper.step(0.1), lambda: A.apply(u)):
        with pytest.raises(ValueError, match="has changed"):
            use()


def test_a_coefficient_that_holds_the_unknown_is_refused():
    u, v, _ = unknowns(V := interval(4))
    with pytest.raises(ValueError, match="cannot hold the unknown"):
        frac.solve(frac.SpectralLaplacian(V, 1, coefficient=1 + u, shift=1)(u, v) - v * dx, u)


def test_a_coefficient_may_be_a_ufl_matrix_of_numbers():
    entries = [[2.0, 0.5], [0.5, 1.0]]
    of_ufl, of_list = (
        dense(frac.SpectralLaplacian(square(3), 0.5, coefficient=own, shift=1).matrix)
        for own in (ufl.as_matrix(entries), entries)
    )
    assert of_ufl == approx(of_list, abs=1e-9)
