"""Fix each integral's quadrature rule and mesh tags before the residual is split into terms.

The rules are those that DOLFINx would choose for the whole residual. If UFL estimated a degree for
each term separately, the two terms of h (u - c) v would get different rules and not cancel at
u = c, and a Jacobian would not be the exact derivative of its residual.
"""

from collections.abc import Callable, Iterable
from typing import Any

import basix
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal
from ufl.utils.sorting import canonicalize_metadata

from ..types import Expr

_STANDARD = basix.PolysetType.standard
"""Basix's polyset type for elements that are polynomial on a whole cell, unlike macro elements."""
_KEEP_POLYNOMIALS = (
    classes.ComponentTensor,
    classes.Conj,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.Label,
    classes.ListTensor,
    classes.MultiIndex,
    classes.Product,
    classes.Real,
    classes.Restricted,
    classes.SpatialCoordinate,
    classes.Sum,
    classes.Variable,
)
"""The UFL node types that are polynomial on an affine cell if their operands are."""


def with_explicit_rules(form: ufl.Form, stand_in: Callable[[Expr], Expr]) -> list[ufl.Integral]:
    """Return the form's integrals, each with an explicit quadrature rule in its metadata.

    Each returned integral has a single subdomain id and carries its mesh tags. The quadrature
    degree is estimated from `stand_in(integrand)`. The derivatives in `form` must be expanded.
    """
    integrals = [
        integral.reconstruct(subdomain_id=subdomain, subdomain_data=tags_of(integral, form))
        for integral in form.integrals()
        for subdomain in subdomains(integral)
    ]
    settled = []
    for group in grouped_by_rule(integrals):
        rule = _rule([integral.reconstruct(stand_in(integral.integrand())) for integral in group])
        settled += [integral.reconstruct(metadata=rule) for integral in group]
    return settled


def compilable(integrals: Iterable[ufl.Integral]) -> list[ufl.Form]:
    """Group integrals with explicit rules into as few forms as DOLFINx compiles correctly.

    DOLFINx takes one set of mesh tags for each integral type in a form. FFCx 0.11 gives wrong
    values if a one-point rule and another rule share a subdomain.
    """
    forms: list[dict[Any, list[ufl.Integral]]] = []
    for group in grouped_by_rule(integrals, by_tags=True):
        first = group[0]
        form = next((form for form in forms if _fits(first, form)), None)
        if form is None:
            forms.append(form := {})
        form[first.integral_type(), first.subdomain_id()] = _with_cheapest_rule(group)
    return [ufl.Form([i for group in form.values() for i in group]) for form in forms]


def _fits(integral: ufl.Integral, form: dict[Any, list[ufl.Integral]]) -> bool:
    return all(
        subdomain != integral.subdomain_id()
        and group[0].subdomain_data() is integral.subdomain_data()
        for (kind, subdomain), group in form.items()
        if kind == integral.integral_type()
    )


def _with_cheapest_rule(group: list[ufl.Integral]) -> list[ufl.Integral]:
    """Remove the explicit quadrature degree from the integrals, if it is exact for all of them.

    FFCx then picks the lowest exact degree. A mass matrix thus does not inherit the high degree of
    a source term that the user wrote in the same integral, and is compiled only once.
    """
    if all(map(_is_integrated_exactly, group)):
        return [integral.reconstruct(metadata={}) for integral in group]
    return group


def subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return the subdomain ids of an integral as a tuple, which may be ("everywhere",)."""
    subdomain = integral.subdomain_id()
    return subdomain if isinstance(subdomain, tuple) else (subdomain,)


def tags_of(integral: ufl.Integral, form: ufl.Form) -> Any:
    """Return the integral's mesh tags, or else those of the form's other integrals of its type."""
    if integral.subdomain_data() is not None:
        return integral.subdomain_data()
    kind = integral.integral_type()
    candidates = (other.subdomain_data() for other in form.integrals_by_type(kind))
    tags = list({id(data): data for data in candidates if data is not None}.values())
    if len(tags) != 1 and integral.subdomain_id() != "everywhere":
        name = ufl.measure.integral_type_to_measure_name[kind]
        raise ValueError(
            f"F has a term on {name}({integral.subdomain_id()}) without tags, and "
            f"{'several sets' if tags else 'none'} elsewhere. Write it with "
            f'{name} = ufl.Measure("{name}", domain=mesh, subdomain_data=tags).'
        )
    return tags[0] if tags else None


def grouped_by_rule(
    integrals: Iterable[ufl.Integral], by_tags: bool = False
) -> list[list[ufl.Integral]]:
    """Group integrals by type, subdomain and metadata, as UFL does to estimate a degree."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in integrals:
        metadata = canonicalize_metadata(integral.metadata())
        tags = by_tags and id(integral.subdomain_data())
        key = integral.integral_type(), integral.subdomain_id(), metadata, tags
        groups.setdefault(key, []).append(integral)
    return list(groups.values())


def _rule(group: list[ufl.Integral]) -> dict[str, Any]:
    """Return, as UFL metadata, the quadrature rule that FFCx would choose for these integrals."""
    for integral in group:
        for element in extract_elements(integral):
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                custom = {"quadrature_points": points, "quadrature_weights": weights}
                return {"quadrature_rule": "custom", **custom}
    metadata = dict(group[0].metadata())
    if metadata.get("quadrature_degree", -1) < 0:
        metadata["quadrature_degree"] = max(_degree(integral) for integral in group)
    return metadata


def _degree(integral: ufl.Integral) -> int:
    geometry_degree = compute_integrand_scaling_factor(integral)[1]
    return int(estimate_total_polynomial_degree(integral.integrand()) + geometry_degree)


def _is_integrated_exactly(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    return (
        set(metadata) == {"quadrature_degree"}
        and integral.ufl_domain().is_piecewise_linear_simplex_domain()
        and all(map(_keeps_polynomials, unique_pre_traversal(integral.integrand())))
        and _degree(integral) <= metadata["quadrature_degree"]
    )


def _keeps_polynomials(node: Expr) -> bool:
    """Return whether the node is a polynomial on an affine cell, if its operands are."""
    if isinstance(node, _KEEP_POLYNOMIALS):
        return True
    if isinstance(node, classes.FormArgument):
        element = node.ufl_element()
        return not element.has_custom_quadrature and element.polyset_type == _STANDARD
    if isinstance(node, classes.Division):
        return is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        return int(node.ufl_operands[1]) >= 0
    return is_cellwise_constant(node)
