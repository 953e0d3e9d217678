"""The chain rule backwards through the initial values and rates of the tracks."""

from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..assembly.quadrature_functions import Node, Samples, Slope
from ..common.arrays import Floats
from ..language.algebra.derivatives import finite
from ..language.equation import Equation
from ..language.history_variables import Track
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
        slopes: Its derivatives by their values.
        by_controls: Those by the controls.
    """

    rates: dict[ufl.Coefficient, fem.Function]
    slopes: list[Slope]
    by_controls: Pullback


def _rate_of(node: Node, samples: Samples, controls: Controls) -> _Rate:
    functions = {symbol: samples.functions[symbol] for symbol, _ in node.slopes}
    rates = {symbol: fem.Function(own.function_space) for symbol, own in functions.items()}
    form = samples.by_time(node.form)
    for symbol, function in functions.items():
        form += finite(node.form, lambda own: ufl.derivative(own, function, rates[symbol]))  # noqa: B023
    form = expand_derivatives(form)
    by_controls = Pullback(form, controls, samples.domains, samples.copies)
    return _Rate(rates, samples.slopes(form), by_controls)


class Start:
    """The transpose of `Operands.starts`."""

    def __init__(
        self, equation: Equation, operands: Operands, controls: Controls, terms: Terms
    ) -> None:
        self._operands, self._terms, samples = operands, terms, operands.samples
        self._outputs = {own.symbol: own for f in operands.families for own in f.outputs}
        self._rates = {
            node: _rate_of(node, samples, controls)
            for family, node in (samples.remembered.items() if samples else ())
            if samples and family.tracks[0] in equation.with_rate
        }

    def back(self, bars: dict[Track, Floats], u: Floats, velocity: Floats) -> Floats:
        """Return the bars of u and its velocity, with the data of the start in place."""
        operands, samples = self._operands, self._operands.samples
        starts = operands.starts(u, velocity)
        symbols = {s: own.at_start @ starts[own.track] for s, own in self._outputs.items()}
        for family in operands.families[::-1]:
            for track in family.tracks[::-1]:
                for factor, operator in track.terms:
                    bars[operator.track] += factor * operator.at_start.T @ bars[track]
            if samples and (node := samples.remembered.get(family)):
                points = node.points
                weights = [points.scale * points.spread(bar) for bar in bars[family.tracks[0]]]
                samples.watcher.look()
                self._pull(node.slopes, weights[0], 0, bars)
                self._terms.of_nodes[node].add(weights[0])
                if rate := self._rates.get(node):
                    with samples.nudged(symbols, NUDGES[0]):
                        for symbol, function in rate.rates.items():
                            assign(function, samples.spread(symbol, symbols[symbol][1]))
                        samples.watcher.look()
                        self._pull(node.slopes, weights[1], 1, bars)
                        self._pull(rate.slopes, weights[1], 0, bars)
                        rate.by_controls.add(weights[1])
        return bars[operands.families[0].tracks[0]]

    def _pull(
        self, slopes: list[Slope], weights: Floats, row: int, bars: dict[Track, Floats]
    ) -> None:
        """Add to the bars what some slopes by the symbols' values (0) or rates (1) give."""
        samples = self._operands.samples
        for symbol, block in slopes:
            block.refresh()
            bar, operator = product(block.matrix, weights, True), self._outputs[symbol]
            if samples and (node := samples.remembered.get(operator.track.family)):
                bar = bar[node.points.active]
            bars[operator.track] += np.outer(operator.at_start[row], bar)
