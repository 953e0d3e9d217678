"""Indefinite problems, written as two real fields."""

import pytest
from problems import COMM, lagrange, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem

pytestmark = pytest.mark.mpi


def helmholtz(rings, wavenumber, damping, petsc_options=None, **options):
    """Return the error and the Krylov iterations for the solution (1 - |x|²)^0.75 on the disc."""
    msh = frac.meshes.disc(COMM, rings)
    w, z, t = unknowns(W := fem.functionspace(msh, ("Lagrange", 1, (2,))))
    A, x = frac.FractionalLaplacian(lagrange(msh), 0.75, **options), ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([ufl.max_value(1 - ufl.inner(x, x), 0) ** 0.75, 0])
    shift = fem.Constant(msh, wavenumber**1.5) * ufl.as_matrix([[1, -damping], [damping, 1]])
    load = 4**0.75 * frac.gamma(1.75) ** 2
    F = A(w[0], z[0]) + A(w[1], z[1]) - (ufl.inner(shift * (w - exact), z) + load * z[0]) * ufl.dx
    stepper = frac.TimeStepper(
        F + ufl.inner(frac.Dt(w), z) * ufl.dx,
        w,
        t,
        bcs=[frac.zero_boundary(W)],
        petsc_options=petsc_options,
    )
    stepper.step(1e12)
    return frac.errornorm(w, exact), stepper.statistics.linear_iterations


@pytest.mark.parametrize("format", ["dense", "hierarchical"])
def test_a_damped_problem_takes_few_iterations(format):
    error, iterations = helmholtz(24, 20.0, 0.02, format=format)
    assert error < 0.05
    assert iterations <= 50


def test_a_matrix_on_which_the_iteration_fails_is_factorised():
    error, iterations = helmholtz(20, 60.0, 0.001)
    assert iterations > 1000
    assert error == pytest.approx(helmholtz(20, 60.0, 0.001, {"pc_type": "lu"})[0], rel=1e-9)


def test_a_failure_without_a_matrix_to_factorise_names_its_cause():
    with pytest.raises(frac.ConvergenceError, match="indefinite, as in a Helmholtz problem"):
        helmholtz(20, 60.0, 0.001, format="hierarchical")
