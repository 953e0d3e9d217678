"""A time- and space-fractional equation on the unit disc, against its exact solution.

    D^0.8 u + (-Δ)^0.75 u = f,    u = (1 + t^0.8) (1 - |x|²)^1.75

Like most solutions of such equations, u has an infinite slope at t = 0. Error control finds the
steps that this needs.
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io


def main():
    alpha, s = 0.8, 0.75
    msh = frac.meshes.disc(MPI.COMM_WORLD, 24)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(msh, 0.0)

    shape, laplacian = exact.ball_solution(ufl.SpatialCoordinate(msh), s)
    f = exact.derivative({alpha: 1}, alpha, t) * shape + (1 + t**alpha) * laplacian
    u.interpolate(fem.Expression(shape, V.element.interpolation_points))

    A = frac.FractionalLaplacian(V, s)
    F = (frac.Dt(u, alpha) - f) * v * ufl.dx + A(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

    with io.XDMFFile(msh.comm, report.OUTPUT / "time_space_fractional.xdmf", "w") as file:
        file.write_mesh(msh)
        for time in stepper.steps(np.linspace(0, 1, 11), rtol=1e-4):
            file.write_function(u, time)

    error = frac.errornorm(u, (1 + t**alpha) * shape)
    frac.plot(u, report.OUTPUT / "time_space_fractional.png", title="u at t = 1")
    report.say(f"L2 error at t = 1: {error:.2e}, after {stepper.statistics.steps} steps")
    report.say("Wrote output/time_space_fractional.png, and .xdmf for ParaView")
    return error


if __name__ == "__main__":
    main()
