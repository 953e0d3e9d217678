"""Recover the order a and the diffusivity κ of D^a u = κ u_xx from noisy measurements of ∫u.

One stepper serves the whole fit. Each evaluation of the misfit resets the stepper, and sets the two
constants.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
ORDER, DIFFUSIVITY, NOISE = 0.63, 0.1, 0.002
TIMES, MEASURED = frac.graded_times(2, 80, 3), slice(8, None, 4)

# The data are the exact ∫u for u(0) = sin(πx), plus noise. The seed is fixed, so that all ranks fit
# the same data.
data = 2 / np.pi * frac.mittag_leffler(-DIFFUSIVITY * np.pi**2 * TIMES[MEASURED] ** ORDER, ORDER)
data += np.random.default_rng(1).normal(0, NOISE, len(data))

msh = mesh.create_unit_interval(comm, 16)
V = fem.functionspace(msh, ("Lagrange", 2))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
u.interpolate(lambda x: np.sin(np.pi * x[0]))
order, diffusivity = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
F = (frac.Dt(u, order) * v + diffusivity * u.dx(0) * v.dx(0)) * ufl.dx
stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])


def simulate(parameters):
    """Return ∫u at TIMES."""
    stepper.reset()
    order.value, diffusivity.value = parameters
    return stepper.record(u * ufl.dx, TIMES)


def misfit(parameters):
    return simulate(parameters)[MEASURED] - data


guess = [0.9, 0.3]
fit = least_squares(misfit, guess, bounds=([0.05, 0.01], [1, 1]), diff_step=1e-5)
guessed, fitted = simulate(guess), simulate(fit.x)

if comm.rank == 0:
    print(f"Order {fit.x[0]:.3f} and diffusivity {fit.x[1]:.4f}, truly {ORDER} and {DIFFUSIVITY}")

    plt.plot(TIMES, fitted, label=f"fit: order {fit.x[0]:.3f}, κ = {fit.x[1]:.3f}")
    plt.plot(TIMES, guessed, "--", label=f"first guess: order {guess[0]}, κ = {guess[1]}")
    plt.plot(TIMES[MEASURED], data, "k+", label="measured")
    plt.xlabel("t")
    plt.ylabel("∫u dx")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/order_recovery.png")
