"""Equations that mix orders below and above 1.

Bagley-Torvik, a plate in a viscous fluid:  u'' + 0.5 D^1.5 u + u = 1,  from rest
Basset, a sphere that sinks in one:         u' + 0.5 D^0.5 u + u = 1,   from rest
A damped wave with moving ends:             D^1.8 u + D^1.3 u + D^0.6 u = u_xx + f
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

TIMES = np.linspace(0, 20, 81)


def step_response(orders):
    """Return u at TIMES for D^a u + 0.5 D^b u + u = 1."""
    # One cell cannot be partitioned, so each rank solves the equation for itself.
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(msh, ("DG", 0))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    F = (frac.Dt(u, orders[0]) + 0.5 * frac.Dt(u, orders[1]) + u - 1) * v * ufl.dx
    stepper = frac.TimeStepper(F, u, t)
    return [u.x.array[0] for _ in stepper.steps(TIMES, rtol=1e-6)]


def damped_wave(n):
    """Return the L2 error at t = 1 against u = (1 + t + t³) cos(x), with n cells and n steps."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    shape = ufl.cos(ufl.SpatialCoordinate(msh)[0])
    f = exact.derivative({3: 1}, 1.8, t) + exact.derivative({3: 1}, 1.3, t)
    f += exact.derivative({1: 1, 3: 1}, 0.6, t) + 1 + t + t**3

    ends = fem.Function(V)
    bc = fem.dirichletbc(
        ends, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    )
    u.interpolate(lambda x: np.cos(x[0]))

    def on_time(time):
        ends.interpolate(lambda x: (1 + time + time**3) * np.cos(x[0]))

    F = (
        (frac.Dt(u, 1.8) + frac.Dt(u, 1.3) + frac.Dt(u, 0.6) - f * shape) * v + u.dx(0) * v.dx(0)
    ) * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=[bc], velocity=lambda x: np.cos(x[0]), on_time=on_time)
    stepper.run(np.linspace(0, 1, n + 1))
    return frac.errornorm(u, 3 * shape)


def main():
    series = {
        "Bagley-Torvik": (TIMES, step_response((2, 1.5))),
        "Basset": (TIMES, step_response((1, 0.5))),
    }
    for name, (_, values) in series.items():
        report.say(f"{name}: u(20) = {values[-1]:.6f}")
    report.curves("mixed_orders", "t", "u", series, scale="linear")
    counts = [16, 32, 64, 128]
    report.table("L2 error of the damped wave", "h = dt", counts, [damped_wave(n) for n in counts])


if __name__ == "__main__":
    main()
