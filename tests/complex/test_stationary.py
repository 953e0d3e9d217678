"""Complex problems without time."""

import numpy as np
import pytest
from fields import operators, total
from problems import COMM, diffusion, interval, lagrange, sine, square, steady, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from ufl import dx, inner

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", operators(None))
def test_every_format_solves_for_a_complex_field(name):
    A = operators(V := square(12))[name]()
    (u, v, _), (exact, _, _) = (
        unknowns(V),
        unknowns(V, lambda x: sine(x) * sine(x[1:]) * np.exp(4j * x[0])),
    )
    F = (2 - 1j) * A(u - exact, v) + 5j * inner(u - exact, v) * dx
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), exact) < 1e-8
    # The entries are real, so a complex load gives the same multiple of the real solution.
    assert frac.errornorm(steady(A, 1 + 2j), (1 + 2j) * steady(A), "Linf") < 1e-8


def test_the_test_function_is_conjugated_and_a_factor_in_front_is_not():
    u, v, _ = unknowns(V := interval(20))
    A, x, bcs = (
        frac.FractionalLaplacian(V, 0.6),
        ufl.SpatialCoordinate(V.mesh)[0],
        [frac.zero_boundary(V)],
    )
    for c in (1j, fem.Constant(V.mesh, 1j), 1j + 0 * x + ufl.conditional(x > 2, 1, 0)):
        for term, factor in ((c * A(u, v), 1j), (A(c * u, v), 1j), (A(u, c * v), -1j)):
            frac.solve(term - inner(1, v) * dx, u, bcs=bcs)
            assert frac.errornorm(u, steady(A) / factor) < 1e-10
    w, _, _ = unknowns(V, lambda x: 2j * sine(x))
    assert A.energy(w) == pytest.approx(4 * A.energy(unknowns(V, sine)[0]))


def test_an_impedance_has_its_closed_form():
    (c, v, _), omega = unknowns(V := interval(20, 3)), 1.0
    inlet = ufl.conditional(ufl.FacetNormal(V.mesh)[0] < 0, 1, 0)
    frac.solve(
        (1j * omega) ** 0.8 * inner(c, v) * dx + diffusion(c, v) - inner(inlet, v) * ufl.ds, c
    )
    at_inlet = COMM.allreduce(fem.assemble_scalar(fem.form(inlet * c * ufl.ds)))
    assert at_inlet == pytest.approx(0.63394682 - 0.97084285j, abs=1e-8)


TERMS = {
    "cubic": lambda A, u, v: abs(u) ** 2 * u * ufl.conj(v) * dx,
    "inner": lambda A, u, v: inner(inner(u, u) * u, v) * dx,
    "modulus": lambda A, u, v: inner((2 + 1j) * abs(u) * u, v) * dx,
    "conjugate": lambda A, u, v: (
        inner(3 * ufl.conj(u) + ufl.imag(u) + 1j * ufl.real(u) ** 2, v) * dx
    ),
    "holomorphic": lambda A, u, v: inner(ufl.exp(1j * u) + u**2, v) * dx,
    "gradient": lambda A, u, v: abs(u.dx(0)) ** 2 * diffusion(u, v).integrals()[0].integrand() * dx,
    "under an operator": lambda A, u, v: A(abs(u) ** 2 * u, v),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("format", ["dense", "fft"])
def test_newtons_method_converges_fast_on_terms_that_are_not_holomorphic(name, format):
    u, v, _ = unknowns(V := interval(30))
    exact, A = (
        unknowns(V, lambda x: sine(x) * np.exp(2j * x[0]))[0],
        frac.FractionalLaplacian(V, 0.75, format=format),
    )
    F = A(u - exact, v) + TERMS[name](A, u, v) - TERMS[name](A, exact, v)
    u.x.array[:] = 0.7 * exact.x.array
    frac.solve(F, u, bcs=[frac.zero_boundary(V)], petsc_options={"snes_max_it": 8})
    assert frac.errornorm(u, exact) < 1e-10


def test_a_neumann_problem_gets_zero_mean():
    u, v, _ = unknowns(V := interval(30, 2))
    exact = (1 + 2j) * ufl.cos(np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    F = (2 - 1j) * inner(ufl.grad(u - exact), ufl.grad(v)) * dx
    assert frac.errornorm(frac.solve(F, u), exact) < 1e-4


def test_a_magnetic_field_shifts_the_eigenvalues_of_a_ring():
    V = lagrange(frac.meshes.periodic_box(COMM, [[0], [2 * np.pi]], [30]), 3)
    u, v, _ = unknowns(V)
    values, modes = frac.eigenpairs(inner(u.dx(0) - 0.3j * u, v.dx(0) - 0.3j * v) * dx, u, 3)
    assert values == pytest.approx([0.3**2, 0.7**2, 1.3**2], rel=1e-6)
    assert total(inner(modes[1].dx(0), modes[1])) == pytest.approx(1j, abs=1e-6)
    with pytest.raises(ValueError, match="Hermitian"):
        frac.eigenpairs(1j * inner(u, v) * dx + diffusion(u, v), u, 1)


def test_a_matrix_free_operator_has_its_eigenvalues():
    u, v, _ = unknowns(V := interval(100, 2))
    bcs = [frac.zero_boundary(V)]
    values, _ = frac.eigenpairs(frac.SpectralLaplacian(V, 0.5, bcs=bcs)(u, v), u, 3, bcs=bcs)
    assert values == pytest.approx(np.pi * np.arange(1, 4), rel=2e-5)


@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_a_damped_helmholtz_problem_is_solved(format):
    u, v, _ = unknowns(V := lagrange(frac.meshes.disc(COMM, 24)))
    x, A = ufl.SpatialCoordinate(V.mesh), frac.FractionalLaplacian(V, 0.75, format=format)
    exact, load = ufl.max_value(1 - ufl.dot(x, x), 0) ** 0.75, 4**0.75 * frac.gamma(1.75) ** 2
    F = A(u, v) - inner(20**1.5 * (1 + 0.02j) * (u - exact) + load, v) * dx
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), exact) < 0.05


def test_complex_fields_are_measured_and_drawn(shared_path):
    u, _, _ = unknowns(interval(8), lambda x: 3 * x[0] + 4j * x[0])
    assert frac.errornorm(u, 0, "Linf") == pytest.approx(5)
    assert frac.errornorm(u, lambda x: 4j * x[0], "H10") == pytest.approx(3)
    vector = fem.Function(fem.functionspace(u.function_space.mesh, ("P", 1, (2,))))
    vector.interpolate(lambda x: np.array([3 * x[0], 4 * x[0]]))
    for name, field in (("complex", u), ("vector", vector)):
        frac.plot(field, shared_path / f"{name}.png")
    assert (shared_path / "complex.png").read_bytes() == (shared_path / "vector.png").read_bytes()


def test_bounds_and_gradients_are_refused_by_name():
    u, v, t = unknowns(V := interval(8))
    F, c = inner(u - 1, v) * dx, fem.Constant(V.mesh, 1.0)
    with pytest.raises(ValueError, match="bounds work only on a real build"):
        frac.solve(F, u, bounds=(0, None))
    with pytest.raises(ValueError, match="Gradients work only on a real build"):
        frac.gradient(c * u * dx, [c], F, u)
    with pytest.raises(ValueError, match="Gradients work only on a real build"):
        frac.TimeStepper(F + inner(frac.Dt(u), v) * dx, u, t).gradient(c * u * dx, [c], [1.0])
    with pytest.raises(TypeError, match="must be a real number"):
        frac.FractionalLaplacian(V, fem.Constant(V.mesh, 0.5 + 0.1j))
