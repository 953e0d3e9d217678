"""Tools for the tests on a complex build, and problems that both builds solve.

    python fields.py results
    python fields.py save|load PATH IMAGINARY

The first prints one JSON line with the results of `REAL_PROBLEMS`. The second saves a run half way
and finishes it, or finishes a saved one, and prints the result.
"""

import json
import sys

import numpy as np
from problems import COMM, box, diffusion, interval, lagrange, sine, square, steady, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem
from frac_dolfinx.language.compilation import compile_form
from ufl import dx


def total(expr):
    return COMM.allreduce(fem.assemble_scalar(compile_form(expr * dx)))


def summary(u):
    """Return numbers that change if any value does."""
    moment = total(u * ufl.exp(ufl.SpatialCoordinate(u.function_space.mesh)[0]))
    return [moment.real, moment.imag, frac.errornorm(u, 0)]


def operators(V):
    """Return positive operators in every format, by name."""
    return {
        "dense": lambda: frac.FractionalLaplacian(V, 0.7, format="dense"),
        "hierarchical": lambda: frac.FractionalLaplacian(V, 0.7, format="hierarchical"),
        "fft": lambda: frac.FractionalLaplacian(V, 0.7, format="fft"),
        "sparse": lambda: frac.NonlocalDiffusion(V, lambda r: r**-3.0, horizon=0.3),
        "spectral": lambda: frac.SpectralLaplacian(V, 0.7, bcs=[frac.zero_boundary(V)]),
        "one-sided": lambda: frac.RiemannLiouville(V, 0.6, tempering=1),
        "one-sided by fft": lambda: frac.RiemannLiouville(V, 0.6, format="fft"),
        "variable order": lambda: frac.FractionalLaplacian(
            V, 0.4 + ufl.SpatialCoordinate(V.mesh)[0] / 5
        ),
    }


def nonlinear_run(**options):
    u, v, t = unknowns(V := interval(20), sine)
    x, rate = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 2.0)
    source = ufl.conditional(t < 0.5, ufl.sin(rate * x * t), 0) + ufl.max_value(0.2 - u, 0)
    F = (frac.Dt(u + u**3, 0.6) + abs(u) * u - source) * v * dx - frac.Riesz(V, 1.5)(u, v)
    left = fem.dirichletbc(0.0, frac.zero_boundary(V).dof_indices()[0], V)
    frac.TimeStepper(F, u, t, bcs=[left]).run(np.linspace(0, 1, 2 if options else 21), **options)
    return u


def projected_run():
    u, v, t = unknowns(V := square(10), lambda x: sine(x) * sine(x[1:]))
    F = (frac.Dt(u, 0.8) + u.dx(0) - t) * v * dx + diffusion(u, v)
    frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)]).run([1.0], rtol=1e-8)
    return u


def adapted():
    def problem(msh):
        u, v, _ = unknowns(V := lagrange(msh))
        return frac.FractionalLaplacian(V, 0.5)(u, v) - v * dx, u, [frac.zero_boundary(V)]

    return frac.adapt(problem, box(1, 6).mesh, 0.05)[0]


REAL_PROBLEMS = {
    "fixed steps": nonlinear_run,
    "error control": lambda: nonlinear_run(rtol=1e-5, breakpoints=[0.5]),
    "projected": projected_run,
    "adapted": adapted,
    **{name: lambda name=name: steady(operators(square(10))[name]()) for name in operators(None)},
}


def restarted(action, path, imaginary):
    factor = 1 + 1j * imaginary if imaginary else 1
    u, v, t = unknowns(V := interval(12), sine)
    F = frac.Dt(u + u**2, 0.6) * v * dx + factor * frac.FractionalLaplacian(V, 0.6)(u, v)
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    if action == "save":
        stepper.run([0.5], rtol=1e-4)
        stepper.save(path)
    else:
        stepper.load(path)
    stepper.run([1.0], rtol=1e-4)
    return summary(u)


if __name__ == "__main__":
    if sys.argv[1] == "results":
        result = {name: summary(problem()) for name, problem in REAL_PROBLEMS.items()}
    else:
        result = restarted(sys.argv[1], sys.argv[2], float(sys.argv[3]))
    if COMM.rank == 0:
        print(json.dumps(result))
