"""The cost of measured data as a load, and of recording at sensors."""

import time

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh


def heated(msh, order, load, is_projected):
    """Return u and a stepper for D^order u = Δu + load(t), which is zero on the boundary."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    F = ((frac.Dt(u, order) - load(t)) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    # A callback rules projection out.
    on_time = None if is_projected else lambda _: None
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], on_time=on_time)


def attempts_per_day(order, day, is_held, is_projected):
    days, values = day * np.arange(366), 1 + 0.3 * np.random.default_rng(0).uniform(-1, 1, 366)

    def table(now):
        return (
            values[days.searchsorted(now, "right") - 1] if is_held else np.interp(now, days, values)
        )

    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 50)
    _, stepper = heated(
        msh, order, lambda t: frac.TimeFunction(table, t, breakpoints=days), is_projected
    )
    stepper.run(days, rtol=1e-3)
    return (stepper.statistics.steps + stepper.statistics.rejected_steps) / 365


def recording_times(rtol, is_projected):
    """Return the time of a plain run, and of one that records 10,000 times at ten points."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 99, 99)
    times, points = np.linspace(0, 1, 10_001)[1:], np.random.default_rng(0).random((10, 2))

    def seconds(records):
        u, stepper = heated(msh, 0.6, lambda _: 1, is_projected)
        start = time.process_time()
        if records:
            stepper.record(u, times, points=points, rtol=rtol)
        else:
            stepper.run(times[-1:], rtol=rtol)
        return time.process_time() - start

    rounds = [[seconds(False), seconds(True)] for _ in range(4)]
    return np.median(rounds[1:], axis=0).tolist()
