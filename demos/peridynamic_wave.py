"""A shear pulse in a peridynamic plate, whose points are bonded to all others within δ.

    u_tt = ∫ c (u(y) - u(x)) dy over |y - x| < δ,    c = 8 / (π δ⁴)

Long waves have the speed 1. Those as short as δ hardly move, so the front leaves rings behind.
A Hankel transform gives the exact solution, until the wave reaches the edge.
"""

from mpi4py import MPI

import numpy as np
from scipy.special import j0, j1
from support import report

import frac_dolfinx as frac
import ufl
from dolfinx import fem

HORIZON, WIDTH, END = 0.1, 0.04, 0.6
BOND = 8 / (np.pi * HORIZON**4)


def exact_solution(x):
    k, dk = np.linspace(0.25, 199.75, 400), 0.5
    squares = BOND * np.pi * HORIZON**2 * (1 - 2 * j1(k * HORIZON) / (k * HORIZON))
    modes = WIDTH**2 * np.exp(-((WIDTH * k) ** 2) / 2) * np.cos(np.sqrt(squares) * END) * k * dk
    radii = np.linspace(0, 1, 2000)
    return np.interp(np.hypot(x[0], x[1]), radii, j0(np.outer(radii, k)) @ modes)


V = fem.functionspace(frac.meshes.disc(MPI.COMM_WORLD, 70), ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
u.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * WIDTH**2)))

A = frac.NonlocalDiffusion(V, lambda r: BOND, horizon=HORIZON)
F = frac.Dt(u, 2) * v * ufl.dx + A(u, v)
frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([END], rtol=1e-3)

error = frac.errornorm(u, exact_solution) / frac.errornorm(fem.Function(V), exact_solution)
report.say(f"Relative L2 error: {error:.1e}")
frac.plot(u, report.OUTPUT / "peridynamic_wave.png", title=f"u at t = {END}")
