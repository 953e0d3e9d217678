"""An equation in space: its cached matrices and loads, and the solve for one substitution."""

import math
from typing import Any

from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem

from ..arrays import Floats
from ..errors import ConvergenceError, NonFiniteDataError
from ..language.equation import Equation, take_apart
from ..language.scalars import Scalar
from ..linalg.matrices import new_vector
from ..linalg.options import SolverOptions
from ..parallel import limit_threads, on_any_rank
from ..spaces import check_function, layout, owned_size, same_space
from ..statistics import Statistics
from ..temporal.memory import Plan
from . import blocks
from .conditions import Conditions
from .linear import LinearSolver
from .newton import Newton, NonlinearTerms
from .watched import Watcher

# PETSc's codes for a zero pivot and for divergence, raised under options that ask for them.
_NOT_CONVERGED = (71, 81, 82, 91)


def read_equation(F: Any, u: Any, t: Any = None) -> Equation:
    """Check the unknown, and take the residual apart."""
    check_function("u", u)
    vector = u._cpp_object.x

    def is_view_of_u(function: Any) -> bool:
        shares = isinstance(function, fem.Function) and function._cpp_object.x is vector
        return shares and function is not u

    equation = take_apart(F, u, t, is_view_of_u)
    if not all(same_space(u.function_space, space) for space in equation.test_spaces):
        raise ValueError(
            "The test function's space numbers its dofs unlike the unknown's: use "
            "ufl.TestFunction(u.function_space)."
        )
    return equation


