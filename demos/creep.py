"""Creep of a clamped 3D beam of fractional Kelvin-Voigt material, under its own weight.

    -div σ = f,    σ = C (ε + τ^a D^a ε)

The beam approaches its elastic deflection like 1 - E_a(-(t / τ)^a), which for a = 1/2 is
1 - erfcx(√(t / τ)). Error control covers eight decades of time in a few hundred steps.
"""

from mpi4py import MPI

import numpy as np
from scipy.special import erfcx
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

TAU, TIMES = 2.0, np.geomspace(1e-4, 1e4, 17)


def stress(strain):
    return 2 * 400 * strain + 600 * ufl.tr(strain) * ufl.Identity(3)


def solve():
    """Return the mean deflection at TIMES, over that of the elastic beam."""
    msh = mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], [5, 1, 1]], [10, 2, 2], mesh.CellType.hexahedron
    )
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(3), clamped, V)]

    strain = ufl.sym(ufl.grad(u))
    elastic = (ufl.inner(stress(strain), ufl.grad(v)) + 0.1 * v[2]) * ufl.dx
    viscous = TAU**0.5 * ufl.inner(stress(frac.Dt(strain, 0.5)), ufl.grad(v)) * ufl.dx

    frac.solve(elastic, u, bcs=bcs)
    final = exact.integral(u[2] * ufl.dx)
    u.x.array[:] = 0
    stepper = frac.TimeStepper(elastic + viscous, u, t, bcs=bcs)
    return np.array(
        [exact.integral(u[2] * ufl.dx) / final for _ in stepper.steps(TIMES, rtol=1e-4)]
    )


def main():
    deflection, expected = solve(), 1 - erfcx(np.sqrt(TIMES / TAU))
    report.say(
        f"Largest relative error of the creep curve: {np.abs(deflection / expected - 1).max():.1e}"
    )
    series = {"computed": (TIMES, deflection), "exact": (TIMES, expected)}
    report.curves("creep", "t", "deflection over the elastic one", series)


if __name__ == "__main__":
    main()
