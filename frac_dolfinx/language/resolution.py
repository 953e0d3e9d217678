"""Replace the time operators of a residual by placeholder coefficients, called symbols.

A linear map that is constant in time commutes with a time operator: Dt(c grad(u)) = c grad(Dt(u)).
The operator then acts on the dofs of u. Any other operand is evaluated at the quadrature points of
the integral that contains it.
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
from .algebra.indices import flat_components, tensor_from_components, without_variables
from .algebra.linearity import LINEAR, Dependence
from .derived import DerivedConstant
from .fingerprint import Digests, short_hash
from .history_variables import Combination, HistoryGroup
from .quadrature_expressions import Quadrature, QuadratureExpression, nodal_quadrature
from .time_operators import TimeTerm, time_terms
from .types import Data, Expr, Operator

_OTHER_SIDE = {"+": "-", "-": "+"}
"""Maps each side of an interior facet to the opposite side."""


class Resolver:
    """Replaces each time operator of a residual, such as Dt(u), by a placeholder UFL coefficient.

    Each operator is also assigned a history variable: the vector whose past values it needs.

    Attributes:
        unknown: The group of history variables in the space of u.
        quadrature_expressions: The operands that are evaluated at quadrature points or nodes, inner
            ones first.
        frozen: For each time operator whose operand is linear in u, such as Dt(c * u), the
            `Constant`s and `Function`s in the operand, which are assumed not to change.

    Args:
        u: The unknown.
        t: The `Constant` for the time, or None.
        views: For each function `u.sub(i)` in F, the equivalent UFL expression in u.
        at_start: Maps each `Constant` or `Function` c in a term such as Dt(c * u) to a copy that
            holds its initial values. Empty as long as no such c has changed.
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
        u_to_symbol = {u: self.unknown.value.symbol}
        self._u_substitutions = {
            function: ufl.replace(e, u_to_symbol) for function, e in {u: u, **views}.items()
        }
        self._commuted: dict[TimeTerm, Expr | None] = {}
        self._replaced: dict[TimeTerm, Expr] = {}

    def on_dofs[E](self, expr: E) -> E:
        """Replace u, and time operators on linear maps of u, by placeholder coefficients.

        All other time operators remain `TimeTerm`s, for `at_points` to replace.
        """
        mapping = {term: self._replace(term) for term in time_terms(expr)}
        return ufl.replace(expr, self._u_substitutions | mapping)

    def _replace(self, term: TimeTerm) -> Expr:
        if term not in self._replaced:
            operand, commuted = self.on_dofs(term.operand), self._commute(term)
            pointwise = term.like(operand, self._digest(term.operand))
            if commuted is None or not (self._at_start and self.frozen[term]):
                self._replaced[term] = pointwise if commuted is None else commuted
            else:
                # A coefficient in the operand has changed from its initial value c₀ to c, so write
                # Dt(c u) = c₀ Dt(u) + Dt(c u - c₀ u). Since c u - c₀ u was zero before the change,
                # its history need only be stored from the change on.
                initial_operand = ufl.replace(self._commuted_inside(term.operand), self._at_start)
                difference = pointwise.like(operand - initial_operand, " less its start")
                self._replaced[term] = ufl.replace(commuted, self._at_start) + difference
        return self._replaced[term]

    def _commuted_inside(self, expr: Expr) -> Expr | None:
        inner = {term: self._commute(term) for term in time_terms(expr)}
        if any(result is None for result in inner.values()):
            return None
        return ufl.replace(expr, self._u_substitutions | inner)

    def _commute(self, term: TimeTerm) -> Expr | None:
        """Rewrite Dt(L u) as L Dt(u), where L is a linear map that is constant in time.

        Return None if the operand is not of the form L u, or if the order varies in space.
        """
        if term not in self._commuted:
            self._commuted[term] = None
            operand = self._commuted_inside(term.operand)
            sources = {operator.symbol: operator for operator in self.unknown.operators}
            if (
                operand is not None
                and not term.kernel.varies_in_space
                and self._is_constant_linear_map(operand, sources)
            ):
                items = (*extract_constants(operand), *extract_coefficients(operand))
                self.frozen[term] = [item for item in items if item not in sources]
                mapping = {
                    symbol: _sum(self.unknown.apply(term.kernel, sources[symbol]))
                    for symbol in extract_coefficients(operand)
                    if symbol in sources
                }
                # Strip each `ufl.variable`, or an enclosing `ufl.diff` by that variable would
                # differentiate through the time operator.
                self._commuted[term] = ufl.replace(without_variables(operand), mapping)
        return self._commuted[term]

    def _is_constant_linear_map(self, operand: Expr, symbols: Mapping[Expr, object]) -> bool:
        has_time = any(
            constant is self._t or isinstance(constant, DerivedConstant)
            for constant in extract_constants(operand)
        )
        return not has_time and Dependence(symbols)(expand_derivatives(operand)) <= {LINEAR}

    def at_points(self, expr: Expr, quadrature: Quadrature) -> Expr:
        """Replace the time operators in `expr` by coefficients defined at these quadrature points.

        This handles the operators that `on_dofs` has left because they cannot act on the dofs of u.
        """

        def substitute(node: Expr, side: str) -> Expr | None:
            return self._pointwise(node, quadrature, side) if isinstance(node, TimeTerm) else None

        expr = expand_derivatives(expr)
        return _rewritten(with_gradients_inside(expr), substitute) if time_terms(expr) else expr

    def _pointwise(self, term: TimeTerm, quadrature: Quadrature, side: str) -> Expr:
        if side:
            order: Expr = term.kernel.order
            order = order if not term.kernel.varies_in_space else order(side)
            term = term.like(term.operand(side), side, order=order)
        unmirrored = self._components(term.operand, quadrature)
        mirrored = (
            self._components(_mirrored(term.operand), quadrature)
            if quadrature.has_two_sides
            else unmirrored
        )
        # Which side of a facet is "+" depends on the mesh partition, so keep the history of both
        # sides for a restart on another partition.
        mirror = dict(zip(unmirrored + mirrored, mirrored + unmirrored, strict=True))
        components = tuple(
            component for component in mirror if not isinstance(component, classes.Zero)
        )
        if not components:
            return ufl.zero(*term.ufl_shape)
        mirrors = tuple(components.index(mirror[component]) for component in components)
        group = self._group(quadrature, components, mirrors, term.label)
        result = _sum(group.apply(term.kernel, group.value))
        result = result("+") if quadrature.has_two_sides and not side else result
        results = [
            result[components.index(component)] if component in components else 0
            for component in unmirrored
        ]
        return tensor_from_components(results, term.ufl_shape)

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
        prefix, duplicates = short_hash([label, quadrature.name]), 0
        for expression in self.quadrature_expressions:
            if isinstance(expression.consumer, HistoryGroup):
                if (expression.quadrature, expression.components) == (quadrature, components):
                    return expression.consumer
                duplicates += expression.consumer.variables[0].prefix.startswith(prefix)
        domain = quadrature.measure.ufl_domain()
        element = basix.ufl.element("DG", domain.ufl_cell().cellname, 0, shape=(len(components),))
        group = HistoryGroup(ufl.FunctionSpace(domain, element), f"{prefix}{duplicates}/")
        self.quadrature_expressions.append(
            QuadratureExpression(quadrature, components, group, mirrors=mirrors)
        )
        return group

    def action(self, operator: Operator, operand: Expr) -> ufl.Coefficient:
        """Return the UFL coefficient that stands for a nonlocal operator applied to `operand`.

        The operand is interpolated into the operator's function space.
        """
        quadrature = nodal_quadrature(operator)
        components = tuple(flat_components(self.at_points(operand, quadrature)))
        for expression in self.quadrature_expressions:
            if expression.consumer is operator and expression.components == components:
                return expression.result
        self.quadrature_expressions.append(
            QuadratureExpression(quadrature, components, operator, ufl.Coefficient(operator.V))
        )
        return self.quadrature_expressions[-1].result


