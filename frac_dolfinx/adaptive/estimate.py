"""Estimate the error of a solution by a second solve on the uniformly refined mesh."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem, la

from ..assembly.substitution import StartingFrom
from ..common.arrays import Floats
from ..common.parallel import extremes, largest
from ..common.scalars import inner
from ..linalg.matrices import product
from ..linalg.options import SolverOptions
from ..solvers.stationary import solution_of, without_time
from ..solvers.system import System
from ..spaces.dofs import assign, owned, same_space
from ..spaces.fields import Fields
from .refinement import Refinement

_SATURATION = 0.5
"""Halving all cells is assumed to multiply the squared error by this factor, as it does for the
boundary layer of a fractional operator. For a smooth solution the factor is smaller, which makes
the estimate too large by at most √2."""
_SAME_VALUE = 1e-10
"""Boundary values count as constant if they differ by this fraction of the solution's maximum."""


class Estimate(NamedTuple):
    """The estimated relative error in the energy norm, and the share of each owned cell in it."""

    error: float
    indicators: Floats


def estimate_error(
    coarse: fem.Function,
    refinement: Refinement,
    F: ufl.Form,
    u: fem.Function,
    bcs: Iterable[fem.DirichletBC],
) -> Estimate:
    """Estimate the error of `coarse`, by solving the problem (F, u, bcs) on its refined mesh."""
    V = u.function_space
    basis = refinement.parent_basis(V)
    in_parents = refinement.parents.read(coarse.x.array[coarse.function_space.dofmap.list])
    u.x.array[V.dofmap.list] = np.einsum("cnf,cf->cn", basis, in_parents)
    u.x.scatter_forward()
    system = System(without_time(F, u), u, Fields(V), bcs, SolverOptions(None, None))
    solution = solution_of(system, u)
    error = solution - owned(u)
    factors = system.linearise_at(StartingFrom(solution))

    def products(values: Floats) -> Floats:
        terms = zip(factors, system.linearised.blocks, strict=True)
        return np.array([factor * product(block.matrix, values) for factor, block in terms])

    # Adding the terms' magnitudes gives a norm also if the problem is indefinite.
    of_error, solution = products(error), solution - _boundary_value(system, solution)
    squared_error = np.abs(inner(V.mesh.comm, of_error, error)).sum() / (1 - _SATURATION)
    energy = np.abs(inner(V.mesh.comm, products(solution), solution)).sum()
    indicators = _indicators(refinement, basis, V, error, of_error.sum(axis=0))
    return Estimate(math.sqrt(squared_error / energy) if energy else 0.0, indicators)


def _boundary_value(system: System, solution: Floats) -> float:
    """Return the value that the solution has where an operator absorbs, or 0 if there is none.

    The energy of such an operator is finite only after that value has been subtracted.
    """
    comm, value = system.fields.comm, 0.0
    for operator in system.operators:
        if same_space(operator.V, system.fields.V):
            low, high = extremes(comm, solution[operator.traits.fixed].real)
            value = low if low <= high else value
            if high - low > _SAME_VALUE * largest(comm, solution) and not operator.traits.base:
                raise ValueError(
                    f"With Dirichlet values that vary, the energy of {operator} is infinite, so "
                    'adapt has no norm for the error. Build the operator with boundary="natural".'
                )
    return value


def _indicators(
    refinement: Refinement, basis: Floats, V: fem.FunctionSpace, error: Floats, residual: Floats
) -> Floats:
    """Split the product error · residual among the coarse cells.

    The residual is orthogonal to the coarse space. So in each coarse cell, only that part of the
    error counts which no polynomial of the element can represent.
    """
    scratch, parents = fem.Function(V), refinement.parents
    dofs, cells = V.dofmap.list, V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    is_owned, counts = (np.arange(len(dofs)) < cells)[:, None], fem.create_vector(V, np.float64)
    np.add.at(counts.array, dofs[:cells], 1)
    counts.scatter_reverse(la.InsertMode.add)

    def in_cells(values: Floats) -> Floats:
        assign(scratch, values)
        return np.asarray(is_owned * scratch.x.array[dofs])

    errors, shares = in_cells(error), in_cells(residual / counts.array[: len(residual)])
    gram = parents.sums(is_owned[:, None] * (basis.swapaxes(1, 2) @ basis))
    fits = np.linalg.solve(gram, parents.sums(basis.swapaxes(1, 2) @ errors[:, :, None]))
    surplus = errors - (basis @ parents.read(fits))[:, :, 0]
    return parents.sums(np.abs(surplus * shares).sum(axis=1))
