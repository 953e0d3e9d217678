"""The adjoint of one solve: the chain rule backwards, from the residual to u and the controls.

A name that ends in `_bar` is the derivative of J + λ · F by that quantity.
"""

from collections.abc import Callable, Mapping

import numpy as np

import ufl

from ..assembly.substitution import SampledStep
from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup
from ..linalg.matrices import ArrayVector, product
from ..linalg.options import SolverOptions
from ..solvers.system import System
from .terms import Terms
from .transposed import TransposedSolver

type ThroughTime = Callable[[HistoryGroup, Floats], Floats]
"""Maps the bars of a family's outputs to that of its head's increment, with all later steps.

It is called without λ and then with it, and keeps the bars of its last call.
"""


class Solved:
    """A `Substitution` whose known parts are the operators' values at a solution.

    Attributes:
        values: A row for each operator of u.
    """

    def __init__(
        self, weights: Floats, values: Floats, pointwise: Mapping[HistoryGroup, SampledStep]
    ) -> None:
        self.weights, self.values, self.pointwise = weights, values, pointwise

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set each row of `out` to its mixture of the values."""
        mixtures.dot(self.values, out)


class Adjoint:
    """Takes the solves of one system back."""

    def __init__(self, equation: Equation, system: System, options: SolverOptions) -> None:
        if system.solver.getType() == "ksponly":
            raise ValueError("snes_type=ksponly leaves F unsolved, so it has no gradient.")
        self._unknown, self._system, self._options = equation.unknown, system, options
        self._symbols, remainder = equation.symbols, system.remainder
        self._nodes = remainder.quadrature_functions.nodes if remainder else []
        self._blocks = [*system.terms.blocks, *(remainder.direct if remainder else ())]
        self._x, self._y = ArrayVector(system.fields.V), ArrayVector(system.fields.V)
        self._pulled = np.zeros((len(self._blocks), len(self._x.values)))
        self._solver: TransposedSolver | None = None
        self._states: list[int] = []

    def follow_operators(self) -> None:
        """Take in a change of the user's own matrices. Collective."""
        states = [own.matrix.stateGet() for own in self._system.operators]
        if on_any_rank(self._system.fields.comm, states != self._states):
            self._solver, self._states = None, states

    def back(self, solved: Solved, through_time: ThroughTime, terms: Terms) -> Floats:
        """Add a solve's part of the gradient, and return the bar of the increment of u.

        λ is what makes that vanish at the free dofs. Collective.
        """
        system, shape = self._system, solved.values.shape
        factors = system.linearise_at(solved)
        self._solver = self._solver or TransposedSolver(system, self._options)
        from_later = self._through_operands(np.zeros(shape), {}, through_time)
        load = -through_time(self._unknown, from_later)
        load[system.constraints.dirichlet_dofs] = 0.0
        multipliers = self._solver.solve(factors, load)

        x = self._x.holding(multipliers)
        for row, block in zip(self._pulled, self._blocks, strict=True):
            block.mult(x, self._y.vector, transposed=True)
            row[:] = self._y.values
        terms.add(multipliers, self._pulled, solved.values)
        bars: dict[ufl.Coefficient, Floats] = {}
        for symbol, block in system.remainder.outer if system.remainder else ():
            bars[symbol] = bars.get(symbol, 0.0) + product(block.matrix, multipliers, True)
        of_u = system.linearised.table[: len(self._blocks)].T.dot(self._pulled)
        return through_time(self._unknown, self._through_operands(of_u, bars, through_time, terms))

    def _through_operands(
        self,
        of_u: Floats,
        bars: dict[ufl.Coefficient, Floats],
        through_time: ThroughTime,
        terms: Terms | None = None,
    ) -> Floats:
        """Add to the bars of u's operators what comes from those of the samples' results.

        Without `terms`, λ is not known yet, and only the later steps count.
        """
        if not self._nodes:
            return of_u
        # These are views, through which `of_u` grows.
        bars |= zip(self._symbols, of_u, strict=True)
        for node in reversed(self._nodes):
            consumer, points = node.expression.consumer, node.points
            results = np.array([bars.get(own, 0 * points.scale) for own in node.expression.symbols])
            if isinstance(consumer, HistoryGroup):
                values_bar = points.spread(through_time(consumer, results[:, points.active]))
            elif terms:
                values_bar = product(consumer.matrix, points.scale * results[0], True)
            else:
                continue
            weights = points.scale * values_bar
            for symbol, block in node.derivatives:
                total = bars.setdefault(symbol, np.zeros(block.matrix.local_size[1]))
                total += product(block.matrix, weights, True)
            if terms:
                terms.of_nodes[node].add(weights)
        return of_u
