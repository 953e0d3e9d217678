"""The multi-term equation in 2D and 3D, from one piece of code.

D^0.9 u + 0.5 D^0.5 u + (1 + t) D^0.2 u - Δu = f,    u = t² Π sin(π x_k)
"""

import math

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh


def solve(msh):
    """Return the L2 error at t = 1, and the solution."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    shape = math.prod(ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh))
    terms = {0.9: 1, 0.5: 0.5, 0.2: 1 + t}
    f = sum(c * exact.derivative({2: 1}, a, t) for a, c in terms.items()) * shape
    f += msh.topology.dim * np.pi**2 * t**2 * shape

    memory = sum(c * frac.Dt(u, a) for a, c in terms.items())
    F = ((memory - f) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run(np.linspace(0, 1, 41))
    return frac.errornorm(u, shape), u


def main():
    squares, cubes = [8, 16, 32, 64], [4, 8, 16]
    errors, solutions = zip(
        *(solve(mesh.create_unit_square(MPI.COMM_WORLD, n, n)) for n in squares), strict=True
    )
    report.table("L2 error on the square", "h", squares, errors)
    frac.plot(solutions[-1], report.OUTPUT / "multiterm_2d.png", title="u at t = 1")
    errors = [solve(mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n))[0] for n in cubes]
    report.table("L2 error on the cube", "h", cubes, errors)


if __name__ == "__main__":
    main()
