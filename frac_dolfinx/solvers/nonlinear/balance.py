"""Find the constant that balances the loads, where only the Jacobian leaves a constant free.

The Jacobian of -Δu + u³ does so at u = 0, and so does that of an open contact or a saturated soil.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...spaces.fields import Fields

_SHIFTS = 10.0 ** np.arange(-30, 31)
"""The units of a field are unknown, so a shift of each of these sizes is tried in turn."""
_USEFUL_GAIN = 1e-3
"""A shift is useful if it removes more than this fraction of the net load."""
_ROUNDING = 1e-8
"""A huge shift makes huge terms, whose rounding changes the net load by up to this part of them."""
_BISECTIONS = 50
"""The most bisections of a shift that overshoots."""


def balancing_shift(
    fields: Fields, field: int, shifted: Callable[[Floats], Floats], residual: Floats, noise: float
) -> Floats | None:
    """Return a constant shift of a field that lowers its net load, or None. Collective.

    Args:
        fields: The fields of the unknown.
        field: The number of the field to shift.
        shifted: Returns the residual after a shift.
        residual: The residual without a shift.
        noise: The rounding error that a shift by 1 leaves in the net load.
    """
    constant = fields.constant(field)
    net_load = float(fields.inner(constant, residual)[field])

    def changes_residual(size: float) -> bool:
        return bool(fields.any(shifted(size * constant) != residual)[field])

    def gain(size: float) -> float:
        """Return the fraction of the net load that a shift removes, less what rounding could."""
        rows = shifted(size * constant)
        with np.errstate(all="ignore"):
            rows = constant * rows
            new_load, terms = (fields.sums(x)[field] for x in (rows, np.abs(rows)))
            rounding = _ROUNDING * terms + noise * abs(size)
            return float(1 - new_load / net_load - rounding / abs(net_load))

    # A pressure does not occur in its own equation, which spares the search.
    if not (net_load and (changes_residual(_SHIFTS[-1]) or changes_residual(-_SHIFTS[-1]))):
        return None
    for size, sign in itertools.product(_SHIFTS, (1, -1)):
        if (far_gain := gain(far := sign * size)) > _USEFUL_GAIN:
            near = far / 10
            # A gain of 2 or more has reversed the net load, as a stiff term does at once.
            for _ in range(_BISECTIONS):
                if far_gain < 2:
                    break
                if (middle_gain := gain(middle := (near + far) / 2)) > _USEFUL_GAIN:
                    far, far_gain = middle, middle_gain
                else:
                    near = middle
            return far * constant
    return None
