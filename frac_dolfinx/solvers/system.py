"""Set up and solve the algebraic system of one time step or of a stationary problem."""

import cmath
import functools
import warnings
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..assembly.blocks import Block, NonlocalBlock
from ..assembly.bounds import Bounds, GivenBounds, Limits
from ..assembly.constraints import Constraints
from ..assembly.linear_terms import LinearTerms
from ..assembly.operator_conditions import OperatorConditions
from ..assembly.quadrature_functions import QuadratureFunctions
from ..assembly.remainder import Remainder
from ..assembly.substitution import StartingFrom, Substitution
from ..common.arrays import Floats
from ..common.errors import AccuracyWarning, ConvergenceError, NonFiniteDataError
from ..common.parallel import on_any_rank
from ..common.scalars import refuse_if_complex, zeros
from ..common.statistics import Statistics
from ..language.equation import Equation
from ..linalg import garbage
from ..linalg.callbacks import unwrapped
from ..linalg.options import SolverOptions
from ..numerics.array_loops import add_outer, set_differences
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import MeshMotionCheck
from ..spaces.fields import Fields
from .active_set import ActiveSet
from .linear.solver import LinearSolver
from .linearised import Linearised
from .nonlinear.problem import NonlinearProblem
from .nonlinear.snes import NonlinearSolver

NOT_CONVERGED = (71, 81, 82, 91)
"""PETSc's error codes for a zero pivot and for divergence, under `ksp_error_if_not_converged`."""


