"""Expressions that are evaluated point by point, and the places where they are."""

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
    """The quadrature points of an integral, or the nodes of a space.

    Attributes:
        key: What tells two sites apart.
        name: What restart files call it.
        measure: Integrates over it, with a rule that has those points.
        V: The space, if they are its nodes.
    """

    key: tuple[object, ...]
    name: str
    measure: ufl.Measure = field(compare=False)
    V: fem.FunctionSpace | None = field(default=None, compare=False)

    @property
    def has_two_sides(self) -> bool:
        """Whether it lies on interior facets."""
        return bool(self.measure.integral_type() == "interior_facet")


def quadrature_of(integral: ufl.Integral) -> Quadrature:
    """Return the site of an integral whose rule is settled."""
    kind, subdomain, tags = (
        integral.integral_type(),
        integral.subdomain_id(),
        integral.subdomain_data(),
    )
    rule: dict[str, Any] = integral.metadata()
    measure = ufl.Measure(kind, integral.ufl_domain(), subdomain, rule, tags)
    name = f"{kind} {subdomain} {rule.get('quadrature_degree')}"
    return Quadrature((kind, subdomain, id(tags), canonicalize_metadata(rule)), name, measure)


def nodes_of(operator: Operator) -> Quadrature:
    """Return the site at which expressions are interpolated into an operator's space."""
    V = operator.V
    if V.ufl_element().is_mixed or not V.element.interpolation_ident:
        raise ValueError(
            f"{operator} can take expressions only on a space whose dofs are values at points. "
            "Give it plain functions, or use a Lagrange space."
        )
    points = np.array(V.element.interpolation_points)
    rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
    measure = ufl.Measure("dx", V.ufl_domain(), metadata={"quadrature_rule": "custom", **rule})
    return Quadrature((id(V),), f"nodes {len(points)}", measure, V)


@dataclass(eq=False)
class QuadratureExpression:
    """An expression at the points of a site, and what acts on it there.

    Attributes:
        quadrature: The points.
        components: Scalar expressions of u's symbols, and of those of earlier samples.
        reader: The time operators that remember it, or the nonlocal operator that takes it.
        result: For the latter, stands for its product, divided by the weights of the nodes.
        mirrors: On interior facets, which component each becomes if the sides are exchanged.
    """

    quadrature: Quadrature
    components: tuple[Expr, ...]
    reader: HistoryGroup | Operator
    result: ufl.Coefficient | None = None
    mirrors: tuple[int, ...] = ()

    @property
    def symbols(self) -> list[ufl.Coefficient]:
        """What stands for the results in forms and in later samples."""
        if isinstance(self.reader, HistoryGroup):
            return [operator.symbol for operator in self.reader.outputs]
        return [self.result]

    @property
    def inputs(self) -> list[ufl.Coefficient]:
        """The symbols and `Function`s that the components hold."""
        return list(extract_coefficients(ufl.as_vector(self.components)))
