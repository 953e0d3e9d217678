"""Zhao, Xiao and Xu (2013), on the Riesz advection-diffusion equation, with the L1 scheme.

    D^α u + D^α₁ u = R^β u + R^γ u + f,    u = g(t) x² (1 - x)²

The paper's two tables do not reproduce. The proven rates do: 2 - α in time, and in space 2 in L2
and 2 - γ/2 in the energy norm. See docs/background/validation.md.
"""

import math

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

# g(t), as {power: coefficient}.
PARABOLA = {0: 1, 1: -4, 2: 4}
SINE = {n: (-1) ** (n // 2) * (2 * np.pi) ** n / math.factorial(n) for n in range(1, 27, 2)}
TABLE_1 = [2, 4, 8, 16, 32], [1.0925e-3, 4.7906e-4, 2.0914e-4, 9.0956e-5, 3.9343e-5]
TABLE_2 = [2, 4, 8, 16, 32], [4.4731e-3, 2.2356e-3, 1.1167e-3, 5.5723e-4, 2.7751e-4]


def solve(g, time_orders, space_orders, cells, steps, end):
    """Return the L2 error, the error in the energy norm of R^γ, and the solution."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)[0]
    shape, amplitude = x**2 * (1 - x) ** 2, sum(c * t**p for p, c in g.items())
    u.interpolate(lambda x: g.get(0, 0) * x[0] ** 2 * (1 - x[0]) ** 2)

    moving = {p: c for p, c in g.items() if p}
    F = (
        sum(frac.Dt(u, a) - exact.derivative(moving, a, t) * shape for a in time_orders)
        * v
        * ufl.dx
    )
    for order in space_orders:
        R, load = frac.Riesz(V, order), exact.riesz_load(exact.BUMP, order, v)
        F += amplitude * load - R(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=frac.L1())
    stepper.run(np.linspace(0, end, steps + 1))

    size = sum(c * end**p for p, c in g.items())
    energy = exact.bump_energy_error(R, order, u)(size)
    return frac.errornorm(u, amplitude * shape), math.sqrt(energy), u


def example_1():
    return solve(PARABOLA, (0.9, 0.2), (0.4, 1.6), cells=20, steps=50, end=0.5)


def example_2():
    return solve({0.9: 1}, (0.4, 0.3), (0.4, 1.7), cells=10, steps=25, end=0.25)


def example_3(cells, steps):
    return solve(SINE, (0.8, 0.2), (0.8, 1.8), cells, steps, end=0.25)


def main():
    report.wants_full_tables(__doc__)
    first_test = solve(SINE, (0.5, 0.3), (0.9, 1.9), cells=100, steps=25, end=0.25)
    for number, (error, _, u) in enumerate([example_1(), example_2(), first_test], start=1):
        report.say(f"Example {number}: L2 error {error:.4e}")
        frac.plot(
            u,
            report.OUTPUT / f"paper_riesz_example_{number}.png",
            title=f"Example {number}"
            + (", at a zero of g: all of this is error" if number == 1 else ""),
        )

    counts = TABLE_1[0]
    in_time = [example_3(1000, n)[0] for n in [*counts, 64]]
    in_space, in_energy, _ = zip(*(example_3(n, 1000) for n in counts), strict=True)
    report.table(
        "Table 1: Example 3 at t = 1/4, by the number of steps",
        "1/steps",
        counts,
        in_time[:-1],
        TABLE_1[1],
    )
    report.say(f"{'1/64':>8}{in_time[-1]:13.4e}")
    report.table("Table 2: Example 3 at t = 1/4, in L2", "h", counts, in_space, TABLE_2[1])
    report.table("The same in the energy norm", "h", counts, in_energy)
    series = {
        "steps": (counts, in_time[:-1]),
        "cells": (counts, in_space),
        "cells, energy norm": (counts, in_energy),
    }
    report.curves("paper_riesz_convergence", "steps or cells", "error", series)


if __name__ == "__main__":
    main()
