"""The nonlinear Schrödinger equation as one complex field, against two real fields."""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
from tables import HERE, last_json_line, table

import frac_dolfinx as frac
import ufl
from dolfinx import default_scalar_type, fem, mesh

COMPLEX_PYTHON = HERE.parent / "build" / "complex" / "bin" / "python"
COMM = MPI.COMM_WORLD
CASES = {
    "Periodic interval, Midpoint": (
        lambda: frac.meshes.periodic_box(COMM, [[-8], [8]], [4000]),
        None,
    ),
    "Periodic interval, rtol=1e-4": (
        lambda: frac.meshes.periodic_box(COMM, [[-8], [8]], [4000]),
        1e-4,
    ),
    "Interval, dense, Midpoint": (lambda: mesh.create_interval(COMM, 200, [-8, 8]), None),
    "Square, Midpoint": (lambda: mesh.create_rectangle(COMM, [[-8, -8], [8, 8]], [100, 100]), None),
}


def run(name):
    """Solve i u_t = (-Δ)^0.75 u - |u|² u in the way that this build can."""
    msh, rtol = CASES[name][0](), CASES[name][1]
    V, t = fem.functionspace(msh, ("Lagrange", 1)), fem.Constant(msh, 0.0)
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    W = V if is_complex else fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, A = fem.Function(W), ufl.TestFunction(W), frac.FractionalLaplacian(V, 0.75)

    def pulse(x):
        values = np.exp(1j * x[0] - (x**2).sum(axis=0) / 2)
        return values if is_complex else np.array([values.real, values.imag])

    if is_complex:
        F = ufl.inner(1j * frac.Dt(u) + abs(u) ** 2 * u, v) * ufl.dx - A(u, v)
    else:
        turned = ufl.as_vector([-frac.Dt(u[1]), frac.Dt(u[0])])
        F = ufl.inner(turned + ufl.dot(u, u) * u, v) * ufl.dx - A(u[0], v[0]) - A(u[1], v[1])
    u.interpolate(pulse)
    options = {} if rtol else {"scheme": frac.Midpoint()}
    bcs = [] if "Periodic" in name else [frac.zero_boundary(W)]
    stepper, seconds = frac.TimeStepper(F, u, t, bcs=bcs, **options), []
    for _ in range(3):
        stepper.reset()
        start = time.perf_counter()
        stepper.run([0.5] if rtol else np.linspace(0, 0.5, 51), rtol=rtol)
        seconds.append(time.perf_counter() - start)
    return V.dofmap.index_map.size_global, min(seconds), frac.errornorm(u, 0 * u, "H10")


def complex_fields():
    if not COMPLEX_PYTHON.exists():
        return None
    rows = []
    for name in CASES:
        dofs, real, norm = last_json_line([sys.executable, __file__, name])
        cache = {"NUMBA_CACHE_DIR": str(COMPLEX_PYTHON.parents[1] / "numba")}
        _, seconds, same = last_json_line([COMPLEX_PYTHON, __file__, name], **cache)
        assert abs(same / norm - 1) < 1e-3
        rows.append([name, f"{dofs:,}", f"{seconds:.2f}", f"{real:.2f}", f"{seconds / real:.2f}"])
    return table(["Case", "Nodes", "Complex (s)", "Two real fields (s)", "Ratio"], rows)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1])))
