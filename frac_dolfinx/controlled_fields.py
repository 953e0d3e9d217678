"""The components of the unknown, for error control."""

import math

from dolfinx import fem

from .language.equation import Equation, operators_by_component
from .spaces import field_dofs, leaf_spaces, owned_dofs_of
from .temporal.control import Field


def controlled_fields(V: fem.FunctionSpace, equation: Equation) -> list[Field]:
    """Return each component with the time operators that act on it."""
    leaves = list(leaf_spaces(V))
    sizes = [math.prod(leaf.value_shape) for leaf in leaves]
    # A symmetric tensor has more components than subspaces.
    if len(leaves) == 1 or sum(sizes) != math.prod(V.value_shape):
        everything = tuple(range(1, len(equation.orders)))
        return [Field(dofs, group, everything) for group, dofs in enumerate(field_dofs(V))]
    operators, fields = operators_by_component(equation), []
    for number, leaf in enumerate(leaves):
        components = range(sum(sizes[:number]), sum(sizes[: number + 1]))
        own = set().union(*(operators.get(component, ()) for component in components))
        group = leaf.component()[0] if V.ufl_element().is_mixed else 0
        fields.append(Field(owned_dofs_of(V, leaf), int(group), tuple(sorted(own - {0}))))
    return fields
