"""What a step costs with each kind of time operator, against one with a plain `Dt`."""

import time

from mpi4py import MPI

import numpy as np
from pymittagleffler import mittag_leffler

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

DT, WARM_UP = 1e-3, 200
MESHES = {"129 dofs": (128,), "16,641 dofs": (128, 128)}


def prony(age):
    return sum(
        share / tau * np.exp(-age / tau) for share, tau in ((0.5, 0.01), (0.3, 0.1), (0.2, 1))
    )


def relaxation(age):
    return mittag_leffler(-(age**0.6), 0.6, 1).real


TERMS = {
    "`Dt(u, 0.6)`": lambda u, x: frac.Dt(u, 0.6),
    "`Convolution(Dt(u), k)`, Mittag-Leffler": lambda u, x: frac.Convolution(
        frac.Dt(u), relaxation
    ),
    "`Dt(u) + Jt(u, 0.4)`": lambda u, x: frac.Dt(u) + frac.Jt(u, 0.4),
    "`Dt(u) + Convolution(u, k)`, Prony": lambda u, x: frac.Dt(u) + frac.Convolution(u, prony),
    "`Dt(u, 0.6, tempering=1)`": lambda u, x: frac.Dt(u, 0.6, tempering=1),
    "`Dt(Jt(u, 0.4))`": lambda u, x: frac.Dt(frac.Jt(u, 0.4)),
    "`Dt(u, a(x))`": lambda u, x: frac.Dt(u, 0.4 + x[0] / 2),
    "`Dt(u + u**3, 0.6)`": lambda u, x: frac.Dt(u + u**3, 0.6),
}


def stepper_for(V, term):
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    x = ufl.SpatialCoordinate(V.mesh)
    F = ((term(u, x) - ufl.sin(x[0] - t)) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])


def seconds(stepper, steps):
    start = time.process_time()
    for _ in range(steps):
        stepper.step(DT)
    return (time.process_time() - start) / steps


def measure(cells):
    """Return, for each term, the medians of a step's time and of its ratio to the first term's.

    A round spans whole cycles of the memory.
    """
    build = mesh.create_unit_interval if len(cells) == 1 else mesh.create_unit_square
    V = fem.functionspace(build(MPI.COMM_WORLD, *cells), ("Lagrange", 1))
    steppers = [stepper_for(V, term) for term in TERMS.values()]
    steps, rounds = (220, 31) if len(cells) == 1 else (22, 3)
    for stepper in steppers:
        seconds(stepper, WARM_UP if len(cells) == 1 else 2 * steps)
    times = np.array([[seconds(s, steps) for s in steppers] for _ in range(rounds)])
    return np.median([times, times / times[:, :1]], axis=1).T.tolist()
