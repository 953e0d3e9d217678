"""Creep of a clamped 3D beam of fractional Kelvin-Voigt material, under its own weight.

    -div σ = f,    σ = C (ε + τ^a D^a ε)

The beam approaches its elastic deflection like 1 - E_a(-(t / τ)^a), where E_a is the Mittag-Leffler
function, here with a = 1/2. Error control covers eight decades of time in a few hundred steps.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
TAU, TIMES = 2.0, np.geomspace(1e-4, 1e4, 17)

msh = mesh.create_box(comm, [[0, 0, 0], [5, 1, 1]], [10, 2, 2], mesh.CellType.hexahedron)
V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(3), clamped, V)]


def stress(strain):
    return 2 * 400 * strain + 600 * ufl.tr(strain) * ufl.Identity(3)


strain = ufl.sym(ufl.grad(u))
elastic = (ufl.inner(stress(strain), ufl.grad(v)) + 0.1 * v[2]) * ufl.dx
viscous = TAU**0.5 * ufl.inner(stress(frac.Dt(strain, 0.5)), ufl.grad(v)) * ufl.dx
deflection = u[2] * ufl.dx

# The purely elastic beam gives the deflection that the creep tends to.
frac.solve(elastic, u, bcs=bcs)
final = comm.allreduce(fem.assemble_scalar(fem.form(deflection)))

# The viscoelastic beam starts undeformed.
u.x.array[:] = 0
stepper = frac.TimeStepper(elastic + viscous, u, t, bcs=bcs)
creep = stepper.record(deflection, TIMES, rtol=1e-4) / final

if comm.rank == 0:
    exact = 1 - frac.mittag_leffler(-np.sqrt(TIMES / TAU), 0.5)
    print(f"Largest relative error of the creep curve: {np.abs(creep / exact - 1).max():.1e}")
    print(f"Steps: {stepper.statistics.steps}")

    plt.semilogx(TIMES, creep, label="computed")
    plt.semilogx(TIMES, exact, "k+", label="exact")
    plt.xlabel("t")
    plt.ylabel("mean deflection / elastic mean deflection")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/creep.png")
