"""Find a constant that balances the loads, where the Jacobian alone leaves it free.

That of -Δu + u³ does so at u = 0, and so do those of an open contact and of a saturated soil.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...spaces.fields import Fields

_SHIFTS, _NOTICEABLE = 10.0 ** np.arange(-30, 31), 1e-3
"""A constant of unknown units is sought over all decades, until it changes the balance."""
_OF_ROWS = 1e-8
"""A huge shift makes huge terms, whose rounding alone changes their sum by up to this part."""
_HALVINGS = 50


def balancing_shift(
    fields: Fields, field: int, shifted: Callable[[Floats], Floats], residual: Floats, noise: float
) -> Floats | None:
    """Return a shift of a field that brings its rows nearer to balance, if any does. Collective.

    Args:
        fields: The components of the unknown.
        field: The one to shift.
        shifted: Returns the residual after a shift.
        residual: That without one.
        noise: The rounding that a shift by 1 leaves in the sum of the field's rows.
    """
    own = fields.constant(field)
    before = float(fields.sums(own * residual)[field])

    def is_felt(size: float) -> bool:
        return bool(fields.sums(1.0 * (shifted(size * own) != residual))[field])

    def gain(size: float) -> float:
        """Return the part of the imbalance that is taken away, less what rounding could do."""
        rows = shifted(size * own)
        with np.errstate(all="ignore"):
            rows = own * rows
            after, terms = (fields.sums(x)[field] for x in (rows, np.abs(rows)))
            return float(1 - after / before - (_OF_ROWS * terms + noise * abs(size)) / abs(before))

    # A pressure is not in its own equation, which spares the search.
    if not (before and (is_felt(_SHIFTS[-1]) or is_felt(-_SHIFTS[-1]))):
        return None
    for size, sign in itertools.product(_SHIFTS, (1, -1)):
        if (found := gain(far := sign * size)) > _NOTICEABLE:
            near = far / 10
            # A stiff term overshoots at once.
            for _ in range(_HALVINGS):
                if found < 2:
                    break
                if (middle := gain((near + far) / 2)) > _NOTICEABLE:
                    far, found = (near + far) / 2, middle
                else:
                    near = (near + far) / 2
            return far * own
    return None
