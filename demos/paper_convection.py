"""Liu, Liu, Li, Fang and Wang, on fractional convection-diffusion, with the scheme `LiWuDing`.

    D^α u = u_xx - u_x + f,    u = t⁵ sin(πx)

The paper's "L2" error is the nodal norm sqrt(h Σ e_i²).
"""

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

COUNTS, FINE_COUNTS = [10, 20, 40], [20, 40, 80]
TABLE_1 = {
    0.1: [7.8044e-5, 1.2676e-5, 2.0304e-6],
    0.3: [4.0692e-4, 7.2309e-5, 1.2294e-5],
    0.5: [1.1910e-3, 2.3619e-4, 4.4689e-5],
    0.7: [2.9394e-3, 6.5829e-4, 1.4081e-4],
    0.9: [6.6479e-3, 1.6945e-3, 4.1320e-4],
}
TABLE_2 = {
    0.1: [7.7909e-4, 1.9561e-4, 4.8957e-5],
    0.3: [9.6256e-4, 2.4161e-4, 6.0479e-5],
    0.5: [1.2040e-3, 3.0213e-4, 7.5705e-5],
    0.7: [1.5097e-3, 3.7905e-4, 9.5368e-5],
    0.9: [1.8854e-3, 4.7495e-4, 1.2132e-4],
}
# Tables 3, 4 and 5: for each of FINE_COUNTS, the errors at t = 0.1, 0.2, ... 1.
TABLES_3_TO_5 = {
    0.1: [
        [3.6995e-8, 2.7175e-7, 7.6294e-7, 1.5323e-6, 2.5942e-6,
         3.9598e-6, 5.6387e-6, 7.6392e-6, 9.9693e-6, 1.2637e-5],
        [9.0269e-9, 5.0925e-8, 1.3165e-7, 2.5401e-7, 4.2025e-7,
         6.3247e-7, 8.9292e-7, 1.2042e-6, 1.5692e-6, 1.9914e-6],
        [1.6917e-9, 8.4424e-9, 2.1026e-8, 4.0036e-8, 6.6211e-8,
         1.0057e-7, 1.4451e-7, 1.9992e-7, 2.6927e-7, 3.5572e-7],
    ],
    0.5: [
        [6.8719e-7, 5.1809e-6, 1.4683e-5, 2.9485e-5, 4.9753e-5,
         7.5597e-5, 1.0710e-4, 1.4432e-4, 1.8731e-4, 2.3613e-4],
        [2.0498e-7, 1.1994e-6, 3.1169e-6, 6.0002e-6, 9.8743e-6,
         1.4757e-5, 2.0662e-5, 2.7601e-5, 3.5585e-5, 4.4624e-5],
        [4.7597e-8, 2.4448e-7, 6.0905e-7, 1.1483e-6, 1.8670e-6,
         2.7690e-6, 3.8581e-6, 5.1383e-6, 6.6140e-6, 8.2900e-6],
    ],
    0.9: [
        [3.1297e-6, 2.7580e-5, 8.7546e-5, 1.8806e-4, 3.3082e-4,
         5.1651e-4, 7.4551e-4, 1.0181e-3, 1.3343e-3, 1.6944e-3],
        [1.0833e-6, 8.1814e-6, 2.4010e-5, 4.9409e-5, 8.4698e-5,
         1.3003e-4, 1.8549e-4, 2.5113e-4, 3.2699e-4, 4.1310e-4],
        [3.2019e-7, 2.1605e-6, 6.0709e-6, 1.2226e-5, 2.0696e-5,
         3.1516e-5, 4.4708e-5, 6.0285e-5, 7.8260e-5, 9.8643e-5],
    ],
}  # fmt: skip


def solve(alpha, cells, steps):
    """Return the nodal error at every step, and the solution."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)[0]
    f = (exact.derivative({5: 1}, alpha, t) + np.pi**2 * t**5) * ufl.sin(np.pi * x)
    f += np.pi * t**5 * ufl.cos(np.pi * x)

    F = ((frac.Dt(u, alpha) + u.dx(0)) * v + u.dx(0) * v.dx(0)) * ufl.dx - f * v * ufl.dx(degree=9)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], scheme=frac.LiWuDing())

    nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]
    squares = [
        ((u.x.array[: len(nodes)] - time**5 * np.sin(np.pi * nodes)) ** 2).sum()
        for time in stepper.steps(np.linspace(0, 1, steps + 1))
    ]
    return np.sqrt(msh.comm.allreduce(np.array(squares)) / cells), u


def table_1(alpha):
    return [solve(alpha, 800, n)[0][-1] for n in COUNTS]


def table_2(alpha):
    return [solve(alpha, n, 400)[0][-1] for n in COUNTS]


def table_in_time(alpha):
    return np.array([solve(alpha, 1000, n)[0][n // 10 :: n // 10] for n in FINE_COUNTS])


def main():
    report.wants_full_tables(__doc__)
    series = {}
    for alpha, published in TABLE_1.items():
        errors = table_1(alpha)
        report.table(f"Table 1: α = {alpha}", "dt", COUNTS, errors, published)
        if alpha in (0.1, 0.5, 0.9):
            series[f"α = {alpha}"] = COUNTS, errors
            series[f"α = {alpha}, published"] = COUNTS, published
    for alpha, published in TABLE_2.items():
        report.table(f"Table 2: α = {alpha}", "h", COUNTS, table_2(alpha), published)
    for number, (alpha, published) in enumerate(TABLES_3_TO_5.items(), start=3):
        errors = table_in_time(alpha)
        difference = np.abs(errors / published - 1).max()
        report.table(
            f"Table {number}: α = {alpha}, t = 1",
            "dt",
            FINE_COUNTS,
            errors[:, -1],
            np.array(published)[:, -1],
        )
        report.say(f"All ten times differ from the table by at most {difference:.1e} of it.")
    report.curves("paper_convection_convergence", "steps", "nodal error at t = 1", series)
    frac.plot(solve(0.5, 100, 40)[1], report.OUTPUT / "paper_convection.png", title="u at t = 1")


if __name__ == "__main__":
    main()
