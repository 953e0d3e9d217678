"""Tempered kernels and horizons."""

import resource
import time

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

COMM = MPI.COMM_WORLD


def seconds(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def iterations(A, bcs):
    """Return those of A u = 1 to 1e-10, and ∫u."""
    u, v = fem.Function(A.V), ufl.TestFunction(A.V)
    stepper = frac.TimeStepper(A(u, v) - v * ufl.dx, u, fem.Constant(A.V.mesh, 0.0), bcs=bcs)
    stepper.step(1.0)
    return stepper.statistics.linear_iterations, fem.assemble_scalar(fem.form(u * ufl.dx))


def with_collar(path, s):
    """Time a horizon of 0.25 on the unit disc in its collar, and save the mesh for the peer."""
    msh = frac.meshes.disc(COMM, 24)
    msh.geometry.x[:] *= 24 / 19
    np.savez(path, x=msh.geometry.x[:, :2], cells=msh.geometry.dofmaps[0])
    V, power = fem.functionspace(msh, ("Lagrange", 1)), -2 - 2 * s if s else 0
    runs = [
        seconds(lambda: frac.NonlocalDiffusion(V, lambda r: r**power, horizon=0.25))
        for _ in range(6)
    ]
    collar = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) > 0.99)
    return {
        "dofs": V.dofmap.index_map.size_global - len(collar),
        "assembly": np.median([own for own, _ in runs[1:]]),
        "energy": iterations(runs[0][1], [fem.dirichletbc(0.0, collar, V)])[1],
    }


def horizon(V, small, cells):
    """Time the constant kernel, after a small run. The meshes have a radius of so many cells."""
    frac.NonlocalDiffusion(small, lambda r: 1, horizon=0.5)
    assembly, A = seconds(lambda: frac.NonlocalDiffusion(V, lambda r: 1, horizon=3 / cells))
    # On a uniform grid, the sparse matrix is assembled only when it is asked for.
    assembly += seconds(lambda: A.matrix)[0]
    return {
        "dofs": V.dofmap.index_map.size_global,
        "assembly": assembly,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "entries": A.matrix.getInfo()["nz_used"],
        "iterations": iterations(A, [frac.zero_boundary(V)])[0],
    }


def tempered(V, small, operator):
    """Time an operator of order 1.5 without and with a tempering."""

    def build(V, tempering):
        if operator != "Laplacian":
            return getattr(frac, operator)(V, 1.5, tempering=tempering)
        return frac.FractionalLaplacian(V, 0.75, format="hierarchical", tempering=tempering)

    build(small, 1.0)
    runs = []
    for tempering in (0.0, 1.0, 20.0):
        assembly, A = seconds(lambda own=tempering: build(V, own))
        x, y = A.matrix.createVecs()
        x.set(1.0)
        product = np.median(
            [seconds(lambda A=A, x=x, y=y: A.matrix.mult(x, y))[0] for _ in range(9)]
        )
        runs.append([assembly, product, iterations(A, [frac.zero_boundary(V)])[0]])
    return {"dofs": V.dofmap.index_map.size_global, "runs": runs}
