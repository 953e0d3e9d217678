"""Coefficients under nonlocal operators, bounds, eigenpairs and graded meshes."""

import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io, mesh
from ufl import dx

COMM = MPI.COMM_WORLD


def on_disc(rings):
    V = fem.functionspace(frac.meshes.disc(COMM, rings), ("Lagrange", 1))
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def coefficients(rings, s):
    """Return the dofs, and for each equation the most iterations of any solve."""
    V, u, v, x = on_disc(rings)
    bcs, A = [frac.zero_boundary(V)], frac.FractionalLaplacian(V, s, format="hierarchical")
    wide, vanishing = 1000 ** (x[0] / 2), ufl.max_value(1 - ufl.dot(x, x), 0)
    jumping = ufl.conditional(x[0] > 0.1, 1000, 1)
    terms = {
        "`d * A(u, v)`, d from 1 to 1,000": wide * A(u, v),
        "`A(d * u, v)`, d jumps from 1 to 1,000": A(jumping * u, v),
        "`d * A(u, v)`, d vanishes on the boundary": vanishing * A(u, v),
        "`SpectralLaplacian`, `coefficient` jumps from 1 to 1,000": frac.SpectralLaplacian(
            V, s, bcs=bcs, coefficient=jumping
        )(u, v),
        "`SpectralLaplacian`, `coefficient` vanishes on the boundary": frac.SpectralLaplacian(
            V, s, bcs=bcs, coefficient=vanishing
        )(u, v),
        "Porous medium, `A(abs(u) * u, v)`": A(abs(u) * u, v),
    }
    most = {}
    for name, term in terms.items():
        u.interpolate(lambda x: np.maximum(1 - 9 * (x[0] ** 2 + x[1] ** 2), 0))
        F, counts = frac.Dt(u) * v * dx + term, []
        stepper = frac.TimeStepper(F, u, fem.Constant(V.mesh, 0.0), bcs=bcs)
        if hasattr(stepper.solver, "ksp"):
            stepper.solver.setMonitor(lambda snes, *_, own=counts: own.append(snes.ksp.its))
        for dt in (1e-4, 1e-2, 1, 100):
            stepper.step(dt)
            counts.append(getattr(stepper.solver, "ksp", stepper.solver).its)
        most[name] = max(counts)
    return V.dofmap.index_map.size_global, most


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def against_a_solve(s):
    """Return the times of a solve, of one with an obstacle, and of ten eigenpairs."""
    V, u, v, x = on_disc(147)
    term = frac.FractionalLaplacian(V, s)(u, v) if s < 1 else ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    F, bcs, obstacle = term + 0.3 * v * dx, [frac.zero_boundary(V)], 0.5 - 2 * ufl.dot(x, x)
    return [
        np.median([seconds(lambda: frac.solve(F, u, bcs=bcs)) for _ in range(3)]),
        seconds(lambda: frac.solve(F, u, bcs=bcs, bounds=(obstacle, None))),
        seconds(lambda: frac.eigenpairs(term, u, 10, bcs=bcs)),
    ]


def l_shape():
    square = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    cells = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return mesh.create_submesh(square, 2, cells)[0]


def courtyard():
    path = Path(__file__).parent.parent / "tests" / "meshes" / "courtyard.xdmf"
    with io.XDMFFile(COMM, path, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        return file.read_mesh()


def energy(msh):
    """Return the dofs, and ∫u for (-Δ)^0.5 u = 1. That lacks the square of the energy error."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    frac.solve(frac.FractionalLaplacian(V, 0.5)(u, v) - v * dx, u, bcs=[frac.zero_boundary(V)])
    return V.dofmap.index_map.size_global, COMM.allreduce(fem.assemble_scalar(fem.form(u * dx)))


MESHES = {"L-shape": l_shape, "Courtyard": courtyard}


def convergence(build):
    """Return the dofs and the energies on three graded meshes, and on three uniform ones."""
    uniform = [energy(msh := build())]
    graded = [energy(frac.meshes.graded(msh, size)) for size in (0.2, 0.1, 0.05)]
    while uniform[-1][0] < graded[-1][0] / 6:
        msh.topology.create_entities(1)
        uniform.append(energy(msh := mesh.refine(msh)[0]))
    return {"graded": graded, "uniform": uniform[-3:]}
