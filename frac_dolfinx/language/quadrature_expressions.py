"""Operands of time and nonlocal operators that are evaluated at quadrature points or nodes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.utils.sorting import canonicalize_metadata

from .history_variables import HistoryGroup
from .types import Expr, Operator


@dataclass(frozen=True)
class Quadrature:
    """The quadrature points of an integral, or the nodes of a function space.

    Attributes:
        key: A hashable value that is equal for two objects with the same points.
        name: The name of this set of points in restart files.
        measure: A UFL measure whose quadrature rule has these points.
        V: The function space whose nodes are the points, or None for an integral's points.
    """

    key: tuple[object, ...]
    name: str
    measure: ufl.Measure = field(compare=False)
    V: fem.FunctionSpace | None = field(default=None, compare=False)

    @property
    def has_two_sides(self) -> bool:
        """Whether the points lie on interior facets, which have a "+" and a "-" side."""
        return bool(self.measure.integral_type() == "interior_facet")


def quadrature_of(integral: ufl.Integral) -> Quadrature:
    """Return the quadrature points of an integral whose metadata state its rule."""
    kind, subdomain, tags = (
        integral.integral_type(),
        integral.subdomain_id(),
        integral.subdomain_data(),
    )
    rule: dict[str, Any] = integral.metadata()
    measure = ufl.Measure(kind, integral.ufl_domain(), subdomain, rule, tags)
    name = f"{kind} {subdomain} {rule.get('quadrature_degree')}"
    return Quadrature((kind, subdomain, id(tags), canonicalize_metadata(rule)), name, measure)


def nodal_quadrature(operator: Operator) -> Quadrature:
    """Return the nodes at which expressions are interpolated into an operator's space."""
    V = operator.V
    if V.ufl_element().is_mixed or not V.element.interpolation_ident:
        raise ValueError(
            f"{operator} can take expressions only on a space whose dofs are values at points. "
            "Give it plain functions, or use a Lagrange space."
        )
    return Quadrature((id(V),), f"nodes {len(V.element.interpolation_points)}", nodal_measure(V), V)


def nodal_measure(V: fem.FunctionSpace) -> ufl.Measure:
    """Return the measure whose quadrature points are the nodes of `V`, with equal weights."""
    points = np.array(V.element.interpolation_points)
    rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
    return ufl.Measure("dx", V.ufl_domain(), metadata={"quadrature_rule": "custom", **rule})


@dataclass(eq=False)
class QuadratureExpression:
    """An expression evaluated at quadrature points or nodes, and the operator applied to it.

    Attributes:
        quadrature: The points at which the expression is evaluated.
        components: The expression's scalar components, in which placeholder coefficients stand for
            u and for the results of inner operators.
        consumer: What acts on the expression: a group of time operators, or a nonlocal operator.
        result: If `consumer` is a nonlocal operator, the placeholder for its matrix times the nodal
            values, divided by each node's quadrature weight.
        mirrors: On interior facets, the index of the component that each component becomes when the
            "+" and "-" sides are exchanged.
    """

    quadrature: Quadrature
    components: tuple[Expr, ...]
    consumer: HistoryGroup | Operator
    result: ufl.Coefficient | None = None
    mirrors: tuple[int, ...] = ()

    @property
    def symbols(self) -> list[ufl.Coefficient]:
        """The UFL coefficients that stand for the results of the operators on this expression."""
        if isinstance(self.consumer, HistoryGroup):
            return [operator.symbol for operator in self.consumer.outputs]
        return [self.result]

    @property
    def inputs(self) -> list[ufl.Coefficient]:
        """The placeholder coefficients and `Function`s that the expression depends on."""
        return list(extract_coefficients(ufl.as_vector(self.components)))
