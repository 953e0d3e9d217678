"""A Matérn random field on a non-convex mesh from Gmsh.

    (κ² - Δ)^s u = white noise

In the plane its smoothness is ν = 2s - 1, and its variance 1 / (4π ν κ^(2ν)) (Lindgren, Rue and
Lindström, 2011). Correlations go round the walls, and the Neumann condition raises the variance
within about 1 / κ of them.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io, mesh

KAPPA, S = 25.0, 1.25


def courtyard(refinements):
    path = Path(__file__).parent / "meshes" / "courtyard.xdmf"
    with io.XDMFFile(MPI.COMM_WORLD, path, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        msh = file.read_mesh()
    for _ in range(refinements):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    return msh


def samples(msh, count):
    """Yield a field of unit variance, again and again with new values."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    normal = fem.Function(fem.functionspace(msh, ("DG", 0)))
    noise = normal / ufl.sqrt(ufl.CellVolume(msh))
    smoothness = 2 * S - 1
    scale = np.sqrt(4 * np.pi * smoothness) * KAPPA**smoothness
    F = frac.SpectralLaplacian(V, S, shift=KAPPA**2)(u, v) - scale * noise * v * ufl.dx

    generator = np.random.default_rng(msh.comm.rank)
    for _ in range(count):
        normal.x.array[:] = generator.standard_normal(len(normal.x.array))
        yield frac.solve(F, u)


def main():
    msh, variances = courtyard(2), []
    for u in samples(msh, 8):
        variances.append(exact.integral(u**2 * ufl.dx) / exact.integral(1 * ufl.dx(msh)))
    report.say(f"Mean variance: {np.mean(variances):.2f}, where the whole plane has 1")
    frac.plot(u, report.OUTPUT / "matern.png", title="A Matérn field with ν = 1.5")


if __name__ == "__main__":
    main()
