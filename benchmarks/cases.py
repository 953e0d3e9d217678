"""The measurements. Each runs in a process of its own and prints one JSON line.

mpirun -n N python cases.py NAME '{"argument": value}'
"""

import json
import math
import resource
import sys
import time
import tracemalloc

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

COMM = MPI.COMM_WORLD
# On one rank, processor time is immune to whatever else the machine is doing.
clock = time.process_time if COMM.size == 1 else time.perf_counter


def timed(action):
    COMM.barrier()
    start = clock()
    result = action()
    COMM.barrier()
    return clock() - start, result


def space(shape, n):
    builders = {
        "interval": lambda: mesh.create_interval(COMM, n, [-1, 1]),
        "square": lambda: mesh.create_unit_square(COMM, n, n),
        "cube": lambda: mesh.create_unit_cube(COMM, n, n, n),
        "disc": lambda: frac.meshes.disc(COMM, n),
        "graded disc": lambda: frac.meshes.disc(COMM, n, 2),
        "ball": lambda: frac.meshes.ball(COMM, n),
        "graded ball": lambda: frac.meshes.ball(COMM, n, 2),
    }
    return fem.functionspace(builders[shape](), ("Lagrange", 1))


def tiny_space(shape):
    return space(shape, {"interval": 64, "ball": 2, "graded ball": 2, "cube": 3}.get(shape, 12))


def warming_space(shape):
    """Large meshes in 3D have compiled code of their own, in single precision."""
    if shape in ("ball", "cube"):
        bar = mesh.create_box(COMM, [[0, 0, 0], [111, 1, 1]], [222, 2, 2])
        return fem.functionspace(bar, ("Lagrange", 1))
    return tiny_space(shape)


def unknowns(V):
    return fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)


def size(V):
    return V.dofmap.index_map.size_global


def solve_with_unit_load(A, advection=0.0, sign=1):
    """Return the solution and the number of iterations to 1e-8."""
    u, v, t = unknowns(A.V)
    F = sign * A(u, v) + (advection * u.dx(0) - 1) * v * ufl.dx
    stepper = frac.TimeStepper(
        F, u, t, bcs=[frac.zero_boundary(A.V)], petsc_options={"ksp_rtol": 1e-8}
    )
    stepper.step(1.0)
    return u, stepper.statistics.linear_iterations


def save_mesh(shape, n, path):
    msh = space(shape, n).mesh
    np.savez(path, x=msh.geometry.x[:, : msh.topology.dim], cells=msh.geometry.dofmaps[0])
    return {}


def laplacian(shape, n, s, format, solve=True):
    """Assemble and solve (-Δ)^s u = 1, after a small run that loads the compiled code."""
    frac.FractionalLaplacian(tiny_space(shape), s, format=format)
    frac.FractionalLaplacian(warming_space(shape), s, format=format)
    if solve:
        small = space(shape, {"interval": 2000, "ball": 3}.get(shape, 21))
        solve_with_unit_load(frac.FractionalLaplacian(small, s, format="hierarchical"))
    V = space(shape, n)
    assembly, A = timed(lambda: frac.FractionalLaplacian(V, s, format=format))
    result = {"dofs": size(V), "assembly": assembly}
    if solve:
        result["solve"], (u, result["iterations"]) = timed(lambda: solve_with_unit_load(A))
        result["energy"] = COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    result["peak"] = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    x, y = A.matrix.createVecs()
    x.set(1.0)
    result["product"] = float(np.median([timed(lambda: A.matrix.mult(x, y))[0] for _ in range(9)]))
    own = 8 * math.prod(A.matrix.sizes[0])
    if format == "hierarchical":
        own = A.matrix.getPythonContext().footprint()[0]
    return result | {"bytes": COMM.allreduce(own)}


def distribution(n):
    """Return the most that any rank allocates in assembly, keeps, and exchanges in a product."""
    frac.FractionalLaplacian(space("disc", 40), 0.75, format="hierarchical")
    V = space("disc", n)
    tracemalloc.start()
    A = frac.FractionalLaplacian(V, 0.75, format="hierarchical")
    own = tracemalloc.get_traced_memory()[1], *A.matrix.getPythonContext().footprint()
    most = np.max(COMM.allgather(own), axis=0).tolist()
    return {"dofs": size(V), **dict(zip(("peak", "held", "traffic"), most, strict=True))}


