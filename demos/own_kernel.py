"""Dispersal by jumps, with a kernel of the user's own brought in through `MatrixOperator`.

    u_t = ∫ k(x - y) u(y) dy - u,    k a Gaussian

The number of jumps by time t is Poisson distributed, which gives the exact solution.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.stats import norm, poisson
from support import report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

JUMP, SPREAD, END = 1.0, 0.25, 1.5


def convolution(V):
    """Return the operator (k * w, v), with k interpolated in both of its variables."""
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]
    everywhere = np.concatenate(V.mesh.comm.allgather(x))
    mass = petsc.assemble_matrix(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    mass.assemble()
    # Each rank fills its own rows.
    kernel = PETSc.Mat().createDense(mass.getSizes(), comm=V.mesh.comm).setUp()
    kernel.getDenseArray()[:] = norm.pdf(x[:, None] - everywhere, scale=JUMP)
    kernel.assemble()
    return frac.MatrixOperator(V, mass @ (mass @ kernel).transpose(PETSc.Mat()))


def exact_solution(x):
    jumps = np.arange(30)[:, None]
    widths = np.sqrt(SPREAD**2 + jumps * JUMP**2)
    return (poisson.pmf(jumps, END) * norm.pdf(x[0], scale=widths)).sum(axis=0)


def solve(cells):
    """Return the L2 error at the end, and the solution."""
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, cells, [-10, 10]), ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.interpolate(lambda x: norm.pdf(x[0], scale=SPREAD))
    F = (frac.Dt(u) + u) * v * ufl.dx - convolution(V)(u, v)
    frac.TimeStepper(F, u, t).run([END], rtol=1e-6)
    return frac.errornorm(u, exact_solution), u


def main():
    counts = [100, 200, 400]
    errors, solutions = zip(*map(solve, counts), strict=True)
    report.table("L2 error, by the number of cells", "h / 20", counts, errors)
    frac.plot(solutions[-1], report.OUTPUT / "own_kernel.png", title=f"u at t = {END}")


if __name__ == "__main__":
    main()
