"""The two settings that most problems share: one cell for an ODE, and a short rod."""

import functools

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

from .collocation import collocate
from .problem import Setup
from .references import Modes, dense_matrix, free_basis, runge_kutta


def on_one_cell(values):
    """Return a function that holds `values`, its test function and the time."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(msh, ("DG", 0, (len(values),) if len(values) > 1 else ()))
    u = fem.Function(V)
    u.x.array[:] = values
    return u, ufl.TestFunction(V), fem.Constant(msh, 0.0)


def entries(expression):
    return list(expression) if expression.ufl_shape else [expression]


def ode(rate, start, times, *, order=1, exact=None, velocity=None, components=None):
    """Set up D^order y = rate(t, y, math), where `math` is `ufl` or, for the reference, NumPy.

    Without `exact`, the reference is numerical. Each entry of y has its own size by default.
    """
    u, v, t = on_one_cell(start)
    rows = zip(entries(u), rate(t, entries(u), ufl), entries(v), strict=True)
    F = sum((frac.Dt(y, order) - f) * test for y, f, test in rows) * ufl.dx
    options = {}
    if velocity is not None:
        options["velocity"] = fem.Function(u.function_space)
        options["velocity"].x.array[:] = velocity

    def exact_rows(times):
        if exact is not None:
            return np.reshape(exact(times), (len(times), len(start)))
        if order == 1:
            return runge_kutta(numerical(rate), start, times)
        return collocate(order, numerical(rate), start, times, velocity=np.array(velocity or 0.0))

    components = components or [[k] for k in range(len(start))]
    ivp = {"fun": numerical(rate), "y0": start, "order": order, "velocity": velocity}
    return Setup(F, u, t, times, exact_rows, components=components, ivp=ivp, **options)


def numerical(rate):
    return lambda t, y: rate(t, y, np)


class Rod:
    """A scalar field on the unit interval, with a Dirichlet value at each end.

    The value at x = 0 is zero, and so is the one at x = 1 unless a function `motion` of t gives it.

    Attributes:
        x: The coordinate of each dof.
        start: The initial dof values.
        at_right: The dof values of the basis function at x = 1.
    """

    def __init__(self, start=np.zeros_like, cells=8, degree=1, motion=None):
        msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        self.V = V = fem.functionspace(msh, ("Lagrange", degree))
        self.u, self.v, self.t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
        self.x = V.tabulate_dof_coordinates()[:, 0]
        self.start = start(self.x)
        self.u.x.array[:] = self.start
        right_value = frac.TimeFunction(motion, self.t) if motion else 0.0
        left, right = (np.flatnonzero(np.isclose(self.x, end)).astype(np.int32) for end in (0, 1))
        self.bcs = [fem.dirichletbc(0.0, left, V), fem.dirichletbc(right_value, right, V)]
        self.at_right = np.eye(len(self.x))[right[0]]

    def inertia(self, order):
        return frac.Dt(self.u, order) * self.v * ufl.dx

    def diffusion(self, coefficient=1):
        return coefficient * self.u.dx(0) * self.v.dx(0) * ufl.dx

    def modes_of(self, stiffness):
        mass = dense_matrix(ufl.TrialFunction(self.V) * self.v * ufl.dx)
        return Modes(mass, stiffness, free_basis(len(self.x), self.bcs))

    @functools.cached_property
    def modes(self):
        """The modes of -u_xx."""
        return self.modes_of(dense_matrix(ufl.TrialFunction(self.V).dx(0) * self.v.dx(0) * ufl.dx))

    def setup(self, F, times, exact, **options):
        return Setup(F, self.u, self.t, times, exact, bcs=self.bcs, **options)


def hump(x):
    """A lopsided start, which excites every mode."""
    return x * (1 - x) ** 3
