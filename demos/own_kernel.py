"""Dispersal by jumps, with a kernel of your own.

    u_t = ∫ k(x - y) (u(y) - u(x)) dy,    k the standard normal density

The number of jumps by time t is Poisson distributed, which gives the exact solution.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm, poisson

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
WIDTH, END = 0.25, 1.5

msh = mesh.create_interval(comm, 600, [-12, 12])
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
u.interpolate(lambda x: norm.pdf(x[0], scale=WIDTH))

# The kernel is a Python function of the distance.
F = frac.Dt(u) * v * ufl.dx + frac.NonlocalDiffusion(V, norm.pdf)(u, v)
frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([END], rtol=1e-6)


def exact(x):
    """Return u at the time END. Each jump adds 1 to the variance of the initial Gaussian."""
    jumps = np.arange(30)[:, None]
    return (poisson.pmf(jumps, END) * norm.pdf(x[0], scale=np.sqrt(WIDTH**2 + jumps))).sum(axis=0)


error = frac.errornorm(u, exact)
nodes = np.hstack(comm.allgather(V.tabulate_dof_coordinates()[:, 0]))
values = np.hstack(comm.allgather(u.x.array))

if comm.rank == 0:
    print(f"L2 error: {error:.1e}")

    points = np.linspace(-5, 5, 41)
    plt.plot(np.sort(nodes), values[np.argsort(nodes)], label="computed")
    plt.plot(points, exact([points]), "k+", label="exact")
    plt.gca().set(xlabel="x", ylabel=f"u at t = {END}", xlim=(-5, 5))
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/own_kernel.png")
