"""Which time operators act on each field."""

from collections.abc import Iterator

from dolfinx import fem

from ..language.equation import Equation, operators_by_component
from ..spaces.dofs import leaf_spaces


def operators_by_field(V: fem.FunctionSpace, equation: Equation) -> tuple[tuple[int, ...], ...]:
    """Return the time operators on each field."""
    if not V.num_sub_spaces:
        return (tuple(range(1, len(equation.orders))),)
    operators = operators_by_component(equation)
    return tuple(
        tuple(sorted({k for component in own for k in operators.get(component, ())} - {0}))
        for own in _components(V, 0)
    )


def _components(V: fem.FunctionSpace, first: int) -> Iterator[range]:
    """Yield the flat components of each field. A symmetric tensor's fields share all of its."""
    if not V.num_sub_spaces or V.ufl_element().is_symmetric:
        yield from (range(first, first + V.value_size) for _ in leaf_spaces(V))
        return
    for index in range(V.num_sub_spaces):
        yield from _components(V.sub(index), first)
        first += V.sub(index).value_size
