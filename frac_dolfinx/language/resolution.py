"""Replace the time operators of a residual by symbols.

A fixed linear map commutes with a time operator, which then acts on the dofs of u. Any other
operand is sampled at the quadrature points of the integral that it stands in.
"""

from collections.abc import Callable, Mapping

import basix.ufl
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.checks import is_cellwise_constant

from ..compat import with_operands
from .algebra.indices import flat_components, shaped, without_variables
from .algebra.linearity import LINEAR, Dependence
from .fingerprint import Digests, short_hash
from .history_variables import Combination, HistoryGroup
from .quadrature_expressions import Quadrature, QuadratureExpression, nodes_of
from .time_operators import TimeTerm, time_terms
from .types import Data, Expr, Operator

_OTHER_SIDE = {"+": "-", "-": "+"}


class Resolver:
    """Gives each time operator of one residual its track and its symbol.

    Attributes:
        unknown: The tracks in the space of u.
        quadrature_expressions: The sampled operands, each after those that it holds.
        frozen: The terms that act on the dofs of u, each with the data of its linear map.

    Args:
        u: The unknown.
        t: The time, or None.
        views: The expressions of u that its components `u.sub(i)` stand for.
        at_start: Once data in a linear map have changed, copies of all such data as they were.
    """

    def __init__(
        self,
        u: fem.Function,
        t: fem.Constant | None,
        views: Mapping[Expr, Expr],
        at_start: Mapping[Data, Data],
    ) -> None:
        self.unknown = HistoryGroup(u.ufl_function_space(), "")
        self.quadrature_expressions: list[QuadratureExpression] = []
        self.frozen: dict[TimeTerm, list[Data]] = {}
        self._t, self._at_start, self._digest = t, at_start, Digests(u)
        own = {u: self.unknown.value.symbol}
        self._of_u = {function: ufl.replace(e, own) for function, e in {u: u, **views}.items()}
        self._commuted: dict[TimeTerm, Expr | None] = {}
        self._replaced: dict[TimeTerm, Expr] = {}

    def on_dofs[E](self, expr: E) -> E:
        """Replace u, and the operators that act on its dofs. The others stay as terms."""
        mapping = {term: self._replace(term) for term in time_terms(expr)}
        return ufl.replace(expr, self._of_u | mapping)

    def _replace(self, term: TimeTerm) -> Expr:
        if term not in self._replaced:
            operand, commuted = self.on_dofs(term.operand), self._commute(term)
            general = term.like(operand, self._digest(term.operand))
            if commuted is None or not (self._at_start and self.frozen[term]):
                self._replaced[term] = general if commuted is None else commuted
            else:
                # The history so far is that of the old map. What it lacks was zero until now.
                old = ufl.replace(self._commuted_inside(term.operand), self._at_start)
                rest = general.like(operand - old, " less its start")
                self._replaced[term] = ufl.replace(commuted, self._at_start) + rest
        return self._replaced[term]

    def _commuted_inside(self, expr: Expr) -> Expr | None:
        inner = {term: self._commute(term) for term in time_terms(expr)}
        if any(result is None for result in inner.values()):
            return None
        return ufl.replace(expr, self._of_u | inner)

    def _commute(self, term: TimeTerm) -> Expr | None:
        """Return the operand's linear map, applied to symbols, or None if it has none."""
        if term not in self._commuted:
            self._commuted[term] = None
            operand = self._commuted_inside(term.operand)
            sources = {operator.symbol: operator for operator in self.unknown.operators}
            if (
                operand is not None
                and not term.kernel.varies_in_space
                and self._is_fixed_map(operand, sources)
            ):
                items = (*extract_constants(operand), *extract_coefficients(operand))
                self.frozen[term] = [item for item in items if item not in sources]
                mapping = {
                    symbol: _sum(self.unknown.apply(term.kernel, sources[symbol]))
                    for symbol in extract_coefficients(operand)
                    if symbol in sources
                }
                # A `ufl.diff` outside must not take the result for its own variable.
                self._commuted[term] = ufl.replace(without_variables(operand), mapping)
        return self._commuted[term]

    def _is_fixed_map(self, operand: Expr, symbols: Mapping[Expr, object]) -> bool:
        has_time = any(constant is self._t for constant in extract_constants(operand))
        return not has_time and Dependence(symbols)(expand_derivatives(operand)) <= {LINEAR}

    def at_points(self, expr: Expr, quadrature: Quadrature) -> Expr:
        """Replace the time operators that `on_dofs` has left, at these quadrature points."""

        def substitute(node: Expr, side: str) -> Expr | None:
            return self._pointwise(node, quadrature, side) if isinstance(node, TimeTerm) else None

        expr = expand_derivatives(expr)
        return _rewritten(_with_gradients_inside(expr), substitute) if time_terms(expr) else expr

    def _pointwise(self, term: TimeTerm, quadrature: Quadrature, side: str) -> Expr:
        if side:
            order: Expr = term.kernel.order
            order = order if not term.kernel.varies_in_space else order(side)
            term = term.like(term.operand(side), side, order=order)
        own = self._components(term.operand, quadrature)
        mirrored = (
            self._components(_mirrored(term.operand), quadrature)
            if quadrature.has_two_sides
            else own
        )
        # Which side is "+" depends on the partition, so a restart needs the history of both.
        mirror = dict(zip(own + mirrored, mirrored + own, strict=True))
        components = tuple(part for part in mirror if not isinstance(part, classes.Zero))
        if not components:
            return ufl.zero(*term.ufl_shape)
        mirrors = tuple(components.index(mirror[part]) for part in components)
        group = self._group(quadrature, components, mirrors, term.label)
        result = _sum(group.apply(term.kernel, group.value))
        result = result("+") if quadrature.has_two_sides and not side else result
        parts = [result[components.index(part)] if part in components else 0 for part in own]
        return shaped(parts, term.ufl_shape)

    def _components(self, operand: Expr, quadrature: Quadrature) -> list[Expr]:
        at_end = {self.unknown.value.symbol: self.unknown.newest.symbol}
        return flat_components(ufl.replace(self.at_points(operand, quadrature), at_end))

    def _group(
        self,
        quadrature: Quadrature,
        components: tuple[Expr, ...],
        mirrors: tuple[int, ...],
        label: str,
    ) -> HistoryGroup:
        prefix, twins = short_hash([label, quadrature.name]), 0
        for expression in self.quadrature_expressions:
            if isinstance(expression.reader, HistoryGroup):
                if (expression.quadrature, expression.components) == (quadrature, components):
                    return expression.reader
                twins += expression.reader.variables[0].prefix.startswith(prefix)
        domain = quadrature.measure.ufl_domain()
        element = basix.ufl.element("DG", domain.ufl_cell().cellname, 0, shape=(len(components),))
        group = HistoryGroup(ufl.FunctionSpace(domain, element), f"{prefix}{twins}/")
        self.quadrature_expressions.append(
            QuadratureExpression(quadrature, components, group, mirrors=mirrors)
        )
        return group

    def action(self, operator: Operator, operand: Expr) -> ufl.Coefficient:
        """Return the symbol for a nonlocal operator's product with an interpolated expression."""
        quadrature = nodes_of(operator)
        components = tuple(flat_components(self.at_points(operand, quadrature)))
        for expression in self.quadrature_expressions:
            if expression.reader is operator and expression.components == components:
                return expression.result
        self.quadrature_expressions.append(
            QuadratureExpression(quadrature, components, operator, ufl.Coefficient(operator.V))
        )
        return self.quadrature_expressions[-1].result


