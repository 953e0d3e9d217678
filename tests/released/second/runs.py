"""Runs whose restart files were saved by the second release, which ran this file as a script.

That release also went on from each file by three fixed steps, and wrote continued.json.
"""

import functools
import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
from periodic import periodic_mesh

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Convolution, Dt, Jt
from ufl import dS, ds, dx, grad, inner

FOLDER = Path(__file__).parent
COMM = MPI.COMM_WORLD
STEP = 1 / 40


def unknowns(msh, element, initial):
    V = fem.functionspace(msh, element)
    u = fem.Function(V)
    u.interpolate(initial)
    return V, u, ufl.TestFunction(V), fem.Constant(msh, 0.0)


def sine(x):
    return np.sin(np.pi * x[0])


def kernels():
    """The example in its page on memory: an order field, a sampled operand and a kernel."""
    V, u, v, t = unknowns(mesh.create_unit_interval(COMM, 4), ("P", 1), lambda x: 0 * x[0])
    storage = Dt(ufl.exp(u), 0.6 + 0.3 * ufl.SpatialCoordinate(V.mesh)[0])
    flux = u.dx(0) + Convolution(u.dx(0), lambda age: np.exp(-5 * age) / np.sqrt(age))
    F = ((storage - Dt(t**2, 0.5)) * v + flux * v.dx(0)) * dx(degree=3)
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]), 1e-4


def facets():
    """Operands on both kinds of facet, tempering, nesting, and data that change inside Dt."""
    msh = mesh.create_unit_square(COMM, 2, 1)
    _, u, v, t = unknowns(msh, ("DG", 0), lambda x: x[0] ** 2 + x[1])
    density, factor = unknowns(msh, ("P", 1), lambda x: 1 + 0 * x[0])[1], fem.Constant(msh, 1.0)

    def on_time(time):
        density.interpolate(lambda x: 1 + x[0] * time**2)
        factor.value = 1 + time

    F = (Dt(density * u, 0.8, tempering=1) + Jt(factor * u, 0.3)) * v * dx(degree=1)
    F += Jt(u * Jt(u, 0.5), 0.5) * v * ds(degree=1)
    slip = Convolution(ufl.jump(u) + ufl.jump(u) ** 3, lambda age: np.exp(-age))
    F += slip * ufl.jump(v) * dS(degree=1)
    return u, frac.TimeStepper(F, u, t, on_time=on_time), None


def operators():
    """Each nonlocal operator, an operand at the nodes of one of them, and a bound."""
    V, u, v, t = unknowns(mesh.create_unit_interval(COMM, 6), ("P", 1), lambda x: sine(x) / 9)
    bcs = [frac.zero_boundary(V)]
    F = (Dt(u, 0.7) - 4 * t) * v * dx + frac.FractionalLaplacian(V, 0.6)(u + Jt(u**2, 0.5), v)
    F += frac.FractionalLaplacian(V, 0.3, tempering=1, horizon=0.5)(u, v)
    F += frac.NonlocalDiffusion(V, lambda r: np.exp(-r), horizon=0.4)(u, v)
    F += frac.SpectralLaplacian(V, 0.4, bcs=bcs, shift=1)(u, v) - frac.Riesz(V, 1.5)(u, v)
    F += frac.RiemannLiouville(V, 0.5, side="right", tempering=2)(u, v)
    return u, frac.TimeStepper(F, u, t, bcs=bcs, bounds=(None, 0.2)), 1e-3


def wave(scheme=None, rtol=1e-4):
    """A velocity, under error control or with another scheme."""
    V, u, v, t = unknowns(mesh.create_unit_interval(COMM, 4), ("P", 1), sine)
    F = ((Dt(u, 2) - t) * v + inner(grad(u), grad(v))) * dx
    bcs = [frac.zero_boundary(V)]
    return u, frac.TimeStepper(F, u, t, bcs=bcs, velocity=sine, scheme=scheme), rtol


def midpoint():
    """The heat equation, with the one scheme that takes no fractional order."""
    _, u, v, t = unknowns(mesh.create_unit_interval(COMM, 4), ("P", 1), sine)
    F = ((Dt(u) - t) * v + inner(grad(u), grad(v))) * dx
    return u, frac.TimeStepper(F, u, t, scheme=frac.Midpoint()), None


def materials():
    """An order for each tagged material, with a Function inside Dt that does not change."""
    V, u, v, t = unknowns(msh := mesh.create_unit_interval(COMM, 4), ("P", 1), sine)
    cells = mesh.locate_entities(msh, 1, lambda x: x[0] > -1)
    is_right = mesh.compute_midpoints(msh, 1, cells)[:, 0] > 0.5
    part = dx(subdomain_data=mesh.meshtags(msh, 1, cells, 1 + is_right.astype(np.int32)))
    density = fem.Function(V)
    density.interpolate(lambda x: 1 + x[0])
    F = (Dt(density * u, 0.8) - 1) * v * part(1) + (Dt(u, 0.4) + u) * v * part(2)
    return u, frac.TimeStepper(F, u, t, scheme=frac.L1()), None


def ring():
    """A periodic mesh. That release's files for it load only on the partition that saved them."""
    _, u, v, t = unknowns(periodic_mesh(5, 1), ("P", 2), lambda x: np.cos(2 * np.pi * x[0]))
    F = ((Dt(u, 0.5) - 1) * v + inner(grad(u), grad(v))) * dx
    return u, frac.TimeStepper(F, u, t, scheme=frac.LiWuDing()), None


def edges():
    """Nédélec elements, whose files load only on the partition that saved them."""
    _, u, v, t = unknowns(mesh.create_unit_square(COMM, 2, 1), ("N1curl", 1), lambda x: x[1::-1])
    return u, frac.TimeStepper(inner(Dt(u, 0.5) + u, v) * dx, u, t), None


PORTABLE = {
    **{build.__name__: build for build in (kernels, facets, operators, wave, midpoint, materials)},
    "symmetric": functools.partial(wave, frac.SymmetricDifference(), None),
    "galerkin": functools.partial(wave, frac.ContinuousGalerkin(), None),
}
RUNS = PORTABLE | {"ring": ring, "edges": edges}


def continued(u, stepper):
    """Take three fixed steps, and return the count of steps and two norms of u."""
    for _ in range(3):
        stepper.step(STEP)
    ramp = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    ramp = ufl.as_vector([ramp, 1]) if u.ufl_shape else ramp
    return [stepper.statistics.steps, frac.errornorm(u, 0 * ramp), frac.errornorm(u, ramp)]


if __name__ == "__main__":
    results = {}
    for name, build in RUNS.items():
        u, stepper, rtol = build()
        stepper.run([1.0] if rtol else np.linspace(0, 1, 41), rtol=rtol)
        stepper.save(FOLDER / f"{name}.restart")
        results[name] = continued(u, stepper)
    (FOLDER / "continued.json").write_text(json.dumps(results, indent=1) + "\n")
