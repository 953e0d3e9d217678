"""Whole runs under rtol, against the latest release and against ordinary steps."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from releases import LATEST, release

import frac_dolfinx
import ufl
from dolfinx import fem, mesh
from ufl import dx


def local(frac, u, v, t, bcs):
    return 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx


def integral(frac, u, v, t, bcs):
    return 0.1 * frac.FractionalLaplacian(u.function_space, 0.7, format="hierarchical")(u, v)


def moving_source(frac, u, v, t, bcs):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    source = ufl.exp(-50 * ((x[0] - t) ** 2 + (x[1] - 0.5) ** 2))
    return integral(frac, u, v, t, bcs) - source * v * dx


def spectral(frac, u, v, t, bcs):
    return 0.1 * frac.SpectralLaplacian(u.function_space, 0.7, bcs=bcs)(u, v)


def allen_cahn(frac, u, v, t, bcs):
    return (0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - u) * v) * dx


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0] - 1)


def disc(x):
    return 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3)


class Run(NamedTuple):
    """D^order u + term = 0 on the unit square, from `start`."""

    term: Callable
    cells: int
    rtol: float
    order: float = 0.6
    start: Callable = bump
    times: tuple[float, ...] = (1.0,)


SIX_DECADES = tuple(np.logspace(-6, 0, 7))
LINEAR_RUNS = {
    "Subdiffusion, 80,089 dofs, `rtol` 1e-6": Run(local, 282, 1e-6),
    "From a disc, six decades of time, 19,881 dofs, 1e-6": Run(
        local, 140, 1e-6, 0.6, disc, SIX_DECADES
    ),
    "From a disc, order 1.5, 2,601 dofs, 1e-6": Run(local, 50, 1e-6, 1.5, disc),
    "From a disc, order 1.5, six decades, 2,601 dofs, 1e-6": Run(
        local, 50, 1e-6, 1.5, disc, SIX_DECADES
    ),
    "From a disc, order 2, 2,601 dofs, 1e-3": Run(local, 50, 1e-3, 2, disc, (3.0,)),
    "`FractionalLaplacian`, 10,000 dofs, 1e-6": Run(integral, 99, 1e-6),
    "`FractionalLaplacian`, 10,000 dofs, 1e-4": Run(integral, 99, 1e-4),
    "`SpectralLaplacian`, 10,000 dofs, 1e-4": Run(spectral, 99, 1e-4),
}
RUNS = LINEAR_RUNS | {
    "`FractionalLaplacian`, a moving source, 10,000 dofs, 1e-4": Run(moving_source, 99, 1e-4),
    "Allen-Cahn, 10,000 dofs, 1e-4": Run(allen_cahn, 99, 1e-4),
}


@functools.cache
def space(cells):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))


def timed(frac, run, **options):
    """Return the time of a run, its statistics, and u at the end."""
    V = space(run.cells)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.interpolate(run.start)
    bcs = [frac.zero_boundary(V)]
    F = frac.Dt(u, run.order) * v * dx + run.term(frac, u, v, t, bcs)
    stepper = frac.TimeStepper(F, u, t, bcs=bcs, **options)
    start = time.process_time()
    stepper.run(run.times, rtol=run.rtol)
    return time.process_time() - start, stepper.statistics, u.x.array


def measure(name, baseline, rounds=3):
    """Return the median times and the iterations of a baseline and of the package as it is.

    The baseline is "release" or "steps". The two results must agree.
    """
    run, present = RUNS[name], functools.partial(timed, frac_dolfinx)
    if baseline == "release":
        versions = functools.partial(timed, release(LATEST)), present
    else:
        # A callback rules projection out.
        versions = functools.partial(present, on_time=lambda _: None), present
    for version in versions:
        version(run._replace(cells=40, rtol=1e-2))
    pairs = [[version(run) for version in versions] for _ in range(rounds)]
    times = np.median([[seconds for seconds, _, _ in pair] for pair in pairs], axis=0).tolist()
    _, counts, results = zip(*pairs[-1], strict=True)
    assert np.ptp(results, axis=0).max() < 2 * run.rtol * np.abs(results[0]).max()
    iterations = [count.linear_iterations for count in counts]
    return {"times": times, "iterations": iterations, "basis": counts[1].basis_vectors}
