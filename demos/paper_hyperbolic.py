"""Zhao, Zheng and Zeng (2022), on a wave equation with memory, with `SymmetricDifference`.

    Example 6.1:  u_tt = R^1.8 (u + J^1.1 u) + f on (-1, 1),  u = g(t) (1 - x²)
    Example 6.2:  the same on (0, 1), with the left derivative of order 1.2 for R

Example 6.2 is ill-posed. It converges on the paper's meshes, and blows up on the finer ones that
--full adds.
"""

import math

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

COUNTS = [4, 8, 16, 32, 64]
MEMORY = 1.1
# g(t), as {power: coefficient}, and the published L2 errors.
CASES = {
    "I": ({2: 1}, [1.4686e-2, 3.4777e-3, 8.1008e-4, 1.8438e-4, 4.8037e-5]),
    "II": (
        {n: (-1) ** (n // 2) * np.pi**n / math.factorial(n) for n in range(1, 27, 2)},
        [5.13728e-2, 1.3758e-2, 4.0785e-3, 1.3590e-3, 5.1245e-4],
    ),
}
TABLE_3 = [2.6034e-2, 1.7128e-2, 9.3203e-3, 4.6566e-3, 2.2366e-3]


def solve(A, shape, load, g, steps):
    """Return the L2 error at t = 1, and the solution. `load` is the form A(shape, v)."""
    V = A.V
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    curved = {p: c for p, c in g.items() if p > 1}
    acceleration = frac.TimeFunction(lambda s: exact.derivative(curved, 2, s), t)
    strain = frac.TimeFunction(lambda s: sum(exact.derivative(g, a, s) for a in (0, -MEMORY)), t)

    # As in the paper, the initial velocity is an L2 projection.
    velocity, bcs = fem.Function(V), [frac.zero_boundary(V)]
    frac.solve((velocity - g.get(1, 0) * shape) * v * ufl.dx, velocity, bcs=bcs)

    F = (frac.Dt(u, 2) - acceleration * shape) * v * ufl.dx(degree=12)
    F += strain * load - A(u + frac.Jt(u, MEMORY), v)
    scheme = frac.SymmetricDifference()
    stepper = frac.TimeStepper(F, u, t, bcs=bcs, velocity=velocity, scheme=scheme)
    stepper.run(np.linspace(0, 1, steps + 1))
    return frac.errornorm(u, sum(g.values()) * shape), u


def example_6_1(case, n):
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 2 * n, [-1, 1]), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    load = exact.riesz_load({1: 2, 2: -1}, 1.8, ufl.TestFunction(V), ends=(-1, 1))
    return solve(frac.Riesz(V, 1.8), 1 - x**2, load, CASES[case][0], 100 * n)


def example_6_2(n):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, n), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    load = exact.exact_load(
        lambda x: exact.derivative({0.6: 1, 1.6: -1}, 1.2 - 2, abs(x)), ufl.TestFunction(V)
    )
    return solve(frac.RiemannLiouville(V, 1.2), (1 - x) * abs(x) ** 0.6, load, {2: 1}, 100 * n)


def main():
    full = report.wants_full_tables(__doc__)
    series = {}
    for number, (case, (_, published)) in enumerate(CASES.items(), start=1):
        errors, solutions = zip(*(example_6_1(case, n) for n in COUNTS), strict=True)
        report.table(f"Table {number}: Case {case}", "h", COUNTS, errors, published)
        series |= {f"Case {case}": (COUNTS, errors), f"Case {case}, published": (COUNTS, published)}
        if case == "I":
            frac.plot(
                solutions[-1], report.OUTPUT / "paper_hyperbolic.png", title="Case I at t = 1"
            )
    report.curves("paper_hyperbolic_convergence", "1 / h", "L2 error at t = 1", series)
    report.table("Table 3: Example 6.2", "h", COUNTS, [example_6_2(n)[0] for n in COUNTS], TABLE_3)
    if full:
        report.table(
            "Example 6.2 on finer meshes", "h", [128, 256], [example_6_2(n)[0] for n in (128, 256)]
        )


if __name__ == "__main__":
    main()
