"""A pulse runs along a polymer rod, whose measured relaxation spreads and damps the pulse.

    ρ u_tt = σ_x,    σ = ∫ E(t - τ) u_xt(τ) dτ

E is a Prony series of 31 terms, fitted to a measured master curve. It is from the verification
data of NREL's pyvisco (prony_terms_KPf_MD.csv), rounded. The shift in time, which stands for a
warmer rod, and the density are assumed. All units are SI.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
GLASSY, DENSITY, SHIFT = 1739.03e6, 1200.0, 1e-22
SHARES = np.array([
    546, 199, 226, 115, 116, 113, 123, 164, 128, 111, 130, 174, 158, 211, 212, 241,
    340, 511, 752, 1092, 967, 881, 524, 411, 266, 221, 138, 126, 115, 107, 116,
]) / 1e4  # fmt: skip
RELAXATION_TIMES = SHIFT * 10.0 ** np.arange(-2, 29)
LENGTH, PULSE, TIMES = 0.6, 5e-5, [1.5e-4, 3e-4, 4.5e-4]


def modulus(age):
    return GLASSY * (1 - SHARES.sum() + np.exp(-age[:, None] / RELAXATION_TIMES) @ SHARES)


msh = mesh.create_interval(comm, 150, [0, LENGTH])
V = fem.functionspace(msh, ("Lagrange", 3))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
x = ufl.SpatialCoordinate(msh)[0]

# A pressure of at most 1 bar acts on the left end.
pressure = 1e5 * (5 * np.e * t / (4 * PULSE)) ** 4 * ufl.exp(-5 * t / PULSE)
stress = frac.Convolution(frac.Dt(u.dx(0)), modulus)
F = (DENSITY * frac.Dt(u, 2) * v + stress * v.dx(0)) * ufl.dx
F -= pressure * ufl.conditional(x < LENGTH / 2, 1, 0) * v * ufl.ds

stepper, points = frac.TimeStepper(F, u, t), np.linspace(0, LENGTH, 451)
snapshots = stepper.record(u, TIMES, points=points, rtol=1e-4)
statistics = stepper.statistics


def exact_displacement(x, time):
    """Invert the Laplace transform, along a line that is parallel to the imaginary axis."""
    z = (3 + 1j * (np.arange(4000) + 0.5) / 2) / time
    dynamic = GLASSY * (1 - (1 / (1 + z[:, None] * RELAXATION_TIMES)) @ SHARES)
    load = 1e5 * 24 / PULSE**4 * 5**4 * (np.e / 4) ** 4 / (z + 5 / PULSE) ** 5
    waves = np.exp(z * time - np.outer(x, z * np.sqrt(DENSITY / dynamic)))
    return (waves @ (load / (z * np.sqrt(DENSITY * dynamic)))).real / (2 * np.pi * time)


if comm.rank == 0:
    errors = []
    for time, values in zip(TIMES, snapshots, strict=True):
        exact = exact_displacement(points, time)
        errors.append(np.abs(values - exact).max() / exact.max())
        plt.plot(points, 1e6 * values, label=f"{time * 1e6:g} µs")
        plt.plot(points[::15], 1e6 * exact[::15], "k+", label="exact" if time == TIMES[-1] else "")
    print(f"Largest relative error: {max(errors):.1e}")
    print(f"Steps: {statistics.steps}; stored vectors: {statistics.history_vectors}")

    plt.xlabel("x in m")
    plt.ylabel("displacement in µm")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/viscoelastic_waves.png")
