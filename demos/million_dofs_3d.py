"""Anomalous diffusion of a small cloud in a cube, on a uniform grid with a million dofs.

    D^0.8 u + 0.02 (-Δ)^0.5 u = 0

The operator is applied by FFT. The cloud keeps a sharp peak, and spreads a tail that falls like a
power of the distance. Far from the walls, the solution is that of the whole space.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
ORDER, S, DIFFUSIVITY, WIDTH = 0.8, 0.5, 0.02, 0.1
TIMES = [0.5, 2.0, 8.0]

msh = mesh.create_box(comm, [[-1] * 3, [1] * 3], [100] * 3, mesh.CellType.hexahedron)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
u.interpolate(lambda x: np.exp(-(x**2).sum(axis=0) / WIDTH**2))

F = frac.Dt(u, ORDER) * v * ufl.dx + DIFFUSIVITY * frac.FractionalLaplacian(V, S)(u, v)
stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
radii = np.arange(0, 0.8, 0.04)
profiles = stepper.record(u, TIMES, points=np.outer(radii, [1, 0, 0]), rtol=1e-4)


def in_whole_space(time):
    """Return the solution at the radii, by the inverse Fourier transform of a radial function."""
    k = np.linspace(0, 12 / WIDTH, 2000)
    start = np.pi**1.5 * WIDTH**3 * np.exp(-((k * WIDTH / 2) ** 2))
    decay = frac.mittag_leffler(-DIFFUSIVITY * k ** (2 * S) * time**ORDER, ORDER)
    waves = np.sinc(np.outer(radii, k) / np.pi)
    return np.trapezoid(k**2 * start * decay * waves, k) / (2 * np.pi**2)


if comm.rank == 0:
    print(f"Dofs: {V.dofmap.index_map.size_global}")
    for time, profile in zip(TIMES, profiles, strict=True):
        exact = in_whole_space(time)
        print(f"t = {time:g}: relative error {np.abs(profile - exact).max() / exact[0]:.4f}")
        (line,) = plt.semilogy(radii, profile, "o", label=f"t = {time:g}")
        plt.semilogy(radii, exact, color=line.get_color())

    plt.xlabel("distance from the centre")
    plt.ylabel("u (dots), and the solution in the whole space (lines)")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/million_dofs_3d.png")
