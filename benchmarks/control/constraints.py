"""Fields without a time operator, which are not measured, and equations without a derivative."""

from functools import partial

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

from .collocation import collocate
from .models import on_one_cell
from .problem import Setup, evenly, problems
from .references import dense_matrix, mittag_leffler, relaxation

INTERFACE_WIDTH = 0.1


def algebraic_field(order, times):
    """D^a y = cos t - z under the constraint sinh z = y, which the initial z does not meet."""
    u, v, t = on_one_cell([2.0, 0.0])
    y, z = u
    F = ((frac.Dt(y, order) + z - ufl.cos(t)) * v[0] + (ufl.sinh(z) - y) * v[1]) * ufl.dx

    def exact(times):
        y = collocate(order, lambda t, y: np.cos(t) - np.arcsinh(y), [2.0], times)
        return np.hstack([y, np.arcsinh(y)])

    return Setup(F, u, t, times, exact, components=[[0]])


def cubic_tensor(V):
    """Return the integrals of all products of four basis functions."""
    first, second = fem.Function(V), fem.Function(V)
    form = fem.form(first * second * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)

    def matrix(i, j):
        first.x.array[:], second.x.array[:] = i, j
        return fem.assemble_matrix(form).to_dense()

    units = np.eye(len(first.x.array))
    return np.array([[matrix(i, j) for j in units] for i in units])


def cahn_hilliard(order, times):
    """A slight ripple separates into two phases. The chemical potential is a second field."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V, W = (fem.functionspace(msh, ("Lagrange", 1, shape)) for shape in [(), (2,)])
    u, v, t = fem.Function(W), ufl.TestFunction(W), fem.Constant(msh, 0.0)
    x = V.tabulate_dof_coordinates()[:, 0]
    start = 0.1 + 0.05 * np.cos(np.pi * x) + 0.01 * np.cos(2 * np.pi * x)
    phase_dofs = slice(0, None, 2)
    u.x.array[phase_dofs] = start
    phase, potential = u
    F = (frac.Dt(phase, order) * v[0] + potential.dx(0) * v[0].dx(0)) * ufl.dx
    F += (potential + phase - phase**3) * v[1] * ufl.dx
    F -= INTERFACE_WIDTH**2 * phase.dx(0) * v[1].dx(0) * ufl.dx

    def exact(times):
        trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
        inverse_mass = np.linalg.inv(dense_matrix(trial * test * ufl.dx))
        laplacian = -inverse_mass @ dense_matrix(trial.dx(0) * test.dx(0) * ufl.dx)
        cubic = cubic_tensor(V).reshape(len(x), -1)

        def potential_of(c):
            cubes = np.einsum("it,jt,kt->ijkt", c, c, c).reshape(-1, c.shape[1])
            return inverse_mass @ (cubic @ cubes) - c - INTERFACE_WIDTH**2 * laplacian @ c

        c = collocate(order, lambda t, c: laplacian @ potential_of(c), start, times, size=0.1)
        return np.stack([c, potential_of(c.T).T], axis=-1).reshape(len(times), -1)

    return Setup(F, u, t, times, exact, components=[phase_dofs])


def second_kind_volterra(order, times):
    u, v, t = on_one_cell([1.0])
    F = (u + frac.Jt(u, order) - 1) * v * ufl.dx
    return Setup(F, u, t, times, partial(relaxation, order, [1.0]))


def abel():
    """An equation of the first kind, J^0.5 u = f, whose solution is exp(-t)."""
    u, v, t = on_one_cell([1.0])
    integral = frac.TimeFunction(lambda time: np.sqrt(time) * mittag_leffler(-time, 1, 1.5), t)
    F = (frac.Jt(u, 0.5) - integral) * v * ufl.dx
    return Setup(F, u, t, evenly(3, 6), partial(relaxation, 1, [1.0]))


PROBLEMS = problems(
    "constraints",
    {
        "algebraic-field-1": partial(algebraic_field, 1, evenly(10, 10)),
        "algebraic-field-0.6": partial(algebraic_field, 0.6, [10.0]),
        "cahn-hilliard-1": partial(cahn_hilliard, 1, evenly(0.5, 10)),
        "cahn-hilliard-0.7": partial(cahn_hilliard, 0.7, [0.2]),
        "volterra-0.5": partial(second_kind_volterra, 0.5, [10.0]),
        "volterra-1.5": partial(second_kind_volterra, 1.5, evenly(20, 10)),
        "abel-0.5": abel,
    },
)
