"""What a value and its gradient cost, over a plain run that evaluates the same functional."""

import time

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

OBSERVATIONS = 10


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(cells, steps, is_nonlinear=False, rounds=3):
    """Return the medians of a run's time, and of the ratios for one control and for all."""
    build = mesh.create_unit_interval if len(cells) == 1 else mesh.create_unit_square
    V = fem.functionspace(build(MPI.COMM_WORLD, *cells), ("Lagrange", 1))
    u, k, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, order, rate = (fem.Constant(V.mesh, value) for value in (0.0, 0.6, 0.5))
    k.x.array[:] = 0.1
    F = (frac.Dt(u, order) + rate * (u**3 if is_nonlinear else u) - 1) * v * ufl.dx
    F += k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    J, times = (u - t) ** 2 * ufl.dx, np.linspace(0, 1, steps + 1)
    observed, compiled = times[:: steps // OBSERVATIONS][1:], fem.form(J)
    bcs, wanted = [frac.zero_boundary(V)], set(observed.tolist())
    fitted = frac.TimeStepper(F, u, t, bcs=bcs)

    def run():
        stepper = frac.TimeStepper(F, u, t, bcs=bcs)
        taken = seconds(
            lambda: [fem.assemble_scalar(compiled) for s in stepper.steps(times) if s in wanted]
        )
        u.x.array[:] = t.value = 0.0
        return taken

    def gradient(controls, times=times, observed=observed):
        # As in a fit, the matrices are new in each call.
        k.x.array[:] *= 1.001
        return seconds(lambda: fitted.gradient(J, controls, times, observed=observed))

    choices = [order], [order, rate, k, u]
    for controls in choices:
        gradient(controls, times[:40], None)
    taken = np.array([[run(), *map(gradient, choices)] for _ in range(rounds)])
    return np.median([taken[:, 0], *(taken[:, 1:].T / taken[:, 0])], axis=1).tolist()
