"""A space-fractional reaction-diffusion system on a non-convex mesh from Gmsh.

    S_t + 0.01 (-Δ)^0.9 S = -4 S I + I
    I_t + 0.02 (-Δ)^0.6 I = +4 S I - I

An infection spreads through a walled yard. The spectral Laplacian with Neumann conditions lets
nobody out, so ∫ (S + I) stays as it is.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io


def solve():
    """Return the whole and the infected population, at the start and at the end, and (S, I)."""
    path = Path(__file__).parent / "meshes" / "courtyard.xdmf"
    with io.XDMFFile(MPI.COMM_WORLD, path, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        msh = file.read_mesh()
    W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(W), ufl.TestFunction(W), fem.Constant(msh, 0.0)
    u.interpolate(
        lambda x: [1 + 0 * x[0], 0.5 * np.exp(-((x[0] - 1.8) ** 2 + (x[1] - 0.5) ** 2) / 0.03)]
    )

    V = W.sub(0).collapse()[0]
    infections = 4 * u[0] * u[1] - u[1]
    F = (ufl.dot(frac.Dt(u), v) + infections * (v[0] - v[1])) * ufl.dx
    F += 0.01 * frac.SpectralLaplacian(V, 0.9, tol=1e-3)(u[0], v[0])
    F += 0.02 * frac.SpectralLaplacian(V, 0.6, tol=1e-3)(u[1], v[1])

    def populations():
        return exact.integral((u[0] + u[1]) * ufl.dx), exact.integral(u[1] * ufl.dx)

    at_start = populations()
    frac.TimeStepper(F, u, t).run(np.linspace(0, 2.5, 26))
    return at_start, populations(), u


def main():
    at_start, at_end, u = solve()
    report.say(f"Infected: {at_start[1]:.3f} at first, {at_end[1]:.3f} at the end")
    report.say(f"The population has changed by {abs(at_end[0] / at_start[0] - 1):.0e} of itself")
    frac.plot(u.sub(1), report.OUTPUT / "epidemic.png", title="Infected at t = 2.5")


if __name__ == "__main__":
    main()