def first_use(operator, shape):
    """Time the first operator with an empty cache, which the caller provides."""
    V = tiny_space(shape)
    if operator == "Riesz":
        return {"time": timed(lambda: frac.Riesz(V, 1.5))[0]}
    return {"time": timed(lambda: frac.FractionalLaplacian(V, 0.5, format=operator))[0]}


def accuracy(shape, n, s, tols):
    """Compare hierarchical solutions with a dense one at a far smaller tolerance."""
    V = space(shape, n)

    def solution(**options):
        u, v, _ = unknowns(V)
        F = frac.FractionalLaplacian(V, s, **options)(u, v) - v * ufl.dx
        return frac.solve(F, u, bcs=[frac.zero_boundary(V)]).x.array

    reference = solution(format="dense", tol=min(tols) / (10 if "ball" in shape else 100))
    errors = [np.abs(solution(format="hierarchical", tol=tol) - reference).max() for tol in tols]
    return {"dofs": size(V), "errors": [error / reference.max() for error in errors]}


def iterations(n, s):
    V = space("disc", n)
    A = frac.FractionalLaplacian(V, s, format="hierarchical")
    counts = [solve_with_unit_load(A)[1], solve_with_unit_load(A, advection=1.0)[1]]
    counts.append(solve_with_unit_load(frac.Riesz(V, 2 * s), sign=-1)[1])
    counts.append(
        solve_with_unit_load(frac.RiemannLiouville(V, 2 * s), sign=1 if s < 0.5 else -1)[1]
    )
    u, v, t = unknowns(V)
    F = (frac.Dt(u, 0.6) - 1) * v * ufl.dx + A(u, v)
    stepper = frac.TimeStepper(
        F, u, t, bcs=[frac.zero_boundary(V)], petsc_options={"ksp_rtol": 1e-8}
    )
    totals = [
        stepper.statistics.linear_iterations for _ in stepper.steps(frac.graded_times(1, 8, 3))
    ]
    return {"dofs": size(V), "counts": [*counts, int(np.diff(totals).max())]}


def directional(shape, n, axis):
    frac.Riesz(tiny_space(shape), 1.5)
    V = space(shape, n)
    seconds, matrix = timed(lambda: frac.Riesz(V, 1.5, axis=axis).matrix)
    return {"dofs": size(V), "time": seconds, "entries": matrix.getInfo()["nz_used"]}


def diffusion(V, orders, nonlocal_operator=False):
    """Return a stepper for Σ D^a u - Δu = sin(x - t), past its start-up."""
    u, v, t = unknowns(V)
    source = ufl.sin(ufl.SpatialCoordinate(V.mesh)[0] - t)
    F = (sum(frac.Dt(u, a) / (k + 1) for k, a in enumerate(orders)) - source) * v * ufl.dx
    F += (
        -frac.Riesz(V, 1.5)(u, v)
        if nonlocal_operator
        else ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    )
    stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])
    step_time(lambda: stepper.step(1e-3), 40)
    return stepper


def step_time(step, count):
    return timed(lambda: [step() for _ in range(count)])[0] / count


def backward_euler(V):
    """Return a hand-written step for u_t - Δu = sin(x - t), with one Cholesky factorisation."""
    (u, v, t), w, dt = unknowns(V), ufl.TrialFunction(V), 1e-3
    source, bcs = ufl.sin(ufl.SpatialCoordinate(V.mesh)[0] - t), [frac.zero_boundary(V)]
    a = fem.form((w * v / dt + ufl.dot(ufl.grad(w), ufl.grad(v))) * ufl.dx)
    L = fem.form((u / dt + source) * v * ufl.dx)
    matrix, b = petsc.assemble_matrix(a, bcs), petsc.assemble_vector(L)
    matrix.assemble()
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")

    def step():
        # The boundary values are zero, so no lifting is needed.
        t.value += dt
        b.zeroEntries()
        petsc.assemble_vector(b, L)
        petsc.set_bc(b, bcs)
        ksp.solve(b, u.x.petsc_vec)

    step()
    return step


def large_steps(n):
    V = space("square", n)
    steppers = {k: diffusion(V, np.linspace(0.9, 0.1, k)) for k in (1, 3, 20)}
    steps = {str(k): lambda s=stepper: s.step(1e-3) for k, stepper in steppers.items()}
    steps["euler"] = backward_euler(V)
    # Rounds alternate, and each is as long as one cycle of the memory's folding.
    rounds = [{name: step_time(step, 22) for name, step in steps.items()} for _ in range(3)]
    return {"dofs": size(V)} | {name: float(np.median([r[name] for r in rounds])) for name in steps}


