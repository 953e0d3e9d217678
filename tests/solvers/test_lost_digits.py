"""Terms that are lost in the rounding of larger ones give a warning or an error."""

import warnings

import numpy as np
import pytest
from problems import diffusion, interval, mittag_leffler, square, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx import Dt
from ufl import dx


def weakly_held(name, V):
    """Return a residual whose solution is 3 however small its `Constant` is, u, and that."""
    u, v, weak = unknowns(V)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    if name == "spectral":
        return frac.SpectralLaplacian(V, 0.6)(u, v) + weak * (u - 3) * v * dx, u, weak
    held = {
        "reaction": (u - 3) * v * dx,
        "varying": (1 + x) * (u - 3) * v * dx,
        "robin": (u - 3) * v * ufl.ds,
        "cubic": (u**3 - 27) * v * dx,
    }
    return diffusion(u, v) + weak * held[name], u, weak


@pytest.mark.parametrize("space", [lambda: square(20), lambda: interval(100, 2)], ids=["2D", "1D"])
@pytest.mark.parametrize(
    ("name", "pc"),
    [
        ("reaction", None),
        ("spectral", None),
        ("reaction", "gamg"),
        ("reaction", "lu"),
        ("varying", None),
        ("robin", None),
        ("cubic", None),
    ],
)
@pytest.mark.mpi
def test_a_nearly_free_constant_is_right_or_says_so(name, pc, space):
    F, u, weak = weakly_held(name, space())
    for power in range(4, 15):
        weak.value, u.x.array[:] = 10.0**-power, 2
        try:
            frac.solve(F, u, petsc_options=pc and {"pc_type": pc})
        except (frac.AccuracyWarning, frac.ConvergenceError):
            assert power > 6
        else:
            assert u.x.array == approx(3, rel=2e-4)


@pytest.mark.serial
def test_a_preconditioner_that_misses_the_constant_does_not_hide_its_rounding():
    F, u, weak = weakly_held("reaction", interval(100))
    weak.value = 1e-8
    with pytest.warns(frac.AccuracyWarning, match="Rounding may"):
        frac.solve(F, u, petsc_options={"pc_type": "jacobi"})


def test_newtons_method_stops_at_the_rounding_of_a_fine_mesh():
    F, u, weak = weakly_held("cubic", interval(4096, 2))
    weak.value, u.x.array[:] = 1e-4, 2
    assert frac.solve(F, u).x.array == approx(3, rel=1e-4)


def test_a_slow_decay_that_is_lost_beside_a_spectral_operator_warns():
    u, v, t = unknowns(V := interval(100), 2.0)
    F = frac.SpectralLaplacian(V, 0.6)(u, v) + 1e-10 * (Dt(u) + u - 3) * v * dx
    with pytest.warns(frac.AccuracyWarning, match="rounding alone"):
        frac.TimeStepper(F, u, t).run([1], rtol=1e-5)


@pytest.mark.usefixtures("both_routes")
def test_a_growth_at_the_rate_of_the_whole_run_frees_no_constant():
    u, v, t = unknowns(square(8), 1.0)
    frac.TimeStepper((Dt(u) - u) * v * dx + diffusion(u, v), u, t).run([1], rtol=1e-6)
    assert u.x.array == approx(np.e, rel=3e-6)


@pytest.mark.parametrize(("cells", "speed"), [(4, 1e12), (13, 1e9)])
def test_a_slow_decay_that_is_lost_in_the_rounding_of_fast_diffusion_warns(cells, speed):
    u, v, t = unknowns(square(cells), 1.0)
    with pytest.warns(frac.AccuracyWarning, match="rounding alone"):
        frac.TimeStepper((Dt(u) + u) * v * dx + speed * diffusion(u, v), u, t).run([1], rtol=1e-7)
    assert u.x.array != approx(np.exp(-1), rel=1e-7)


@pytest.mark.parametrize("power", range(6, 19))
@pytest.mark.parametrize("is_everywhere", [True, False])
@pytest.mark.mpi
def test_fixed_steps_that_lose_a_term_in_rounding_say_so(power, is_everywhere):
    u, v, t = unknowns(V := square(16), 1.0)
    x, large = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 10.0**power)
    speed = large if is_everywhere else ufl.conditional(x > 0.5, large, 1)
    F = ((Dt(u) + u) * v + speed * ufl.dot(ufl.grad(u), ufl.grad(v))) * dx
    try:
        frac.TimeStepper(F, u, t).run(np.linspace(0, 1, 101))
    except (frac.AccuracyWarning, frac.ConvergenceError):
        assert power > 8
    else:
        assert u.x.array == approx(np.exp(-1), rel=5e-3)


@pytest.mark.mpi
def test_a_stationary_contrast_beyond_rounding_warns():
    u, v, _ = unknowns(V := interval(30))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    F = ufl.conditional(abs(x - 0.5) < 0.1, 6e7, 1e-12) * u.dx(0) * v.dx(0) * dx
    bc = fem.dirichletbc(15.0, frac.zero_boundary(V).dof_indices()[0], V)
    with pytest.raises((frac.AccuracyWarning, frac.ConvergenceError)):
        frac.solve(F, u, bcs=[bc])


@pytest.mark.parametrize("cells", [50, 200])
@pytest.mark.parametrize("capacity", [1e-11, 1e-12, 4e-13, 2.5e-13])
@pytest.mark.usefixtures("both_routes")
def test_a_well_mixed_rod_is_near_the_tolerance_or_warns(cells, capacity):
    u, v, t = unknowns(V := interval(cells), 0.0)
    factor = fem.Constant(V.mesh, capacity * cells**2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        F = factor * (Dt(u, 0.5) + u - 1) * v * dx + diffusion(u, v)
        frac.TimeStepper(F, u, t).run([1], rtol=1e-5)
    assert caught or u.x.array == approx(1 - mittag_leffler(-1.0, 0.5), rel=5e-5)
    assert not caught or capacity < 1e-11


@pytest.mark.parametrize(("cells", "s"), [(2000, 2), (200, 3), (2000, 2.5)])
@pytest.mark.parametrize("is_held", [True, False])
def test_a_high_spectral_power_loses_no_digits_and_does_not_say_so(cells, s, is_held):
    wave = np.sin if is_held else np.cos
    u, v, _ = unknowns(V := interval(cells), lambda x: wave(np.pi * x[0]))
    mode, bcs, angle = u.copy(), [frac.zero_boundary(V)] if is_held else [], np.pi / cells
    eigenvalue = 12 * cells**2 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle))
    A = frac.SpectralLaplacian(V, s, bcs=bcs, tol=1e-7)
    frac.solve(A(u, v) + (u - mode) * v * dx, u, bcs=bcs)
    assert (1 + eigenvalue**s) * u.x.array == approx(mode.x.array, abs=2e-7)
