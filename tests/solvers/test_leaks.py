"""MPI has about 2,000 communicators, so under mpirun a loop must give back all that it takes."""

import contextlib
import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from problems import COMM, diffusion, lagrange, square, steady, unknowns

import frac_dolfinx as frac
from dolfinx import mesh
from ufl import dx

pytestmark = pytest.mark.mpi


def spare_communicators():
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def nonlinear_run(V):
    (u, v, t), A = unknowns(V), frac.FractionalLaplacian(V, 0.5, format="hierarchical")
    F = (frac.Dt(u, 0.5) - 1) * v * dx + A(u + u**3, v)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).step(0.1)


def obstacle(V):
    u, v, _ = unknowns(V)
    frac.solve(diffusion(u, v) - v * dx, u, bcs=[frac.zero_boundary(V)], bounds=(None, 0.01))


WORK = {
    "horizon": lambda V: steady(frac.NonlocalDiffusion(V, lambda r: 1, horizon=0.1)),
    "spectral": lambda V: steady(frac.SpectralLaplacian(V, 0.5, bcs=[frac.zero_boundary(V)])),
    "apply": lambda V: frac.Riesz(V, 1.5).apply(unknowns(V)[0]),
    "nonlinear": nonlinear_run,
    "bounds": obstacle,
    "new meshes": lambda _: nonlinear_run(lagrange(mesh.create_unit_interval(COMM, 8))),
}


@pytest.mark.parametrize("name", WORK)
def test_a_loop_keeps_no_communicators(name):
    counts = []
    for _ in range(9):
        WORK[name](square(6 if name != "horizon" else 36))
        gc.collect()
        counts.append(spare_communicators())
    assert counts[-1] >= counts[5]


@pytest.mark.parametrize(
    "term",
    [
        lambda u: frac.Dt(u + u**3, 0.5),
        lambda u: frac.Convolution(frac.Dt(u), lambda age, u=u: np.exp(-age)),
    ],
    ids=["sampled operand", "kernel that holds u"],
)
def test_a_finished_run_does_not_keep_its_mesh_alive(term):
    def run():
        u, v, t = unknowns(lagrange(mesh.create_unit_interval(COMM, 8)))
        frac.TimeStepper((term(u) - 1) * v * dx, u, t).run([1.0], rtol=1e-3)
        return weakref.ref(u.function_space.mesh)

    meshes = []
    for _ in range(4):
        meshes.append(run())
        gc.collect()
    # On several ranks, PETSc frees the objects of a run during the next ones.
    assert all(msh() is None for msh in (meshes if COMM.size == 1 else meshes[:1]))
