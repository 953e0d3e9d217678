"""`adapt`: solve, estimate the error, mark the cells that hold most of it, and refine them."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np

import ufl
from dolfinx import fem, mesh

from ..common.arrays import Floats, Mask
from ..common.calls import public_call
from ..common.errors import AccuracyWarning, TooLargeError, integer_in, number_in
from ..common.parallel import largest, reduce_sum, shared_errors
from ..linalg.capacity import require_memory
from ..solvers.stationary import solve
from ..spaces.dofs import check_function, layout, smallest_cell_size
from ..spaces.periodic import is_periodic
from .estimate import Estimate, estimate_error
from .refinement import Refinement

type Stationary = tuple[ufl.Form, fem.Function, Iterable[fem.DirichletBC]]

_MARKED_SHARE = 0.7
"""The cells with the largest indicators are refined, until they hold this share of the sum."""
_THRESHOLDS = 1.000123 * 2.0 ** -np.arange(0, 60, 1 / 16)
"""The candidates for the smallest indicator that is marked, relative to the largest. None is a
round number, so that rounding does not separate cells with equal indicators."""
_BYTES_PER_CELL_DOF = 700
"""The memory for the mesh and for the sparse matrices and their solver, per dof of each cell."""
_SMALLEST_CELL = 1e-13
"""Refinement ends when a cell is below this fraction of the largest coordinate."""


def adapt(
    problem: Callable[..., Stationary],
    msh: mesh.Mesh,
    rtol: float,
    *,
    tags: Sequence[mesh.MeshTags] = (),
    max_dofs: int | None = None,
) -> tuple[fem.Function, float]:
    r"""Solve a stationary problem on finer and finer meshes, until its error is below `rtol`.

    The error is relative, and is measured in the energy norm :math:`\sqrt{a(u, u)}`, where
    :math:`a` is the Jacobian of the residual. It is estimated by a second solve on a copy of the
    mesh with all edges halved. That copy has :math:`2^d` times as many dofs as the result.

    Refinement does not move the boundary, so the estimate leaves out the error of a polygon that
    stands for a curved domain. The first mesh must be fine enough to show every source.

    Args:
        problem: A function that is called as `problem(msh, *tags)` for each mesh. It builds
            everything on that mesh, and returns `(F, u, bcs)` as `solve` takes them. The unknown
            `u` must be in a scalar Lagrange space.
        msh: The first mesh, of intervals, straight-sided triangles or straight-sided tetrahedra.
        rtol: The tolerance, in (0, 1). With a boundary layer in 2D, halving it takes four times
            the dofs, so 0.02 is already a fine mesh.
        tags: A list of `dolfinx.mesh.MeshTags` on `msh`, which are carried over to each mesh.
        max_dofs: The largest number of dofs of the result, by default unlimited.

    Returns:
        The solution, and its estimated relative error. The last mesh is `u.function_space.mesh`.

    Warns:
        AccuracyWarning: `max_dofs`, the memory or rounding has ended the refinement above `rtol`.
            The best solution so far is returned.

    Example:
        Solve :math:`(-\Delta)^{1/2} u = 1` on (0, 1). The exact maximum is 1/2.

        >>> def problem(msh):
        ...     V = fem.functionspace(msh, ("Lagrange", 1))
        ...     u, v = fem.Function(V), ufl.TestFunction(V)
        ...     F = frac.FractionalLaplacian(V, 0.5)(u, v) - v * ufl.dx
        ...     return F, u, [frac.zero_boundary(V)]
        >>> u, estimate = frac.adapt(problem, msh, 0.01)
        >>> print(estimate < 0.01, f"{u.x.array.max():.3f}")
        True 0.500
    """
    _check_arguments(problem, msh, tags)
    with shared_errors(msh.comm):
        rtol = number_in("rtol", rtol, 0, 1)
        limit = math.inf if max_dofs is None else integer_in("max_dofs", max_dofs, 1)
    with public_call(msh.comm, has_state=False):
        u, estimate = _solve_and_estimate(problem, msh, tags)
        best, reason = (u, estimate.error), ""
        while estimate.error > rtol and not reason:
            try:
                refinement = Refinement(msh, _marked(msh.comm, estimate.indicators))
                msh, tags = refinement.mesh, [refinement.tags(each) for each in tags]
                if not (reason := _reason_to_stop(fem.functionspace(msh, u.ufl_element()), limit)):
                    u, estimate = _solve_and_estimate(problem, msh, tags)
                    best = (u, estimate.error) if estimate.error < best[1] else best
            except TooLargeError as error:
                reason = f"the next mesh does not fit in memory. {error}"
    if reason:
        warnings.warn(
            f"adapt has stopped with {layout(best[0].function_space)[1]} dofs at an estimated "
            f"error of {best[1]:.2g}, above rtol={rtol:g}, because {reason}",
            AccuracyWarning,
            stacklevel=2,
        )
    return best


def _check_arguments(problem: object, msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]) -> None:
    if isinstance(problem, ufl.Form) or not callable(problem):
        raise TypeError(
            "problem must be a function that takes a mesh and returns (F, u, bcs), got "
            f"{type(problem).__name__}."
        )
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a dolfinx.mesh.Mesh, got {type(msh).__name__}.")
    if not msh.ufl_cell().is_simplex or msh.geometry.cmaps[0].degree > 1 or is_periodic(msh):
        raise ValueError(
            "adapt refines only straight intervals, triangles and tetrahedra, and no periodic mesh."
        )
    if not isinstance(tags, Sequence) or not all(isinstance(x, mesh.MeshTags) for x in tags):
        raise TypeError("tags must be a list of MeshTags, such as [facet_tags], even for one.")
    dim = msh.topology.dim
    if any(x.topology.index_map(dim) is not msh.topology.index_map(dim) for x in tags):
        raise ValueError("tags must belong to msh, the first mesh.")


def _posed_on(
    problem: Callable[..., Stationary], msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]
) -> Stationary:
    """Call the user's function, and check what it returns."""
    result = problem(msh, *tags)
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise TypeError(f"problem must return (F, u, bcs), got {type(result).__name__}.")
    F, u, bcs = result
    check_function("The u that problem returns", u)
    if u.function_space.mesh is not msh:
        raise ValueError("problem must build u, F and bcs on the mesh that it is given.")
    if u.ufl_shape or u.ufl_element().family_name != "P":
        raise ValueError(
            f"adapt needs an unknown in a scalar Lagrange space, got {u.ufl_element()}."
        )
    return F, u, bcs


