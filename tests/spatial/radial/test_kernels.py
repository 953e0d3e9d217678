"""Entries for any radial kernel, against quadrature, closed forms and identities."""

import warnings

import numpy as np
import pytest
from problems import (
    COMM,
    dense,
    inner_block,
    interval,
    lagrange,
    line_through,
    mesh_from,
    random_mesh,
    square,
    steady,
)
from scipy.integrate import quad
from scipy.interpolate import BSpline, PchipInterpolator
from scipy.linalg import toeplitz
from scipy.special import gamma, kv

import basix
import frac_dolfinx as frac
from dolfinx import fem, mesh
from frac_dolfinx.extend import mass_matrix, stiffness_matrix

SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
ENTRY_TOL = {1: 1e-6, 2: 1e-6, 3: 1e-4}
"""A tenth of the default `tol`."""


def irregular(dim, n=None):
    return lagrange(mesh_from(*random_mesh(dim, 3, n)))


def inside(V):
    return np.setdiff1d(
        np.arange(V.dofmap.index_map.size_local), frac.zero_boundary(V).dof_indices()[0]
    )


def error(A, expected):
    """Return the largest error among the dofs inside, over the diagonal."""
    block = np.ix_(*[inside(A.V)] * 2)
    roots = np.sqrt(np.abs(expected[block].diagonal()))
    return np.abs((dense(A.matrix)[block] - expected[block]) / np.outer(roots, roots)).max()


def by_quadrature(V, kernel, degree):
    """Return the matrix of a kernel that is smooth everywhere, from a Gauss rule on each cell."""
    msh, dim = V.mesh, V.mesh.topology.dim
    points, weights = basix.make_quadrature(msh.basix_cell(), degree)
    shares = np.column_stack([1 - points.sum(axis=1), points])
    corners = V.tabulate_dof_coordinates()[V.dofmap.list][:, :, :dim]
    x = np.einsum("qv,cva->cqa", shares, corners).reshape(-1, dim)
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    basis = np.zeros((len(corners), len(points), V.dofmap.index_map.size_local))
    for cell, dofs in enumerate(V.dofmap.list):
        basis[cell][:, dofs] = sizes[cell] * weights[:, None] * shares
    basis = basis.reshape(len(x), -1)
    products = np.array([kernel(np.linalg.norm(x - own, axis=1)) @ basis for own in x])
    mass = quad(lambda r: SPHERE[dim] * r ** (dim - 1) * kernel(r), 0, 9, points=[0.2, 0.5, 1])[0]
    return mass * dense(mass_matrix(V)) - basis.T @ products


