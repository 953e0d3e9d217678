"""Adaptive meshes, and the cost of a gradient by the order in space."""

import json
import math
import sys
import time

from mpi4py import MPI

import numpy as np
from tables import measure, table

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

COMM = MPI.COMM_WORLD


def domain(name):
    if name == "interval":
        return mesh.create_interval(COMM, 4, [-1, 1])
    square = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    cells = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return square if name == "square" else mesh.create_submesh(square, 2, cells)[0]


def seconds(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def adapted(name, s, rtol, is_singular):
    solutions = []

    def problem(msh):
        V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
        u, v = fem.Function(V), ufl.TestFunction(V)
        f = ((x[0] + 0.3) ** 2 + (x[1] + 0.4) ** 2) ** -0.5 if is_singular else 1
        solutions.append((V.dofmap.index_map.size_global, f * u * ufl.dx(degree=4)))
        F = frac.FractionalLaplacian(V, s)(u, v) - f * v * ufl.dx(degree=4)
        return F, u, [frac.zero_boundary(V)]

    def solved(msh):
        F, u, bcs = problem(msh)
        return frac.solve(F, u, bcs=bcs)

    frac.adapt(problem, domain(name), 2 * rtol)
    solutions.clear()
    (u, estimate), loop = seconds(lambda: frac.adapt(problem, domain(name), rtol))
    dofs, energies = np.transpose(
        [(n, fem.assemble_scalar(fem.form(J))) for n, J in solutions[::2]]
    )
    last = seconds(lambda: solved(u.function_space.mesh))[1]
    # In 2D, the shortfall of the energy is extrapolated in 1 / dofs.
    exact = energies[-1] + (energies[-1] - energies[-3]) / (dofs[-1] / dofs[-3] - 1)
    if name == "interval":
        exact = math.sqrt(math.pi) * math.gamma(s + 1) / math.gamma(s + 1.5) / math.gamma(2 * s + 1)
    errors = np.sqrt(1 - energies / exact)
    # The rate comes from differences of energies, and so does not depend on that extrapolation.
    gains = np.diff(energies[-6:]) / np.diff(np.log(dofs[-6:]))
    rate = -np.polyfit(np.log(dofs[-6:-1] * dofs[-5:]) / 2, np.log(gains), 1)[0] / 2
    figures = f"{estimate:.2g}", f"{errors[-1] / estimate:.2f}", f"{rate:.2f}", f"{loop:.1f}"
    return [f"{dofs[-1]:,.0f}", *figures, f"{loop / last:.0f}"]


OPERATORS = {
    "Dense, 1D": (lambda: mesh.create_unit_interval(COMM, 1000), frac.FractionalLaplacian),
    "Hierarchical, disc": (lambda: frac.meshes.disc(COMM, 45), frac.FractionalLaplacian),
    "FFT, square": (lambda: mesh.create_unit_square(COMM, 128, 128), frac.FractionalLaplacian),
    "One-sided, disc": (lambda: frac.meshes.disc(COMM, 45), frac.RiemannLiouville),
    "Spectral, square": (
        lambda: mesh.create_unit_square(COMM, 48, 48),
        lambda V, s: frac.SpectralLaplacian(V, s, bcs=[frac.zero_boundary(V)]),
    ),
}


def order_gradient(name):
    V, build = fem.functionspace(OPERATORS[name][0](), ("Lagrange", 1)), OPERATORS[name][1]
    u, v = fem.Function(V), ufl.TestFunction(V)
    t, s = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.7)
    A, J, times = build(V, s), u**2 * ufl.dx, np.linspace(0, 1, 51)
    F = (frac.Dt(u, 0.6) - 1) * v * ufl.dx + A(u, v)
    stepper, rounds = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]), []
    for value in (0.6, 0.7, 0.8):
        s.value = value
        assembly = seconds(A.follow_parameters)[1]
        run = seconds(lambda: stepper.run(times))[1]
        stepper.reset()
        s.value = value + 0.01
        rounds.append((assembly, run, seconds(lambda: stepper.gradient(J, [s], times))[1]))
    assembly, run, gradient = np.min(rounds[1:], axis=0)
    figures = assembly, run, gradient, gradient / (assembly + run)
    return [f"{V.dofmap.index_map.size_global:,}", *(f"{x:.2f}" for x in figures)]


def adaptive():
    tolerances = {"interval": 0.002, "square": 0.04, "L-shape": 0.05}
    cases = [(name, s, rtol, False) for name, rtol in tolerances.items() for s in (0.25, 0.5, 0.75)]
    rows = [
        [
            name + ", singular load" * is_singular,
            s,
            *measure(
                "adapted", script="adaptive.py", name=name, s=s, rtol=rtol, is_singular=is_singular
            ),
        ]
        for name, s, rtol, is_singular in [*cases, ("L-shape", 0.5, 0.05, True)]
    ]
    header = ["Domain", "s", "Dofs", "Estimate", "True error / estimate", "Rate", "Loop (s)"]
    return table([*header, "Loop / last solve"], rows)


def order_gradients():
    rows = [
        [name, *measure("order_gradient", script="adaptive.py", name=name)] for name in OPERATORS
    ]
    header = ["Operator", "Dofs", "Assembly (s)", "Run (s)", "Value and gradient (s)"]
    return table([*header, "In assemblies plus runs"], rows)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
