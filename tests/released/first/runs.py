"""Runs whose restart files were saved by the first release, which ran this file as a script."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

FOLDER = Path(__file__).parent


def manual():
    """The example in its manual."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    F = ((frac.Dt(u, 0.5) - 1) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])


def tensor():
    """A nonlinear system with a symmetric tensor, a variable order, and data inside Dt."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 1, 2)
    scalar = basix.ufl.element("P", "triangle", 1)
    stress = basix.ufl.blocked_element(scalar, (2, 2), symmetry=True)
    V = fem.functionspace(msh, basix.ufl.mixed_element([stress, scalar]))
    w, t, density = fem.Function(V), fem.Constant(msh, 0.0), fem.Function(V.sub(1).collapse()[0])
    w.x.array[:] = 1
    density.interpolate(lambda x: 1 + x[0])
    (s, p), (r, q) = ufl.split(w), ufl.TestFunctions(V)
    F = ufl.inner(frac.Dt(s, fem.Constant(msh, 0.6)) + p * s, r) * ufl.dx
    F += (frac.Dt(density * p, 1.3) + frac.Jt(p, 0.4) + s[0, 1]) * q * ufl.dx
    return w, frac.TimeStepper(F + np.float64(2) * (p - t) * q * ufl.ds, w, t)


RUNS = manual, tensor

if __name__ == "__main__":
    for build in RUNS:
        stepper = build()[1]
        stepper.run([1.0], rtol=1e-5)
        stepper.save(FOLDER / f"{build.__name__}.restart")
