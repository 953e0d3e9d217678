"""Dispersal by jumps, with a kernel of your own.

    u_t = ∫ k(x - y) (u(y) - u(x)) dy,    k a Gaussian

The number of jumps by time t is Poisson distributed, which gives the exact solution.
"""

from mpi4py import MPI

import numpy as np
from scipy.stats import norm, poisson
from support import report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 600, [-12, 12]), ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
u.interpolate(lambda x: norm.pdf(x[0], scale=0.25))

F = frac.Dt(u) * v * ufl.dx + frac.NonlocalDiffusion(V, norm.pdf)(u, v)
frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([1.5], rtol=1e-6)

jumps = np.arange(30)[:, None]
shares, widths = poisson.pmf(jumps, 1.5), np.sqrt(0.25**2 + jumps)
error = frac.errornorm(u, lambda x: (shares * norm.pdf(x[0], scale=widths)).sum(axis=0))
report.say(f"L2 error: {error:.1e}")
frac.plot(u, report.OUTPUT / "own_kernel.png", title="u at t = 1.5")
