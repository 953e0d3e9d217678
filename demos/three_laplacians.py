"""Three operators that all deserve the name (-Δ)^(1/2), on one problem: A u = 1 in the unit disc.

They share a local limit and little else. Near the boundary the integral and the Riesz solutions
rise like the root of the distance, and the spectral one almost linearly.
"""

from mpi4py import MPI

import numpy as np
from support import report

import frac_dolfinx as frac
import ufl
from dolfinx import fem


def solve(rings, s=0.5):
    """Return each operator's profile (x, u) along the x axis."""
    V = fem.functionspace(frac.meshes.disc(MPI.COMM_WORLD, rings), ("Lagrange", 1))
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [frac.zero_boundary(V)]
    terms = {
        "integral": frac.FractionalLaplacian(V, s)(u, v),
        "spectral": frac.SpectralLaplacian(V, s, bcs=bcs)(u, v),
        "Riesz, summed over the axes": -frac.Riesz(V, 2 * s)(u, v),
    }
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    on_axis = (np.abs(x[:, 1]) < 1e-12).nonzero()[0]
    profiles = {}
    for name, term in terms.items():
        frac.solve(term - v * ufl.dx, u, bcs=bcs)
        points = np.hstack(MPI.COMM_WORLD.allgather([x[on_axis, 0], u.x.array[on_axis]]))
        profiles[name] = points[:, np.argsort(points[0])]
    return profiles


def main():
    profiles = solve(24)
    for name, (_, values) in profiles.items():
        report.say(f"{name}: u(0) = {values.max():.4f}")
    report.curves("three_laplacians", "x", "u(x, 0)", profiles, scale="linear")


if __name__ == "__main__":
    main()
