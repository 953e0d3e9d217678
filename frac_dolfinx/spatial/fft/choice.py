"""Check the `format` of an operator, and decide whether it is applied by FFT."""

import math

from dolfinx import fem

from ...spaces.dofs import layout
from ...spaces.grid import UniformGrid, find_grid
from ..geometry import check_lagrange

_MIN_DOFS = 1200
"""Up to this number of dofs, an assembled matrix and its factorisation are faster than the FFT."""
_MAX_NODES_PER_DOF = 10
"""A mesh that fills less of its grid than 1 over this number is faster in another format."""


def grid_for(
    V: fem.FunctionSpace, name: str, format: str, others: tuple[str, ...]
) -> UniformGrid | None:
    """Return the grid if the operator `name` is to use the FFT, and otherwise None. Collective.

    `others` lists the operator's formats besides "auto" and "fft".
    """
    if format not in (formats := ("auto", *others, "fft")):
        raise ValueError(f"format must be one of {', '.join(map(repr, formats))}, got {format!r}.")
    check_lagrange(V, name)
    if format in others:
        return None
    grid = find_grid(V)
    # A grid that is only one cell wide along some axis has no interior node.
    if grid is None or grid.counts.min() < 2:
        if format == "auto":
            return None
        raise ValueError(
            f'{name} takes format="fft" only for elements of degree 1 on a uniform grid, with at '
            'least two cells along each axis and with all diagonals alike. Use format="auto".'
        )
    dofs, nodes = layout(V)[1], math.prod(grid.counts.tolist())
    is_faster = dofs > _MIN_DOFS and nodes <= _MAX_NODES_PER_DOF * dofs
    return grid if format == "fft" or is_faster or needs_fft(grid) else None


def needs_fft(grid: UniformGrid) -> bool:
    """Return whether the FFT is the only format for a grid."""
    return grid.is_periodic or not grid.is_simplex
