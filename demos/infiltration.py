"""Water from a dripper soaks into dry loam with a clay lens: Richards' equation with memory.

    D^a θ(h) = div(K(h) grad(h + z))

with van Genuchten's θ and Mualem's K. Lengths are in metres and times in hours.
"""

import math

from mpi4py import MPI

from support import report
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

ORDER, RAIN, END = 0.8, 0.008, 12.0

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, -0.4], [0.6, 0]], [42, 28])
V = fem.functionspace(msh, ("Lagrange", 1))
h, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
x, z = ufl.SpatialCoordinate(msh)
dx, ds = ufl.dx(degree=2), ufl.ds(degree=2)
h.x.array[:] = -1.5

alpha, n, m = 3.6, 1.56, 1 - 1 / 1.56
saturation = (1 + abs(alpha * h) ** n) ** -m
theta = 0.078 + (0.43 - 0.078) * saturation
lens = ufl.exp(-(((x - 0.33) / 0.12) ** 4) - ((z + 0.16) / 0.025) ** 2)
K = 0.0104 * 0.01**lens * ufl.sqrt(saturation) * (1 - (1 - saturation ** (1 / m)) ** m) ** 2
inflow = RAIN * ufl.conditional(ufl.And(z > -1e-9, abs(x - 0.3) < 0.1), 1, 0)

F = (frac.Dt(theta, ORDER) * v + K * ufl.dot(ufl.grad(h + z), ufl.grad(v))) * dx - inflow * v * ds

before = integral(theta * dx)
stepper = frac.TimeStepper(F, h, t)
stepper.run([END], rtol=1e-2)

# The water in the soil obeys D^a W = the inflow.
expected = integral(inflow * ds) * END**ORDER / math.gamma(1 + ORDER)
report.say(f"Water gained: {integral(theta * dx) - before:.6f} m², against {expected:.6f}")
report.say(f"Steps: {stepper.statistics.steps}")
content = fem.Function(V)
content.interpolate(fem.Expression(theta, V.element.interpolation_points))
frac.plot(content, report.OUTPUT / "infiltration.png", title=f"Water content after {END:g} hours")
