"""Fit the order in space to the breakthrough curve of a tracer in a river.

    c_t + (V c - D J^(2-a) c_x)_x = 0   on the reach 0 < x < 3

J is the left fractional integral, so some tracer runs far ahead of the mean flow. The tracer enters
with the water at x = 0, and leaves with it at x = 3. A station at x = 2 measures its concentration.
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
ORDER, DISPERSION, SPEED, NOISE = 1.6, 0.08, 1.0, 0.01
TIMES, MEASURED = np.linspace(0, 4, 201), slice(5, None, 5)


def river(cells):
    """Return a function that maps the order and the dispersion to the breakthrough curve."""
    msh = mesh.create_interval(comm, cells, [0, 3])
    V = fem.functionspace(msh, ("Lagrange", 2))
    c, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    order, dispersion = fem.Constant(msh, 1.5), fem.Constant(msh, 1.0)
    A = frac.RiemannLiouville(V, order, boundary="natural")
    F = (frac.Dt(c) * v - SPEED * c * v.dx(0)) * ufl.dx - dispersion * A(c, v)

    # The ds term is the flux out of the reach. The water that enters carries a pulse of tracer.
    outflow, pulse = SPEED * ufl.FacetNormal(msh)[0], ufl.exp(-(((t - 0.4) / 0.15) ** 2))
    F += outflow * ufl.conditional(outflow > 0, c, 3 * pulse) * v * ufl.ds
    stepper = frac.TimeStepper(F, c, t)

    def breakthrough(parameters):
        stepper.reset()
        order.value, dispersion.value = parameters
        return stepper.record(c, TIMES, points=[[2.0]])[:, 0]

    return breakthrough


# The data come from a finer mesh, plus noise. The seed is fixed, so that all ranks fit the same.
data = river(240)([ORDER, DISPERSION])[MEASURED]
data += np.random.default_rng(1).normal(0, NOISE, len(data))
simulate = river(60)


def fit(parameters_of, guess, bounds):
    def misfit(unknowns):
        return simulate(parameters_of(unknowns))[MEASURED] - data

    return least_squares(misfit, guess, bounds=bounds, diff_step=1e-5)


fractional = fit(lambda both: both, [1.9, 0.03], ([1.1, 0.001], [2, 1]))
classical = fit(lambda dispersion: [2, *dispersion], [0.03], (0.001, 1))
curves = simulate(fractional.x), simulate([2, *classical.x])

# The linearised covariance of the parameters gives their 95% confidence intervals.
variance = 2 * fractional.cost / (len(data) - 2)
margins = 1.96 * np.sqrt(np.diag(variance * np.linalg.inv(fractional.jac.T @ fractional.jac)))

if comm.rank == 0:
    print(f"Order {fractional.x[0]:.3f} ± {margins[0]:.3f}, truly {ORDER}")
    print(f"Dispersion {fractional.x[1]:.4f} ± {margins[1]:.4f}, truly {DISPERSION}")

    plt.plot(TIMES, curves[0], label=f"fit: order {fractional.x[0]:.2f} ± {margins[0]:.2f}")
    plt.plot(TIMES, curves[1], "--", label="best fit with order 2")
    plt.plot(TIMES[MEASURED], data, "k+", label="measured")
    plt.xlabel("t")
    plt.ylabel("concentration at x = 2")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/river_tracer.png")
