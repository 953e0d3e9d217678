"""An equation with three Caputo derivatives, on the unit square and the unit cube.

    D^0.9 u + 0.5 D^0.5 u + (1 + t) D^0.2 u - Δu = f

The source f is made so that u = t² Π sin(π x_k). One function solves both dimensions.
"""

import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD


def solve(msh):
    """Return the L2 error at t = 1."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    coefficients = {0.9: 1, 0.5: 0.5, 0.2: 1 + t}

    shape = math.prod(ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh))
    f = sum(c * 2 * t ** (2 - a) / frac.gamma(3 - a) for a, c in coefficients.items()) * shape
    f += msh.topology.dim * np.pi**2 * t**2 * shape

    memory = sum(c * frac.Dt(u, a) for a, c in coefficients.items())
    F = ((memory - f) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run(np.linspace(0, 1, 41))
    return frac.errornorm(u, shape)


studies = {
    "Square": {n: solve(mesh.create_unit_square(comm, n, n)) for n in (8, 16, 32, 64)},
    "Cube": {n: solve(mesh.create_unit_cube(comm, n, n, n)) for n in (4, 8, 16)},
}

if comm.rank == 0:
    for name, study in studies.items():
        for n, error in study.items():
            print(f"{name}, h = 1/{n}: L2 error {error:.4e}")
        counts, errors = list(study), list(study.values())
        print(f"Final rate: {np.log2(errors[-2] / errors[-1]):.2f}")
        plt.loglog(counts, errors, "o-", label=name)

    plt.loglog([4, 64], [0.5 / 4**2, 0.5 / 64**2], "k:", label="second order")
    plt.xscale("log", base=2)
    plt.xlabel("1 / h")
    plt.ylabel("L2 error at t = 1")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/multiterm_2d_3d.png")
