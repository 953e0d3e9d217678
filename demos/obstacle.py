"""A nonlocal membrane that is pressed onto an obstacle ψ in the unit disc.

    u >= ψ,    (-Δ)^(1/2) u >= f,    and equality in one of the two at each point

The obstacle and the load f are made so that u = √(1 - |x|²), which touches ψ on a clover leaf.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

comm = MPI.COMM_WORLD

# The mesh is graded towards the boundary, where u has an infinite slope.
msh = frac.meshes.disc(comm, 40, grading=2)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# `outside` is negative on the clover leaf, and positive elsewhere.
radius = ufl.sqrt(ufl.dot(x, x))
outside = radius - 0.45 - 0.15 * ufl.cos(3 * ufl.atan2(x[1], x[0]))
exact = ufl.sqrt(ufl.max_value(1 - radius**2, 0))
load = np.pi / 2 + 10 * ufl.min_value(outside, 0)
obstacle = fem.Function(V)
formula = exact - 3 * ufl.max_value(outside, 0) ** 2
obstacle.interpolate(fem.Expression(formula, V.element.interpolation_points))

F = frac.FractionalLaplacian(V, 0.5)(u, v) - load * v * ufl.dx
frac.solve(F, u, bcs=[frac.zero_boundary(V)], bounds=(obstacle, None))

# At the nodes in contact, u equals its bound exactly.
contact = fem.Function(V)
contact.x.array[:] = u.x.array == obstacle.x.array
area = comm.allreduce(fem.assemble_scalar(fem.form(contact * ufl.dx)))
error = frac.errornorm(u, exact)

# Collect the nodes that each rank owns, for the picture.
nodal = np.array([*V.tabulate_dof_coordinates().T[:2], u.x.array, contact.x.array])
xs, ys, heights, touches = np.hstack(comm.allgather(nodal[:, : V.dofmap.index_map.size_local]))

if comm.rank == 0:
    print(f"L2 error: {error:.1e}. Area of contact: {area:.3f}")

    plt.colorbar(plt.tripcolor(xs, ys, heights, shading="gouraud"), label="u")
    plt.plot(xs[touches == 1], ys[touches == 1], "k.", markersize=3)
    plt.gca().set(title="The membrane, and the nodes in contact", xlabel="x", ylabel="y", aspect=1)
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/obstacle.png")