class System:
    """Solves an equation in which each time operator is weight δ + known.

    Attributes:
        blocks: The distinct matrices of the linear terms.
        terms: Triples (factor, index of the block, index of the operator).
        conditions: The Dirichlet conditions.
        statistics: Counts the work.
    """

    def __init__(
        self, equation: Equation, u: fem.Function, bcs: Any, options: SolverOptions
    ) -> None:
        V = self._V = u.function_space
        self._comm = V.mesh.comm
        limit_threads()
        PETSc.garbage_cleanup(V.mesh.comm)
        self.statistics = Statistics()
        self.conditions = Conditions(u, bcs)
        self._watcher = Watcher(V.mesh.comm)
        self.blocks: list[blocks.Block] = []
        self.terms: list[tuple[Scalar, int, int]] = []
        self._collect_terms(equation)
        self._loads = self._collect_loads(equation)
        self._load_rows = np.zeros((len(self._loads), owned_size(V)))

        self._newton: Newton | None = None
        self._nonlinear: NonlinearTerms | None = None
        solver_blocks = list(self.blocks)
        if equation.nonlinear.empty():
            ksp = PETSc.KSP().create(V.mesh.comm)
            ksp.setOptionsPrefix(options.prefix)
        else:
            self._nonlinear = NonlinearTerms(V, equation, self._watcher)
            self._newton = Newton(V, options)
            ksp = self._newton.snes.ksp
            solver_blocks.append(self._nonlinear.jacobian)
        fixed = self.conditions.fixed
        self.linear = LinearSolver(V, solver_blocks, fixed, options, ksp, self.statistics)
        self._work, self._delta = new_vector(V), new_vector(V)
        # These vectors live in arrays, as asking PETSc for an array would cost more than its use.
        self._arrays = np.zeros((len(self.blocks) + 1, owned_size(V)))
        self._right, *self._knowns = (
            PETSc.Vec().createWithArray(row, layout(V), comm=V.mesh.comm) for row in self._arrays
        )

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The outermost PETSc solver."""
        return self._newton.snes if self._newton else self.linear.ksp

    def _collect_terms(self, equation: Equation) -> None:
        indices: dict[Any, int] = {}
        for factor, operator, source in equation.linear:
            is_local = isinstance(source, ufl.Form)
            key = blocks.form_key(source) if is_local else source
            if key not in indices:
                indices[key] = len(self.blocks)
                if is_local:
                    self.blocks.append(blocks.LocalBlock(source, self._watcher))
                else:
                    block = blocks.NonlocalBlock(self._V, source)
                    self.conditions.require(block.operator, block.rows, block.columns)
                    self.blocks.append(block)
            self.terms.append((Scalar(factor), indices[key], operator))
        self._shape = len(self.blocks), len(equation.orders)

    def _collect_loads(self, equation: Equation) -> list[tuple[Scalar, blocks.Load]]:
        loads: dict[Any, tuple[Any, blocks.Load]] = {}
        for factor, source in equation.loads:
            is_local = isinstance(source, ufl.Form)
            key = blocks.form_key(source) if is_local else source
            if key in loads:
                loads[key] = loads[key][0] + factor, loads[key][1]
            elif is_local:
                if equation.zero in source.coefficients():
                    source = ufl.replace(source, {equation.zero: fem.Function(self._V)})
                loads[key] = factor, blocks.LocalLoad(self._V, source, self._watcher)
            else:
                load = blocks.NonlocalLoad(self._V, source, self._watcher)
                self.conditions.require(load.operator, load.rows)
                loads[key] = factor, load
        return [(Scalar(factor), load) for factor, load in loads.values()]

    def load(self) -> Floats:
        """Return the part of the residual that does not depend on u, for the present data."""
        self._watcher.look()
        for row, (_, load) in zip(self._load_rows, self._loads, strict=True):
            load.refresh(row)
        return np.array([factor() for factor, _ in self._loads]).dot(self._load_rows)

    def factors(self) -> Floats:
        """Return the present factor of each block and operator."""
        table = np.zeros(self._shape)
        for factor, block, operator in self.terms:
            table[block, operator] += factor()
        return table

    def solve(
        self,
        plan: Plan,
        u: Floats,
        boundary_values: Floats,
        load: Floats | None = None,
        stale_rtol: float | None = None,
    ) -> Floats:
        """Return the increment of the owned values `u`, or raise `ConvergenceError`."""
        if load is None:
            load = self.load()
        else:
            self._watcher.look()
        dofs, right, knowns = self.conditions.dofs, self._arrays[0], self._arrays[1:]
        moves = boundary_values - u[dofs]
        table = self.factors()
        factors = table.dot(plan.weights)
        if on_any_rank(self._comm, not math.isfinite(sum(factors.tolist()) + np.add.reduce(load))):
            raise NonFiniteDataError("A coefficient or a source term of F gives NaN or infinity.")

        # The linear terms when only the fixed dofs have moved: one product for each matrix.
        plan.known(table, knowns)
        if np.count_nonzero(moves):
            knowns[:, dofs] += np.outer(factors, moves)
        right[:] = load
        for block, known in zip(self.blocks, self._knowns, strict=True):
            block.refresh()
            block.matrix.multAdd(known, self._right, self._right)
        right[dofs] = 0.0
        try:
            if self._newton and self._nonlinear:
                self._nonlinear.start(plan, dofs, moves)
                self._solve_nonlinear(self._newton, self._nonlinear, factors, u, stale_rtol)
            else:
                self._right.scale(-1.0)
                self.linear.update(factors, stale_rtol)
                self.linear.solve(self._right, self._delta)
        except (ConvergenceError, PETSc.Error) as error:
            self.linear.forget()
            if getattr(error, "ierr", None) in _NOT_CONVERGED:
                raise ConvergenceError(f"The solver failed:\n{error}") from error
            raise
        delta = self._delta.array_r.copy()
        delta[dofs] = moves
        return delta

    def _solve_nonlinear(
        self,
        newton: Newton,
        terms: NonlinearTerms,
        factors: Floats,
        u: Floats,
        stale_rtol: float | None,
    ) -> None:
        def residual(delta: PETSc.Vec, out: PETSc.Vec) -> None:
            terms.move_to(delta.array_r)
            out.array[:] = terms.residual()
            out.axpy(1.0, self._right)
            for block, factor in zip(self.blocks, factors, strict=True):
                block.matrix.mult(delta, self._work)
                out.axpy(factor, self._work)
            out.array[self.conditions.dofs] = 0.0

        def linearise(delta: PETSc.Vec) -> None:
            terms.move_to(delta.array_r)
            terms.jacobian.refresh()
            self.linear.update(np.append(factors, 1.0), stale_rtol)

        newton.solve(self._delta, u, residual, linearise, self.linear)
