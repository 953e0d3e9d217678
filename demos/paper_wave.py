"""Lai and Liu (2021), on the Riesz wave equation, with `ContinuousGalerkin`.

    u_tt = R^(2γ) u + f,    u = exp(-t) x² (1 - x)²

The errors are E0 = |u_t - V| and Eγ = sqrt(|e|² + |cos(γπ)| B(e, e)), at t = 1 and at their
largest. For Tables 1 to 4 the paper takes 800,000 steps. So does --full on the two finest meshes,
and 100,000 on the others, where the steps matter less. Without it, the two coarsest take 4,000.
"""

import functools
import math

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

GAMMAS = (0.65, 0.75, 0.95)
NORMS = ("E0", "largest E0", "Eγ", "largest Eγ")
CELLS, STEPS = [4, 8, 16, 32, 64, 128], [8, 16, 32, 64, 128, 256]
COUPLED_CELLS = [40, 50, 80, 100, 160, 200]
# Tables 1 to 4 hold the four norms for each of CELLS, and Tables 5 and 6 the first two for STEPS.
TABLES_1_TO_6 = {
    1: {
        0.65: [1.3881e-3, 3.8143e-4, 9.3676e-5, 2.2272e-5, 5.3710e-6, 1.3740e-6],
        0.75: [1.3796e-3, 3.7117e-4, 9.3304e-5, 2.2916e-5, 5.6699e-6, 1.4689e-6],
        0.95: [1.4203e-3, 4.1827e-4, 1.0920e-4, 2.6180e-5, 6.3325e-6, 1.5211e-6],
    },
    2: {
        0.65: [3.7363e-3, 9.4659e-4, 2.1899e-4, 4.9662e-5, 1.1308e-5, 2.6163e-6],
        0.75: [3.7611e-3, 9.7741e-4, 2.3402e-4, 5.4949e-5, 1.2864e-5, 3.0285e-6],
        0.95: [4.0312e-3, 1.0887e-3, 2.6899e-4, 6.5558e-5, 1.5993e-5, 3.9158e-6],
    },
    3: {
        0.65: [5.0989e-3, 2.0236e-3, 7.6546e-4, 2.9152e-4, 1.1232e-4, 4.3629e-5],
        0.75: [8.3037e-3, 3.6424e-3, 1.5061e-3, 6.2189e-4, 2.5844e-4, 1.0795e-4],
        0.95: [1.7716e-2, 9.3555e-3, 4.5876e-3, 2.2180e-3, 1.0700e-3, 5.1631e-4],
    },
    4: {
        0.65: [1.3868e-2, 5.5026e-3, 2.0811e-3, 7.9248e-4, 3.0532e-4, 1.1860e-4],
        0.75: [2.2565e-2, 9.8990e-3, 4.0934e-3, 1.6904e-3, 7.0248e-4, 2.9343e-4],
        0.95: [4.8146e-2, 2.5430e-2, 1.2470e-2, 6.0291e-3, 2.9087e-3, 1.4035e-3],
    },
    5: {
        0.65: [2.0429e-3, 1.0627e-3, 5.4190e-4, 2.7368e-4, 1.3759e-4, 6.9042e-5],
        0.75: [2.3312e-3, 1.2281e-3, 6.3047e-4, 3.1952e-4, 1.6093e-4, 8.0839e-5],
        0.95: [2.6366e-3, 1.4312e-3, 7.4870e-4, 3.8336e-4, 1.9404e-4, 9.7631e-5],
    },
    6: {
        0.65: [2.0429e-3, 1.0627e-3, 5.4190e-4, 2.7368e-4, 1.3759e-4, 6.9042e-5],
        0.75: [2.3312e-3, 1.2281e-3, 6.3047e-4, 3.1952e-4, 1.6093e-4, 8.0839e-5],
        0.95: [2.6995e-3, 1.4592e-3, 7.6097e-4, 3.8879e-4, 1.9652e-4, 9.8809e-5],
    },
}
# Tables 7 to 9 hold the last two norms for each of COUPLED_CELLS, with h^(γ - 2) steps.
TABLES_7_TO_9 = {
    0.65: [
        [2.2114e-4, 1.6286e-4, 8.5708e-5, 6.3246e-5, 3.3402e-5, 2.4682e-5],
        [5.7832e-4, 4.2617e-4, 2.2443e-4, 1.6564e-4, 8.7479e-5, 6.4636e-5],
    ],
    0.75: [
        [4.7272e-4, 3.5648e-4, 1.9703e-4, 1.4879e-4, 8.2450e-5, 6.2320e-5],
        [1.2606e-3, 9.5251e-4, 5.2793e-4, 3.9899e-4, 2.2132e-4, 1.6733e-4],
    ],
    0.95: [
        [1.7567e-3, 1.3893e-3, 8.4753e-4, 6.7030e-4, 4.0900e-4, 3.2351e-4],
        [4.6701e-3, 3.7087e-3, 2.2772e-3, 1.8048e-3, 1.1047e-3, 8.7467e-4],
    ],
}


