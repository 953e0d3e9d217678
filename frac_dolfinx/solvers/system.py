"""An equation in space, and its solve for one substitution."""

import functools
import math
import warnings
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..assembly import blocks
from ..assembly.bounds import Bounds, GivenBounds, Limits
from ..assembly.conditions import Conditions
from ..assembly.linear_terms import LinearTerms
from ..assembly.quadrature_functions import QuadratureFunctions
from ..assembly.remainder import Remainder
from ..assembly.substitution import StartingFrom, Substitution
from ..assembly.watched import Watcher
from ..common.arrays import Floats
from ..common.errors import AccuracyWarning, ConvergenceError, NonFiniteDataError
from ..common.parallel import on_any_rank
from ..common.statistics import Statistics
from ..language.equation import Equation
from ..linalg import garbage
from ..linalg.callbacks import unwrapped
from ..linalg.options import SolverOptions
from ..numerics.scans import add_outer
from ..spaces.dofs import StillMesh, owned_size
from ..spaces.fields import Fields
from .active_set import ActiveSet
from .linear.solver import LinearSolver
from .linearised import Linearised
from .nonlinear.problem import NonlinearProblem
from .nonlinear.snes import NonlinearSolver

# PETSc's codes for a zero pivot and for divergence, raised under options that ask for them.
_NOT_CONVERGED = (71, 81, 82, 91)


