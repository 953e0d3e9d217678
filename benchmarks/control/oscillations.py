"""Many periods, over which errors of phase add up and never fade."""

from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.optimize import newton
from scipy.special import ellipj, erfcx

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

from .models import Rod, ode, on_one_cell
from .problem import Setup, evenly, problems
from .references import Modes, dense_matrix, free_basis, relaxation

# The output times avoid whole periods: at a crest, an error of phase does not show.
TWENTY_PERIODS, FIFTY_PERIODS = 127.0, 315.0


def harmonic(order, times):
    exact = partial(relaxation, order, [1.0])
    return ode(lambda t, y, math: [-y[0]], [1.0], times, order=order, exact=exact)


def harmonic_system():
    def exact(t):
        return np.column_stack([np.cos(t), -np.sin(t)])

    return ode(lambda t, y, math: [y[1], -y[0]], [1.0, 0.0], [TWENTY_PERIODS], exact=exact)


def two_frequencies():
    """Two coupled masses, whose fast mode has a hundredth of the slow one's amplitude."""

    def rate(t, y, math):
        coupling = 49.5 * (y[1] - y[0])
        return [coupling - y[0], -coupling - y[1]]

    def exact(t):
        slow, fast = np.cos(t), 0.01 * np.cos(10 * t)
        return np.column_stack([slow + fast, slow - fast])

    return ode(rate, [1.01, 0.99], evenly(20, 10), order=2, exact=exact)


def bagley_torvik():
    damping = 0.05
    u, v, t = on_one_cell([1.0])
    F = (frac.Dt(u, 2) + damping * frac.Dt(u, 1.5) + u) * v * ufl.dx

    def exact(times):
        # The Laplace transform is rational in z = √s, and each partial fraction gives an erfcx.
        z = np.roots([1, damping, 0, 0, 1])
        residues = (z**2 + damping * z) / (4 * z**3 + 3 * damping * z**2)
        return (erfcx(-np.outer(np.sqrt(times), z)) @ (residues * z)).real[:, None]

    return Setup(F, u, t, evenly(TWENTY_PERIODS, 10), exact)


def lotka_volterra():
    def rate(t, y, math):
        prey, predators = y
        return [prey * (1 - predators), predators * (prey - 1)]

    return ode(rate, [2.0, 1.0], evenly(50, 10))


def brusselator(order, times):
    def rate(t, y, math):
        conversion = y[0] ** 2 * y[1] - 3 * y[0]
        return [1 - y[0] + conversion, -conversion]

    return ode(rate, [1.5, 3.0], times, order=order)


def kepler():
    eccentricity = 0.3
    minor_axis = np.sqrt(1 - eccentricity**2)

    def rate(t, y, math):
        cubed_distance = (y[0] ** 2 + y[1] ** 2) ** 1.5
        return [-y[0] / cubed_distance, -y[1] / cubed_distance]

    def exact(t):
        anomaly = newton(
            lambda E: E - eccentricity * np.sin(E) - t,
            t,
            lambda E: 1 - eccentricity * np.cos(E),
            tol=1e-12,
        )
        return np.column_stack([np.cos(anomaly) - eccentricity, minor_axis * np.sin(anomaly)])

    start, velocity = [1 - eccentricity, 0.0], [0.0, minor_axis / (1 - eccentricity)]
    times = evenly(33, 5)
    return ode(rate, start, times, order=2, exact=exact, velocity=velocity, components=[[0, 1]])


def pendulum():
    """Pushed from the bottom, hard enough to swing past the horizontal."""
    modulus = 0.8

    def rate(t, y, math):
        return [-math.sin(y[0])]

    def exact(t):
        return 2 * np.arcsin(modulus * ellipj(t, modulus**2)[0])

    return ode(rate, [0.0], [60.0], order=2, exact=exact, velocity=[2 * modulus])


def schroedinger():
    """The equation i ψ_t = -ψ_xx, as a real and an imaginary part."""
    rod = Rod(lambda x: np.sin(np.pi * x) + 0.5 * np.sin(2 * np.pi * x))
    W = fem.functionspace(rod.V.mesh, ("Lagrange", 1, (2,)))
    psi, v = fem.Function(W), ufl.TestFunction(W)
    real, imaginary = slice(0, None, 2), slice(1, None, 2)
    psi.x.array[real] = rod.start
    F = ufl.inner(frac.Dt(psi), v) * ufl.dx
    F += (psi[0].dx(0) * v[1].dx(0) - psi[1].dx(0) * v[0].dx(0)) * ufl.dx

    def exact(times):
        modes = rod.modes
        amplitudes = np.exp(-1j * np.outer(times, modes.rates)) * modes.amplitudes(rod.start)
        return (amplitudes @ modes.shapes.T).view(float)

    bcs = [frac.zero_boundary(W)]
    return Setup(F, psi, rod.t, evenly(3.2, 8), exact, components=[real, imaginary], bcs=bcs)


def elastic_wave():
    """A plane pressure wave between sliding walls, so that u_y is nothing but rounding."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 3, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    u.interpolate(lambda x: (np.sin(np.pi * x[0]), 0 * x[0]))
    start = u.x.array.copy()

    def sliding_walls(axis):
        facets = mesh.locate_entities_boundary(
            msh, 1, lambda x: np.isclose(abs(2 * x[axis] - 1), 1)
        )
        return fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis)
        )

    def elasticity(w):
        stress = 2 * ufl.sym(ufl.grad(w)) + ufl.div(w) * ufl.Identity(2)
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx

    bcs = [sliding_walls(0), sliding_walls(1)]

    def exact(times):
        w = ufl.TrialFunction(V)
        mass, stiffness = dense_matrix(ufl.inner(w, v) * ufl.dx), dense_matrix(elasticity(w))
        return Modes(mass, stiffness, free_basis(len(start), bcs)).released(2, start, times)

    F = ufl.inner(frac.Dt(u, 2), v) * ufl.dx + elasticity(u)
    return Setup(F, u, t, evenly(11, 5), exact, bcs=bcs)


PROBLEMS = problems(
    "oscillations",
    {
        "harmonic-2": partial(harmonic, 2, evenly(FIFTY_PERIODS, 20)),
        "harmonic-1.9": partial(harmonic, 1.9, evenly(TWENTY_PERIODS, 10)),
        "harmonic-system": harmonic_system,
        "two-frequencies": two_frequencies,
        "bagley-torvik": bagley_torvik,
        "lotka-volterra": lotka_volterra,
        "brusselator-1": partial(brusselator, 1, evenly(36, 10)),
        "brusselator-0.9": partial(brusselator, 0.9, evenly(30, 10)),
        "kepler": kepler,
        "pendulum": pendulum,
        "schroedinger": schroedinger,
        "elastic-wave": elastic_wave,
    },
)
