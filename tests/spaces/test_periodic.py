"""Periodic meshes: what works on them is right, and the rest is refused by name."""

import numpy as np
import pytest
from periodic import periodic_mesh
from problems import lagrange, unknowns

import frac_dolfinx as frac
import ufl

pytestmark = pytest.mark.mpi

INTEGRAL_OPERATORS = {
    "FractionalLaplacian": lambda V: frac.FractionalLaplacian(V, 0.5),
    "NonlocalDiffusion": lambda V: frac.NonlocalDiffusion(V, lambda r: 1, horizon=0.2),
    "Riesz": lambda V: frac.Riesz(V, 1.5),
    "RiemannLiouville": lambda V: frac.RiemannLiouville(V, 0.5),
}


@pytest.mark.parametrize("name", INTEGRAL_OPERATORS)
def test_an_integral_operator_takes_a_periodic_mesh_only_with_degree_1(name):
    assert INTEGRAL_OPERATORS[name](lagrange(periodic_mesh(6, 2))).format == "fft"
    with pytest.raises(ValueError, match=f"{name} does not support a periodic mesh"):
        INTEGRAL_OPERATORS[name](lagrange(periodic_mesh(6, 1), 2))


@pytest.mark.parametrize(
    ("operator", "s"), [(frac.SpectralLaplacian, 0.5), (frac.FractionalLaplacian, 1)]
)
def test_a_sine_is_an_eigenfunction_of_the_operators_that_take_a_periodic_mesh(operator, s):
    u, v, _ = unknowns(V := lagrange(periodic_mesh(32, 1), 2))
    exact = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    frac.solve(operator(V, s)(u, v) + (u - (1 + (2 * np.pi) ** (2 * s)) * exact) * v * ufl.dx, u)
    assert frac.errornorm(u, exact) < 1e-4
