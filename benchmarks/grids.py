"""The FFT format, beside DOLFINx's solves with CG and GAMG and beside the last release.

Every time runs from the function space and its conditions to the solution, after a small run that
loads the compiled code. All solves stop at a relative residual of 1e-8.

mpirun -n N python grids.py NAME '{"argument": value}'
"""

import ctypes
import json
import re
import sys
from pathlib import Path

import numpy as np
from cases import COMM, size, space, timed, unknowns
from releases import LATEST, release

import frac_dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dx

OPTIONS = {"ksp_rtol": 1e-8}
GAMG = OPTIONS | {"ksp_type": "cg", "pc_type": "gamg"}
WARMING_CELLS = {"square": 90, "cube": 18}
STEP = 0.01


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def measured(solve, shape, n):
    """Return the time of `solve(V, bcs)`, its result, and the peak memory that it adds."""
    for cells in WARMING_CELLS[shape], n:
        V = space(shape, cells)
        bcs = [frac_dolfinx.zero_boundary(V)]
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = resident("VmRSS")
        seconds, result = timed(lambda V=V, bcs=bcs: solve(V, bcs))
    memory = COMM.allreduce(resident("VmHWM") - before)
    return {"dofs": size(V), "time": seconds, "memory": memory, "result": result}


def stationary(operator, shape, n, is_released=False):
    """Solve (-Δ)^0.75 u = 1, or the same with the Riesz derivatives of order 1.5."""
    frac = release(LATEST) if is_released else frac_dolfinx

    def solve(V, bcs):
        u, v, _ = unknowns(V)
        if operator == "Riesz":
            term = -frac.Riesz(V, 1.5)(u, v)
        else:
            term = frac.FractionalLaplacian(V, 0.75)(u, v)
        frac.solve(term - v * dx, u, bcs=bcs, petsc_options=OPTIONS)
        return COMM.allreduce(u.x.array.max(), max)

    return measured(solve, shape, n)


def poisson(shape, n):
    def solve(V, bcs):
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.dot(ufl.grad(w), ufl.grad(v)) * dx
        problem = LinearProblem(a, v * dx, bcs=bcs, petsc_options_prefix="p", petsc_options=GAMG)
        problem.solve()
        return problem.solver.its

    return measured(solve, shape, n)


def bump(x):
    return 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


def riesz_stepper(V, bcs):
    """Return a stepper for the multi-term equation of Zhao, Xiao and Xu (2013), in 2D or 3D."""
    frac, (u, v, t) = frac_dolfinx, unknowns(V)
    u.interpolate(bump)
    F = (frac.Dt(u, 0.8) + frac.Dt(u, 0.4) - 1) * v * dx
    F -= frac.Riesz(V, 1.6, format="fft")(u, v) + frac.Riesz(V, 0.6, format="fft")(u, v)
    return frac.TimeStepper(F, u, t, bcs=bcs, petsc_options=OPTIONS)


def riesz_step(n):
    """Return as the result the median time of the steps 3 to 8."""

    def solve(V, bcs):
        stepper = riesz_stepper(V, bcs)
        return np.median([timed(lambda: stepper.step(STEP))[0] for _ in range(8)][2:])

    return measured(solve, "square", n)


def heat_step(n):
    """The same for backward Euler in DOLFINx, which keeps its matrix and its preconditioner."""

    def solve(V, bcs):
        (u, v, _), w = unknowns(V), ufl.TrialFunction(V)
        u.interpolate(bump)
        a = (w * v + STEP * ufl.dot(ufl.grad(w), ufl.grad(v))) * dx
        problem = LinearProblem(
            a, (u + STEP) * v * dx, bcs=bcs, petsc_options_prefix="h", petsc_options=GAMG
        )
        problem.solve()

        def step():
            problem.b.zeroEntries()
            fem.petsc.assemble_vector(problem.b, problem.L)
            problem.b.ghostUpdate(addv=True, mode=True)
            fem.petsc.set_bc(problem.b, bcs)
            problem.solver.solve(problem.b, u.x.petsc_vec)
            u.x.scatter_forward()

        return np.median([timed(step)[0] for _ in range(8)][2:])

    return measured(solve, "square", n)


def iterations(shape, n):
    """Return the iterations for three stationary equations, and the most in a time step."""
    frac, V, counts = frac_dolfinx, space(shape, n), []
    bcs, A = [frac.zero_boundary(V)], frac.FractionalLaplacian(V, 0.75, format="fft")
    for operator, sign, velocity in (A, 1, 0), (frac.Riesz(V, 1.5, format="fft"), -1, 0), (A, 1, 2):
        u, v, t = unknowns(V)
        F = sign * operator(u, v) + (velocity * u.dx(0) - 1) * v * dx
        stepper = frac.TimeStepper(F, u, t, bcs=bcs, petsc_options=OPTIONS)
        stepper.step(1.0)
        counts.append(stepper.statistics.linear_iterations)
    stepper = riesz_stepper(V, bcs)
    totals = [stepper.statistics.linear_iterations for _ in stepper.steps([1e-4, 1e-2, 1.0])]
    return {"dofs": size(V), "counts": [*counts, int(np.diff([0, *totals]).max())]}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(figures))
