"""A PETSc without MUMPS and SuperLU_DIST solves on one rank, and says what it lacks on more."""

import pytest
from problems import COMM, diffusion, mixed, square, unknowns

import frac_dolfinx as frac
import ufl
from frac_dolfinx.linalg import sparse_solvers
from ufl import div, dx


@pytest.fixture(autouse=True)
def without_external_packages(monkeypatch):
    monkeypatch.setattr(sparse_solvers, "_external_package", lambda: None)


@pytest.mark.lowest
def test_a_saddle_point_is_solved_though_it_needs_pivots():
    w, z, _ = unknowns(W := mixed(square(3).mesh, ("RT", 1), ("DG", 0)))
    (flux, head), (tau, q) = ufl.split(w), ufl.split(z)
    x, n = ufl.SpatialCoordinate(W.mesh), ufl.FacetNormal(W.mesh)
    F = (ufl.dot(flux, tau) - head * div(tau) + div(flux) * q) * dx + x[0] * ufl.dot(
        tau, n
    ) * ufl.ds
    assert frac.errornorm(frac.solve(F, w).sub(0), ufl.as_vector([-1, 0])) < 1e-13


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=str)
def test_a_matrix_of_the_size_for_mumps_is_factorised(options):
    u, v, _ = unknowns(square(180))
    frac.solve(diffusion(u, v) + (u - 3) * v * dx, u, petsc_options=options)
    assert u.x.array == pytest.approx(3)


def test_a_singular_matrix_raises():
    u, v, _ = unknowns(mixed(square(2).mesh, ("P", 1, 2)))
    with pytest.raises(frac.ConvergenceError, match="singular"):
        frac.solve((u[0] + u[1] - 1) * v[0] * dx + (u[0] + u[1]) * v[1] * dx, u)


@pytest.mark.mpi
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_several_ranks_are_told_which_packages_they_need():
    u, v, _ = unknowns(square(3))
    with pytest.raises(ValueError, match="needs MUMPS or SuperLU_DIST"):
        frac.solve(diffusion(u, v) + (u - 3) * v * dx, u)
