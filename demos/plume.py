"""A contaminant plume in an aquifer, with mobile-immobile memory and one-sided dispersion.

    c_t + β D^γ c + V c_x = D_L (left derivative of order 1.7 along x) c + D_T c_yy

The Caputo term holds solute back in stagnant water. The one-sided derivative sends some of it far
ahead along fast channels.
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

BETA, GAMMA, SPEED, LONGITUDINAL, TRANSVERSE, END = 0.5, 0.6, 1.0, 0.08, 0.02, 4.0


def solve():
    """Return the mass and the variance across the flow, at the start and at the end, and c."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-2, -2], [8, 2]], [100, 40])
    V = fem.functionspace(msh, ("Lagrange", 1))
    c, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    c.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.125))

    F = (frac.Dt(c) + BETA * frac.Dt(c, GAMMA) + SPEED * c.dx(0)) * v * ufl.dx
    F += TRANSVERSE * c.dx(1) * v.dx(1) * ufl.dx
    F -= LONGITUDINAL * frac.RiemannLiouville(V, 1.7, side="left", axis=0)(c, v)

    def moments():
        mass = exact.integral(c * ufl.dx)
        return mass, exact.integral(ufl.SpatialCoordinate(msh)[1] ** 2 * c * ufl.dx) / mass

    at_start = moments()
    frac.TimeStepper(F, c, t, bcs=[frac.zero_boundary(V)]).run([END], rtol=1e-3)
    return at_start, moments(), c


def main():
    at_start, at_end, c = solve()
    report.say(f"Mass still in the domain: {at_end[0] / at_start[0]:.2%}")
    report.say(f"The variance across the flow has grown by {at_end[1] - at_start[1]:.4f}")
    frac.plot(c, report.OUTPUT / "plume.png", title=f"Concentration at t = {END:g}")


if __name__ == "__main__":
    main()
