"""The unit disc, the unit ball, periodic boxes, and refinement of a mesh towards its boundary."""

import itertools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.spatial import ConvexHull

import basix.ufl
import ufl
from dolfinx import mesh

from .common.arrays import Floats, Ints
from .common.errors import finite_numbers, integer_in, number_in
from .common.parallel import on_any_rank, shared_errors
from .linalg.capacity import require_memory
from .spaces.grading import Grading
from .spaces.periodic_box import joined_box

__all__ = ["ball", "disc", "graded", "periodic_box"]

_BYTES_PER_CELL = {1: 400, 2: 700, 3: 1300}
"""The peak memory per cell while DOLFINx refines a mesh, by dimension."""
_BOX_CELLS = {
    1: (mesh.CellType.interval,),
    2: (mesh.CellType.triangle, mesh.CellType.quadrilateral),
    3: (mesh.CellType.tetrahedron, mesh.CellType.hexahedron),
}
"""By dimension, the types of cell that `periodic_box` takes, with the default first."""
_SMALLEST_CELL = 1e-13
"""`graded` refuses cells below this fraction of the mesh's extent, where rounding would
dominate."""


def graded(msh: mesh.Mesh, size: float, grading: float = 2) -> mesh.Mesh:
    r"""Return a refinement of `msh` whose cells shrink towards the boundary.

    The mesh is refined until the diameter of every cell is at most

    .. math:: h \, (\delta / R)^{1 - 1 / \mu},

    where :math:`h` is `size` and :math:`\mu` is `grading`. The distance of the cell's centre from
    the boundary is :math:`\delta`, and :math:`R` is the largest such distance in the mesh. Cells
    are bisected, so their aspect ratios stay bounded, and the boundary does not move. Mesh tags are
    not carried over.

    Args:
        msh: Any mesh of intervals, straight-sided triangles or straight-sided tetrahedra.
        size: The largest cell diameter :math:`h`, a positive length.
        grading: The exponent :math:`\mu`, at least 1. The default, 2, resolves the boundary layer
            of the fractional Laplacian.

    Raises:
        MemoryError: The refined mesh would not fit in memory, so nothing was refined.

    Example:
        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> fine = frac.meshes.graded(square, size=0.25)
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"graded needs a dolfinx.mesh.Mesh, got {type(msh).__name__}.")
    comm, cells = msh.comm, msh.topology.index_map(msh.topology.dim)
    with shared_errors(comm):
        size, grading = number_in("size", size, 0), number_in("grading", grading, 1, ends="[)")
    rule, remedy = Grading(msh, size, grading), "Raise size, or lower grading."
    count, smallest = rule.forecast(msh)
    needed = _BYTES_PER_CELL[msh.topology.dim] * count / comm.size
    require_memory(comm, needed, f"A graded mesh of about {count:.1e} cells", remedy)
    if smallest < _SMALLEST_CELL:
        raise ValueError(f"The smallest cells would be {smallest:.0e} of the mesh. {remedy}")
    has_ghosts = on_any_rank(comm, cells.num_ghosts) or comm.allreduce(cells.size_local > 0) == 1
    ghosts = mesh.GhostMode.shared_facet if has_ghosts else mesh.GhostMode.none
    while (edges := rule.long_edges(msh)) is not None:
        msh = mesh.refine(msh, edges, mesh.create_cell_partitioner(ghosts, 2))[0]
    return msh


def disc(comm: MPI.Intracomm, rings: int, grading: float = 1) -> mesh.Mesh:
    r"""Return a triangle mesh of the unit disc, with its vertices on concentric rings.

    With :math:`n` rings and the grading :math:`\mu`, ring :math:`k` has the radius

    .. math:: r_k = 1 - (1 - k / n)^\mu.

    Without grading the mesh has :math:`1 + 3 n (n + 1)` vertices. Graded triangles keep their
    shape, so a grading of 2 multiplies the number of vertices by about :math:`\log n`.

    Args:
        comm: The MPI communicator over which the mesh is distributed.
        rings: The number of rings :math:`n`, at least 1.
        grading: The exponent :math:`\mu`, at least 1. The default, 1, spaces the rings evenly. A
            grading of 2 resolves the boundary layer of the fractional Laplacian.

    Example:
        >>> disc = frac.meshes.disc(MPI.COMM_WORLD, 4)
        >>> disc.topology.index_map(0).size_global
        61
    """
    rings = integer_in("rings", rings, 1)
    grading = number_in("grading", grading, 1, ends="[)")
    return _distribute(comm, "triangle", lambda: _disc(rings, grading))


def ball(comm: MPI.Intracomm, shells: int, grading: float = 1) -> mesh.Mesh:
    r"""Return a tetrahedral mesh of the unit ball, with its vertices on concentric shells.

    With :math:`n` shells and the grading :math:`\mu`, shell :math:`k` has the radius

    .. math:: r_k = 1 - (1 - k / n)^\mu.

    Shell :math:`k` is a subdivided icosahedron with :math:`10 k^2 + 2` vertices. Grading flattens
    the cells near the boundary, and adds no cells.

    Args:
        comm: The MPI communicator over which the mesh is distributed.
        shells: The number of shells :math:`n`, at least 1.
        grading: The exponent :math:`\mu`, from 1 to 2. The default, 1, spaces the shells evenly.

    Example:
        >>> ball = frac.meshes.ball(MPI.COMM_WORLD, 2)
        >>> ball.topology.index_map(0).size_global
        55
    """
    shells = integer_in("shells", shells, 1)
    grading = number_in("grading", grading, 1, 2, "[]", "Thinner shells would cut each other.")
    return _distribute(comm, "tetrahedron", lambda: _ball(shells, grading))


def periodic_box(
    comm: MPI.Intracomm,
    points: Sequence[Sequence[float]],
    cells: Sequence[int],
    *,
    periodic: bool | Sequence[bool] = True,
    cell_type: mesh.CellType | None = None,
) -> mesh.Mesh:
    """Return a uniform mesh of an interval, a rectangle or a box, with opposite sides joined.

    Every function space on the mesh is periodic, so the joined sides need no boundary condition.

    Args:
        comm: The MPI communicator over which the mesh is distributed.
        points: The lower and the upper corner, such as `[[0, 0], [2, 1]]`.
        cells: The number of cells along each axis, at least 3 along a periodic one. A rectangle is
            then cut into 2 triangles, and a box into 6 tetrahedra.
        periodic: Whether the sides are joined: one flag, or one for each axis.
        cell_type: A `dolfinx.mesh.CellType`. The default is intervals, triangles or tetrahedra.

    Example:
        >>> torus = frac.meshes.periodic_box(MPI.COMM_WORLD, [[0, 0], [2, 1]], [8, 4])
        >>> fem.functionspace(torus, ("Lagrange", 1)).dofmap.index_map.size_global
        32
    """
    with shared_errors(comm):
        if np.ndim(cells) != 1 or not 1 <= (dim := len(cells)) <= 3:
            raise ValueError(f"cells must be a list with a number for 1 to 3 axes, got {cells!r}.")
        counts = np.array([integer_in("cells", count, 1) for count in cells])
        corners = np.array(points, float)
        if (
            corners.shape != (2, dim)
            or not (finite_numbers("points", corners[1] - corners[0]) > 0).all()
        ):
            raise ValueError(
                f"points must hold the lower corner and then the upper one, as in "
                f"{[[0] * dim, [1] * dim]} for the unit box in {dim}D, got {points!r}."
            )
        flags = np.array(periodic)
        if flags.dtype != bool or flags.shape not in ((), (dim,)):
            raise ValueError(f"periodic must be True, False or {dim} such flags, got {periodic!r}.")
        if (flags & (counts < 3)).any():
            raise ValueError(f"A periodic axis needs at least three cells, got cells={cells!r}.")
        types = _BOX_CELLS[dim]
        if cell_type not in (None, *types):
            names = " or ".join(f"CellType.{own.name}" for own in types)
            raise ValueError(f"cell_type must be {names} in {dim}D, got {cell_type!r}.")
    return joined_box(comm, corners, counts, np.broadcast_to(flags, dim), cell_type or types[0])


def _distribute(
    comm: MPI.Intracomm, cell: str, build: Callable[[], tuple[Floats, Ints]]
) -> mesh.Mesh:
    dim = 2 if cell == "triangle" else 3
    with shared_errors(comm):
        x, cells = build() if comm.rank == 0 else (np.zeros((0, dim)), np.zeros((0, dim + 1), int))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells.astype(np.int64), domain, x)


def _radii(layers: int, grading: float) -> Floats:
    return 1 - (1 - np.arange(layers + 1) / layers) ** grading


def _disc(rings: int, grading: float) -> tuple[Floats, Ints]:
    radii = _radii(rings, grading)
    with np.errstate(divide="ignore"):
        per_sextant = np.rint(radii[1:] / np.diff(radii))
    if 6 * per_sextant.sum() > 2**31:
        raise ValueError(f"rings={rings} with grading={grading:g} gives over 2³¹ vertices.")
    points, cells = [np.zeros((1, 2))], []
    first, inner = 0, 1
    for radius, outer in zip(radii[1:], 6 * per_sextant.astype(int), strict=True):
        angles = 2 * np.pi * np.arange(outer) / outer
        points.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        # Triangulate the annulus between two rings: each edge of either ring, taken in the order of
        # its midpoint's angle, adds one triangle.
        midpoints = (
            (2 * np.arange(outer) + 1) * inner,
            (2 * np.arange(inner * (inner > 1)) + 1) * outer,
        )
        on_outer = np.argsort(np.concatenate(midpoints), kind="stable") < outer
        i, o = np.cumsum(~on_outer) - ~on_outer, np.cumsum(on_outer) - on_outer
        third = np.where(on_outer, inner + (o + 1) % outer, (i + 1) % inner)
        cells.append(first + np.column_stack([i % inner, inner + o % outer, third]))
        first, inner = first + inner, outer
    return np.concatenate(points), np.concatenate(cells)


def _ball(shells: int, grading: float) -> tuple[Floats, Ints]:
    golden = (1 + 5**0.5) / 2
    pairs = itertools.product((-1, 1), (-golden, golden))
    corners = np.array([np.roll([0, *pair], k) for pair in pairs for k in range(3)])
    faces = np.sort(ConvexHull(corners).simplices, axis=1)

    # The cone from the origin over one face of the icosahedron is meshed by the tetrahedra of
    # Kuhn's triangulation in the wedge shells >= i >= j >= k >= 0.
    cubes = np.indices((shells,) * 3).reshape(3, -1).T
    cubes = cubes[(np.diff(cubes, axis=1) <= 0).all(axis=1)]
    moves = np.eye(3, dtype=int)[list(itertools.permutations(range(3)))]
    paths = np.concatenate([np.zeros((6, 1, 3), int), np.cumsum(moves, axis=1)], axis=1)
    wedge = (cubes[:, None, None] + paths).reshape(-1, 4, 3)
    wedge = wedge[(np.diff(wedge, axis=2) <= 0).all(axis=(1, 2))]
    weights = -np.diff(wedge, axis=2, append=0)

    # Identify each vertex by its integer weights on the icosahedron's corners, so that neighbouring
    # cones give a shared vertex the same key.
    tags = np.sort(np.where(weights > 0, faces[:, None, None] * (shells + 1) + weights, 0), axis=3)
    keys = tags @ (12 * (shells + 1)) ** np.arange(3)
    _, firsts, cells = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    face, index_in_wedge = np.divmod(firsts, len(wedge) * 4)
    weights = weights.reshape(-1, 3)[index_in_wedge]
    x = np.einsum("vk,vkd->vd", weights, corners[faces[face]])
    lengths = np.maximum(np.linalg.norm(x, axis=1), 1e-300)
    return x * (_radii(shells, grading)[weights.sum(axis=1)] / lengths)[:, None], cells.reshape(
        -1, 4
    )
