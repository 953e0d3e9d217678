"""Systems in which a nonlocal operator couples two fields, and their Krylov iterations."""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner


def cahn_hilliard(w, z, A):
    c, mu = w
    local = frac.Dt(c) * z[0] + inner(grad(mu), grad(z[0])) + (mu - c**3 + c) * z[1]
    return local * dx - 0.5 * A(c, z[1])


def thin_film(w, z, A):
    h, p = w
    return (frac.Dt(h) * z[0] + (1 + h) * inner(grad(p), grad(z[0])) + p * z[1]) * dx - A(h, z[1])


def schroedinger(w, z, A):
    a, b = w
    return (frac.Dt(a) * z[0] + frac.Dt(b) * z[1]) * dx - A(b, z[0]) + A(a, z[1])


def wave(w, z, A):
    u, velocity = w
    return ((frac.Dt(u) - velocity) * z[0] + frac.Dt(velocity) * z[1]) * dx + A(u, z[1])


SYSTEMS = {
    "Cahn-Hilliard": (cahn_hilliard, "spectral"),
    "Thin film": (thin_film, "spectral"),
    "Schrödinger": (schroedinger, "integral"),
    "Wave as a system": (wave, "integral"),
}


def most_iterations(name, dim, cells, s):
    """Return the dofs, and the most iterations of any solve over both orders of the equations."""
    write, kind = SYSTEMS[name]
    build = mesh.create_unit_interval if dim == 1 else mesh.create_unit_square
    W = fem.functionspace(build(MPI.COMM_WORLD, *[cells] * dim), ("Lagrange", 1, (2,)))
    V = W.sub(0).collapse()[0]
    if kind == "spectral":
        A, bcs = frac.SpectralLaplacian(V, s), []
    else:
        A, bcs = frac.FractionalLaplacian(V, s, format="hierarchical"), [frac.zero_boundary(W)]
    counts = []
    for swapped in (False, True):
        w, z, t = fem.Function(W), ufl.TestFunction(W), fem.Constant(W.mesh, 0.0)
        w.sub(0).interpolate(lambda x: np.prod(4 * x[:dim] * (1 - x[:dim]), axis=0) * (x[0] / 2))
        F = write(w, [z[1], z[0]] if swapped else z, A)
        stepper = frac.TimeStepper(F, w, t, bcs=bcs)
        if hasattr(stepper.solver, "ksp"):
            stepper.solver.setMonitor(lambda snes, *_: counts.append(snes.ksp.its))
        for dt in (1e-6, 1e-4, 1e-2, 1e-2):
            stepper.step(dt)
            counts.append(getattr(stepper.solver, "ksp", stepper.solver).its)
    return 2 * V.dofmap.index_map.size_global, max(counts)
