"""Small meshes, problems and tools that many tests share."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from pymittagleffler import mittag_leffler as complex_mittag_leffler
from scipy.spatial import Delaunay

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, graph, mesh

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parent.parent


def mittag_leffler(z, a, b=1.0):
    return np.real(complex_mittag_leffler(np.asarray(z, dtype=complex)[()], float(a), float(b)))


def lagrange(msh, degree=1):
    return fem.functionspace(msh, ("Lagrange", degree))


@functools.cache
def interval(cells, degree=1):
    return lagrange(mesh.create_unit_interval(COMM, cells), degree)


@functools.cache
def square(n, degree=1):
    return lagrange(mesh.create_unit_square(COMM, n, n), degree)


def box(dim, n, **options):
    create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    return lagrange(create[dim - 1](COMM, *[n] * dim, **options))


def integral(expr):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expr * ufl.dx)))


def scotch(ghost_mode):
    """Return a partitioner that also takes cells without neighbours, on which ParMETIS fails."""
    return mesh.create_cell_partitioner(graph.partitioner_scotch(), ghost_mode, 2)


@functools.cache
def point():
    """The space of an ordinary differential equation."""
    msh = mesh.create_unit_interval(COMM, 1, partitioner=scotch(mesh.GhostMode.shared_facet))
    return fem.functionspace(msh, ("DG", 0))


def mixed(msh, *families):
    """Return the space of fields that are each given as (family, degree, *shape)."""
    parts = [
        basix.ufl.element(family, msh.basix_cell(), degree, shape=tuple(shape) or None)
        for family, degree, *shape in families
    ]
    return fem.functionspace(msh, parts[0] if len(parts) == 1 else basix.ufl.mixed_element(parts))


def mesh_from(x, cells, ghost_mode=mesh.GhostMode.none):
    x, cells = np.asarray(x, dtype=float).reshape(len(x), -1), np.asarray(cells, dtype=np.int64)
    name = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(x.shape[1],)))
    count = 0 if COMM.rank else None
    partitioner = scotch(ghost_mode) if COMM.size > 1 else None
    return mesh.create_mesh(COMM, cells[:count], domain, x[:count], partitioner)


def line_through(nodes):
    return mesh_from(nodes, np.column_stack([np.arange(len(nodes) - 1), np.arange(1, len(nodes))]))


def random_mesh(dim, seed, n=None):
    """Return the vertices and cells of an irregular mesh of the unit cube."""
    n, rng = n or {1: 14, 2: 6, 3: 3}[dim], np.random.default_rng(seed)
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    x = (grid + rng.uniform(-0.22, 0.22, grid.shape) * (grid % n > 0)) / n
    if dim < 3:
        return x, Delaunay(x).simplices if dim == 2 else np.column_stack([grid[:-1], grid[1:]])
    regular = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n).geometry
    return x, (np.rint(regular.x * n).astype(int) @ (n + 1) ** np.array([2, 1, 0]))[
        regular.dofmaps[0]
    ]


def unknowns(V, initial=0.0, start=0.0):
    u = fem.Function(V)
    if callable(initial):
        u.interpolate(initial)
    else:
        u.x.array[:] = initial
    return u, ufl.TestFunction(V), fem.Constant(V.mesh, float(start))


def pair(*values):
    """Return u, v and t for two ordinary equations, which each of three cells holds."""
    V = fem.functionspace(interval(3).mesh, ("DG", 0, (2,)))
    return unknowns(V, lambda x: np.outer(values, np.ones(x.shape[1])))


def sine(x):
    return np.sin(np.pi * x[0])


def diffusion(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def relaxation(order, rate=1.0, start=0.0, **options):
    """Return u, t and a stepper for D^order u + rate u = 0 with u = 1 at the start."""
    u, v, t = unknowns(point(), 1.0, start)
    return u, t, frac.TimeStepper((frac.Dt(u, order) + rate * u) * v * ufl.dx, u, t, **options)


def heat(V, order=0.5, **options):
    """Return u, t and a stepper for D^order u - Δu = 0 from sin(πx)."""
    u, v, t = unknowns(V, sine)
    F = frac.Dt(u, order) * v * ufl.dx + diffusion(u, v)
    return u, t, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], **options)


def steady(A, load=1.0, sign=1, **options):
    """Return the solution of sign · A u = load with zero boundary values."""
    u, v, _ = unknowns(A.V)
    return frac.solve(
        sign * A(u, v) - load * v * ufl.dx, u, bcs=[frac.zero_boundary(A.V)], **options
    )


def dense(matrix):
    """Return a serial matrix, of any type, as an array."""
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(x.size):
        x.array[:] = unit
        matrix.mult(x, y)
        columns.append(y.array.copy())
    return np.transpose(columns)


def inner_block(A):
    """Return the matrix on the dofs inside the mesh, and their numbers in the mesh's input."""
    inside = np.setdiff1d(np.arange(A.matrix.size[0]), frac.zero_boundary(A.V).dof_indices()[0])
    geometry, numbers = A.V.mesh.geometry, np.zeros(A.matrix.size[0], dtype=int)
    vertices = geometry.dofmaps[0]
    numbers[A.V.dofmap.list[:, : vertices.shape[1]]] = geometry.input_global_indices[vertices]
    inside = inside[np.argsort(numbers[inside], kind="stable")]
    return dense(A.matrix)[np.ix_(inside, inside)], numbers[inside]


def rate(errors, refinement=2):
    """Return the order of convergence between the last two errors."""
    return np.log(errors[-2] / errors[-1]) / np.log(refinement)


def child_environment(ranks=1):
    folders = [ROOT / "tests", ROOT / "demos", *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, folders)),
        # Open MPI needs leave to run as root, and on fewer cores than ranks.
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # A rank that waits must not spin on a core that another one needs.
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "5",
        # MUMPS polls by itself, where MPICH would never yield.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > os.cpu_count())),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "32",
    }


def mpirun(ranks, *arguments, cwd=None):
    """Run Python on some ranks, and return what it printed."""
    launcher = shutil.which(
        "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=child_environment(ranks), capture_output=True, text=True, timeout=1500
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
