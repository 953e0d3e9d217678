"""An equation in space: its cached matrices and loads, and the solve for one substitution."""

import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem

from ..common.arrays import Floats
from ..common.errors import AccuracyWarning, ConvergenceError, NonFiniteDataError
from ..common.parallel import limit_threads, on_any_rank
from ..common.statistics import Statistics
from ..language.algebra.scalars import Scalar
from ..language.equation import Coupling, Equation, KnownAction, take_apart
from ..language.nonlocal_terms import Residual
from ..language.vocabulary import Data, Expr
from ..linalg import garbage
from ..linalg.callbacks import unwrapped
from ..linalg.options import SolverOptions
from ..spaces.dofs import StillMesh, check_ds, check_function, owned_size, same_space
from ..spaces.fields import Fields
from .assembly import blocks
from .assembly.conditions import Conditions
from .assembly.watched import Watcher
from .inequalities.active_set import ActiveSet
from .inequalities.bounds import Bounds, GivenBounds, Limits
from .linear.solver import LinearSolver
from .linearised import Linearised
from .nonlinear.newton import NonlinearProblem
from .nonlinear.snes import NonlinearSolver
from .rest.samples import Samples
from .rest.terms import RestTerms
from .substitution import StartingFrom, Substitution

# PETSc's codes for a zero pivot and for divergence, raised under options that ask for them.
_NOT_CONVERGED = (71, 81, 82, 91)


def read_equation(
    F: ufl.Form,
    u: fem.Function,
    t: fem.Constant | None = None,
    at_start: Mapping[Data, Data] | None = None,
) -> Equation:
    """Check the unknown, and take the residual apart as `take_apart` does."""
    check_function("u", u)
    vector = u._cpp_object.x

    def is_view_of_u(function: Expr) -> bool:
        shares = isinstance(function, fem.Function) and function._cpp_object.x is vector
        return shares and function is not u

    equation = take_apart(F, u, t, is_view_of_u, at_start or {})
    if not all(same_space(u.function_space, space) for space in equation.test_spaces):
        raise ValueError(
            "The test function's space numbers its dofs unlike the unknown's: use "
            "ufl.TestFunction(u.function_space)."
        )
    integrals = (F.form if isinstance(F, Residual) else F).integrals_by_type("exterior_facet")
    if any(integral.subdomain_id() == "everywhere" for integral in integrals):
        check_ds(u.function_space.mesh)
    return equation


class _Term(NamedTuple):
    """A factor, and the numbers of a block and of the time operator that it multiplies."""

    factor: Scalar
    block: int
    operator: int


