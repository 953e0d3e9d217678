"""Recover the order and the diffusivity of D^a u = κ u_xx from noisy measurements of ∫u.

Each evaluation builds a new stepper. That is cheap, since neither number enters a compiled form.
"""

from mpi4py import MPI

import numpy as np
from scipy.optimize import least_squares
from scipy.special import rgamma
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

TRUTH, NOISE, TIMES = (0.63, 0.1), 0.002, frac.graded_times(2, 80, 3)
MEASURED_AT = slice(8, None, 4)


def measurements():
    """Return the Mittag-Leffler solution for u(0) = sin(πx), with noise that all ranks share."""
    (order, diffusivity), terms = TRUTH, np.arange(60)
    arguments = -diffusivity * np.pi**2 * TIMES[MEASURED_AT] ** order
    clean = 2 / np.pi * arguments[:, None] ** terms @ rgamma(order * terms + 1)
    return clean + np.random.default_rng(1).normal(0, NOISE, len(clean))


def recover():
    """Return the fitted (order, diffusivity), the data and the fitted curve."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 16), ("Lagrange", 2))
    bcs, data = [frac.zero_boundary(V)], measurements()

    def misfit(parameters):
        order, diffusivity = parameters
        u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
        u.interpolate(lambda x: np.sin(np.pi * x[0]))
        F = (frac.Dt(u, order) * v + diffusivity * u.dx(0) * v.dx(0)) * ufl.dx
        stepper = frac.TimeStepper(F, u, t, bcs=bcs)
        return (
            np.array([exact.integral(u * ufl.dx) for _ in stepper.steps(TIMES)])[MEASURED_AT] - data
        )

    fit = least_squares(misfit, [0.9, 0.3], bounds=([0.05, 0.01], [1, 1]), diff_step=1e-5)
    return fit.x, data, data + fit.fun


def main():
    (order, diffusivity), data, fitted = recover()
    report.say(f"Order {order:.3f} and diffusivity {diffusivity:.4f}; the truth is {TRUTH}")
    series = {"measured": (TIMES[MEASURED_AT], data), "fitted": (TIMES[MEASURED_AT], fitted)}
    report.curves("order_recovery", "t", "∫u", series, scale="linear")


if __name__ == "__main__":
    main()
