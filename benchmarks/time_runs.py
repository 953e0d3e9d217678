"""Whole runs under rtol, against the latest release."""

import functools
import time

from mpi4py import MPI

import numpy as np
from releases import LATEST, release

import frac_dolfinx
import ufl
from dolfinx import fem, mesh
from ufl import dx


def local(frac, u, v, bcs):
    return 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx


def integral(frac, u, v, bcs):
    return 0.1 * frac.FractionalLaplacian(u.function_space, 0.7)(u, v)


def spectral(frac, u, v, bcs):
    return 0.1 * frac.SpectralLaplacian(u.function_space, 0.7, bcs=bcs)(u, v)


def allen_cahn(frac, u, v, bcs):
    return (0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - u) * v) * dx


RUNS = {
    "Subdiffusion, 80,089 dofs, `rtol` 1e-6": (local, 282, 1e-6),
    "`FractionalLaplacian`, 10,000 dofs, 1e-4": (integral, 99, 1e-4),
    "`SpectralLaplacian`, 10,000 dofs, 1e-4": (spectral, 99, 1e-4),
    "Allen-Cahn, 10,000 dofs, 1e-4": (allen_cahn, 99, 1e-4),
}


@functools.cache
def space(cells):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))


def run(frac, term, cells, rtol):
    """Return the time for D^0.6 u + term = 0 up to t = 1, the statistics, and u."""
    V = space(cells)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0] - 1))
    bcs = [frac.zero_boundary(V)]
    stepper = frac.TimeStepper(frac.Dt(u, 0.6) * v * dx + term(frac, u, v, bcs), u, t, bcs=bcs)
    start = time.process_time()
    stepper.run([1.0], rtol=rtol)
    return time.process_time() - start, stepper.statistics, u.x.array


def measure(name, rounds=3):
    """Return both versions' median times and their iterations. Their results must agree."""
    term, cells, rtol = RUNS[name]
    versions = release(LATEST), frac_dolfinx
    for frac in versions:
        run(frac, term, 40, 1e-2)
    runs = [[run(frac, term, cells, rtol) for frac in versions] for _ in range(rounds)]
    times = np.median([[seconds for seconds, _, _ in pair] for pair in runs], axis=0).tolist()
    _, counts, results = zip(*runs[-1], strict=True)
    assert np.ptp(results, axis=0).max() < 2 * rtol * results[0].max()
    return {"times": times, "iterations": [count.linear_iterations for count in counts]}
