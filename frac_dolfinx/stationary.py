"""Equations without time."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from .arrays import Floats
from .errors import NonFiniteDataError
from .linalg.matrices import mass_matrix, new_vector
from .linalg.options import SolverOptions
from .parallel import on_any_rank
from .solvers.blocks import NonlocalBlock
from .solvers.system import System, read_equation
from .spaces import assign, owned
from .temporal.memory import Plan


def solve(
    F: Any,
    u: fem.Function,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """Solve F(u; v) = 0 for all test functions v, and fill and return `u`.

    If `F` is nonlinear, Newton's method starts from `u`. With a `SpectralLaplacian` under Neumann
    conditions alone, the load must have zero mean, and so has the solution.

    Args:
        F: A UFL form, with or without nonlocal terms.
        u: The unknown, as it stands in `F`.
        bcs: Dirichlet conditions.
        petsc_options: Options for the KSP, or for the SNES if `F` is nonlinear.

    Raises:
        ConvergenceError: The solve diverged or gave NaN. `u` is then unchanged.
    """
    equation = read_equation(F, u)
    if len(equation.orders) > 1:
        raise ValueError(
            "F holds Dt or Jt, and solve is for equations without time: use "
            "TimeStepper(F, u, t).run(times)."
        )
    system = System(equation, u, bcs, SolverOptions(petsc_options, None))
    linear = equation.nonlinear.empty()
    start = np.zeros_like(owned(u)) if linear else owned(u).copy()
    if on_any_rank(u.function_space.mesh.comm, not np.isfinite(start).all()):
        raise NonFiniteDataError("u, where Newton's method starts, holds NaN or infinity.")
    plan = Plan(0.0, np.ones(1))
    plan.add_known(plan.weights, start)
    boundary_values, load = system.conditions.values(start), system.load()

    if linear and _is_pure_neumann(system, u.function_space):
        weights = _integrals_of_basis(u.function_space)
        comm = u.function_space.mesh.comm
        load = _without_mean(system, load, weights)
        system.linear.operator.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
        solution = system.solve(plan, start, boundary_values, load)
        solution -= comm.allreduce(weights @ solution)
    else:
        solution = start + system.solve(plan, start, boundary_values, load)
        solution[system.conditions.dofs] = boundary_values
    assign(u, solution)
    return u


def _is_pure_neumann(system: System, V: fem.FunctionSpace) -> bool:
    """Return whether a constant can be added to any solution of a scalar problem."""
    comm = V.mesh.comm
    if V.num_sub_spaces or on_any_rank(comm, system.conditions.fixed.any()):
        return False
    x, product = new_vector(V), new_vector(V)
    spectral = False
    for block, factor in zip(system.blocks, system.factors()[:, 0], strict=True):
        # Only the Neumann SpectralLaplacian has a symbol and yet needs no condition.
        if factor and isinstance(block, NonlocalBlock) and block.traits.symbol:
            spectral = True
        elif factor:
            block.refresh()
            x.array[:] = np.random.default_rng(0).uniform(-1, 1, x.local_size)
            block.matrix.mult(x, product)
            typical = product.norm()
            x.set(1.0)
            block.matrix.mult(x, product)
            if not product.norm() <= 1e-14 * typical:
                return False
    if not spectral:
        raise ValueError(
            "F determines u only up to a constant: a Dirichlet boundary condition is missing. "
            "Pass bcs, or add a term in u itself."
        )
    return True


def _integrals_of_basis(V: fem.FunctionSpace) -> Floats:
    """Return the weights that give a function's mean."""
    integrals = mass_matrix(V).getRowSum()
    return integrals.array / integrals.sum()


def _without_mean(system: System, load: Floats, weights: Floats) -> Floats:
    """Return the load less its mean, which may be no more than an error of discretisation."""
    comm = system.linear.ksp.comm.tompi4py()
    mean, size = comm.allreduce(np.array([load.sum(), np.abs(load).sum()]))
    if abs(mean) > 0.05 * size:
        raise ValueError(
            f"With Neumann conditions alone the load must have zero mean, but it integrates to "
            f"{-mean:.3g}. Subtract the mean, or add the missing Dirichlet boundary condition."
        )
    if abs(mean) > 1e-3 * size:
        warnings.warn(f"The load integrates to {-mean:.3g}; its mean is dropped.", stacklevel=3)
    return load - mean * weights
