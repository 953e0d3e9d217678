"""Print each operator's energies, and the largest share of the dofs that a rank has seen.

The arguments name the meshes.
"""

import json
import sys

import numpy as np
from problems import COMM, lagrange, line_through

import frac_dolfinx as frac
from dolfinx import mesh
from frac_dolfinx.spatial import parts

MESHES = {
    "long strip": lambda: mesh.create_rectangle(COMM, [[0, 0], [1, 30]], [8, 240]),
    "long bar": lambda: mesh.create_box(COMM, [[0, 0, 0], [1, 50, 1]], [3, 130, 3]),
    "graded disc": lambda: frac.meshes.disc(COMM, 10, 2),
    "graded corner": lambda: squeezed(mesh.create_unit_square(COMM, 20, 20)),
    "graded line": lambda: line_through(np.linspace(0, 1, 200) ** 5),
    "few cells": lambda: mesh.create_unit_square(COMM, 2, 2, ghost_mode=mesh.GhostMode.none),
}
OPERATORS = {
    "hierarchical": lambda V: frac.FractionalLaplacian(V, 0.7, format="hierarchical"),
    "one-sided": lambda V: frac.RiemannLiouville(V, 1.3, side="right"),
    "horizon": lambda V: frac.NonlocalDiffusion(V, lambda r: 1 / r, horizon=0.15),
    "tempered": lambda V: frac.FractionalLaplacian(V, 0.7, format="hierarchical", tempering=3),
}


def squeezed(msh):
    msh.geometry.x[:] *= msh.geometry.x.max(axis=1, keepdims=True) ** 2
    return msh


def energies(A):
    x = A.V.tabulate_dof_coordinates()[: A.V.dofmap.index_map.size_local]
    smooth, rough = A.matrix.createVecs()
    smooth.array[:], rough.array[:] = 1 + x[:, 0], np.sin(x @ [917.0, 391.0, 577.0])
    return [(A.matrix @ a).dot(b) for a in (smooth, rough) for b in (smooth, rough)]


def watch_parts(seen):
    take = parts.MeshPart._set_cells

    def take_and_count(part, *arguments):
        take(part, *arguments)
        seen.append(len(part.x))

    parts.MeshPart._set_cells = take_and_count


if __name__ == "__main__":
    results, seen = {}, []
    watch_parts(seen)
    for name in sys.argv[1:]:
        V = lagrange(MESHES[name]())
        for kind, operator in OPERATORS.items():
            seen.clear()
            values = energies(operator(V))
            share = max(COMM.allgather(max(seen))) / V.dofmap.index_map.size_global
            results[f"{name}, {kind}"] = values, share
    if COMM.rank == 0:
        print(json.dumps(results))
