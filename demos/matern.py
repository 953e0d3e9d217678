"""A Matérn random field in a walled yard.

    (κ² - Δ)^s u = white noise

In the plane the field's smoothness is ν = 2s - 1, and its variance 1 / (4π ν κ^(2ν)) (Lindgren, Rue
and Lindström, 2011). Correlations go round the walls, and the Neumann condition raises the variance
within about 1 / κ of them.
"""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
KAPPA, S, SAMPLES = 25.0, 1.25, 16

# The yard is a square without its upper right quarter, and with a square hole.
square = mesh.create_rectangle(comm, [[0, 0], [2, 2]], [160, 160])
cells = mesh.locate_entities(square, 2, lambda x: np.full(x.shape[1], True))
x, y, _ = mesh.compute_midpoints(square, 2, cells).T
removed = ((x > 1) & (y > 1)) | ((abs(x - 0.55) < 0.2) & (abs(y - 0.55) < 0.2))
msh = mesh.create_submesh(square, 2, cells[~removed])[0]

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)

# White noise is one standard normal number for each cell, over the root of the cell's area.
normal = fem.Function(fem.functionspace(msh, ("DG", 0)))
noise = normal / ufl.sqrt(ufl.CellVolume(msh))

# With this scale, the field would have the variance 1 in the whole plane.
smoothness = 2 * S - 1
scale = np.sqrt(4 * np.pi * smoothness) * KAPPA**smoothness
F = frac.SpectralLaplacian(V, S, shift=KAPPA**2)(u, v) - scale * noise * v * ufl.dx

area = comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(msh))))
generator, variances = np.random.default_rng(comm.rank), []
for _ in range(SAMPLES):
    normal.x.array[:] = generator.standard_normal(len(normal.x.array))
    frac.solve(F, u)
    variances.append(comm.allreduce(fem.assemble_scalar(fem.form(u**2 * ufl.dx))) / area)

if comm.rank == 0:
    print(f"Mean variance: {np.mean(variances):.2f}, where the whole plane has 1")
frac.plot(u, "output/matern.png", title=f"A Matérn field with ν = {smoothness}")
