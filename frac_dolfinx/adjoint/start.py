"""The chain rule backwards through the initial values and rates of the tracks."""

import functools
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..assembly.quadrature_functions import PartialJacobian, QuadratureFunction, QuadratureFunctions
from ..common.arrays import Floats
from ..language.algebra.derivatives import guarded_derivative
from ..language.equation import Equation
from ..language.history_variables import HistoryVariable
from ..linalg.matrices import product
from ..spaces.dofs import assign
from ..stepping.operands import NUDGES, Operands
from .controls import Controls
from .pullback import Pullback
from .terms import Terms


class _Rate(NamedTuple):
    """An operand's initial rate.

    Attributes:
        rates: The `Function` that holds the rate of each of its symbols.
        derivatives: Its derivatives by their values.
        by_controls: Those by the controls.
    """

    rates: dict[ufl.Coefficient, fem.Function]
    derivatives: list[PartialJacobian]
    by_controls: Pullback


def _rate_of(
    node: QuadratureFunction, quadrature_functions: QuadratureFunctions, controls: Controls
) -> _Rate:
    functions = {symbol: quadrature_functions.functions[symbol] for symbol, _ in node.derivatives}
    rates = {symbol: fem.Function(own.function_space) for symbol, own in functions.items()}
    form = quadrature_functions.by_time(node.form)
    for symbol, function in functions.items():
        along_rate = functools.partial(ufl.derivative, coefficient=function, argument=rates[symbol])
        form += guarded_derivative(node.form, along_rate)
    form = expand_derivatives(form)
    by_controls = Pullback(
        form, controls, quadrature_functions.domains, quadrature_functions.copies
    )
    return _Rate(rates, quadrature_functions.derivatives(form), by_controls)


class Start:
    """The transpose of `Operands.starts`."""

    def __init__(
        self, equation: Equation, operands: Operands, controls: Controls, terms: Terms
    ) -> None:
        self._operands, self._terms, quadrature_functions = (
            operands,
            terms,
            operands.quadrature_functions,
        )
        self._outputs = {own.symbol: own for f in operands.groups for own in f.outputs}
        self._rates = {
            node: _rate_of(node, quadrature_functions, controls)
            for group, node in (
                quadrature_functions.remembered.items() if quadrature_functions else ()
            )
            if quadrature_functions and group.variables[0] in equation.needs_initial_rate
        }

    def back(self, bars: dict[HistoryVariable, Floats], u: Floats, velocity: Floats) -> Floats:
        """Return the bars of u and its velocity, with the data of the start in place."""
        operands, quadrature_functions = self._operands, self._operands.quadrature_functions
        starts = operands.starts(u, velocity)
        symbols = {s: own.at_start @ starts[own.variable] for s, own in self._outputs.items()}
        for group in operands.groups[::-1]:
            for variable in group.variables[::-1]:
                for factor, operator in variable.terms:
                    bars[operator.variable] += factor * operator.at_start.T @ bars[variable]
            if quadrature_functions and (node := quadrature_functions.remembered.get(group)):
                points = node.points
                weights = [points.scale * points.spread(bar) for bar in bars[group.variables[0]]]
                quadrature_functions.data_versions.update_finite()
                self._pull(node.derivatives, weights[0], 0, bars)
                self._terms.of_nodes[node].add(weights[0])
                if rate := self._rates.get(node):
                    with quadrature_functions.nudged(symbols, NUDGES[0]):
                        for symbol, function in rate.rates.items():
                            assign(
                                function, quadrature_functions.spread(symbol, symbols[symbol][1])
                            )
                        quadrature_functions.data_versions.update_finite()
                        self._pull(node.derivatives, weights[1], 1, bars)
                        self._pull(rate.derivatives, weights[1], 0, bars)
                        rate.by_controls.add(weights[1])
        return bars[operands.groups[0].variables[0]]

    def _pull(
        self,
        derivatives: list[PartialJacobian],
        weights: Floats,
        row: int,
        bars: dict[HistoryVariable, Floats],
    ) -> None:
        """Add to the bars what some slopes by the symbols' values (0) or rates (1) give."""
        quadrature_functions = self._operands.quadrature_functions
        for symbol, block in derivatives:
            block.refresh()
            bar, operator = product(block.matrix, weights, True), self._outputs[symbol]
            if quadrature_functions and (
                node := quadrature_functions.remembered.get(operator.variable.group)
            ):
                bar = bar[node.points.active]
            bars[operator.variable] += np.outer(operator.at_start[row], bar)