@functools.cache
def solve(gamma, cells, steps):
    """Return the four norms of the error, and the solution."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)[0]
    R, bcs = frac.Riesz(V, 2 * gamma), [frac.zero_boundary(V)]
    load = exact.riesz_load(exact.BUMP, 2 * gamma, v)

    # The initial values are Ritz projections.
    frac.solve(R(u, v) - load, u, bcs=bcs)
    velocity = fem.Function(V)
    velocity.x.array[:] = -u.x.array

    F = (
        frac.Dt(u, 2) * v * ufl.dx
        - R(u, v)
        - ufl.exp(-t) * (x**2 * (1 - x) ** 2 * v * ufl.dx - load)
    )
    stepper = frac.TimeStepper(
        F, u, t, bcs=bcs, velocity=velocity, scheme=frac.ContinuousGalerkin()
    )

    solution = ufl.exp(-t) * x**2 * (1 - x) ** 2
    in_l2 = [fem.form(error**2 * ufl.dx) for error in (stepper.velocity + solution, u - solution)]
    energy_error, squares = exact.bump_energy_error(R, 2 * gamma, u), []
    for step, time in enumerate(stepper.steps(np.linspace(0, 1, steps + 1)[1:])):
        # A long run is sampled at its first step and at 2,000 evenly spaced ones.
        if step == 0 or (step + 1) % max(steps // 2000, 1) == 0:
            energy = abs(math.cos(gamma * np.pi)) * energy_error(math.exp(-time))
            squares.append([exact.integral(in_l2[0]), exact.integral(in_l2[1]) + energy])
    errors = np.sqrt(squares)
    return np.column_stack([errors[-1], errors.max(axis=0)]).ravel(), u


def in_space(gamma, steps):
    return np.array([solve(gamma, *sizes)[0] for sizes in zip(CELLS, steps, strict=False)]).T


def in_time(gamma):
    return np.array([solve(gamma, 300, n)[0] for n in STEPS]).T[:2]


def coupled(gamma):
    return np.array([solve(gamma, n, int(n ** (2 - gamma)))[0] for n in COUPLED_CELLS]).T[2:]


def main():
    steps = [100_000] * 4 + [800_000] * 2 if report.wants_full_tables(__doc__) else [4000] * 2
    series = {}
    for index, gamma in enumerate(GAMMAS):
        for norm, errors in enumerate(in_space(gamma, steps)):
            title = f"Table {norm + 1}: {NORMS[norm]}, γ = {gamma}"
            report.table(title, "h", CELLS[: len(steps)], errors, TABLES_1_TO_6[norm + 1][gamma])
        for norm, errors in enumerate(in_time(gamma)):
            title = f"Table {norm + 5}: {NORMS[norm]}, γ = {gamma}"
            report.table(title, "dt", STEPS, errors, TABLES_1_TO_6[norm + 5][gamma])
        for norm, errors in enumerate(coupled(gamma)):
            title = f"Table {index + 7}: {NORMS[norm + 2]}, γ = {gamma}"
            report.table(title, "h", COUPLED_CELLS, errors, TABLES_7_TO_9[gamma][norm])
        series[f"γ = {gamma}"] = STEPS, in_time(gamma)[0]
        series[f"γ = {gamma}, published"] = STEPS, TABLES_1_TO_6[5][gamma]
    report.curves("paper_wave_convergence", "steps", "error of the velocity at t = 1", series)
    frac.plot(solve(0.75, 300, 256)[1], report.OUTPUT / "paper_wave.png", title="u at t = 1")


if __name__ == "__main__":
    main()