def small_steps():
    V = space("interval", 128)
    steppers = {"local": diffusion(V, (0.8, 0.3)), "Riesz": diffusion(V, (0.8, 0.3), True)}
    return {
        name: float(np.median([step_time(lambda s=stepper: s.step(1e-3), 500) for _ in range(9)]))
        for name, stepper in steppers.items()
    }


def long_run():
    V = space("square", 32)
    steppers = {count: diffusion(V, (0.9, 0.5, 0.1)) for count in (10_000, 100_000)}
    for count, stepper in steppers.items():
        step_time(lambda s=stepper: s.step(1e-3), count - 1000)
    rounds = [
        [step_time(lambda s=s: s.step(1e-3), 220) for s in steppers.values()] for _ in range(9)
    ]
    vectors = [
        max(stepper.step(1e-3) or stepper.statistics.history_vectors for _ in range(32))
        for stepper in steppers.values()
    ]
    return {"times": np.median(rounds, axis=0).tolist(), "vectors": vectors}


def relaxation(order, end, rtol=None, steps=None):
    """Solve D^a u + u = 0 with error control, or with L1 on its best graded grid."""
    from pymittagleffler import mittag_leffler

    V = fem.functionspace(mesh.create_unit_interval(COMM, 1), ("DG", 0))
    u, v, t = unknowns(V)
    u.x.array[:] = 1
    F = (frac.Dt(u, order) + u) * v * ufl.dx
    # The callback rules projection out.
    options = {"on_time": lambda _: None} if rtol else {"scheme": frac.L1()}
    stepper = frac.TimeStepper(F, u, t, history_tol=1e-11, **options)
    stepper.run([end] if rtol else frac.graded_times(end, steps, (2 - order) / order), rtol=rtol)
    exact = mittag_leffler(-(end**order), order, 1).real
    return {"steps": stepper.statistics.steps, "error": abs(u.x.array[0] / exact - 1)}


def work_precision():
    return {
        "control": [relaxation(0.5, 1.0, rtol=10.0**-k) for k in range(2, 10)],
        "L1": [relaxation(0.5, 1.0, steps=4**k) for k in range(2, 8)],
        "long": relaxation(0.5, 1e5, rtol=1e-6),
    }


def overhead():
    from overhead import CASES, measure

    return {name: measure(name) for name in CASES}


def time_runs(baseline):
    from time_runs import LINEAR_RUNS, RUNS, measure

    names = RUNS if baseline == "release" else LINEAR_RUNS
    return {name: measure(name, baseline) for name in names}


def odes():
    from odes import measure

    return measure()


def memory():
    from memory import MESHES, TERMS, measure

    return {"terms": list(TERMS), "times": {name: measure(cells) for name, cells in MESHES.items()}}


def gradients(**arguments):
    from gradients import measure

    return measure(**arguments)


def coupled():
    from coupled import SYSTEMS, most_iterations

    sizes = [(1, 124), (1, 14_999), (2, 11), (2, 39), (2, 121)]
    return {
        name: [[most_iterations(name, *size, s) for s in (0.3, 0.75)] for size in sizes]
        for name in SYSTEMS
    }


def coefficients():
    from space import coefficients

    return [[coefficients(rings, s) for s in (0.25, 0.75)] for rings in (18, 57, 147)]


def against_a_solve(s):
    from space import against_a_solve

    return against_a_solve(s)


def daily_data(order, day, is_projected):
    from data import attempts_per_day

    return [attempts_per_day(order, day, is_held, is_projected) for is_held in (False, True)]


def recording(rtol, is_projected):
    from data import recording_times

    return recording_times(rtol, is_projected)


def grading():
    from space import MESHES, convergence

    return {name: convergence(build) for name, build in MESHES.items()}


def with_collar(path, s):
    import radial

    return radial.with_collar(path, s)


def horizon(shape, n):
    import radial

    return radial.horizon(space(shape, n), tiny_space(shape), n / 2 if shape == "interval" else n)


def tempered(shape, n, operator):
    import radial

    return radial.tempered(space(shape, n), warming_space(shape), operator)


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(figures))
