"""Recover the order a and the diffusivity κ of D^a u = κ u_xx from noisy measurements of ∫u.

Each evaluation of the misfit builds a new stepper. That is cheap, since neither number enters a
compiled form.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares
from scipy.special import rgamma

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
ORDER, DIFFUSIVITY, NOISE = 0.63, 0.1, 0.002
TIMES, MEASURED = frac.graded_times(2, 80, 3), slice(8, None, 4)

# The data are the exact ∫u for u(0) = sin(πx), a Mittag-Leffler series, plus noise. The seed is
# fixed, so that all ranks fit the same data.
arguments, k = -DIFFUSIVITY * np.pi**2 * TIMES[MEASURED] ** ORDER, np.arange(60)
data = 2 / np.pi * arguments[:, None] ** k @ rgamma(ORDER * k + 1)
data += np.random.default_rng(1).normal(0, NOISE, len(data))

msh = mesh.create_unit_interval(comm, 16)
V = fem.functionspace(msh, ("Lagrange", 2))
bcs = [frac.zero_boundary(V)]


def simulate(order, diffusivity):
    """Return ∫u at TIMES."""
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    F = (frac.Dt(u, order) * v + diffusivity * u.dx(0) * v.dx(0)) * ufl.dx
    stepper, mass = frac.TimeStepper(F, u, t, bcs=bcs), fem.form(u * ufl.dx)
    return np.array([comm.allreduce(fem.assemble_scalar(mass)) for _ in stepper.steps(TIMES)])


def misfit(parameters):
    return simulate(*parameters)[MEASURED] - data


guess = [0.9, 0.3]
fit = least_squares(misfit, guess, bounds=([0.05, 0.01], [1, 1]), diff_step=1e-5)
guessed, fitted = simulate(*guess), simulate(*fit.x)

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
