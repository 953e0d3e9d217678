import numpy as np
import pytest
from problems import COMM, interval, lagrange, line_through, square, steady

import frac_dolfinx as frac
from dolfinx import mesh
from frac_dolfinx.spatial.radial.quadrature import accuracy

SPACES = {
    "interval": lambda: interval(1000),
    "cubic": lambda: interval(200, 3),
    "graded interval": lambda: lagrange(line_through(np.linspace(0, 1, 600) ** 4)),
    "square": lambda: square(44),
    "graded disc": lambda: lagrange(frac.meshes.disc(COMM, 12, 2)),
    "bar": lambda: lagrange(mesh.create_box(COMM, [[0, 0, 0], [8, 1, 1]], [24, 3, 3])),
}


def difference(V, s, dense_tol=None, tol=None):
    reference = steady(frac.FractionalLaplacian(V, s, format="dense", tol=dense_tol)).x.array
    u = steady(frac.FractionalLaplacian(V, s, format="hierarchical", tol=tol)).x.array
    return np.abs(u - reference).max() / reference.max()


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize("name", SPACES)
def test_solutions_agree_with_the_dense_format(name, s):
    assert 0 < difference(SPACES[name](), s) < (1e-3 if name == "bar" else 1e-5)


@pytest.mark.parametrize("name", ["interval", "graded disc"])
def test_a_smaller_tolerance_delivers(name):
    assert difference(SPACES[name](), 0.4, dense_tol=1e-10, tol=1e-8) < 1e-8


@pytest.mark.parametrize(
    ("rings", "s", "tol"), [(12, 0.1, 1e-7), (24, 0.1, 1e-5), (24, 0.02, 1e-5)]
)
def test_a_small_order_keeps_the_tolerance_in_the_smallest_cells(rings, s, tol):
    V = lagrange(frac.meshes.disc(COMM, rings, 2))
    assert difference(V, s, dense_tol=tol / 100, tol=tol) < tol / 2


@pytest.mark.parametrize(("s", "length"), [(0.05, 60), (0.5, 60), (0.95, 60), (0.3, 400)])
def test_single_precision_is_lost_in_the_tolerance(s, length, monkeypatch):
    V = lagrange(mesh.create_box(COMM, [[0, 0, 0], [length, 1, 1]], [130, 3, 3]))
    single = steady(frac.FractionalLaplacian(V, s, format="hierarchical")).x.array
    monkeypatch.setattr(accuracy, "_SINGLE_DOFS", np.inf)
    double = steady(frac.FractionalLaplacian(V, s, format="hierarchical")).x.array
    assert 0 < np.abs(single - double).max() < 1e-4 * double.max()


def test_it_is_symmetric_and_grows_linearly():
    sizes = []
    for cells in (5000, 50_000):
        A = frac.FractionalLaplacian(
            lagrange(line_through(np.linspace(0, 1, cells + 1) ** 1.01)), 0.6
        )
        assert A.format == "hierarchical"
        sizes.append(A.matrix.getPythonContext().footprint()[0])
    assert sizes[1] < 12 * sizes[0]
    x, y = A.matrix.createVecs()
    x.array[:], y.array[:] = np.random.default_rng(0).normal(size=(2, x.size))
    assert y.dot(A.matrix @ x) == pytest.approx(x.dot(A.matrix @ y), rel=1e-10)


def test_a_dense_matrix_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"2004\.\d GB.*hierarchical"):
        frac.FractionalLaplacian(
            lagrange(mesh.create_unit_square(COMM, 706, 707)), 0.5, format="dense"
        )
