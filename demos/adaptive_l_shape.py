"""Solve (-Δ)^(1/2) u = 1 on an L-shaped domain, on meshes that adapt to the boundary layer.

The solution behaves like the square root of the distance from the boundary. With N dofs, the error
in the energy norm therefore falls only as N^(-1/4) on uniform meshes. On adapted meshes it falls as
N^(-1/2).
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
INTEGRAL = 1.0238  # ∫u, extrapolated from finer meshes


def l_shape(cells):
    square = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])
    kept = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return mesh.create_submesh(square, 2, kept)[0]


def problem(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = frac.FractionalLaplacian(V, 0.5)(u, v) - v * ufl.dx
    return F, u, [frac.zero_boundary(V)]


def dofs_and_error(u):
    """For this load, the shortfall of ∫u is the square of the error in the energy norm."""
    integral = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))).real
    return u.function_space.dofmap.index_map.size_global, np.sqrt(1 - integral / INTEGRAL)


uniform = []
for cells in (8, 16, 32, 64, 128):
    F, u, bcs = problem(l_shape(cells))
    uniform.append(dofs_and_error(frac.solve(F, u, bcs=bcs)))

# Each call goes on from the last mesh of the call before it.
msh, adapted = l_shape(4), []
for rtol in (0.3, 0.2, 0.14, 0.1, 0.07):
    u, estimate = frac.adapt(problem, msh, rtol)
    msh = u.function_space.mesh
    adapted.append((*dofs_and_error(u), estimate))

owned_cells = msh.topology.index_map(2).size_local
triangles = comm.gather(msh.geometry.x[msh.geometry.dofmaps[0][:owned_cells], :2])
if comm.rank == 0:
    dofs, errors, estimates = np.transpose(adapted)
    print(f"With {dofs[-1]:.0f} dofs the error is {errors[-1]:.4f}, estimated as {estimate:.4f}")
    print(f"The error falls at the rate {-np.polyfit(np.log(dofs), np.log(errors), 1)[0]:.2f}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    corners = np.concatenate(triangles).reshape(-1, 2)
    left.triplot(*corners.T, np.arange(len(corners)).reshape(-1, 3), linewidth=0.3)
    left.set(aspect="equal", title=f"The last mesh, with {dofs[-1]:.0f} dofs")
    right.loglog(*np.transpose(uniform), "s-", label="error on uniform meshes")
    right.loglog(dofs, errors, "o-", label="error on adapted meshes")
    right.loglog(dofs, estimates, "k+", label="estimate")
    right.set(xlabel="dofs", ylabel="relative error in the energy norm")
    right.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/adaptive_l_shape.png")
