"""The mean time that a Lévy flight takes to leave the unit ball.

    (-Δ)^(1/2) u = 1 in the ball,    u = 0 outside

The exact solution u = √(1 - |x|²) / 2 has an infinite slope at the boundary, so the error in the
energy norm falls only as √h.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io

comm = MPI.COMM_WORLD
SHELLS = [2, 4, 6]

errors = []
for shells in SHELLS:
    msh = frac.meshes.ball(comm, shells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    F = frac.FractionalLaplacian(V, 0.5)(u, v) - v * ufl.dx
    frac.solve(F, u, bcs=[frac.zero_boundary(V)])

    # By Galerkin orthogonality, the squared energy error is the exact ∫u = π² / 8 minus ours.
    integral = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    errors.append(np.sqrt(np.pi**2 / 8 - integral))

# Write the finest solution for ParaView, and collect its nodal values for the picture.
Path("output").mkdir(exist_ok=True)
with io.XDMFFile(comm, "output/ball_3d.xdmf", "w") as file:
    file.write_mesh(msh)
    file.write_function(u)
radii = np.hstack(comm.allgather(np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)))
values = np.hstack(comm.allgather(u.x.array))

if comm.rank == 0:
    for shells, error in zip(SHELLS, errors, strict=True):
        print(f"h = 1/{shells}: energy error {error:.4e}")
    print(f"Final rate: {np.log(errors[-2] / errors[-1]) / np.log(SHELLS[-1] / SHELLS[-2]):.2f}")

    r = np.linspace(0, 1, 400)
    plt.plot(r, np.sqrt(1 - r**2) / 2, "k", label="exact")
    plt.plot(radii, values, "o", markersize=4, label=f"nodal values, h = 1/{SHELLS[-1]}")
    plt.xlabel("distance from the centre")
    plt.ylabel("mean exit time u")
    plt.legend()
    plt.savefig("output/ball_3d.png")
