"""A soliton of the fractional Schrödinger equation. This demo needs a complex build of DOLFINx.

    i u_t = (-Δ)^(1/2) u - |u| u   on the line

The soliton 2 e^(it) / (1 + x²) keeps its shape, because the nonlinear term balances the dispersion.
Without that term, the same pulse splits into two that run apart. A long periodic interval stands
for the line.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

comm = MPI.COMM_WORLD
TIMES, POINTS = np.linspace(0, 6, 241), np.linspace(-10, 10, 201)

msh = frac.meshes.periodic_box(comm, [[-100], [100]], [4000])
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
u.interpolate(lambda x: 2 / (1 + x[0] ** 2))

strength = fem.Constant(msh, 1.0)
F = ufl.inner(1j * frac.Dt(u) + strength * abs(u) * u, v) * ufl.dx
F -= frac.FractionalLaplacian(V, 0.5)(u, v)

# The midpoint rule conserves the mass ∫|u|² dx.
stepper = frac.TimeStepper(F, u, t, scheme=frac.Midpoint())
soliton, mass = stepper.record([u, abs(u) ** 2 * ufl.dx], TIMES, points=POINTS[:, None])
error = frac.errornorm(u, lambda x: 2 * np.exp(1j * TIMES[-1]) / (1 + x[0] ** 2), "Linf")

stepper.reset()
strength.value = 0
linear = stepper.record(u, TIMES, points=POINTS[:, None])

if comm.rank == 0:
    print(f"Largest error at t = {TIMES[-1]:g}: {error:.1e}")
    print(f"Relative change of the mass: {abs(mass[-1] / mass[0] - 1):.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for panel, values, title in zip(
        axes, (soliton, linear), ("Soliton", "Without |u| u"), strict=True
    ):
        image = panel.pcolormesh(POINTS, TIMES, abs(values), vmin=0, vmax=2)
        panel.set(xlabel="x", title=title)
    axes[0].set_ylabel("t")
    figure.colorbar(image, label="|u|")
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/schroedinger_soliton.png")