def degree_surrogate(expr: Expr) -> Expr:
    """Return `expr` with each time operator replaced by its operand, to estimate its degree."""

    def stand_in(term: TimeTerm) -> Expr:
        operand = degree_surrogate(term.operand)
        return operand if not term.kernel.varies_in_space else ufl.exp(term.kernel.order) * operand

    mapping = {term: stand_in(term) for term in time_terms(expr)}
    return expand_derivatives(ufl.replace(expr, mapping)) if mapping else expr


def _sum(terms: Combination) -> Expr:
    first, *others = (factor * operator.symbol for factor, operator in terms)
    return sum(others, first)


def _rewritten(expr: Expr, rule: Callable[[Expr, str], Expr | None]) -> Expr:
    """Replace the outermost nodes for which `rule(node, side)` is not None.

    `side` is the facet restriction that encloses the node: "+", "-" or "".
    """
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


def with_gradients_inside(expr: Expr) -> Expr:
    """Rewrite grad(Dt(f)) as Dt(grad(f)), plus a chain-rule term if the order varies in space."""

    def gradient(node: Expr, _: str) -> Expr | None:
        if not (isinstance(node, classes.Grad) and time_terms(node)):
            return None
        (inner,) = node.ufl_operands
        if not isinstance(inner, TimeTerm):
            inside = with_gradients_inside(inner)
            if isinstance(inside, classes.Zero):
                return ufl.zero(*node.ufl_shape)
            return with_gradients_inside(expand_derivatives(ufl.grad(inside)))
        result = ufl.zero(*node.ufl_shape)
        if not is_cellwise_constant(inner.operand):
            result = inner.like(ufl.grad(inner.operand), " grad")
        if inner.kernel.varies_in_space:
            by_order = inner.like(inner.operand, by_order=inner.kernel.by_order + 1)
            order_gradient = ufl.grad(inner.kernel.order)
            result += (
                ufl.outer(by_order, order_gradient)
                if inner.ufl_shape
                else by_order * order_gradient
            )
        return expand_derivatives(result)

    return _rewritten(expr, gradient)


def _mirrored(expr: Expr) -> Expr:
    """Return `expr` with its "+" and "-" facet restrictions exchanged."""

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
