"""Problems that test_parallel.py solves on several numbers of ranks.

    python scenarios.py FOLDER sample|rest

prints one JSON line of results, for the problems in `SAMPLE` or for all others. Runs are saved in
FOLDER, and those that two ranks have saved there are continued.
"""

import functools
import json
import sys
from pathlib import Path

import everywhere
import fitting
import numpy as np
from periodic import periodic_mesh
from problems import COMM, box, diffusion, interval, lagrange, mixed, sine, square, steady, unknowns
from support.exact import integral

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

TIMES = frac.graded_times(1, 60, 2)


def summary(u):
    """Return two numbers that change if any value does."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    total = sum(u[k] for k in range(len(u))) if u.ufl_shape else u
    return [integral(total * ufl.exp(x[0]) * ufl.dx), integral(ufl.inner(u, u) * ufl.dx)]


def operators(V):
    bcs = [frac.zero_boundary(V)]
    yield frac.FractionalLaplacian(V, 0.7, format="dense")
    yield frac.FractionalLaplacian(V, 0.3, format="hierarchical")
    yield frac.FractionalLaplacian(V, 0.4, horizon=0.2)
    yield frac.NonlocalDiffusion(V, lambda r: np.exp(-9 * r**2))
    yield frac.Riesz(V, 1.0)
    yield frac.RiemannLiouville(V, 0.7, tempering=2)
    yield frac.RiemannLiouville(V, 1.6, side="right")
    yield frac.SpectralLaplacian(V, 0.6, bcs=bcs)
    if V.ufl_element().degree == 1 and V.mesh.topology.dim < 3:
        yield frac.FractionalLaplacian(V, 0.6, format="fft")
        yield frac.RiemannLiouville(V, 1.4, format="fft")


SPACES = {
    "two cells": lambda: interval(2),
    "cubic": lambda: interval(40, 3),
    "square": lambda: square(36),
    "no ghosts": lambda: lagrange(
        mesh.create_unit_square(COMM, 5, 6, ghost_mode=mesh.GhostMode.none)
    ),
    "ball": lambda: lagrange(frac.meshes.ball(COMM, 2)),
}


def stationary(build_space, _):
    for number, A in enumerate(operators(build_space())):
        u = steady(A)
        yield f"operator {number}", summary(u) + summary(A.apply(u))


def neumann(_):
    u, v, _ = unknowns(V := SPACES["no ghosts"]())
    load = (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * ufl.dx
    yield "solution", summary(frac.solve(frac.SpectralLaplacian(V, 0.5)(u, v) - load, u))


CONSTRAINED_MESHES = {
    "two cells": lambda: interval(2).mesh,
    "graded": lambda: frac.meshes.graded(mesh.create_unit_square(COMM, 2, 2), 0.3),
}


def constrained(build_mesh, _):
    """Coefficients, bounds and eigenpairs, with an empty rank and on a graded mesh."""
    msh = build_mesh()
    (u, v, _), x = unknowns(W := mixed(msh, ("P", 1), ("P", 1))), ufl.SpatialCoordinate(msh)
    V, bcs = W.sub(0).collapse()[0], [frac.zero_boundary(W.sub(0))]
    F = frac.FractionalLaplacian(V, 0.4, format="hierarchical")(u[0], v[0])
    B = frac.SpectralLaplacian(W.sub(1).collapse()[0], 1.3, coefficient=1 + x[0], shift=x[0])
    F += B(u[1], v[1]) + (u[0] * v[1] + u[1] * v[0]) / 9 * ufl.dx
    values, modes = frac.eigenpairs(F, u, 3, bcs=bcs)
    yield "eigenpairs", [*values, W.dofmap.index_map.size_global, *summary(modes[0])]
    F += x[0] * B(u[0] ** 3, v[1]) - (v[0] + v[1]) * ufl.dx
    upper = ufl.as_vector([0.2 + x[0] / 9, 1.9 + x[0] / 5])
    yield "bounds", summary(frac.solve(F, u, bcs=bcs, bounds=(None, upper)))


def mixed_system():
    """A nonlinear system on a vector P3, a DG and a P1 field, with a nonlocal term on the last."""
    msh = mesh.create_unit_square(COMM, 4, 3)
    parts = [("P", 3, (2,)), ("DG", 1, None), ("P", 1, None)]
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element(
            [basix.ufl.element(f, "triangle", k, shape=s) for f, k, s in parts]
        ),
    )
    w, z, t = unknowns(W)
    w.sub(1).interpolate(sine)
    (a, b, c), (p, q, r) = ufl.split(w), ufl.split(z)
    F = (
        ufl.dot(frac.Dt(a, 1.5), p)
        - b * p[0]
        + (frac.Dt(b, 0.4) + b**3) * q
        + (frac.Dt(c) - a[0]) * r
    ) * ufl.dx
    F += diffusion(a, p) - frac.Riesz(W.sub(2).collapse()[0], 1.3)(c + frac.Jt(c, 0.5), r)
    return (
        w,
        frac.TimeStepper(F, w, t, bcs=[frac.zero_boundary(W.sub(0)), frac.zero_boundary(W.sub(2))]),
        None,
    )


def wave(scheme, rtol=None):
    V = interval(2 if scheme else 12, 2)
    u, v, t = unknowns(V, sine)
    F = (frac.Dt(u, 2) - t) * v * ufl.dx - frac.Riesz(V, 1.5)(
        u if scheme == frac.ContinuousGalerkin() else u + frac.Jt(u, 1.1), v
    )
    return (
        u,
        frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], velocity=sine, scheme=scheme),
        rtol,
    )


def blocked():
    V = fem.functionspace(
        mesh.create_unit_cube(COMM, 2, 2, 3, mesh.CellType.hexahedron), ("P", 2, (2,))
    )
    u, v, t = unknowns(V, lambda x: [x[0] * x[1], x[2] ** 2])
    return u, frac.TimeStepper(ufl.dot(frac.Dt(u, 0.5), v) * ufl.dx + diffusion(u, v), u, t), None


def remembering(V, rtol=None):
    """Operands in cells and on facets, with a kernel, tempering and an order field."""
    u, v, t = unknowns(V, lambda x: x[0] ** 2 + x[1])
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    density = unknowns(lagrange(V.mesh), 1.0)[0]

    def on_time(time):
        density.interpolate(lambda x: 1 + x[0] * max(time - 0.1, 0) ** 3)

    F = (frac.Dt(density * u, 0.8, tempering=1) + frac.Dt(u**3, 0.3 + x[0] / 2)) * v * ufl.dx
    F += diffusion(frac.Dt(frac.Jt(u, 0.7)), v) + frac.Jt(u * frac.Jt(u, 0.5), 0.5) * v * ufl.ds
    slip = frac.Convolution(
        ufl.jump(u) + ufl.jump(u) ** 3 + t * ufl.dot(x, n("+")), lambda s: np.exp(-s)
    )
    return u, frac.TimeStepper(F + slip * ufl.jump(v) * ufl.dS, u, t, on_time=on_time), rtol


def under_an_operator():
    u, v, t = unknowns(V := square(4), 0.0)
    term = frac.Riesz(V, 1.5)(u + frac.Jt(u**2, 0.5), (1 + ufl.SpatialCoordinate(V.mesh)[0]) * v)
    F = (frac.Dt(ufl.exp(u), 0.6) - 1) * v * ufl.dx - term
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]), 1e-3


def on_a_torus():
    u, v, t = unknowns(lagrange(periodic_mesh(3, 2), 2), lambda x: np.cos(2 * np.pi * x[0]) + 2)
    F = frac.Dt(u, 0.5) * v * ufl.dx + diffusion(u, v)
    F += frac.Jt(ufl.avg(u) ** 2, 0.5) * ufl.avg(v) * ufl.dS(degree=1)
    return u, frac.TimeStepper(F, u, t), None


def tagged():
    u, v, t = unknowns(V := square(4), sine)
    F = frac.Dt(u, 0.5) * v * ufl.dx + diffusion(u, v)
    for name, dim, test in ("dx", 2, v), ("ds", 1, v), ("dS", 1, ufl.avg(v)):
        left = mesh.locate_entities(V.mesh, dim, lambda x: x[0] < 0.6)
        F -= test * ufl.Measure(name, subdomain_data=mesh.meshtags(V.mesh, dim, left, 1))(1)
    return u, frac.TimeStepper(F, u, t), None


def bounded():
    u, v, t = unknowns(V := interval(12), lambda x: sine(x) / 9)
    term = frac.FractionalLaplacian(V, 0.6, format="hierarchical")(u + u * abs(u), v)
    F, bounds = (frac.Dt(u, 0.7) - 4 * t) * v * ufl.dx + term, (0, 0.15 + t / 5)
    return u, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], bounds=bounds), 1e-3


def on_a_periodic_box():
    u, v, t = unknowns(
        V := lagrange(frac.meshes.periodic_box(COMM, [[0, 0], [2, 1]], [7, 4])), sine
    )
    F = (frac.Dt(u, 0.7) + u**3 - t) * v * ufl.dx + frac.FractionalLaplacian(V, 0.6)(u, v)
    return u, frac.TimeStepper(F - frac.RiemannLiouville(V, 1.5)(u, v), u, t), 1e-4


RUNS = {
    "periodic box": on_a_periodic_box,
    "mixed": mixed_system,
    "controlled": lambda: wave(None, 1e-5),
    "symmetric": lambda: wave(frac.SymmetricDifference()),
    "galerkin": lambda: wave(frac.ContinuousGalerkin()),
    "blocked": blocked,
    "operands in 1D": lambda: remembering(mixed(interval(2).mesh, ("DG", 2))),
    "operands in 2D": lambda: remembering(mixed(square(3).mesh, ("DG", 1))),
    "operands in 3D": lambda: remembering(mixed(mesh.create_unit_cube(COMM, 2, 2, 1), ("DG", 1))),
    "periodic": on_a_torus,
    "tagged": tagged,
    "under an operator": under_an_operator,
    "bounded": bounded,
} | {
    f"{name} in {dim}D": lambda name=name, dim=dim: (*everywhere.problem(name, dim)[:2], None)
    for name in everywhere.TERMS
    for dim in (2, 3)
}


def evolving(name, folder):
    u, stepper, rtol = RUNS[name]()
    times = np.linspace(0, 1, 61) if name == "symmetric" else TIMES
    times = times[::8] if name[:-6] in everywhere.TERMS else times
    early, late = np.split(times, [2 * len(times) // 3])
    stepper.run(early, rtol=rtol)
    stepper.save(folder / f"{name}-{COMM.size}.restart")
    stepper.run(late, rtol=rtol)
    yield "unbroken", summary(u)
    stepper.load(folder / f"{name}-2.restart")
    stepper.run(late, rtol=rtol)
    yield "continued", summary(u)


FITS = "subdiffusion", "operand above 1", "convolutions", "order field", "facets", "measured"
FITS += "hierarchical in 2D", "one-sided in 2D", "coupled", "Stokes", "stationary, nonlinear"


def gradient(name, _):
    case = fitting.CASES[name]()
    value, gradients = case.gradient()
    slopes = map(fitting.paired, gradients, map(fitting.direction_for, case.controls))
    yield "value and slopes", [value, *slopes]


def adapted(dim, rtol, _):
    def problem(msh, cell_tags):
        u, v, _ = unknowns(V := lagrange(msh))
        F = frac.FractionalLaplacian(V, 0.6)(u, v) - v * ufl.dx(
            domain=msh, subdomain_data=cell_tags
        )
        return F + u**3 * v * ufl.dx(1, subdomain_data=cell_tags), u, [frac.zero_boundary(V)]

    msh = box(dim, 4 if dim < 3 else 2).mesh
    tags = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, lambda x: x[0] < 0.51), 1)
    u, estimate = frac.adapt(problem, msh, rtol, tags=[tags])
    yield "result", [estimate, u.function_space.dofmap.index_map.size_global, *summary(u)]


def orders_in_space(_):
    u, v, _ = unknowns(V := square(8))
    x, order = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 1.5)
    F = frac.FractionalLaplacian(V, order / 5 + 0.4 * x[1])(u, v) - v * ufl.dx
    value, gradients = frac.gradient(u * ufl.dx, [order], F, u, bcs=[frac.zero_boundary(V)])
    yield "varying", [value, *gradients]
    F = -0.05 * frac.RiemannLiouville(V, order, boundary="natural")(u, v) + (u - x[0]) * v * ufl.dx
    value, gradients = frac.gradient(u**2 * ufl.dx, [order], F, u)
    yield "natural", [value, *gradients]


# Each takes the folder, and yields pairs of a label and some numbers.
SCENARIOS = {
    **{f"operators, {name}": functools.partial(stationary, V) for name, V in SPACES.items()},
    "neumann": neumann,
    "orders in space": orders_in_space,
    **{
        f"adapted in {dim}D": functools.partial(adapted, dim, rtol)
        for dim, rtol in ((1, 0.02), (2, 0.15), (3, 0.5))
    },
    **{
        f"constrained, {name}": functools.partial(constrained, build)
        for name, build in CONSTRAINED_MESHES.items()
    },
    **{f"run, {name}": functools.partial(evolving, name) for name in RUNS},
    **{f"gradient, {name}": functools.partial(gradient, name) for name in FITS},
}
SAMPLE = (
    "operators, two cells",
    "operators, no ghosts",
    "neumann",
    "constrained, two cells",
    "run, mixed",
    "run, controlled",
    "run, operands in 2D",
    "run, periodic",
    "run, periodic box",
    "run, tagged",
    "gradient, subdiffusion",
)

if __name__ == "__main__":
    folder, part = Path(sys.argv[1]), sys.argv[2]
    names = SAMPLE if part == "sample" else [name for name in SCENARIOS if name not in SAMPLE]
    results = {
        f"{name}, {label}": values for name in names for label, values in SCENARIOS[name](folder)
    }
    frac.plot(unknowns(interval(2), sine)[0], folder / f"{COMM.size}.png")
    if COMM.rank == 0:
        print(json.dumps(results))
