"""The Riesz advection-diffusion equation and the Riesz wave equation on the unit square.

    D^0.8 u + D^0.3 u = R^0.6 u + R^1.6 u + f
    u_tt = R^1.6 (u + J^1.1 u) + f

R^a sums the Riesz derivatives along x and y, and J^1.1 is a fractional integral in time. Each
source f is made so that u = t³ x² (1 - x)² y² (1 - y)².
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
COUNTS = [8, 16, 32, 48]


def derivative(x, power, order):
    """Return a fractional derivative of x^power. A negative order gives the integral."""
    return frac.gamma(power + 1) / frac.gamma(power + 1 - order) * x ** (power - order)


def bump(x):
    return x**2 * (1 - x) ** 2


def riesz_of_bump(x, order):
    """Return the Riesz derivative of bump(x), which is z² - 2z³ + z⁴ for z = x and z = 1 - x."""
    terms = [(2, 1), (3, -2), (4, 1)]
    both_sides = sum(c * derivative(abs(z), p, order) for p, c in terms for z in (x, 1 - x))
    return both_sides / (-2 * np.cos(np.pi * order / 2))


def solve(n, is_wave):
    """Return the L2 error at t = 1, with n × n squares and 2n steps."""
    msh = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x, y = ufl.SpatialCoordinate(msh)
    shape, dx = bump(x) * bump(y), ufl.dx(degree=8)

    def riesz_of_shape(order):
        return riesz_of_bump(x, order) * bump(y) + bump(x) * riesz_of_bump(y, order)

    R = frac.Riesz(V, 1.6)
    if is_wave:
        f = 6 * t * shape - (t**3 + derivative(t, 3, -1.1)) * riesz_of_shape(1.6)
        F = (frac.Dt(u, 2) - f) * v * dx - R(u + frac.Jt(u, 1.1), v)
    else:
        f = (derivative(t, 3, 0.8) + derivative(t, 3, 0.3)) * shape
        f -= t**3 * (riesz_of_shape(0.6) + riesz_of_shape(1.6))
        F = (frac.Dt(u, 0.8) + frac.Dt(u, 0.3) - f) * v * dx - frac.Riesz(V, 0.6)(u, v) - R(u, v)

    scheme = frac.SymmetricDifference() if is_wave else None
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=scheme)
    stepper.run(np.linspace(0, 1, 2 * n + 1))
    return frac.errornorm(u, shape)


studies = {
    "Advection-diffusion": [solve(n, is_wave=False) for n in COUNTS],
    "Wave": [solve(n, is_wave=True) for n in COUNTS],
}

if comm.rank == 0:
    for name, errors in studies.items():
        for n, error in zip(COUNTS, errors, strict=True):
            print(f"{name}, h = 1/{n}: L2 error {error:.4e}")
        rate = np.log(errors[-2] / errors[-1]) / np.log(COUNTS[-1] / COUNTS[-2])
        print(f"Final rate: {rate:.2f}")
        plt.loglog(COUNTS, errors, "o-", label=name)

    plt.loglog(COUNTS, [2e-3 / n**2 for n in COUNTS], "k:", label="second order")
    plt.xscale("log", base=2)
    plt.xlabel("1 / h")
    plt.ylabel("L2 error at t = 1")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/riesz_2d.png")
