"""An infection spreads through a walled yard: a space-fractional reaction-diffusion system.

    S_t + 0.01 (-Δ)^0.9 S = -4 S I + I
    I_t + 0.02 (-Δ)^0.6 I = +4 S I - I

S and I are the densities of the susceptible and the infected. The spectral Laplacian with Neumann
conditions lets nobody out, so the population ∫ (S + I) is conserved.
"""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD

# The yard is a square without its upper right quarter, and with a square hole.
square = mesh.create_rectangle(comm, [[0, 0], [2, 2]], [40, 40])
cells = mesh.locate_entities(square, 2, lambda x: np.full(x.shape[1], True))
x, y, _ = mesh.compute_midpoints(square, 2, cells).T
removed = ((x > 1) & (y > 1)) | ((abs(x - 0.55) < 0.2) & (abs(y - 0.55) < 0.2))
msh = mesh.create_submesh(square, 2, cells[~removed])[0]

# The two components of u are S and I. The outbreak starts near (1.8, 0.5).
W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, t = fem.Function(W), ufl.TestFunction(W), fem.Constant(msh, 0.0)
u.interpolate(
    lambda x: [1 + 0 * x[0], 0.5 * np.exp(-((x[0] - 1.8) ** 2 + (x[1] - 0.5) ** 2) / 0.03)]
)

# Each Laplacian is built on the scalar space, and is applied to one component.
V = W.sub(0).collapse()[0]
infections = 4 * u[0] * u[1] - u[1]
F = (ufl.dot(frac.Dt(u), v) + infections * (v[0] - v[1])) * ufl.dx
F += 0.01 * frac.SpectralLaplacian(V, 0.9, tol=1e-3)(u[0], v[0])
F += 0.02 * frac.SpectralLaplacian(V, 0.6, tol=1e-3)(u[1], v[1])

totals = [(u[0] + u[1]) * ufl.dx, u[1] * ufl.dx]
population, infected = frac.TimeStepper(F, u, t).record(totals, np.linspace(0, 2.5, 26))
change = population[-1] / population[0] - 1

if comm.rank == 0:
    print(f"Infected: {infected[0]:.3f} at first, {infected[-1]:.3f} at the end")
    print(f"The population has changed by {abs(change):.0e} of itself")
frac.plot(u.sub(1), "output/epidemic.png", title="Density of the infected at t = 2.5")