class System:
    """Solves an equation in which each time operator is weight δ + known.

    Attributes:
        terms: The linear terms and the loads.
        remainder: The terms that are neither, if any.
        conditions: The Dirichlet conditions.
        bounds: The bounds, if any.
        statistics: Counts the work.
        fields: The components of the unknown.
        operators: The nonlocal operators.
        linearised: The Jacobian of the last solve.
        is_linear: Whether one linear solve is enough.
        is_smooth: False once a term has been seen to jump, or nearly so.
    """

    def __init__(
        self,
        equation: Equation,
        u: fem.Function,
        fields: Fields,
        bcs: Iterable[fem.DirichletBC],
        options: SolverOptions,
        bounds: GivenBounds = None,
    ) -> None:
        V = self._V = u.function_space
        self._comm = V.mesh.comm
        garbage.collect_on_all_meshes(V.mesh)
        self.statistics, self.fields = Statistics(), fields
        self.conditions = Conditions(u, bcs)
        self.bounds = None if bounds is None else Bounds(bounds, u, fields)
        self._mesh: StillMesh | None = None
        self.is_linear, self.is_smooth = equation.is_linear, True
        self._newton = None if self.is_linear else NonlinearSolver(self.fields, options)
        for operator in equation.operators:
            operator.check_data(u.x.array)
        self._compile(equation)
        if self._newton:
            ksp = self._newton.snes.ksp
        else:
            ksp = PETSc.KSP().create(V.mesh.comm)
            ksp.setOptionsPrefix(options.prefix)
        fixed = self.conditions.fixed
        self.linear = LinearSolver(fields, self._all_blocks, fixed, options, ksp, self.statistics)
        self._active = ActiveSet(fields, self.linear)
        self.linearised = self._linearised()

    def _compile(self, equation: Equation) -> None:
        self._watcher, size = Watcher(self._comm), owned_size(self._V)
        self.operators = equation.operators
        self.terms = LinearTerms(self._V, equation, self.conditions, self._watcher)
        self.remainder = (
            None if equation.remainder.empty() else Remainder(self.fields, equation, self._watcher)
        )
        self._all_blocks = self.terms.blocks + (self.remainder.jacobians if self.remainder else [])
        self._knowns = np.zeros((len(self._all_blocks), size))
        self._table = np.zeros((len(self._all_blocks), len(equation.symbols)))

    def rewrite(self, equation: Equation) -> None:
        """Take over the same residual, taken apart in another way. The solver stays."""
        self._compile(equation)
        self.linear.take_blocks(self._all_blocks)
        self.linearised = self._linearised()

    def _linearised(self) -> Linearised:
        terms = [(term.block, term.operator) for term in self.terms.products]
        return Linearised(
            self.fields,
            self.linear,
            self.conditions,
            self._all_blocks,
            self._table,
            terms,
            self.remainder,
        )

    @property
    def quadrature_functions(self) -> QuadratureFunctions | None:
        """The sampled operands, if any is remembered."""
        return (
            self.remainder.quadrature_functions
            if self.remainder and self.remainder.quadrature_functions.remembered
            else None
        )

    @property
    def may_stop_early(self) -> bool:
        """Whether Newton's method may stop at a solve's accuracy. An operand must be conserved."""
        is_plain = not (self.quadrature_functions or self.bounds or self.linear.constants.free)
        return is_plain and self._newton is not None and self._newton.has_default_tolerance

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The outermost PETSc solver."""
        return self._newton.snes if self._newton else self.linear.ksp

    def limits_for(self, boundary_values: Floats) -> Limits | None:
        """Return the present values of the bounds, if there are any."""
        return self.bounds.limits(self.conditions.dofs, boundary_values) if self.bounds else None

    def reached(self, limits: Limits | None) -> Limits | None:
        """Return limits that take the rounding out of the last solution, if it is clipped."""
        return self._active.exact(limits) if limits else None

    def solve(
        self,
        substitution: Substitution,
        u: Floats,
        boundary_values: Floats,
        load: Floats | None = None,
        stale_rtol: float | None = None,
        guess: Floats | None = None,
        limits: Limits | None = None,
    ) -> Floats:
        """Return the increment of the owned values `u`, or raise `ConvergenceError`."""
        if load is None:
            load = self.terms.load()
        else:
            self._watcher.look()
        count, dofs = len(self.terms.blocks), self.conditions.dofs
        factors = self._factors_for(substitution, load)

        # The linear terms at the start: one product for each matrix.
        start, knowns = np.zeros(len(u)), self._knowns[:count]
        if guess is not None:
            start += self.linear.constants.without_means(guess)
        if limits:
            guess = start = limits.beyond(u).clip(start)
        moves = start[dofs] = boundary_values - u.take(dofs)
        substitution.known(self._table[:count], knowns)
        if guess is not None:
            add_outer(knowns, factors, start)
        elif np.count_nonzero(moves):
            knowns[:, dofs] += np.outer(factors[:count], moves)
        for block in self.terms.blocks:
            block.refresh()
        try:
            residual = self.linearised.products(load, knowns, stale_rtol or 0.0)
            if self.remainder:
                self.remainder.start(substitution, start)
            if self._newton:
                problem = self._problem(residual, factors, u, start, stale_rtol)
                delta = start + self._solve_nonlinear(problem, substitution, limits)
            else:
                residual = self._with_linear_remainder(residual)
                self.linear.update(factors, stale_rtol)
                if limits:
                    base = u + start
                    delta = start + self._active.solve(residual, limits.beyond(base), base, start)
                else:
                    delta = start - self.linear.solve(residual, None if guess is None else -start)
        except BaseException as error:
            self.linear.forget()
            if getattr(error, "ierr", None) in _NOT_CONVERGED:
                raise ConvergenceError(f"The solver failed:\n{error}") from error
            raise unwrapped(error)  # noqa: B904
        delta[dofs] = moves
        self.conditions.check_operands(boundary_values, u, delta)
        if self.remainder and self.remainder.quadrature_functions.nodes:
            self.remainder.move_to(delta - start)
            self.remainder.check_conditions(self.conditions)
        self._report_doubts(u, delta)
        return delta

    def _solve_nonlinear(
        self, problem: NonlinearProblem, substitution: Substitution, limits: Limits | None
    ) -> Floats:
        assert self._newton is not None
        if limits:
            problem.active, problem.room = self._active, limits.beyond(problem.base)
        if substitution.pointwise:
            problem.noise = functools.partial(self.linearised.rounding_of_operands, substitution)
        return self._newton.solve(problem)

    def at_zero(self) -> tuple[list[tuple[float, blocks.Block]], Floats]:
        """Return the factors and blocks of a linear equation without time, and its load."""
        load, zero = self.terms.load(), np.zeros(len(self.fields.labels))
        factors = self._factors_for(substitution := StartingFrom(zero), load)
        for block in self.terms.blocks:
            block.refresh()
        if self.remainder:
            self.remainder.start(substitution, zero)
        load = self._with_linear_remainder(np.where(self.conditions.fixed, 0.0, load))
        if self.remainder:
            self.remainder.check_conditions(self.conditions)
        return list(zip(factors.tolist(), self._all_blocks, strict=True)), load

    def linearise_at(self, solved: Substitution) -> Floats:
        """Bring all slopes to where the operators are their known parts, and return the factors."""
        self._watcher.look()
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
        factors = self._factors_for(solved, zero := np.zeros(len(self.fields.labels)))
        for block in self.terms.blocks:
            block.refresh()
        if self.remainder:
            self.remainder.start(solved, zero)
            self.remainder.move_to(zero)
            self.remainder.linearise()
            self.remainder.linearise_fully()
        return factors

    def _factors_for(self, substitution: Substitution, load: Floats) -> Floats:
        """Bring the table up to date, and return the factor of each block."""
        self._check_unchanged()
        self._table[: len(self.terms.blocks)] = self.terms.factors()
        if self.remainder:
            self._table[len(self.terms.blocks) :] = self.remainder.table(substitution)
        factors = self._table.dot(substitution.weights)
        total = sum(factors.tolist()) + (np.add.reduce(load) if self.terms.loads else 0.0)
        if on_any_rank(self._comm, not math.isfinite(total)):
            raise NonFiniteDataError("A coefficient or a source term of F gives NaN or infinity.")
        return factors

    def _with_linear_remainder(self, residual: Floats) -> Floats:
        """Add the rest of a linear equation at the start of a solve, and update its matrices."""
        if not self.remainder:
            return residual
        self.remainder.move_to(np.zeros_like(residual))
        residual = np.where(self.conditions.fixed, 0.0, residual + self.remainder.residual())
        if on_any_rank(self._comm, not np.isfinite(residual).all()):
            raise NonFiniteDataError("An operand in F gives NaN or infinity.")
        self.remainder.linearise()
        return residual

    def _check_unchanged(self) -> None:
        if self._mesh is None:
            for operator in self.operators:
                operator.check_mesh()
            self._mesh = StillMesh(self._V.mesh)
        self._mesh.check("the stepper")
        for operator in self.operators:
            operator.check_data()

    def _problem(
        self, linear_part: Floats, factors: Floats, u: Floats, start: Floats, rtol: float | None
    ) -> NonlinearProblem:
        terms, linear, count = self.remainder, self.linear, len(self.terms.blocks)
        assert terms is not None and self._newton is not None
        stale_rtol = rtol if self._newton.is_own else None

        def residual(delta: Floats) -> Floats:
            terms.move_to(delta)
            with np.errstate(all="ignore"):
                load = terms.residual() + linear_part
                return self.linearised.products(load, factors[:count, None] * delta)

        def linearise(delta: Floats) -> None:
            terms.move_to(delta)
            terms.linearise()
            linear.update(factors, stale_rtol)

        problem = NonlinearProblem(u + start, start, residual, linearise, linear)
        problem.rtol = stale_rtol if stale_rtol and self.may_stop_early else 0.0
        problem.is_smooth = self.is_smooth
        return problem

    def _report_doubts(self, u: Floats, delta: Floats) -> None:
        if self.linear.constants.free:
            self.linear.constants.require_balance(u, u + delta)
        if self.linear.doubt:
            warnings.warn(
                "The matrix is singular, or nearly so: this solution is one of many, or rounding "
                "has spoiled it. Is a boundary condition missing?",
                AccuracyWarning,
                stacklevel=3,
            )
