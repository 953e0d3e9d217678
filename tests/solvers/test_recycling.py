import numpy as np
import pytest
from problems import diffusion, interval, square, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.solvers.linear.basis import Basis

TERMS = {
    "local": (lambda: square(32), lambda u, v: diffusion(u, v) + 5 * u.dx(0) * v * ufl.dx),
    "hierarchical": (
        lambda: interval(300),
        lambda u, v: frac.FractionalLaplacian(u.function_space, 0.7, format="hierarchical")(u, v),
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_bounded_basis_saves_iterations_and_changes_nothing(name, monkeypatch):
    build, term = TERMS[name]
    u, v, t = unknowns(V := build())
    spot = ufl.exp(-50 * (ufl.SpatialCoordinate(V.mesh)[0] - t) ** 2)
    F, runs, sizes = (frac.Dt(u, 0.6) - spot) * v * ufl.dx + term(u, v), [], [0]
    include = Basis.include
    monkeypatch.setattr(
        Basis, "include", lambda own, *x: (include(own, *x), sizes.append(own.size))[0]
    )
    # A solver with any option of the user's is left to PETSc.
    for options in ({"ksp_max_it": 999}, None):
        u.x.array[:], t.value = 0, 0
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], petsc_options=options)
        stepper.run([1], rtol=1e-5)
        runs.append((u.x.array.copy(), stepper.statistics))
    (expected, plain), (result, recycled) = runs
    assert result == pytest.approx(expected, abs=1e-6 * expected.max())
    assert recycled.factorizations < plain.factorizations / 2
    assert recycled.linear_iterations < 5 * recycled.steps
    assert 10 < max(sizes) <= 80


@pytest.mark.usefixtures("both_routes")
def test_a_full_matrix_that_changes_between_steps_is_not_remembered():
    u, v, t = unknowns(V := fem.functionspace(interval(1000).mesh, ("DG", 0)), 1.0)
    A = frac.MatrixOperator(V, np.eye(1000) / 1000)
    stepper = frac.TimeStepper(frac.Dt(u) * v * ufl.dx + A(u, v), u, t)
    stepper.run([1], rtol=1e-6)
    A.matrix.scale(2)
    stepper.run([2], rtol=1e-6)
    assert u.x.array == pytest.approx(np.exp(-3), rel=1e-5)
