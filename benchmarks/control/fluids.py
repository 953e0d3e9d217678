"""Taylor-Hood flow from rest. The references live in the discretely divergence-free space."""

from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.linalg

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

from .collocation import collocate
from .problem import Setup, evenly, problems
from .references import Modes, dense_matrix, dense_vector, free_basis

VISCOSITY = 0.02


def closed_box(msh, v):
    """Return the walls and the load of a stirred box. Nothing fixes the pressure's constant."""
    x, y = ufl.SpatialCoordinate(msh)
    return lambda x: np.full(x.shape[1], True), 4 * (x * y * v[1] - y**2 * v[0]) * ufl.dx


def channel(msh, v):
    """Return the walls and the load of an open channel, whose inlet has a pressure."""
    x = ufl.SpatialCoordinate(msh)[0]
    inlet_pressure = 0.5 * (1 - x) * ufl.dot(v, -ufl.FacetNormal(msh)) * ufl.ds
    return lambda x: np.isclose(abs(2 * x[1] - 1), 1), inlet_pressure


def viscosity(u, v):
    return VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def convection(wind, u, v):
    return ufl.inner(ufl.grad(u) * wind, v) * ufl.dx


def stokes_modes(W, bcs, velocity_dofs):
    (u, _), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    mass = dense_matrix(ufl.inner(u, v) * ufl.dx)
    free = free_basis(len(mass), bcs)
    free = free[:, free[velocity_dofs].any(axis=0)]
    divergence = dense_matrix(q * ufl.div(u) * ufl.dx) @ free
    solenoidal = free @ scipy.linalg.null_space(divergence, rcond=1e-10)
    return Modes(mass, dense_matrix(viscosity(u, v)), solenoidal)


def navier_stokes_solution(W, modes, order, load, times):
    wind = fem.Function(W)
    u, v = ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]
    form = fem.form(convection(ufl.split(wind)[0], u, v))

    def convection_by(shape):
        wind.x.array[:] = shape
        return modes.of_load @ fem.assemble_matrix(form).to_dense() @ modes.shapes

    coupling = np.hstack([convection_by(shape) for shape in modes.shapes.T])
    forcing = modes.of_load @ load

    def rate(t, amplitudes):
        pairs = (amplitudes[:, None] * amplitudes).reshape(-1, len(t))
        return forcing[:, None] - modes.rates[:, None] * amplitudes - coupling @ pairs

    return modes.values(collocate(order, rate, np.zeros_like(forcing), times, size=0.1))


def flow(domain, order, times, *, convective):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    velocity_element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure_element = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity_element, pressure_element]))
    w, t = fem.Function(W), fem.Constant(msh, 0.0)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    on_wall, load = domain(msh, v)

    V = W.sub(0).collapse()[0]
    velocity_dofs = np.unique(W.sub(0).dofmap.list)
    walls = mesh.locate_entities_boundary(msh, 1, on_wall)
    wall_dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    bcs = [fem.dirichletbc(fem.Function(V), wall_dofs, W.sub(0))]

    F = ufl.inner(frac.Dt(u, order), v) * ufl.dx + viscosity(u, v) - load
    F -= (p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
    if convective:
        F += convection(u, u, v)

    def exact(times):
        modes = stokes_modes(W, bcs, velocity_dofs)
        if convective:
            return navier_stokes_solution(W, modes, order, dense_vector(load), times)
        return modes.loaded(order, dense_vector(load), times)

    return Setup(F, w, t, times, exact, components=[velocity_dofs], bcs=bcs)


stokes, navier_stokes = partial(flow, convective=False), partial(flow, convective=True)

PROBLEMS = problems(
    "fluids",
    {
        "stokes-box-1": partial(stokes, closed_box, 1, evenly(2, 5)),
        "stokes-box-0.7": partial(stokes, closed_box, 0.7, [2.0]),
        "navier-stokes-box-1": partial(navier_stokes, closed_box, 1, [2.0]),
        "navier-stokes-box-0.7": partial(navier_stokes, closed_box, 0.7, evenly(2, 5)),
        "stokes-channel-0.7": partial(stokes, channel, 0.7, evenly(5, 10)),
        "navier-stokes-channel-1": partial(navier_stokes, channel, 1, evenly(5, 5)),
    },
)
