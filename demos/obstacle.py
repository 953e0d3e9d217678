"""A nonlocal membrane that is pressed onto an obstacle in the unit disc.

    u >= ψ,    (-Δ)^(1/2) u >= f,    and equality in one of the two at each point

The obstacle and the load are made so that u = √(1 - |x|²), which touches ψ on a clover leaf.
"""

from mpi4py import MPI

import numpy as np
from support import report

import frac_dolfinx as frac
import ufl
from dolfinx import fem


def solve(rings):
    """Return the solution, its error, and the function that is 1 where it touches."""
    V = fem.functionspace(frac.meshes.disc(MPI.COMM_WORLD, rings, 2), ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    radius = ufl.sqrt(ufl.dot(x, x))
    outside = radius - 0.45 - 0.15 * ufl.cos(3 * ufl.atan2(x[1], x[0]))
    exact = ufl.sqrt(ufl.max_value(1 - radius**2, 0))
    load = np.pi / 2 + 10 * ufl.min_value(outside, 0)
    obstacle = fem.Function(V)
    formula = exact - 3 * ufl.max_value(outside, 0) ** 2
    obstacle.interpolate(fem.Expression(formula, V.element.interpolation_points))

    F = frac.FractionalLaplacian(V, 0.5)(u, v) - load * v * ufl.dx
    frac.solve(F, u, bcs=[frac.zero_boundary(V)], bounds=(obstacle, None))

    contact = fem.Function(V)
    contact.x.array[:] = u.x.array == obstacle.x.array
    return u, frac.errornorm(u, exact), contact


def main():
    u, error, contact = solve(40)
    area = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(contact * ufl.dx)))
    report.say(f"L2 error: {error:.1e}. Area of contact: {area:.3f}")
    frac.plot(u, report.OUTPUT / "obstacle.png", title="The membrane")
    frac.plot(contact, report.OUTPUT / "obstacle_contact.png", title="Its contact set")


if __name__ == "__main__":
    main()
