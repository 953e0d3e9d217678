"""(-Δ)^s u = 1 in the unit ball: the mean time that a Lévy flight takes to leave it.

The solution behaves like dist^s at the boundary, so the energy error falls only as √h.
"""

from mpi4py import MPI

from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, io


def solve(shells, s=0.5):
    """Return the energy error and the solution."""
    V = fem.functionspace(frac.meshes.ball(MPI.COMM_WORLD, shells), ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    frac.solve(frac.FractionalLaplacian(V, s)(u, v) - v * ufl.dx, u, bcs=[frac.zero_boundary(V)])
    return exact.ball_energy_error(u, s), u


def main():
    counts = [2, 4, 6]
    errors, (*_, u) = zip(*map(solve, counts), strict=True)
    report.table("Energy error", "h", counts, errors)
    with io.XDMFFile(MPI.COMM_WORLD, report.OUTPUT / "ball_3d.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(u)


if __name__ == "__main__":
    main()
