"""Periodic boxes, on which every nonlocal operator is a Fourier multiplier."""

import numpy as np
import pytest
from problems import COMM, lagrange, mixed, unknowns
from scipy.integrate import quad
from scipy.special import gamma

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import dx

pytestmark = pytest.mark.mpi


def box(cells, length=2 * np.pi, **options):
    corners = [[0] * len(cells), [length] * len(cells)]
    return lagrange(frac.meshes.periodic_box(COMM, corners, cells, **options))


def nodal_error(u, exact):
    errors = u.x.array - unknowns(u.function_space, exact)[0].x.array
    return COMM.allreduce(np.abs(errors).max(initial=0), max)


@pytest.mark.usefixtures("both_routes")
def test_a_wave_decays_by_subdiffusion():
    u, v, t = unknowns(V := box([24, 16], 1), lambda x: np.sin(2 * np.pi * (x[0] + x[1])))
    F = frac.Dt(u, 0.8) * v * dx + 0.1 * frac.FractionalLaplacian(V, 0.75)(u, v)
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-6)
    assert nodal_error(u, lambda x: 0.13304181 * np.sin(2 * np.pi * (x[0] + x[1]))) < 1e-6


def test_burgers_equation():
    u, v, t = unknowns(V := box([512]), lambda x: np.sin(x[0]) + 0.5)
    F = (frac.Dt(u) + u * u.dx(0)) * v * dx + 0.2 * frac.FractionalLaplacian(V, 0.75)(u, v)
    values = frac.TimeStepper(F, u, t).record(u, [1.0], points=[[0.0], [np.pi]], rtol=1e-6)
    assert np.ravel(values) == pytest.approx([0.272026, 1.237665], abs=5e-5)


def test_the_benjamin_ono_wave():
    def wave(t):
        return lambda x: 2 * np.sinh(1) / (np.cosh(1) - np.cos(x[0] - t / np.tanh(1)))

    u, v, t = unknowns(V := box([256]), wave(0))
    A = frac.FourierMultiplier(V, lambda xi: 1j * xi[0] * np.abs(xi[0]))
    frac.TimeStepper((frac.Dt(u) + u * u.dx(0)) * v * dx - A(u, v), u, t).run([1.0], rtol=1e-5)
    assert nodal_error(u, wave(1)) < 1e-3


def test_a_gaussian_kernel_multiplies_the_cosine_and_the_result_can_be_drawn(tmp_path):
    A = frac.NonlocalDiffusion(V := box([16]), lambda r: np.exp(-(r**2)) / np.pi**0.5)
    image = A.apply(unknowns(V, lambda x: np.cos(x[0]))[0])
    assert nodal_error(image, lambda x: (1 - np.exp(-1 / 4)) * np.cos(x[0])) < 1e-7
    frac.plot(image, path := COMM.bcast(tmp_path / "image.png"))
    assert path.stat().st_size > 1000


def truncated_power(xi):
    constant = 4**0.4 * 0.4 * gamma(0.9) / np.pi**0.5 / gamma(0.6)
    return 4 * constant * quad(lambda r: np.sin(xi * r / 2) ** 2 * r**-1.8, 0, 1.5)[0]


def tempered_riesz(order):
    return -((2 + 3j) ** order - 2**order).real / np.cos(np.pi * order / 2)


SYMBOLS = {
    "Gaussian": (
        lambda V: frac.NonlocalDiffusion(V, lambda r: np.exp(-(r**2)) / np.pi**0.5),
        1 - np.exp(-9 / 4),
    ),
    "horizon": (lambda V: frac.FractionalLaplacian(V, 0.4, horizon=1.5), truncated_power(3)),
    "low order": (lambda V: frac.FractionalLaplacian(V, 0.05), 3**0.1),
    "Riesz": (lambda V: frac.Riesz(V, 1.3), -(3**1.3)),
    "tempered Riesz": (lambda V: frac.Riesz(V, 0.5, tempering=2), tempered_riesz(0.5)),
    "at order 1": (lambda V: frac.Riesz(V, 1, tempering=2), tempered_riesz(1 + 1e-8)),
    "left": (lambda V: frac.RiemannLiouville(V, 1.5), 3j**1.5),
    "right": (
        lambda V: frac.RiemannLiouville(V, 0.5, side="right", tempering=2),
        (2 - 3j) ** 0.5 - 2**0.5,
    ),
}


