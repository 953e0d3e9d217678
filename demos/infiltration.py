"""Water from a dripper soaks into dry loam with a clay lens: Richards' equation with memory.

    D^a θ(h) = div(K(h) grad(h + z))

h is the pressure head, θ van Genuchten's water content and K Mualem's conductivity. Lengths are in
metres and times in hours.
"""

from mpi4py import MPI

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
ORDER, RAIN, END = 0.8, 0.008, 12.0

msh = mesh.create_rectangle(comm, [[0, -0.4], [0.6, 0]], [42, 28])
V = fem.functionspace(msh, ("Lagrange", 1))
h, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
x, z = ufl.SpatialCoordinate(msh)
dx, ds = ufl.dx(degree=2), ufl.ds(degree=2)
h.x.array[:] = -1.5

# The lens conducts up to 100 times less than the loam. The dripper wets 0.2 m of the surface.
alpha, n, m = 3.6, 1.56, 1 - 1 / 1.56
saturation = (1 + abs(alpha * h) ** n) ** -m
theta = 0.078 + (0.43 - 0.078) * saturation
lens = ufl.exp(-(((x - 0.33) / 0.12) ** 4) - ((z + 0.16) / 0.025) ** 2)
K = 0.0104 * 0.01**lens * ufl.sqrt(saturation) * (1 - (1 - saturation ** (1 / m)) ** m) ** 2
inflow = RAIN * ufl.conditional(ufl.And(z > -1e-9, abs(x - 0.3) < 0.1), 1, 0)

F = (frac.Dt(theta, ORDER) * v + K * ufl.dot(ufl.grad(h + z), ufl.grad(v))) * dx - inflow * v * ds

stepper = frac.TimeStepper(F, h, t)
water, supply = stepper.record([theta * dx, inflow * ds], [0, END], rtol=1e-2)

# The water W in the soil obeys D^a W = the total inflow, which gives its exact gain.
gained, exact = water[1] - water[0], supply[0] * END**ORDER / frac.gamma(1 + ORDER)
if comm.rank == 0:
    print(f"Water gained: {gained:.6f} m², against the exact {exact:.6f} m²")
    print(f"Steps: {stepper.statistics.steps}")

content = stepper.evaluate(theta, V)
frac.plot(content, "output/infiltration.png", title=f"Water content after {END:g} hours")
