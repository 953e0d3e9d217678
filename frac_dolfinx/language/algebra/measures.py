"""Settle each integral's quadrature rule and tags on the whole residual, as DOLFINx would.

UFL estimates a degree for whatever it is given. The halves of h (u - c) v would get different
rules, and no longer cancel, and a Jacobian would not be the derivative of its residual.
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


def settled_integrals(form: ufl.Form, stand_in: Callable[[Expr], Expr]) -> list[ufl.Integral]:
    """Return the integrals of an expanded form, each with one subdomain, its tags and its rule.

    The rule is that of the integrands which `stand_in` makes of them.
    """
    integrals = [
        integral.reconstruct(subdomain_id=subdomain, subdomain_data=tags_of(integral, form))
        for integral in form.integrals()
        for subdomain in subdomains(integral)
    ]
    settled = []
    for group in sharing_a_rule(integrals):
        rule = _rule([own.reconstruct(stand_in(own.integrand())) for own in group])
        settled += [integral.reconstruct(metadata=rule) for integral in group]
    return settled


def compilable(integrals: Iterable[ufl.Integral]) -> list[ufl.Form]:
    """Return as few forms as hold these settled integrals, and compile to what they say.

    DOLFINx takes one set of tags for a measure. FFCx 0.11 gives wrong values for a one-point
    rule beside another on one subdomain.
    """
    forms: list[dict[Any, list[ufl.Integral]]] = []
    for group in sharing_a_rule(integrals, by_tags=True):
        first = group[0]
        form = next((form for form in forms if _fits(first, form)), None)
        if form is None:
            forms.append(form := {})
        form[first.integral_type(), first.subdomain_id()] = _with_cheapest_rule(group)
    return [ufl.Form([i for group in form.values() for i in group]) for form in forms]


def _fits(integral: ufl.Integral, form: dict[Any, list[ufl.Integral]]) -> bool:
    return all(
        subdomain != integral.subdomain_id()
        and own[0].subdomain_data() is integral.subdomain_data()
        for (kind, subdomain), own in form.items()
        if kind == integral.integral_type()
    )


def _with_cheapest_rule(group: list[ufl.Integral]) -> list[ufl.Integral]:
    """Drop a rule that integrates its terms exactly, as a lower one does.

    A mass matrix then does not pay for the source beside it, and is compiled only once.
    """
    if all(map(_is_integrated_exactly, group)):
        return [integral.reconstruct(metadata={}) for integral in group]
    return group


def subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return the tags that an integral runs over, or "everywhere"."""
    subdomain = integral.subdomain_id()
    return subdomain if isinstance(subdomain, tuple) else (subdomain,)


def tags_of(integral: ufl.Integral, form: ufl.Form) -> Any:
    """Return the integral's own tags, or else those that the form has for its kind of measure."""
    if integral.subdomain_data() is not None:
        return integral.subdomain_data()
    kind = integral.integral_type()
    carried = (other.subdomain_data() for other in form.integrals_by_type(kind))
    tags = list({id(data): data for data in carried if data is not None}.values())
    if len(tags) != 1 and integral.subdomain_id() != "everywhere":
        name = ufl.measure.integral_type_to_measure_name[kind]
        raise ValueError(
            f"F has a term on {name}({integral.subdomain_id()}) without tags, and "
            f"{'several sets' if tags else 'none'} elsewhere. Write it with "
            f'{name} = ufl.Measure("{name}", domain=mesh, subdomain_data=tags).'
        )
    return tags[0] if tags else None


def sharing_a_rule(
    integrals: Iterable[ufl.Integral], by_tags: bool = False
) -> list[list[ufl.Integral]]:
    """Return the groups that UFL adds up before it estimates a degree."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in integrals:
        metadata = canonicalize_metadata(integral.metadata())
        tags = by_tags and id(integral.subdomain_data())
        key = integral.integral_type(), integral.subdomain_id(), metadata, tags
        groups.setdefault(key, []).append(integral)
    return list(groups.values())


def _rule(group: list[ufl.Integral]) -> dict[str, Any]:
    """Return the metadata that states the rule which FFCx chooses for the group."""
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
    of_geometry = compute_integrand_scaling_factor(integral)[1]
    return int(estimate_total_polynomial_degree(integral.integrand()) + of_geometry)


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