def without_memory(expr: Expr) -> Expr:
    """Return an expression that has the polynomial degree which the terms' operands give it."""

    def stand_in(term: TimeTerm) -> Expr:
        operand = without_memory(term.operand)
        return operand if not term.kernel.varies_in_space else ufl.exp(term.kernel.order) * operand

    mapping = {term: stand_in(term) for term in time_terms(expr)}
    return expand_derivatives(ufl.replace(expr, mapping)) if mapping else expr


def _sum(terms: Combination) -> Expr:
    first, *others = (factor * operator.symbol for factor, operator in terms)
    return sum(others, first)


def _rewritten(expr: Expr, rule: Callable[[Expr, str], Expr | None]) -> Expr:
    """Replace the outermost nodes for which `rule` has a result. It is told the facet's side."""
    results: dict[tuple[Expr, str], Expr] = {}

    def visit(node: Expr, side: str) -> Expr:
        if (node, side) not in results:
            result = rule(node, side)
            if result is None:
                inside = node.side() if isinstance(node, classes.Restricted) else side
                operands = [visit(operand, inside) for operand in node.ufl_operands]
                is_same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                result = node if is_same else with_operands(node, *operands)
            results[node, side] = result
        return results[node, side]

    return visit(expr, "")


def _with_gradients_inside(expr: Expr) -> Expr:
    """Move the gradients of an expanded expression onto its terms' operands."""

    def gradient(node: Expr, _: str) -> Expr | None:
        if not (isinstance(node, classes.Grad) and time_terms(node)):
            return None
        (inner,) = node.ufl_operands
        if not isinstance(inner, TimeTerm):
            inside = _with_gradients_inside(inner)
            if isinstance(inside, classes.Zero):
                return ufl.zero(*node.ufl_shape)
            return _with_gradients_inside(expand_derivatives(ufl.grad(inside)))
        result = ufl.zero(*node.ufl_shape)
        if not is_cellwise_constant(inner.operand):
            result = inner.like(ufl.grad(inner.operand), " grad")
        if inner.kernel.varies_in_space:
            by_order = inner.like(inner.operand, by_order=inner.kernel.by_order + 1)
            slope = ufl.grad(inner.kernel.order)
            result += ufl.outer(by_order, slope) if inner.ufl_shape else by_order * slope
        return expand_derivatives(result)

    return _rewritten(expr, gradient)


def _mirrored(expr: Expr) -> Expr:
    """Exchange the two sides of a facet."""

    def exchange(node: Expr, _: str) -> Expr | None:
        if isinstance(node, TimeTerm):
            order = (
                node.kernel.order
                if not node.kernel.varies_in_space
                else _mirrored(node.kernel.order)
            )
            return node.like(_mirrored(node.operand), " mirrored", order=order)
        if isinstance(node, classes.Restricted):
            return node.ufl_operands[0](_OTHER_SIDE[node.side()])
        return None

    return _rewritten(expr, exchange)