SMOOTH = {
    "Gaussian": lambda r: np.exp(-((r / 0.3) ** 2)),
    "ring": lambda r: np.exp(-(((r**2 - 0.25) / 0.15) ** 2)),
    "both signs": lambda r: np.exp(-((r / 0.2) ** 2)) - 0.05 * np.exp(-((r / 0.4) ** 2)),
    "waves": lambda r: np.exp(-((r / 0.6) ** 2)) * np.cos(9 * r) ** 2,
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_smooth_kernels_match_quadrature(dim, name):
    V = irregular(dim)
    expected = by_quadrature(V, SMOOTH[name], {1: 30, 2: 18, 3: 9}[dim])
    assert error(frac.NonlocalDiffusion(V, SMOOTH[name]), expected) < ENTRY_TOL[dim]


@pytest.mark.parametrize("horizon", [1.8, 6.0, 1e3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_constant_kernel_over_the_whole_domain_has_rank_one(dim, horizon):
    mass = dense(mass_matrix(V := irregular(dim)))
    expected = SPHERE[dim] * horizon**dim / dim * mass - np.outer(*[mass.sum(axis=1)] * 2)
    A = frac.NonlocalDiffusion(V, lambda r: 1, horizon=horizon)
    assert error(A, expected) < ENTRY_TOL[dim]


@pytest.mark.parametrize("size", [1e-2, 1e-3, 1e-4, 1e-5, 1e-7])
def test_a_horizon_of_very_many_cells_is_right_or_warns(size):
    x, cells = random_mesh(2, 0)
    far_away = mesh_from(
        np.vstack([6 * size * x, 6 * size * x + 1]), np.vstack([cells, cells + len(x)])
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        A = frac.NonlocalDiffusion(V := lagrange(far_away), lambda r: 1, horizon=1.8)
    mass = dense(mass_matrix(V))
    found = error(A, np.pi * 1.8**2 * mass - np.outer(*[mass.sum(axis=1)] * 2))
    assert found < 1e-5 or caught
    assert size < 1e-3 or not caught


def refined(V):
    """Return a space that holds `V`, and the matrix that takes values there."""
    V.mesh.topology.create_entities(1)
    W = lagrange(mesh.refine(V.mesh)[0])
    cells = np.arange(W.mesh.topology.index_map(W.mesh.topology.dim).size_local)
    data, coarse, fine = (
        fem.create_interpolation_data(W, V, cells, 1e-9),
        fem.Function(V),
        fem.Function(W),
    )
    columns = []
    for unit in np.eye(len(coarse.x.array)):
        coarse.x.array[:] = unit
        fine.interpolate_nonmatching(coarse, cells, data)
        columns.append(fine.x.array.copy())
    return W, np.transpose(columns)


CUT = {
    "constant": lambda r, dim: 1,
    "singular": lambda r, dim: r ** (-dim - 1.7),
    "1/r": lambda r, dim: np.cos(r) / r,
}


@pytest.mark.parametrize("cells", [0.1, 0.5, 1.0, 1.7, 4.0])
@pytest.mark.parametrize("name", CUT)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_horizon_gives_the_same_form_on_a_finer_mesh(dim, name, cells):
    W, values = refined(V := irregular(dim))
    horizon = cells / {1: 14, 2: 6, 3: 3}[dim]
    coarse, fine = (
        frac.NonlocalDiffusion(space, lambda r: CUT[name](r, dim), horizon=horizon, tol=tol)
        for space, tol in ((V, None), (W, ENTRY_TOL[dim]))
    )
    assert coarse.format == "sparse" and coarse.matrix.getType().endswith("aij")
    assert error(coarse, values.T @ dense(fine.matrix) @ values) < ENTRY_TOL[dim]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_shrinking_horizon_gives_the_stiffness_matrix(dim):
    stiffness = dense(stiffness_matrix(V := irregular(dim)))
    for horizon in (1e-3, 1e-5, 1e-9):
        size = 2 * dim * (dim + 2) / (SPHERE[dim] * horizon ** (dim + 2))
        A = frac.NonlocalDiffusion(V, lambda r, size=size: size, horizon=horizon)
        assert error(A, stiffness) < 30 * horizon


@pytest.mark.parametrize("s", [0.05, 0.5, 0.97])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_long_horizon_and_a_weak_tempering_only_take_mass_away(dim, s):
    V = irregular(dim)
    plain = dense(frac.FractionalLaplacian(V, s, tol=ENTRY_TOL[dim] / 10).matrix)
    constant = 4**s * s * gamma(s + dim / 2) / np.pi ** (dim / 2) / gamma(1 - s)
    mass = SPHERE[dim] * constant * dense(mass_matrix(V))
    assert (
        error(frac.NonlocalDiffusion(V, lambda r: constant * r ** (-dim - 2 * s)), plain)
        < ENTRY_TOL[dim]
    )
    for horizon in (2.0, 1e4, 1e40):
        A = frac.FractionalLaplacian(V, s, horizon=horizon)
        assert error(A, plain - horizon ** (-2 * s) / (2 * s) * mass) < ENTRY_TOL[dim]
    for tempering in (1e-9, 1e-30):
        lost = -gamma(-2 * s) * tempering ** (2 * s) if s < 0.5 else 0
        A = frac.FractionalLaplacian(V, s, tempering=tempering)
        assert error(A, plain - lost * mass) < ENTRY_TOL[dim]


@pytest.mark.parametrize("options", [{"horizon": 0.3}, {"tempering": 5.0}])
@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_hold_the_linear_form(degree, options):
    V = irregular(1)
    W, linear = lagrange(V.mesh, degree), fem.Function(V)
    linear.x.array[inside(V)] = np.random.default_rng(0).normal(size=len(inside(V)))
    (higher := fem.Function(W)).interpolate(linear)
    first, second = (
        w.x.array
        @ dense(frac.FractionalLaplacian(w.function_space, 0.7, **options).matrix)
        @ w.x.array
        for w in (linear, higher)
    )
    assert first == pytest.approx(second, rel=1e-10)


@pytest.mark.parametrize("horizon", [0.3, np.inf])
@pytest.mark.parametrize("dim", [1, 2])
def test_units_change_nothing(dim, horizon):
    x, cells = random_mesh(dim, 1)
    blocks = []
    for unit, size in ((1, 1), (1e-7, 1e40), (1e6, 1e-40)):
        A = frac.NonlocalDiffusion(
            lagrange(mesh_from(unit * x, cells)),
            lambda r, unit=unit, size=size: size * kv(0.7, 5 * r / unit),
            horizon=unit * horizon,
        )
        blocks.append(inner_block(A)[0] / size / unit ** (2 * dim))
    assert np.ptp(blocks, axis=0).max() < 1e-6 * blocks[0].max()


SPACES = {
    "interval": lambda: interval(1000),
    "graded interval": lambda: lagrange(line_through(np.linspace(0, 1, 600) ** 4)),
    "square": lambda: square(44),
    "graded disc": lambda: lagrange(frac.meshes.disc(COMM, 12, 2)),
    "bar": lambda: lagrange(mesh.create_box(COMM, [[0, 0, 0], [8, 1, 1]], [24, 3, 3])),
}


@pytest.mark.parametrize(("s", "tempering"), [(0.2, 3.0), (0.8, 40.0)])
@pytest.mark.parametrize("name", SPACES)
def test_the_hierarchical_format_takes_a_tempering(name, s, tempering):
    V, tol = SPACES[name](), 1e-3 if name == "bar" else 1e-5
    exact, u = (
        steady(frac.FractionalLaplacian(V, s, tempering=tempering, **options)).x.array
        for options in ({"format": "dense", "tol": tol / 10}, {"format": "hierarchical"})
    )
    assert 0 < np.abs(u - exact).max() < tol * exact.max()


ROUGH = {
    "wide Gaussian": lambda r: np.exp(-((r / 0.2) ** 2)),
    "narrow Gaussian": lambda r: np.exp(-((r / 0.03) ** 2)),
    "ring": lambda r: np.exp(-(((r - 0.4) / 0.03) ** 2)),
    "Cauchy": lambda r: 1 / (1 + (r / 0.05) ** 4),
}


@pytest.mark.parametrize("kernel", ROUGH)
@pytest.mark.parametrize("name", ["interval", "square"])
def test_the_hierarchical_format_follows_a_rough_kernel(name, kernel, monkeypatch):
    V = SPACES[name]()
    exact = steady(frac.NonlocalDiffusion(V, ROUGH[kernel], tol=1e-7)).x.array
    monkeypatch.setattr(frac.spatial.radial.operator, "faster_format", lambda V: "hierarchical")
    u = steady(frac.NonlocalDiffusion(V, ROUGH[kernel])).x.array
    assert 0 < np.abs(u - exact).max() < 1e-5 * exact.max()


KNOTS = np.linspace(0, 0.024, 12)
UNEVEN = {
    "thin ring": (lambda r: np.exp(-(((r - 0.33) / 0.0033) ** 2)), 16, np.inf, [0.31, 0.33, 0.35]),
    "ring": (lambda r: np.exp(-(((r - 0.33) / 0.01) ** 2)), 16, np.inf, [0.33]),
    "flat end": (lambda r: np.maximum(1 - 32 * r, 0) ** 3, 400, np.inf, [1 / 32]),
    "data": (PchipInterpolator(KNOTS, 1.2 + np.cos(250 * KNOTS)), 400, 0.024, KNOTS),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_rules_in_1d_follow_thin_features_and_knots(name):
    kernel, cells, horizon, breaks = UNEVEN[name]
    # The correlation of two hats is a cubic B-spline.
    spline = BSpline.basis_element(np.arange(-2.0, 3), extrapolate=False)
    ends = np.unique([*breaks, *np.arange(cells + 1) / cells])
    ends, (nodes, weights) = ends[ends <= horizon], np.polynomial.legendre.leggauss(60)
    r = (ends[:-1, None] + np.outer(np.diff(ends), nodes + 1) / 2).ravel()
    offsets = np.arange(cells - 1)[:, None] + np.array([0, -1, 1])[:, None, None] * r * cells
    differences = np.tensordot([2, -1, -1], np.nan_to_num(spline(offsets)), 1)
    row = differences @ (kernel(r) * np.outer(np.diff(ends), weights / 2).ravel())
    expected = np.linalg.solve(toeplitz(row), np.ones(cells - 1))
    u = steady(frac.NonlocalDiffusion(interval(cells), kernel, horizon=horizon))
    assert u.x.array.max() == pytest.approx(expected.max(), rel=1e-6)


BAD = [
    (lambda r: r**-3.0, 0.5, "too singular"),
    (lambda r: r**-3.5, 0.5, "too singular"),
    (lambda r: r**-3 / np.log(r) ** 2, 0.5, "too singular"),
    (lambda r: np.exp(1 / r), 0.5, "gives inf"),
    (lambda r: 1.0, np.inf, "does not decay"),
    (lambda r: 1 / (1 + r), np.inf, "does not decay"),
    (lambda r: np.sqrt(0.3 - r), 0.5, "gives nan at r = 0.30"),
    (lambda r: np.log(r - 0.01), 0.5, "gives nan"),
    (lambda r: 1.0 * (r < 0.2), np.inf, "near r = 0.2"),
    (lambda r: 1.0 + (r < 0.25), 0.5, "near r = 0.25"),
    (lambda r: 1.0 + (r < 0.0123), 0.1, "near r = 0.0123"),
    (lambda r: 1.0 * (r < 0.49999), 0.5, "near r = 0.5"),
    (lambda r: np.maximum(0.25 - r, 0), np.inf, "near r = 0.25"),
    (lambda r: np.maximum(0.25 - r**2, 0), 1.0, "near r = 0.5"),
    (lambda r: np.sqrt(0.25 - r**2), 0.5, "up to its horizon"),
    (lambda r: 0 * r, 0.5, "zero at all"),
    (lambda r: 1j * r, 0.5, "real numbers"),
    (lambda r: r[:3], 0.5, "same shape"),
    (lambda r: 1 if r < 1 else 0, 0.5, "np.vectorize"),
]


@pytest.mark.parametrize(("kernel", "horizon", "message"), BAD)
def test_a_bad_kernel_is_refused_by_name(kernel, horizon, message):
    with pytest.raises(ValueError, match=f"kernel <lambda> of NonlocalDiffusion.*{message}"):
        frac.NonlocalDiffusion(interval(20), kernel, horizon=horizon)
