"""Three operators A that are all called (-Δ)^(1/2), on one problem: A u = 1 in the unit disc.

All three tend to -Δ as the power tends to 1, but their solutions differ. Near the boundary the
integral and the Riesz solutions rise like the root of the distance, and the spectral one almost
linearly.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

comm = MPI.COMM_WORLD
S = 0.5

V = fem.functionspace(frac.meshes.disc(comm, 24), ("Lagrange", 1))
u, v, bcs = fem.Function(V), ufl.TestFunction(V), [frac.zero_boundary(V)]
terms = {
    "integral": frac.FractionalLaplacian(V, S)(u, v),
    "spectral": frac.SpectralLaplacian(V, S, bcs=bcs)(u, v),
    "Riesz, summed over the axes": -frac.Riesz(V, 2 * S)(u, v),
}

# Solve with each operator, and collect the nodal values along the x axis from all ranks.
x, y, _ = V.tabulate_dof_coordinates().T
on_axis, profiles = np.isclose(y, 0), {}
for name, term in terms.items():
    frac.solve(term - v * ufl.dx, u, bcs=bcs)
    points = np.hstack(comm.allgather([x[on_axis], u.x.array[on_axis]]))
    profiles[name] = points[:, np.argsort(points[0])]

if comm.rank == 0:
    for name, (nodes, values) in profiles.items():
        print(f"{name}: u(0) = {np.interp(0, nodes, values):.4f}")
        plt.plot(nodes, values, label=name)

    plt.xlabel("x")
    plt.ylabel("u(x, 0)")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/three_laplacians.png")
