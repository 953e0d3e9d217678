"""Equations that mix orders below and above 1.

Bagley-Torvik, a plate in a viscous fluid:  u'' + 0.5 D^1.5 u + u = 1,  from rest
Basset, a sphere that sinks in one:         u' + 0.5 D^0.5 u + u = 1,   from rest
A damped wave with moving ends:             D^1.8 u + D^1.3 u + D^0.6 u = u_xx + f
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
TIMES, COUNTS = np.linspace(0, 20, 81), [16, 32, 64, 128]


def step_response(a, b):
    """Return u at TIMES for D^a u + 0.5 D^b u + u = 1."""
    # An ordinary differential equation lives on one cell. One cell cannot be partitioned, so each
    # rank solves the equation for itself.
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(msh, ("DG", 0))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    F = (frac.Dt(u, a) + 0.5 * frac.Dt(u, b) + u - 1) * v * ufl.dx
    return frac.TimeStepper(F, u, t).record(u * ufl.dx, TIMES, rtol=1e-6)


def damped_wave(n):
    """Return the L2 error at t = 1 against u = (1 + t + t³) cos(x), with n cells and n steps."""
    msh = mesh.create_unit_interval(comm, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    u.interpolate(lambda x: np.cos(x[0]))

    # All three derivatives act on t³, but only the one of order 0.6 acts on t.
    orders, shape = (1.8, 1.3, 0.6), ufl.cos(ufl.SpatialCoordinate(msh)[0])
    f = sum(6 * t ** (3 - a) / frac.gamma(4 - a) for a in orders) + t**0.4 / frac.gamma(1.4)
    f = (f + 1 + t + t**3) * shape
    F = ((sum(frac.Dt(u, a) for a in orders) - f) * v + u.dx(0) * v.dx(0)) * ufl.dx

    def moving_end(end):
        value = frac.TimeFunction(lambda time: (1 + time + time**3) * np.cos(end), t)
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], end))
        return fem.dirichletbc(value, dofs, V)

    bcs = [moving_end(0), moving_end(1)]
    stepper = frac.TimeStepper(F, u, t, bcs=bcs, velocity=lambda x: np.cos(x[0]))
    stepper.run(np.linspace(0, 1, n + 1))
    return frac.errornorm(u, 3 * shape)


responses = {"Bagley-Torvik": step_response(2, 1.5), "Basset": step_response(1, 0.5)}
errors = [damped_wave(n) for n in COUNTS]

if comm.rank == 0:
    for name, values in responses.items():
        print(f"{name}: u(20) = {values[-1]:.6f}")
        plt.plot(TIMES, values, label=name)
    for n, error in zip(COUNTS, errors, strict=True):
        print(f"Damped wave, h = dt = 1/{n}: L2 error {error:.4e}")
    print(f"Final rate: {np.log2(errors[-2] / errors[-1]):.2f}")

    plt.xlabel("t")
    plt.ylabel("u")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/mixed_orders.png")
