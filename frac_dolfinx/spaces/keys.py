"""Give each dof a 64-bit key from its position, so that files do not depend on the partition.

Restart files store these keys, so they may change only with a new file format.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

import basix
from dolfinx import fem, mesh

from ..common.arrays import Floats, Ints
from ..common.parallel import on_any_rank
from ..compat import geometry_dofmap
from .dofs import bounding_box, cell_dofs, cell_vertices, global_dofs, leaf_spaces, owned_size
from .periodic import is_periodic, min_at_vertices

_GRID_OFFSET = math.sqrt(2) - 1
"""An irrational offset added before coordinates are rounded down, so that the vertices of regular
meshes do not lie where rounding errors would change the result."""
_WEIGHT_STEPS = 2**20
"""A dof's barycentric coordinates in its cell are rounded to multiples of 1 over this number before
hashing."""


def scramble(*parts: Any) -> Ints:
    """Combine integer arrays elementwise into one array of 64-bit hashes.

    Each array in turn is mixed into the hash with the finaliser of the SplitMix64 generator.
    """
    state = np.zeros(1, dtype=np.uint64)
    for part in parts:
        state = (state ^ np.asarray(part).astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def hash_sum(comm: MPI.Comm, hashes: Ints) -> int:
    """Return the sum of all ranks' hashes modulo 2⁶⁴, which is independent of their order."""
    return comm.allreduce(int(hashes.sum(dtype=np.uint64))) % 2**64


def choose_grid(V: fem.FunctionSpace) -> dict[str, Any]:
    """Return the uniform grid to which coordinates are rounded before they are hashed.

    Its spacing is far smaller than the cells of the mesh, but larger than floating-point errors.
    """
    vertices = cell_vertices(V.mesh)
    shortest = math.inf
    for k in range(1, vertices.shape[1]):
        distances = np.abs(vertices[:, k:] - vertices[:, :-k]).max(axis=2)
        shortest = min(shortest, distances.min(initial=math.inf))
    shortest = V.mesh.comm.allreduce(shortest, MPI.MIN)
    lower, upper = bounding_box(V.mesh)
    spacing = max(shortest / 1024, (upper - lower).max() * 2.0**-60)
    return {"origin": lower.tolist(), "spacing": float(spacing), "periodic": is_periodic(V.mesh)}


def point_hashes(x: Floats, grid: dict[str, Any]) -> Ints:
    """Return a hash of each point, after rounding its coordinates down to the uniform `grid`."""
    cells = (x - grid["origin"][: x.shape[-1]]) / grid["spacing"] + _GRID_OFFSET
    cells = np.floor(np.clip(cells, -(2.0**62), 2.0**62)).astype(np.int64)
    return scramble(*np.moveaxis(cells, -1, 0))


def vertex_hashes(msh: mesh.Mesh, grid: dict[str, Any]) -> Ints:
    """Return a hash of the position of each vertex of each cell.

    On a periodic mesh a vertex has several positions, which all get the same hash. The exception is
    a `grid` from a restart file of format 1 or 2: it has no entry "periodic", and each position
    then has its own hash.
    """
    hashes = point_hashes(cell_vertices(msh), grid)
    if grid.get("periodic"):
        return min_at_vertices(msh, hashes.view(np.int64)).view(np.uint64)
    return hashes


def mesh_digest(V: fem.FunctionSpace, grid: dict[str, Any]) -> int:
    """Return a hash of the cells that does not depend on their order or their partition."""
    topology = V.mesh.topology
    cells = point_hashes(cell_vertices(V.mesh), grid)[: topology.index_map(topology.dim).size_local]
    return hash_sum(V.mesh.comm, scramble(cells.sum(axis=1, dtype=np.uint64)))


def is_portable(V: fem.FunctionSpace) -> bool:
    """Return whether dof values on `V` can be restored on a different mesh partition.

    This requires all dofs to be Lagrange point values, which do not depend on the partition.
    """
    return all(
        leaf.ufl_element().family_name == "P" and leaf.element.interpolation_ident
        for leaf in leaf_spaces(V)
    )


def _vertex_weights(V: fem.FunctionSpace, points: Floats) -> Ints:
    """Return the degree-1 basis functions at reference points, scaled and rounded to integers."""
    linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
    basis_values = linear.tabulate(0, points)[0, :, :, 0]
    return np.floor(basis_values * _WEIGHT_STEPS + _GRID_OFFSET).astype(np.int64)


def partition_keys(V: fem.FunctionSpace) -> Ints:
    """Return a key for each owned dof that is valid only for the current mesh partition."""
    geometry, comm = V.mesh.geometry, V.mesh.comm
    nodes = geometry.input_global_indices[geometry_dofmap(V.mesh)].ravel()
    layout = np.concatenate([nodes, global_dofs(V, cell_dofs(V)).ravel()])
    partition = hash_sum(comm, scramble(np.arange(len(layout)), layout, comm.rank))
    return scramble(global_dofs(V, np.arange(owned_size(V))), np.uint64(partition))


def are_distinct(comm: MPI.Comm, keys: Ints) -> bool:
    """Return whether no dof key occurs twice, over all ranks.

    Keys are hashes of positions, so they can repeat if vertices coincide, as on the faces of a
    crack.
    """
    received = np.concatenate(
        comm.alltoall([keys[keys % comm.size == r] for r in range(comm.size)])
    )
    return not on_any_rank(comm, len(np.unique(received)) < len(received))


def position_keys(V: fem.FunctionSpace, grid: dict[str, Any]) -> Ints:
    """Return a key for each owned Lagrange dof, from its position relative to cell vertices."""
    vertices = vertex_hashes(V.mesh, grid)
    keys = np.zeros(cell_dofs(V).max(initial=-1) + 1, dtype=np.uint64)
    for number, leaf in enumerate(leaf_spaces(V)):
        weights = _vertex_weights(V, leaf.element.interpolation_points)
        position_hashes = np.zeros((len(vertices), len(weights)), dtype=np.uint64)
        for vertex, weight in zip(vertices.T, weights.T, strict=True):
            contributes = (weight != 0) | leaf.ufl_element().discontinuous
            position_hashes += scramble(vertex[:, None], weight) * contributes
        keys[cell_dofs(leaf)] = scramble(position_hashes, number)
    return keys[: owned_size(V)]