@pytest.mark.parametrize("name", SYMBOLS)
def test_each_operator_multiplies_a_wave_by_its_symbol(name):
    (build, symbol), V = SYMBOLS[name], box([16])
    image = build(V).apply(unknowns(V, lambda x: np.cos(3 * x[0]))[0])
    assert nodal_error(image, lambda x: (symbol * np.exp(3j * x[0])).real) < 1e-6 * abs(symbol)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_stationary_problem_takes_the_solution_with_mean_zero(cell):
    V = box([7, 6, 5][: ufl.Cell(cell).topological_dimension], cell_type=mesh.CellType[cell])
    (u, v, _), load = unknowns(V), unknowns(V, lambda x: np.sin(x[0] - 2 * x[1] + x[2]))[0]
    frac.solve(frac.FractionalLaplacian(V, 0.7)(u, v) - load * v * dx, u)
    size = (3 + V.mesh.topology.dim) ** 0.7
    assert nodal_error(u, lambda x: np.sin(x[0] - 2 * x[1] + x[2]) / size) < 1e-7


def test_a_mixed_system_and_its_gradient():
    """D^0.8 z = (i c - (-Δ)^0.5) z for z = u₀ + i u₁, from cos 2x."""
    V = box([12, 4])
    u, v, t = unknowns(mixed(V.mesh, ("P", 1), ("P", 1)))
    u.sub(0).interpolate(lambda x: np.cos(2 * x[0]))
    A, c = frac.FractionalLaplacian(V, 0.5), fem.Constant(V.mesh, 1.5)
    F = (ufl.inner(frac.Dt(u, 0.8), v) + c * (u[1] * v[0] - u[0] * v[1])) * dx
    stepper = frac.TimeStepper(F + A(u[0], v[0]) + A(u[1], v[1]), u, t)
    start = COMM.allreduce(fem.assemble_scalar(fem.form(u[0] ** 2 * dx)))
    value, (slope,) = stepper.gradient(u[1] ** 2 * dx, [c], frac.graded_times(1, 300, 3))
    exact = [start * frac.mittag_leffler(1j * x - 2, 0.8).imag ** 2 for x in (1.499, 1.5, 1.501)]
    assert [value, slope] == pytest.approx([exact[1], (exact[2] - exact[0]) / 0.002], rel=2e-3)


def test_a_channel_takes_local_terms_and_refuses_integral_operators():
    u, v, _ = unknowns(V := box([32, 32], 1, periodic=[True, False]))
    x, y = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.cos(2 * np.pi * x) * ufl.sin(np.pi * y)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 5 * np.pi**2 * exact * v) * dx
    assert frac.errornorm(frac.solve(F, u, bcs=[frac.zero_boundary(V)]), exact) < 1e-2
    with pytest.raises(ValueError, match="Riesz does not support a periodic mesh"):
        frac.Riesz(V, 1.5)
    with pytest.raises(ValueError, match="periodic along all axes"):
        frac.FourierMultiplier(V, lambda xi: xi[0] ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: box([8, 2]), "at least three cells"),
        (lambda: box([8, 8], periodic=[True]), "periodic must be"),
        (lambda: box([8, 8], cell_type=mesh.CellType.hexahedron), "cell_type must be"),
        (lambda: frac.meshes.periodic_box(COMM, [0, 1], [8]), "points must hold"),
        (lambda: frac.FourierMultiplier(box([8]), lambda xi: xi[0]), "must be conjugates"),
        (lambda: frac.FourierMultiplier(box([8]), lambda xi: xi[0] ** -2.0), "finite value"),
        (lambda: frac.FourierMultiplier(box([8, 8]), np.abs), "to n numbers"),
        (lambda: frac.FourierMultiplier(box([8, 8]), np.linalg.norm), "axis=0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
