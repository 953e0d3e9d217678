"""A contaminant plume in an aquifer, with mobile-immobile memory and one-sided dispersion.

    c_t + β D^γ c + V c_x = D_L (left derivative of order 1.7 along x) c + D_T c_yy

The Caputo term holds solute back in stagnant water. The one-sided derivative sends some solute far
ahead along fast channels.
"""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
BETA, GAMMA, SPEED, LONGITUDINAL, TRANSVERSE, END = 0.5, 0.6, 1.0, 0.08, 0.02, 4.0

# The contaminant is released around the origin.
msh = mesh.create_rectangle(comm, [[-2, -2], [8, 2]], [100, 40])
V = fem.functionspace(msh, ("Lagrange", 1))
c, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
c.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.125))

F = (frac.Dt(c) + BETA * frac.Dt(c, GAMMA) + SPEED * c.dx(0)) * v * ufl.dx
F += TRANSVERSE * c.dx(1) * v.dx(1) * ufl.dx
F -= LONGITUDINAL * frac.RiemannLiouville(V, 1.7, side="left", axis=0)(c, v)

# Record the plume's mass, and its second moment across the flow, at the start and at the end.
y = ufl.SpatialCoordinate(msh)[1]
stepper = frac.TimeStepper(F, c, t, bcs=[frac.zero_boundary(V)])
mass, moment = stepper.record([c * ufl.dx, y**2 * c * ufl.dx], [0, END], rtol=1e-3)
variance = moment / mass

if comm.rank == 0:
    print(f"Mass still in the domain: {mass[1] / mass[0]:.2%}")
    print(f"The variance across the flow has grown by {variance[1] - variance[0]:.4f}")
frac.plot(c, "output/plume.png", title=f"Concentration at t = {END:g}")
