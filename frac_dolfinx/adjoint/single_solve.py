"""The adjoint of one solve: the chain rule backwards, from the residual to u and the controls.

The adjoint of a quantity is the derivative of the Lagrangian J + λ · F with respect to it.
Throughout this folder, a name with `bar` in it holds an adjoint.
"""

from collections.abc import Callable, Mapping

import numpy as np

import ufl

from ..assembly.substitution import PointwiseSubstitution
from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import ArrayVector, product, state_of
from ..linalg.options import SolverOptions
from ..solvers.system import System
from .terms import TermDerivatives
from .transposed import TransposedSolver

type ThroughTime = Callable[[HistoryGroup, Floats], Floats]
"""A function that maps the adjoints of the time operators' results to the adjoint of their operand.

The operand, given by its `HistoryGroup`, is u or an expression evaluated at quadrature points. For
u the function returns the adjoint of the step's increment, and for an expression the adjoint of its
value at the end of the step. Both include the contributions of all later time steps.

Each adjoint solve calls the function before the Lagrange multiplier λ is known, and again
afterwards. The adjoints passed in the last call are kept.
"""


class AtSolution:
    """Writes each time operator as weight · δ + (its value at a computed solution).

    δ is a change in u from that solution. This `Substitution` serves to linearise F there.

    Attributes:
        values: The value of each time operator of u at the solution, one row each.
    """

    def __init__(
        self,
        weights: Floats,
        values: Floats,
        pointwise: Mapping[HistoryGroup, PointwiseSubstitution],
    ) -> None:
        self.weights, self.values, self.pointwise = weights, values, pointwise

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (the value of time operator k at the solution)."""
        mixtures.dot(self.values, out)


class AdjointSolver:
    """Solves the adjoint equation for each forward solve of one `System`."""

    def __init__(self, equation: Equation, system: System, options: SolverOptions) -> None:
        if system.solver.getType() == "ksponly":
            raise ValueError("snes_type=ksponly leaves F unsolved, so it has no gradient.")
        self._unknown, self._system, self._options = equation.unknown, system, options
        self._symbols, remainder = equation.symbols, system.remainder
        self._operands = remainder.quadrature_functions.operands if remainder else []
        self._blocks = [*system.terms.blocks, *(remainder.direct if remainder else ())]
        self._x, self._y = ArrayVector(system.fields.V), ArrayVector(system.fields.V)
        self._transposed_products = np.zeros((len(self._blocks), len(self._x.values)))
        self._solver: TransposedSolver | None = None
        self._states: list[tuple[int, int]] = []

    def _refresh_operators(self) -> None:
        """Discard the transposed solver if a nonlocal operator's matrix has changed. Collective."""
        states = [state_of(operator.fast_matrix) for operator in self._system.operators]
        if states and on_any_rank(self._system.fields.comm, states != self._states):
            self._solver, self._states = None, states

    def backpropagate(
        self, solved: AtSolution, through_time: ThroughTime, terms: TermDerivatives
    ) -> Floats:
        """Add one solve's contribution to the gradient, and return the adjoint of u's increment.

        That adjoint is the derivative of the Lagrangian J + λ · F with respect to the step's change
        in u, for the objective J and the residual F. The multiplier λ is chosen so that the
        derivative vanishes at the free dofs. Collective.

        Args:
            solved: The time operators at the forward solution, where F is linearised.
            through_time: Maps the adjoints of time operators' results to the adjoint of their
                operand, and adds the contributions of J and of later steps.
            terms: Adds λ · ∂F/∂controls to the gradient.
        """
        system, shape = self._system, solved.values.shape
        factors = system.linearise_at(solved)
        self._refresh_operators()
        self._solver = self._solver or TransposedSolver(system, self._options)
        from_later = self._through_operands(np.zeros(shape), {}, through_time)
        load = -through_time(self._unknown, from_later)
        load[system.constraints.dirichlet_dofs] = 0.0
        multipliers = self._solver.solve(factors, load)

        x = self._x.holding(multipliers)
        for row, block in zip(self._transposed_products, self._blocks, strict=True):
            block.mult(x, self._y.vector, transposed=True)
            row[:] = self._y.values
        terms.add(multipliers, self._transposed_products, solved.values)
        bars: dict[ufl.Coefficient, Floats] = {}
        for symbol, block in system.remainder.outer if system.remainder else ():
            bars[symbol] = bars.get(symbol, 0.0) + product(block.matrix, multipliers, True)
        u_bars = system.linearised.table[: len(self._blocks)].T.dot(self._transposed_products)
        return through_time(
            self._unknown, self._through_operands(u_bars, bars, through_time, terms)
        )

    def _through_operands(
        self,
        u_bars: Floats,
        bars: dict[ufl.Coefficient, Floats],
        through_time: ThroughTime,
        terms: TermDerivatives | None = None,
    ) -> Floats:
        """Apply the chain rule backwards through operands like H(u) in Dt(H(u)); return `u_bars`.

        These operands are evaluated at quadrature points. The adjoint of a quantity is the
        derivative of the Lagrangian J + λ · F with respect to it.

        Args:
            u_bars: The adjoint of each time operator of u, one row each. It is added to in place.
            bars: The adjoints of the results of the operators on those operands, by the coefficient
                that stands for each result in F. It is added to in place.
            through_time: Maps the adjoints of time operators' results to their operand's adjoint.
            terms: Receives the operands' contributions to the gradient. If None, λ is not yet
                known, and only the later time steps contribute.
        """
        if not self._operands:
            return u_bars
        # The entries put into `bars` here are views of the rows of `u_bars`, so adding to them
        # below also updates `u_bars`.
        bars |= zip(self._symbols, u_bars, strict=True)
        for operand in reversed(self._operands):
            consumer, points = operand.expression.consumer, operand.points
            results = np.array(
                [bars.get(symbol, 0 * points.scale) for symbol in operand.expression.symbols]
            )
            if isinstance(consumer, HistoryGroup):
                values_bar = points.zero_padded(through_time(consumer, results[:, points.active]))
            elif terms:
                values_bar = product(consumer.fast_matrix, points.scale * results[0], True)
                terms.by_parameters[consumer].add(points.scale * results[0], operand.values)
            else:
                continue
            weights = points.scale * values_bar
            for symbol, block in operand.derivatives:
                total = bars.setdefault(symbol, np.zeros(block.matrix.local_size[1]))
                total += product(block.matrix, weights, True)
            if terms:
                terms.operand_pullbacks[operand].add(weights)
        return u_bars
