"""Meshes that are graded towards their boundary."""

import numpy as np
import pytest
from problems import COMM
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import mesh
from frac_dolfinx.spaces.dofs import cell_vertices
from frac_dolfinx.spaces.grading import Grading

pytestmark = pytest.mark.mpi

CUBES = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


@pytest.mark.parametrize(
    ("dim", "size", "grading", "unit"),
    [(1, 0.01, 3, 1), (2, 0.1, 2, 1e-6), (2, 0.1, 1, 1e5), (3, 0.4, 2, 1)],
)
def test_every_cell_obeys_the_rule_and_few_are_wasted(dim, size, grading, unit):
    coarse = CUBES[dim](COMM, *[2] * dim)
    coarse.geometry.x[:] *= unit
    msh = frac.meshes.graded(coarse, size * unit, grading)
    vertices = cell_vertices(msh)[..., :dim] / unit
    distances = (0.5 - np.abs(vertices.mean(axis=1) - 0.5)).min(axis=1)
    diameters = np.linalg.norm(vertices[:, None] - vertices[:, :, None], axis=3).max(axis=(1, 2))
    reach = max(COMM.allgather(distances.max()))
    parts = diameters / (size * (distances / reach) ** (1 - 1 / grading))
    assert parts.max() <= 1 + 1e-9
    assert np.median(parts) > 0.5
    assert integral(1 * ufl.ds(msh)) == pytest.approx(2 * dim * unit ** (dim - 1))
    count = msh.topology.index_map(dim).size_global
    assert 0.3 < Grading(coarse, size * unit, grading).forecast(coarse)[0] / count < 3


def test_what_cannot_be_graded_is_refused_at_once():
    with pytest.raises(MemoryError, match="graded mesh of about"):
        frac.meshes.graded(CUBES[3](COMM, 2, 2, 2), 1e-3)
    with pytest.raises(ValueError, match="lower grading"):
        frac.meshes.graded(CUBES[1](COMM, 2), 1e-3, 6)
    with pytest.raises(ValueError, match="triangles"):
        frac.meshes.graded(CUBES[2](COMM, 2, 2, mesh.CellType.quadrilateral), 0.1)
