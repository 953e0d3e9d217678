"""Convenience functions for homogeneous Dirichlet conditions, point sources and error norms."""

import math
from collections.abc import Callable, Sequence

import numpy as np

import basix.ufl
import ufl
from dolfinx import fem, la

from .common.arrays import Floats
from .common.parallel import largest
from .language.compilation import compile_expression, compile_form
from .language.types import Expr
from .linalg.matrices import ArrayVector, mass_matrix
from .linalg.sparse_solvers import mass_solver
from .spaces.dofs import as_whole_function, assign, boundary_dofs, check_space, interpolate, owned
from .spaces.points import Points, checked_points


def zero_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """Return the Dirichlet condition :math:`u = 0` on the whole boundary of the mesh.

    Args:
        V: A function space, or a subspace `W.sub(i)`. In a mixed space, the discontinuous parts
            have no dofs on the boundary and stay free.

    Example:
        Solve :math:`-u'' = 8` with :math:`u(0) = u(1) = 0`, whose solution has the maximum 1.

        >>> F = (u.dx(0) * v.dx(0) - 8 * v) * ufl.dx
        >>> u = frac.solve(F, u, bcs=[frac.zero_boundary(V)])
        >>> print(f"{u.x.array.max():.3f}")
        1.000
    """
    is_subspace = isinstance(V, fem.FunctionSpace) and len(V.component()) > 0
    collapsed = V.collapse()[0] if is_subspace else V
    check_space(collapsed, "zero_boundary")
    closure_dofs, dim = collapsed.dofmap.dof_layout.entity_closure_dofs, V.mesh.topology.dim
    if not (collapsed.ufl_element().is_mixed or closure_dofs(dim - 1, 0)):
        raise ValueError("A discontinuous space has no dofs on the boundary: impose u = 0 weakly.")
    if is_subspace:
        return fem.dirichletbc(fem.Function(collapsed), boundary_dofs(V.mesh, (V, collapsed)), V)
    return fem.dirichletbc(fem.Function(V), boundary_dofs(V.mesh, V))


def delta(V: fem.FunctionSpace, point: float | Sequence[float]) -> fem.Function:
    r"""Return the function in `V` that acts like Dirac's delta at a point.

    The result :math:`d` satisfies

    .. math:: \int d \, v \, dx = v(x_0) \quad \text{for all } v \in V.

    So `d * v * ufl.dx` is a point source of strength 1, and :math:`d` is an initial value of mass
    1. Near the point, :math:`d` oscillates and has negative values.

    Args:
        V: A scalar function space. For a component of a system, use `W.sub(i).collapse()[0]`.
        point: The coordinates of :math:`x_0`, the same on all ranks. In 1D, a number will do.

    Example:
        The solution of :math:`-u'' = \delta(x - 1/2)` has the maximum 1/4.

        >>> F = (u.dx(0) * v.dx(0) - frac.delta(V, 0.5) * v) * ufl.dx
        >>> print(f"{frac.solve(F, u, bcs=bcs).x.array.max():.4f}")
        0.2500
    """
    check_space(V, "delta")
    if V.value_shape:
        raise ValueError(
            "delta needs a scalar space. For a component, pass W.sub(i).collapse()[0]."
        )
    points = Points(V.mesh, checked_points(V.mesh, [np.ravel(point)]))
    result, load = fem.Function(V), fem.Function(V)
    for dof in np.unique(V.dofmap.list[points.cells]):
        result.x.array[dof] = 1.0
        load.x.array[dof] = points.weights @ points.in_cells(result)[:, 0]
        result.x.array[dof] = 0.0
    load.x.scatter_reverse(la.InsertMode.add)
    solution = ArrayVector(V)
    mass_solver(mass_matrix(V)).solve(ArrayVector(V).holding(owned(load)), solution.vector)
    assign(result, solution.values)
    return result


def errornorm(
    u: fem.Function, exact: Expr | float | Callable[[Floats], Floats], norm: str = "L2"
) -> float:
    r"""Return a norm of the error `u - exact` over the whole mesh, the same on every rank.

    For the error :math:`e`, the integral norms are

    .. math::

        \|e\|_{L^2}^2 = \int |e|^2 \, dx, \qquad |e|_{H^1_0}^2 = \int |\nabla e|^2 \, dx, \qquad
        \|e\|_{H^1}^2 = \|e\|_{L^2}^2 + |e|_{H^1_0}^2.

    Args:
        u: A `fem.Function`, or a component `w.sub(i)` of one.
        exact: A UFL expression, a number, or a Python function of x as `Function.interpolate`
            takes it.
        norm: "L2", the default, "H1", "H10" for the seminorm, or "Linf" for the largest error of
            any component. "Linf" samples each cell on a grid that includes its vertices.

    Example:
        The function :math:`x` on (0, 1) has the :math:`L^2` norm :math:`1 / \sqrt{3}`.

        >>> u.interpolate(lambda x: x[0])
        >>> print(f"{frac.errornorm(u, 0):.4f} {frac.errornorm(u, 0, 'H10'):.4f}")
        0.5774 1.0000
    """
    if norm not in ("L2", "H1", "H10", "Linf"):
        raise ValueError(f'norm must be "L2", "H1", "H10" or "Linf", got {norm!r}.')
    u = as_whole_function(u)
    msh = u.function_space.mesh
    degree = u.ufl_element().embedded_superdegree + 3
    if callable(exact) and not isinstance(exact, ufl.core.expr.Expr):
        element = basix.ufl.element("DG", msh.basix_cell(), degree, shape=u.ufl_shape or None)
        formula, exact = exact, fem.Function(fem.functionspace(msh, element))
        interpolate(exact, formula)
    exact = ufl.as_ufl(exact)
    if isinstance(exact, ufl.constantvalue.Zero):
        exact = ufl.zero(*u.ufl_shape)
    if exact.ufl_shape != u.ufl_shape:
        raise ValueError(f"u has shape {u.ufl_shape}, but exact has shape {exact.ufl_shape}.")
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(exact)):
        raise ValueError("exact is on another mesh than u: interpolate it onto u's mesh first.")

    error = u - exact
    if norm == "Linf":
        grid = basix.create_lattice(
            msh.basix_cell(), 2 * degree, basix.LatticeType.equispaced, True
        )
        expression, count = (
            compile_expression(error, grid),
            msh.topology.index_map(msh.topology.dim),
        )
        # Evaluate a thousand cells at a time, which bounds the memory.
        cells = np.arange(count.size_local, dtype=np.int32)
        blocks = (cells[start : start + 1000] for start in range(0, len(cells), 1000))
        return largest(msh.comm, np.array([abs(expression.eval(msh, b)).max() for b in blocks]))
    terms = {"L2": [error], "H10": [ufl.grad(error)], "H1": [error, ufl.grad(error)]}[norm]
    dx = ufl.dx(msh, degree=2 * degree + (msh.topology.dim < 3) * 2)
    square = fem.assemble_scalar(compile_form(sum(ufl.inner(term, term) for term in terms) * dx))
    return math.sqrt(abs(msh.comm.allreduce(square)))
