"""Time an installed PyNucleus on (-Δ)^s u = 1. This runs in PyNucleus's own interpreter.

    python peer.py MESH.npz S dense|H2|horizon

It prints one JSON line, with processor times. The quadrature settings are those of PyNucleus's
own driver for this problem.
"""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import PyNucleus
import PyNucleus_fem
from PyNucleus_multilevelSolver.restrictionProlongation import buildRestrictionProlongation


def nested_meshes(x, cells):
    """Return the mesh last, after any coarser ones that multigrid can use."""
    if x.shape[1] == 2:
        clockwise = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
        cells = np.where(clockwise[:, None], cells[:, ::-1], cells)
        return [
            PyNucleus_fem.mesh.mesh2d(
                np.ascontiguousarray(x), np.ascontiguousarray(cells, np.int32)
            )
        ]
    meshes = [PyNucleus_fem.mesh.simpleInterval(x.min(), x.max()).refine()]
    while meshes[-1].num_cells < len(cells):
        meshes.append(meshes[-1].refine())
    return meshes


def main(path, s, matrix_format):
    with np.load(path) as data:
        x, cells = data["x"], data["cells"]
    dim = x.shape[1]
    kernel = PyNucleus.kernelFactory("fractional", dim=dim, s=s, horizon=np.inf)
    settings = (
        {"target_order": 0.5, "eta": 3.0} if dim == 2 else {"target_order": 2 - s, "eta": 1.0}
    )

    def assemble(space):
        return space.assembleNonlocal(kernel, matrixFormat=matrix_format, params=dict(settings))

    *coarse, space = (
        PyNucleus_fem.P1_DoFMap(m, PyNucleus_fem.PHYSICAL) for m in nested_meshes(x, cells)
    )
    start = time.process_time()
    matrix = assemble(space)
    assembly = time.process_time() - start
    load, u = space.assembleRHS(PyNucleus.functionFactory("constant", 1.0)), space.zeros()

    def solve_time(name, spaces):
        start = time.process_time()
        levels = [*({"A": assemble(other)} for other in spaces[:-1]), {"A": matrix}]
        for level, below, above in zip(levels[1:], spaces, spaces[1:], strict=False):
            level["R"], level["P"] = buildRestrictionProlongation(below, above)
        solver = PyNucleus.solverFactory.build(name, hierarchy=levels)
        solver.tolerance, solver.relativeTolerance, solver.maxIter = 1e-8, True, 500
        solver.setup()
        u.assign(0.0)
        solver(load, u)
        return time.process_time() - start if len(solver.residuals) < 500 else np.inf

    # In 2D one solve is quicker without multigrid, whose coarse operators must be assembled.
    solve = solve_time("cg-jacobi", [space])
    if coarse:
        solve = min(solve, solve_time("cg-mg", [*coarse, space]))
    products, values, result = [], u.toarray(), np.zeros(space.num_dofs)
    for _ in range(15):
        start = time.process_time()
        matrix(values, result)
        products.append(time.process_time() - start)
    figures = {"assembly": assembly, "solve": solve, "product": np.median(products)}
    print(
        json.dumps(figures | {"bytes": matrix.getMemorySize(), "energy": load.toarray() @ values})
    )


def with_horizon(path, s):
    """Assemble the kernel r^(-2 - 2s), or 1 for s = 0, on the unit disc in its collar."""
    with np.load(path) as data:
        (msh,) = nested_meshes(data["x"], data["cells"])
    inside = PyNucleus.functionFactory("Lambda", lambda x: np.hypot(x[0], x[1]) < 0.99)
    space, options = PyNucleus_fem.P1_DoFMap(msh, inside), {"s": s} if s else {}
    kernel = PyNucleus.kernelFactory(
        "fractional" if s else "constant", dim=2, horizon=0.25, normalized=False, **options
    )
    start = time.process_time()
    matrix = space.assembleNonlocal(kernel, matrixFormat="dense", params={"target_order": 0.5})
    assembly = time.process_time() - start
    load = space.assembleRHS(PyNucleus.functionFactory("constant", 1.0)).toarray()
    energy = load @ np.linalg.solve(matrix.toarray(), load)
    print(json.dumps({"assembly": assembly, "energy": energy}))


if __name__ == "__main__":
    if sys.argv[3] == "horizon":
        with_horizon(sys.argv[1], float(sys.argv[2]))
    else:
        main(sys.argv[1], float(sys.argv[2]), sys.argv[3])
