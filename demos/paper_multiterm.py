"""Zhao, Xiao and Xu (2013), on multi-term time-fractional equations, with the L1 scheme.

    Example 9:   D^α u + D^β u - u_xx = f,      u = t² sin(2πx)
    Example 10:  D^0.5 u + t^-0.2 D^0.3 u = f,  u = t² + t^2.5

The first rows of the paper's Tables 1 to 4 say 1/4 and mean 1/8. See docs/background/validation.md.
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

COUNTS = [8, 16, 32, 64, 128]
# The orders, what is refined, its counts, and the published L2 errors.
TABLES = {
    1: ((0.9, 0.5), "dt", COUNTS, [1.8960e-3, 8.4939e-4, 3.8234e-4, 1.7252e-4, 7.7635e-5]),
    2: ((0.9, 0.5), "h", COUNTS, [3.0611e-2, 8.0381e-3, 2.0442e-3, 5.0966e-4, 1.2198e-4]),
    3: ((0.5, 0.25), "dt", COUNTS, [4.2525e-4, 1.4807e-4, 5.0372e-5, 1.6156e-5, 4.2139e-6]),
    4: ((0.5, 0.25), "h", COUNTS, [3.1119e-2, 8.1823e-3, 2.0870e-3, 5.2622e-4, 1.3189e-4]),
    5: (
        (0.9, 0.3),
        "dt",
        [4, *COUNTS[:-1]],
        [3.7056e-3, 1.6794e-3, 7.6528e-4, 3.5009e-4, 1.6027e-4],
    ),
}
TABLE_6 = [4, 8, 16, 32], [9.1975e-4, 3.3037e-4, 1.1375e-4, 3.5112e-5]


def example_9(orders, cells, steps):
    """Return the L2 error at t = 1, and the solution."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    shape = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(msh)[0])
    f = (sum(exact.derivative({2: 1}, a, t) for a in orders) + 4 * np.pi**2 * t**2) * shape

    F = ((sum(frac.Dt(u, a) for a in orders) - f) * v + u.dx(0) * v.dx(0)) * ufl.dx
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=frac.L1())
    stepper.run(np.linspace(0, 1, steps + 1))
    return frac.errornorm(u, shape), u


def example_10(steps):
    """Return the error at t = 1. An ordinary differential equation lives on one DG0 cell."""
    # One cell cannot be partitioned, so each rank solves the equation for itself.
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(msh, ("DG", 0))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    powers = {2: 1, 2.5: 1}
    f = exact.derivative(powers, 0.5, t) + t**-0.2 * exact.derivative(powers, 0.3, t)

    F = (frac.Dt(u, 0.5) + t**-0.2 * frac.Dt(u, 0.3) - f) * v * ufl.dx
    frac.TimeStepper(F, u, t, scheme=frac.L1()).run(np.linspace(0, 1, steps + 1))
    return frac.errornorm(u, 2.0)


def table_errors(number):
    orders, refined, counts, _ = TABLES[number]
    sizes = [(1000, n) if refined == "dt" else (n, 1000) for n in counts]
    return [example_9(orders, *size)[0] for size in sizes]


def main():
    report.wants_full_tables(__doc__)
    series = {}
    for number, (orders, refined, counts, published) in TABLES.items():
        errors = table_errors(number)
        report.table(f"Table {number}: orders {orders}", refined, counts, errors, published)
        if number < 3:
            series[f"1 / {refined}"] = counts, errors
            series[f"1 / {refined}, published"] = counts, published
    counts, published = TABLE_6
    report.table(
        "Table 6, with the source corrected",
        "dt",
        counts,
        [example_10(n) for n in counts],
        published,
    )
    report.curves("paper_multiterm_convergence", "steps or cells", "L2 error", series)
    frac.plot(
        example_9((0.9, 0.5), 128, 128)[1],
        report.OUTPUT / "paper_multiterm.png",
        title="Example 9 at t = 1",
    )


if __name__ == "__main__":
    main()