class System:
    """Solves an equation in which each time operator is weight δ + known.

    Attributes:
        blocks: The distinct matrices of the linear terms.
        terms: Their factors and operators.
        loads: The factor of each distinct load, and that.
        load_rows: Their values at the last call of `load`.
        rest: The terms that are neither, if any.
        conditions: The Dirichlet conditions.
        bounds: The bounds, if any.
        statistics: Counts the work.
        fields: The components of the unknown.
        operators: The nonlocal operators.
        linearised: The Jacobian of the last solve.
        is_linear: Whether one linear solve is enough.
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
        limit_threads()
        garbage.collect(V.mesh.comm)
        self.statistics, self.fields = Statistics(), fields
        self.conditions = Conditions(u, bcs)
        self.bounds = None if bounds is None else Bounds(bounds, u, fields)
        self._mesh: StillMesh | None = None
        self.is_linear = equation.is_linear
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
        self.blocks: list[blocks.Block] = []
        self.terms: list[_Term] = []
        self._collect_terms(equation)
        self.loads = self._collect_loads(equation)
        self.load_rows = np.zeros((len(self.loads), size))
        self.rest = (
            None if equation.rest.empty() else RestTerms(self.fields, equation, self._watcher)
        )
        self._all_blocks = self.blocks + (self.rest.jacobians if self.rest else [])
        self._knowns = np.zeros((len(self._all_blocks), size))
        self._table = np.zeros((len(self._all_blocks), len(equation.symbols)))

    def rewrite(self, equation: Equation) -> None:
        """Take over the same residual, taken apart in another way. The solver stays."""
        self._compile(equation)
        self.linear.take_blocks(self._all_blocks)
        self.linearised = self._linearised()

    def _linearised(self) -> Linearised:
        terms = [(term.block, term.operator) for term in self.terms]
        return Linearised(
            self.fields,
            self.linear,
            self.conditions,
            self._all_blocks,
            self._table,
            terms,
            self.rest,
        )

    @property
    def samples(self) -> Samples | None:
        """The sampled operands, if any is remembered."""
        return self.rest.samples if self.rest and self.rest.samples.remembered else None

    @property
    def may_stop_early(self) -> bool:
        """Whether Newton's method may stop at a solve's accuracy. An operand must be conserved."""
        is_plain = not (self.samples or self.bounds or self.linear.constants.free)
        return is_plain and self._newton is not None and self._newton.has_default_tolerance

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The outermost PETSc solver."""
        return self._newton.snes if self._newton else self.linear.ksp

    def _collect_terms(self, equation: Equation) -> None:
        indices: dict[object, int] = {}
        for factor, operator, source in equation.linear:
            key = source if isinstance(source, Coupling) else blocks.form_key(source)
            if key not in indices:
                indices[key] = len(self.blocks)
                self.blocks.append(self._block(source))
            self.terms.append(_Term(Scalar(factor), indices[key], operator))
        self._varying = [term for term in self.terms if term.factor.varies]
        self._fixed_factors = np.zeros((len(self.blocks), len(equation.symbols)))
        for factor, block, operator in self.terms:
            self._fixed_factors[block, operator] += 0.0 if factor.varies else factor()

    def _block(self, source: ufl.Form | Coupling) -> blocks.Block:
        if not isinstance(source, Coupling):
            return blocks.LocalBlock(source, self._watcher)
        block = blocks.NonlocalBlock(self._V, source)
        self.conditions.require(block.operator, block.rows, block.columns)
        return block

    def _collect_loads(self, equation: Equation) -> list[tuple[Scalar, blocks.Load]]:
        factors: dict[object, Expr] = {}
        loads: dict[object, blocks.Load] = {}
        for factor, source in equation.loads:
            key = source if isinstance(source, KnownAction) else blocks.form_key(source)
            factors[key] = factors[key] + factor if key in factors else factor
            if key not in loads:
                loads[key] = self._load(source, equation.zero)
        return [(Scalar(factors[key]), load) for key, load in loads.items()]

    def _load(self, source: ufl.Form | KnownAction, zero: ufl.Coefficient) -> blocks.Load:
        if isinstance(source, KnownAction):
            load = blocks.NonlocalLoad(self._V, source, self._watcher)
            self.conditions.require(load.operator, load.rows)
            return load
        if zero in source.coefficients():
            source = ufl.replace(source, {zero: fem.Function(self._V)})
        return blocks.LocalLoad(self._V, source, self._watcher)

    def load(self) -> Floats:
        """Return the part of the residual that does not depend on u, for the present data."""
        self._watcher.look()
        if not self.loads:
            return np.zeros(self.load_rows.shape[1])
        for row, (_, load) in zip(self.load_rows, self.loads, strict=True):
            load.refresh(row)
        return np.array([factor() for factor, _ in self.loads]).dot(self.load_rows)

    def factors(self) -> Floats:
        """Return the present factor of each block and operator."""
        table = self._fixed_factors.copy() if self._varying else self._fixed_factors
        for factor, block, operator in self._varying:
            table[block, operator] += factor()
        return table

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
            load = self.load()
        else:
            self._watcher.look()
        count, dofs = len(self.blocks), self.conditions.dofs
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
            knowns += factors[:count, None] * start
        elif np.count_nonzero(moves):
            knowns[:, dofs] += np.outer(factors[:count], moves)
        for block in self.blocks:
            block.refresh()
        try:
            residual = self.linearised.products(load, knowns, stale_rtol or 0.0)
            if self.rest:
                self.rest.start(substitution, start)
            if self._newton:
                problem = self._problem(residual, factors, u, start, stale_rtol)
                delta = start + self._solve_nonlinear(problem, substitution, limits)
            else:
                residual = self._with_linear_rest(residual)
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
        if self.rest and self.rest.samples.nodes:
            self.rest.move_to(delta - start)
            self.rest.check_conditions(self.conditions)
        self._report_doubts(u, delta)
        return delta

    def _solve_nonlinear(
        self, problem: NonlinearProblem, substitution: Substitution, limits: Limits | None
    ) -> Floats:
        assert self._newton is not None
        if limits:
            problem.active, problem.room = self._active, limits.beyond(problem.base)
        if substitution.sampled:
            problem.noise = functools.partial(self.linearised.rounding_of_operands, substitution)
        return self._newton.solve(problem)

    def at_zero(self) -> tuple[list[tuple[float, blocks.Block]], Floats]:
        """Return the factors and blocks of a linear equation without time, and its load."""
        load, zero = self.load(), np.zeros(len(self.fields.labels))
        factors = self._factors_for(substitution := StartingFrom(zero), load)
        for block in self.blocks:
            block.refresh()
        if self.rest:
            self.rest.start(substitution, zero)
        load = self._with_linear_rest(np.where(self.conditions.fixed, 0.0, load))
        if self.rest:
            self.rest.check_conditions(self.conditions)
        return list(zip(factors.tolist(), self._all_blocks, strict=True)), load

    def linearise_at(self, solved: Substitution) -> Floats:
        """Bring all slopes to where the operators are their known parts, and return the factors."""
        self._watcher.look()
        if self.samples:
            self.samples.read_data()
        factors = self._factors_for(solved, zero := np.zeros(len(self.fields.labels)))
        for block in self.blocks:
            block.refresh()
        if self.rest:
            self.rest.start(solved, zero)
            self.rest.move_to(zero)
            self.rest.linearise()
            self.rest.linearise_fully()
        return factors

    def _factors_for(self, substitution: Substitution, load: Floats) -> Floats:
        """Bring the table up to date, and return the factor of each block."""
        self._check_unchanged()
        self._table[: len(self.blocks)] = self.factors()
        if self.rest:
            self._table[len(self.blocks) :] = self.rest.table(substitution)
        factors = self._table.dot(substitution.weights)
        total = sum(factors.tolist()) + (np.add.reduce(load) if self.loads else 0.0)
        if on_any_rank(self._comm, not math.isfinite(total)):
            raise NonFiniteDataError("A coefficient or a source term of F gives NaN or infinity.")
        return factors

    def _with_linear_rest(self, residual: Floats) -> Floats:
        """Add the rest of a linear equation at the start of a solve, and update its matrices."""
        if not self.rest:
            return residual
        self.rest.move_to(np.zeros_like(residual))
        residual = np.where(self.conditions.fixed, 0.0, residual + self.rest.residual())
        if on_any_rank(self._comm, not np.isfinite(residual).all()):
            raise NonFiniteDataError("An operand in F gives NaN or infinity.")
        self.rest.linearise()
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
        terms, linear, count = self.rest, self.linear, len(self.blocks)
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
