"""The meshes that users bring."""

import numpy as np
import pytest
from problems import (
    COMM,
    ROOT,
    dense,
    inner_block,
    lagrange,
    line_through,
    mesh_from,
    random_mesh,
    steady,
)
from support.exact import integral

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, io, mesh

SINGULAR = {
    "laplacian": lambda V: frac.FractionalLaplacian(V, 0.6),
    "hierarchical": lambda V: frac.FractionalLaplacian(V, 0.6, format="hierarchical"),
    "riesz": lambda V: frac.Riesz(V, 1.2),
    "left": lambda V: frac.RiemannLiouville(V, 1.2),
}
OPERATORS = SINGULAR | {
    "spectral": lambda V: frac.SpectralLaplacian(V, 0.6, bcs=[frac.zero_boundary(V)], tol=1e-8)
}


def mean_solution(name, msh):
    u = steady(OPERATORS[name](lagrange(msh)))
    return integral(u * ufl.dx) / integral(1 * ufl.dx(msh))


@pytest.mark.parametrize("name", OPERATORS)
def test_a_gmsh_mesh_in_any_units_and_with_three_coordinates(name):
    path = ROOT / "tests" / "meshes" / "courtyard.xdmf"
    with io.XDMFFile(COMM, path, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        msh = file.read_mesh()
    assert msh.geometry.dim == 3
    x, cells = msh.geometry.x[:, :2], msh.geometry.dofmaps[0]
    expected = pytest.approx(mean_solution(name, mesh_from(x, cells)), rel=1e-6, abs=0)
    assert mean_solution(name, msh) == expected
    assert mean_solution(name, mesh_from(x + 1e6, cells)) == expected
    assert mean_solution(name, mesh_from(x * 1e-6, cells)) / 1e-6**1.2 == expected


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", SINGULAR)
def test_holes_and_separate_pieces_are_parts_of_the_whole(name, dim):
    """With w = 0 outside, taking cells away only takes rows and columns away."""
    n = {1: 12, 2: 8, 3: 5}[dim]
    x, cells = random_mesh(dim, 1, n)
    middles = x[cells].mean(axis=1)
    gap = np.abs(middles[:, 0] - 0.5) < 0.5 / n + 0.01
    hole = np.abs(middles - 0.2).max(axis=1) < 0.07
    used, kept = np.unique(cells[~(gap | hole)], return_inverse=True)
    whole, numbers = inner_block(SINGULAR[name](lagrange(mesh_from(x, cells))))
    part, inside = inner_block(
        SINGULAR[name](lagrange(mesh_from(x[used], kept.reshape(-1, dim + 1))))
    )
    rows = np.searchsorted(numbers, used[inside])
    assert len(rows) > 3
    tol = {"laplacian": 1e-6, "hierarchical": 1e-5}.get(name, 1e-11) * (100 if dim == 3 else 1)
    assert np.abs(part - whole[np.ix_(rows, rows)]).max() < tol * np.abs(whole).max()


def test_a_mesh_in_another_coordinate_plane_keeps_its_axes():
    x, cells = random_mesh(2, 0)
    upright = lagrange(mesh_from(np.insert(x, 1, 3.0, axis=1), cells))
    expected = inner_block(frac.Riesz(lagrange(mesh_from(x, cells)), 0.7, axis=1))[0]
    assert inner_block(frac.Riesz(upright, 0.7, axis=2))[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="flat along axis 1"):
        frac.Riesz(upright, 0.7, axis=1)


def test_facets_that_are_parallel_to_the_axis_up_to_rounding():
    msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    expected = dense(frac.Riesz(lagrange(msh), 1.3, axis=0).matrix)
    msh.geometry.x[:] += 1 + np.random.default_rng(0).normal(0, 3e-16, msh.geometry.x.shape)
    assert np.abs(dense(frac.Riesz(lagrange(msh), 1.3, axis=0).matrix) - expected).max() < 1e-11


def curved():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return lagrange(mesh.create_mesh(COMM, np.arange(6)[None], domain, x))


@pytest.mark.parametrize("name", ["laplacian", "riesz", "left"])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: lagrange(mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral), 2),
            "quadrilateral.*triangles",
        ),
        (curved, "curved.*first-order"),
        (lambda: lagrange(mesh.create_unit_square(COMM, 2, 2), 2), "degree 2 in 2D.*degree 1"),
        (lambda: lagrange(mesh.create_unit_interval(COMM, 2), 4), "degree 4 in 1D"),
        (lambda: fem.functionspace(mesh.create_unit_interval(COMM, 2), ("DG", 1)), "discontinuous"),
        (
            lambda: fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("P", 1, (2,))),
            "scalar.*collapse",
        ),
        (lambda: lagrange(mesh_from(np.eye(3), [[0, 1, 2]])), "tilted"),
        (lambda: lagrange(line_through([0, 1, 1, 2])), "zero volume"),
    ],
)
def test_what_is_unsupported_is_named(name, build, message):
    with pytest.raises(ValueError, match=message):
        SINGULAR[name](build())