def _solve_and_estimate(
    problem: Callable[..., Stationary], msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]
) -> tuple[fem.Function, Estimate]:
    F, u, bcs = _posed_on(problem, msh, tags)
    solve(F, u, bcs=bcs)
    # Free the operators before the larger ones are built.
    del F
    needed = _BYTES_PER_CELL_DOF * 2**msh.topology.dim * u.function_space.dofmap.list.size
    require_memory(msh.comm, needed, "The error estimate", "Raise rtol, or use more nodes.")
    halved = Refinement(msh)
    fine = _posed_on(problem, halved.mesh, [halved.tags(each) for each in tags])
    return u, estimate_error(u, halved, *fine)


def _marked(comm: MPI.Comm, indicators: Floats) -> Mask:
    """Return a mask of the owned cells with the largest indicators (Dörfler, 1996)."""
    levels = np.searchsorted(-_THRESHOLDS * largest(comm, indicators), -indicators)
    sums = np.cumsum(reduce_sum(comm, np.bincount(levels, indicators, len(_THRESHOLDS) + 1)))
    return np.asarray(levels <= np.searchsorted(sums, _MARKED_SHARE * sums[-1]))


def _reason_to_stop(V: fem.FunctionSpace, max_dofs: float) -> str:
    """Return why the problem is not to be solved in this space, or an empty string."""
    if layout(V)[1] > max_dofs:
        return f"the next mesh has {layout(V)[1]} dofs, more than max_dofs."
    if smallest_cell_size(V.mesh) < _SMALLEST_CELL * largest(V.mesh.comm, V.mesh.geometry.x):
        return (
            "smaller cells would be lost to rounding: the solution is too singular for this rtol."
        )
    return ""
