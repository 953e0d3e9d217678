"""The Riesz advection-diffusion equation and the Riesz wave equation on the unit square.

    D^0.8 u + D^0.3 u = R^0.6 u + R^1.6 u + f
    u_tt = R^1.6 (u + J^1.1 u) + f

R^a sums the Riesz derivatives along x and y. In both, u = t³ x² (1 - x)² y² (1 - y)².
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

CUBE = {3: 1}


def solve(n, is_wave):
    """Return the L2 error at t = 1 with n × n squares and 2n steps, and the solution."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x, y = ufl.SpatialCoordinate(msh)
    along_x, along_y, dx = x**2 * (1 - x) ** 2, y**2 * (1 - y) ** 2, ufl.dx(degree=8)
    shape = along_x * along_y

    def riesz_of_shape(order):
        return exact.riesz(exact.BUMP, order, x) * along_y + along_x * exact.riesz(
            exact.BUMP, order, y
        )

    R = frac.Riesz(V, 1.6)
    if is_wave:
        f = 6 * t * shape - (t**3 + exact.derivative(CUBE, -1.1, t)) * riesz_of_shape(1.6)
        F = (frac.Dt(u, 2) - f) * v * dx - R(u + frac.Jt(u, 1.1), v)
    else:
        f = (exact.derivative(CUBE, 0.8, t) + exact.derivative(CUBE, 0.3, t)) * shape
        f -= t**3 * (riesz_of_shape(0.6) + riesz_of_shape(1.6))
        F = (frac.Dt(u, 0.8) + frac.Dt(u, 0.3) - f) * v * dx - frac.Riesz(V, 0.6)(u, v) - R(u, v)

    scheme = frac.SymmetricDifference() if is_wave else None
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=scheme)
    stepper.run(np.linspace(0, 1, 2 * n + 1))
    return frac.errornorm(u, shape), u


def main():
    counts = [8, 16, 32, 48]
    for name, is_wave in [("advection_diffusion", False), ("wave", True)]:
        errors, solutions = zip(*(solve(n, is_wave) for n in counts), strict=True)
        report.table(f"L2 error, {name.replace('_', '-')} equation", "h", counts, errors)
        frac.plot(solutions[-1], report.OUTPUT / f"riesz_2d_{name}.png", title="u at t = 1")


if __name__ == "__main__":
    main()
