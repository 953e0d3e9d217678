"""A shear pulse in a peridynamic plate, whose points are bonded to all others within δ.

    u_tt = ∫ c (u(y) - u(x)) dy over |y - x| < δ,    c = 8 / (π δ⁴)

Long waves have the speed 1. Waves as short as δ hardly move, so the front leaves rings behind.
"""

from mpi4py import MPI

import numpy as np
from scipy.special import j0, j1

import frac_dolfinx as frac
import ufl
from dolfinx import fem

comm = MPI.COMM_WORLD
HORIZON, WIDTH, END = 0.1, 0.04, 0.6
BOND = 8 / (np.pi * HORIZON**4)

msh = frac.meshes.disc(comm, 70)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
u.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * WIDTH**2)))

A = frac.NonlocalDiffusion(V, lambda r: BOND, horizon=HORIZON)
F = frac.Dt(u, 2) * v * ufl.dx + A(u, v)
frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([END], rtol=1e-3)


def exact(x):
    """Return u at the time END by a Hankel transform, which holds until the wave meets the edge."""
    k, dk = np.linspace(0.25, 199.75, 400), 0.5
    frequencies = np.sqrt(BOND * np.pi * HORIZON**2 * (1 - 2 * j1(k * HORIZON) / (k * HORIZON)))
    modes = WIDTH**2 * np.exp(-((WIDTH * k) ** 2) / 2) * np.cos(frequencies * END) * k * dk
    radii = np.linspace(0, 1, 2000)
    return np.interp(np.hypot(x[0], x[1]), radii, j0(np.outer(radii, k)) @ modes)


error = frac.errornorm(u, exact) / frac.errornorm(fem.Function(V), exact)
if comm.rank == 0:
    print(f"Relative L2 error: {error:.1e}")
frac.plot(u, "output/peridynamic_wave.png", title=f"Displacement at t = {END}")
