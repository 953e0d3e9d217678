"""A time- and space-fractional equation on the unit disc, against its exact solution.

    D^0.8 u + (-Δ)^0.75 u = f,    u = (1 + t^0.8) (1 - |x|²)^1.75

Like most solutions of such equations, u has an infinite slope at t = 0. Error control finds the
short steps that the start needs.
"""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io

comm = MPI.COMM_WORLD
ALPHA, S = 0.8, 0.75

msh = frac.meshes.disc(comm, 24)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, t = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(msh, 0.0)

# In the disc, the fractional Laplacian of (1 - |x|²)^(s + 1) is a polynomial (Dyda, 2012).
x = ufl.SpatialCoordinate(msh)
shape = ufl.max_value(1 - ufl.dot(x, x), 0) ** (S + 1)
laplacian = 4**S * frac.gamma(S + 2) * frac.gamma(S + 1) * (1 - (1 + S) * ufl.dot(x, x))
f = frac.gamma(ALPHA + 1) * shape + (1 + t**ALPHA) * laplacian
u.interpolate(fem.Expression(shape, V.element.interpolation_points))

A = frac.FractionalLaplacian(V, S)
F = (frac.Dt(u, ALPHA) - f) * v * ufl.dx + A(u, v)
stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

# The loop stops at eleven output times. The stepper chooses the steps between them.
with io.XDMFFile(comm, "output/time_space_fractional.xdmf", "w") as file:
    file.write_mesh(msh)
    for time in stepper.steps(np.linspace(0, 1, 11), rtol=1e-4):
        file.write_function(u, time)

error = frac.errornorm(u, (1 + t**ALPHA) * shape)
frac.plot(u, "output/time_space_fractional.png", title="u at t = 1")
if comm.rank == 0:
    print(f"L2 error at t = 1: {error:.2e}, after {stepper.statistics.steps} steps")
    print("Wrote output/time_space_fractional.png, and .xdmf for ParaView")
