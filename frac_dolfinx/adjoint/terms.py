"""The derivatives of an equation's terms by the controls."""

from collections.abc import Callable

import numpy as np

import ufl

from ..assembly.blocks import LocalBlock, LocalLoad, NonlocalLoad, form_data
from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats
from ..language.equation import Equation
from ..language.types import Data
from ..linalg.matrices import product
from ..solvers.system import System
from .controls import Controls
from .outer_sums import OuterSum
from .pullback import FactorDerivatives, Pullback


class Terms:
    """Adds λ · ∂F/∂controls, solve by solve.

    A control in a factor costs an inner product, and one in the rest an assembly. For a matrix or
    a load whose data do not change, the assemblies wait until the end.

    Attributes:
        of_nodes: The derivatives of the samples.
    """

    def __init__(self, equation: Equation, system: System, controls: Controls) -> None:
        self._system, self._controls, V = system, controls, system.fields.V
        quadrature_functions = system.remainder.quadrature_functions if system.remainder else None
        domains = quadrature_functions.domains if quadrature_functions else Domains(V.mesh)
        nodes, copies = (
            (quadrature_functions.nodes, quadrature_functions.copies)
            if quadrature_functions
            else ([], {})
        )
        self.of_nodes = {node: Pullback(node.form, controls, domains, copies) for node in nodes}
        remainder = (
            ufl.replace(equation.remainder, quadrature_functions.functions)
            if quadrature_functions
            else equation.remainder
        )
        self._of_remainder = Pullback(remainder, controls, domains)

        derivatives = [
            (FactorDerivatives(factor.expr, controls), b, k)
            for factor, b, k in system.terms.products
        ]
        self._of_factors = [own for own in derivatives if own[0]]
        self._of_matrices = {
            b: (OuterSum(V, block.form, controls, domains), self._others(block.form))
            for b, block in enumerate(system.terms.blocks)
            if isinstance(block, LocalBlock) and self._holds_any(block.form)
        }
        rows = list(enumerate(system.terms.loads))
        self._of_load_factors = {
            row: own
            for row, (factor, _) in rows
            if (own := FactorDerivatives(factor.expr, controls))
        }
        self._of_loads: dict[int, tuple[Callable[[Floats], None], list[Data]]] = {}
        for row, (_, load) in rows:
            if isinstance(load, LocalLoad) and self._holds_any(load.form):
                pullback = Pullback(load.form, controls, domains)
                self._of_loads[row] = pullback.add, self._others(load.form)
            elif isinstance(load, NonlocalLoad) and controls.find(load.function) is not None:
                self._of_loads[row] = self._of_action(load), []
        self._held: dict[int, Floats] = {}

    def _holds_any(self, form: ufl.Form) -> bool:
        return len(self._others(form)) < len(form_data(form))

    def _others(self, form: ufl.Form) -> list[Data]:
        return [item for item in form_data(form) if self._controls.find(item) is None]

    def _of_action(self, load: NonlocalLoad) -> Callable[[Floats], None]:
        def add(weights: Floats) -> None:
            inside = product(load.operator.matrix, load.rows.restrict(weights), True)
            self._controls.add(load.function, load.columns.extend(inside))

        return add

    def begin(self, solves: int, can_change: Callable[[list[Data]], bool]) -> None:
        """Expect so many solves, between which some data can change. Collective."""
        for outer, data in self._of_matrices.values():
            outer.begin(1 if can_change(data) else solves)
        steady = (row for row, (_, data) in self._of_loads.items() if not can_change(data))
        self._held = {row: np.zeros(len(self._system.fields.labels)) for row in steady}

    def add(self, multipliers: Floats, pulled: Floats, values: Floats) -> None:
        """Take in a solve, given Bᵀλ for each block and the operators of u. Collective."""
        system = self._system
        for derivatives, b, k in self._of_factors:
            derivatives.add(pulled[b].dot(values[k]))
        for b, (outer, _) in self._of_matrices.items():
            outer.add(multipliers, system.linearised.table[b].dot(values))
        if self._of_load_factors:
            system.terms.load()
        for row, derivatives in self._of_load_factors.items():
            derivatives.add(multipliers.dot(system.terms.load_rows[row]))
        for row, (add, _) in self._of_loads.items():
            weights = system.terms.loads[row][0]() * multipliers
            if row in self._held:
                self._held[row] += weights
            else:
                add(weights)
        if self._of_remainder:
            self._of_remainder.add(multipliers)

    def finish(self) -> None:
        """Add what has been held back. Collective."""
        for outer, _ in self._of_matrices.values():
            outer.finish()
        for row, weights in self._held.items():
            self._of_loads[row][0](weights)