class System:
    """Solves F = 0 for the increment δ of u, in one time step or in a stationary problem.

    Each discretised time derivative or integral of u has the form weight · δ + known part.

    Attributes:
        fields: The fields of the unknown.
        terms: The linear terms and the loads.
        remainder: The terms that are nonlinear or use quadrature functions, or None.
        operators: The nonlocal operators.
        constraints: The Dirichlet conditions and the active set.
        bounds: The bounds on u, or None.
        linear: The linear solver.
        linearised: The linearised equation from the last solve.
        statistics: The counts of steps, factorisations and iterations.
        is_linear: Whether one linear solve is enough.
        is_smooth: False once a term of F has been seen to jump, or nearly so.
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
        self.fields, self._comm = fields, fields.comm
        garbage.collect_on_all_meshes(fields.V.mesh)
        self.statistics, self.constraints = Statistics(), Constraints(u, bcs)
        self._conditions = OperatorConditions(self._comm, self.constraints)
        if bounds is not None:
            refuse_if_complex("bounds work", "Use a penalty term, or the real build.")
        self.bounds = None if bounds is None else Bounds(bounds, u, fields)
        self._mesh: MeshMotionCheck | None = None
        self.is_linear, self.is_smooth = equation.is_linear, True
        self._newton = None if self.is_linear else NonlinearSolver(fields, options)
        for operator in equation.operators:
            operator.check_data(u.x.array)
            operator.follow_parameters()
        self._compile(equation)
        if self._newton:
            ksp = self._newton.snes.ksp
        else:
            ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(options.prefix)
        self.linear = LinearSolver(
            fields, self._blocks, self.constraints, options, ksp, self.statistics
        )
        self._active_set = ActiveSet(fields, self.linear)
        self.linearised = Linearised(fields, self.linear, self.terms, self.remainder, self._table)

    def _compile(self, equation: Equation) -> None:
        fields, self._data = self.fields, DataVersions(self._comm)
        self.operators = equation.operators
        self._traits = {op: op.traits for op in self.operators if op.variable_parameters}
        self.terms = LinearTerms(fields.V, equation, self._conditions, self._data)
        has_remainder = not equation.remainder.empty()
        self.remainder = Remainder(fields, equation, self._data) if has_remainder else None
        self._blocks = self.terms.blocks + (self.remainder.jacobians if self.remainder else [])
        self._operands = fields.zeros(len(self.terms.blocks))
        self._table = zeros(len(self._blocks), len(equation.symbols))

    def rewrite(self, equation: Equation) -> None:
        """Switch to `equation`, another split of the same F into terms, and keep the solver."""
        self._compile(equation)
        self.linear.set_blocks(self._blocks)
        self.linearised = Linearised(
            self.fields, self.linear, self.terms, self.remainder, self._table
        )

    def reset(self) -> None:
        """Forget the statistics, and what earlier solves have left behind."""
        vars(self.statistics).update(vars(Statistics()))
        self.is_smooth = True
        self.linear.forget()

    @property
    def quadrature_functions(self) -> QuadratureFunctions | None:
        """The expressions stored at quadrature points, or None if no time operator acts on any."""
        functions = self.remainder.quadrature_functions if self.remainder else None
        return functions if functions and functions.by_group else None

    @property
    def may_stop_early(self) -> bool:
        """Whether Newton's method may stop at the accuracy that time step control asks for.

        It must converge fully if a quantity has to be conserved, as in Dt(H(u)), if a bound or a
        zero mean has to hold, or if the user has set `snes_stol`.
        """
        is_plain = not (self.quadrature_functions or self.bounds or self.linear.null_space)
        return is_plain and self._newton is not None and self._newton.has_default_tolerance

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The SNES if the equation is nonlinear, and otherwise the KSP."""
        return self._newton.snes if self._newton else self.linear.ksp

    def limits_for(self, boundary_values: Floats) -> Limits | None:
        """Return the present values of the bounds, or None if there are no bounds."""
        dofs = self.constraints.dirichlet_dofs
        return self.bounds.limits(dofs, boundary_values) if self.bounds else None

    def with_active_set(self, limits: Limits | None) -> Limits | None:
        """Return limits that clip the active dofs of the last solve exactly onto their bounds."""
        return self._active_set.tightened(limits) if limits else None

    def solve(
        self,
        substitution: Substitution,
        u: Floats,
        boundary_values: Floats,
        load: Floats | None = None,
        rtol: float | None = None,
        guess: Floats | None = None,
        limits: Limits | None = None,
    ) -> Floats:
        """Return the increment δ of the owned values `u`, or raise `ConvergenceError`. Collective.

        Args:
            substitution: Writes each time operator as weight · δ + known.
            u: The values before the increment.
            boundary_values: The values of u + δ at the Dirichlet dofs.
            load: The terms without u, if they are not to be assembled from the present data.
            rtol: The relative accuracy of δ that is enough. None asks for full accuracy.
            guess: An estimate of δ.
            limits: The bounds on u + δ.
        """
        if load is None:
            load = self.terms.load()
        else:
            self._data.update_finite()
        factors, dirichlet_dofs = self._prepare(substitution, load), self.constraints.dirichlet_dofs
        start = self.fields.zeros()
        if guess is not None:
            start += self.linear.null_space.without_means(guess)
        if limits:
            guess = start = limits.relative_to(u).clip(start)
        boundary_moves = set_differences(start, dirichlet_dofs, boundary_values, u)

        # Sum the known parts of all time operators that the same matrix multiplies, so that each
        # matrix needs only one product.
        substitution.known(self._table[: len(self._operands)], self._operands)
        if guess is not None or boundary_moves:
            add_outer(self._operands, factors, start)
        try:
            residual = self.linearised.products(load, self._operands, rtol or 0.0)
            if self.remainder:
                self.remainder.start(substitution, start)
            if self._newton:
                problem = self._nonlinear_problem(residual, factors, u, start, rtol)
                delta = start + self._solve_nonlinear(problem, substitution, limits)
            else:
                residual = self._with_linear_remainder(residual)
                self.linear.update(factors, rtol)
                if limits:
                    base = u + start
                    room = limits.relative_to(base)
                    delta = start + self._active_set.solve(residual, room, base, start)
                else:
                    delta = start - self.linear.solve(residual, None if guess is None else -start)
        except BaseException as error:
            self.linear.forget()
            if getattr(error, "ierr", None) in NOT_CONVERGED:
                raise ConvergenceError(f"The solver failed:\n{error}") from error
            raise unwrapped(error)  # noqa: B904
        delta[dirichlet_dofs] = start[dirichlet_dofs]
        self._conditions.check_boundary_values(boundary_values, u, delta)
        if self.remainder and self.remainder.quadrature_functions.operands:
            self.remainder.move_to(delta - start)
            self.remainder.check_conditions(self._conditions)
        self._report_singularity(u, delta)
        return delta

    def _prepare(self, substitution: Substitution, load: Floats) -> Floats:
        """Update the linear terms' matrices and all coefficients; return each matrix's weight.

        The weights are those of the sum of matrices that multiplies the increment of u.
        """
        self.check_mesh_and_operators()
        self._table[: len(self.terms.blocks)] = self.terms.factors()
        if self.remainder:
            self._table[len(self.terms.blocks) :] = self.remainder.table(substitution)
        factors = self._table.dot(substitution.weights)
        total = sum(factors.tolist()) + (np.add.reduce(load) if self.terms.loads else 0.0)
        if on_any_rank(self._comm, not cmath.isfinite(total)):
            raise NonFiniteDataError("A coefficient or a source term of F gives NaN or infinity.")
        for block in self.terms.blocks:
            block.refresh()
        return factors

    def refresh_matrices(self) -> None:
        """Assemble the matrices of the linear terms whose data have changed. Collective."""
        self.check_mesh_and_operators()
        self._data.update_finite()
        for block in self.terms.blocks:
            block.refresh()

    def other_terms(self, equation: Equation) -> LinearTerms:
        """Compile the linear terms and the loads of another equation for the same unknown."""
        return LinearTerms(self.fields.V, equation, self._conditions, DataVersions(self._comm))

    def impose_boundary_values(self, values: Floats, before: Floats) -> None:
        """Put the present Dirichlet values into a solution. Collective.

        Raise if a nonlocal operator does not allow them. `before` is the previous solution.
        """
        boundary_values = self.constraints.boundary_values()
        values[self.constraints.dirichlet_dofs] = boundary_values
        self._conditions.check_boundary_values(boundary_values, before, values - before)

    def check_mesh_and_operators(self) -> None:
        """Raise if the mesh has moved, or fixed data of a nonlocal operator have changed.

        An operator whose order or tempering has changed is built again.
        """
        if self._mesh is None:
            for operator in self.operators:
                operator.check_mesh()
            self._mesh = MeshMotionCheck(self.fields.V.mesh)
        self._mesh.check("the stepper")
        for operator in self.operators:
            operator.check_data()
        for operator, traits in self._traits.items():
            operator.follow_parameters()
            if operator.traits is not traits:
                for block in self.terms.blocks:
                    if isinstance(block, NonlocalBlock):
                        block.refresh()
                # The new matrix may have another format, and so need another kind of solver.
                self.linear.set_blocks(self._blocks)
                self._traits[operator] = operator.traits

    def _with_linear_remainder(self, residual: Floats) -> Floats:
        """Add the terms with quadrature functions to a linear residual; update their matrices."""
        if not self.remainder:
            return residual
        self.remainder.move_to(np.zeros_like(residual))
        residual = self.constraints.homogeneous(residual + self.remainder.residual())
        if on_any_rank(self._comm, not np.isfinite(residual).all()):
            raise NonFiniteDataError("An operand in F gives NaN or infinity.")
        self.remainder.linearise()
        return residual

    def _nonlinear_problem(
        self, linear_residual: Floats, factors: Floats, u: Floats, start: Floats, rtol: float | None
    ) -> NonlinearProblem:
        """Return the problem for the correction of `start`, the first guess of the increment."""
        remainder, linear, count = self.remainder, self.linear, len(self.terms.blocks)
        assert remainder is not None and self._newton is not None
        rtol = rtol if self._newton.uses_damped_newton else None

        def residual(delta: Floats) -> Floats:
            remainder.move_to(delta)
            with np.errstate(all="ignore"):
                load = remainder.residual() + linear_residual
                return self.linearised.products(load, factors[:count, None] * delta)

        def linearise(delta: Floats) -> None:
            remainder.move_to(delta)
            remainder.linearise()
            linear.update(factors, rtol)

        problem = NonlinearProblem(u + start, start, residual, linearise, linear)
        problem.rtol = rtol if rtol and self.may_stop_early else 0.0
        problem.is_smooth = self.is_smooth
        return problem

    def _solve_nonlinear(
        self, problem: NonlinearProblem, substitution: Substitution, limits: Limits | None
    ) -> Floats:
        assert self._newton is not None
        if limits:
            problem.active_set, problem.room = self._active_set, limits.relative_to(problem.base)
        if substitution.pointwise:
            problem.operand_noise = functools.partial(self.linearised.operand_noise, substitution)
        return self._newton.solve(problem)

    def _report_singularity(self, u: Floats, delta: Floats) -> None:
        if self.linear.null_space:
            self.linear.null_space.require_balance(u, u + delta)
        if self.linear.is_singular:
            warnings.warn(
                "The matrix is singular, or nearly so: this solution is one of many, or rounding "
                "has spoiled it. Is a boundary condition missing?",
                AccuracyWarning,
                stacklevel=3,
            )

    def terms_and_load(self) -> tuple[list[tuple[float, Block]], Floats]:
        """Return a stationary linear equation's matrix, as (weight, matrix) pairs, and its load."""
        load, zero = self.terms.load(), self.fields.zeros()
        factors = self._prepare(substitution := StartingFrom(zero), load)
        if self.remainder:
            self.remainder.start(substitution, zero)
        load = self._with_linear_remainder(self.constraints.homogeneous(load))
        if self.remainder:
            self.remainder.check_conditions(self._conditions)
        return list(zip(factors.tolist(), self._blocks, strict=True)), load

    def linearise_at(self, solution: Substitution) -> Floats:
        """Assemble all Jacobians at the state that `solution` gives for a zero increment of u.

        Return the weight of each matrix in the sum that makes up the system matrix.
        """
        self._data.update_finite()
        if self.quadrature_functions:
            self.quadrature_functions.read_data()
        factors = self._prepare(solution, zero := self.fields.zeros())
        if self.remainder:
            self.remainder.start(solution, zero)
            self.remainder.move_to(zero)
            self.remainder.linearise()
            self.remainder.assemble_all_jacobians()
        return factors
