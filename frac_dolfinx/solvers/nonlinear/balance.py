"""Shift a field by a constant where the Jacobian has a constant null vector but F depends on it.

Examples are -Δu + u³ at u = 0 with Neumann conditions, an open contact and a saturated soil. A
Newton step then cannot reduce the net load, the sum of the field's residuals, but a shift can.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...spaces.fields import Fields

_SHIFTS = 10.0 ** np.arange(-30, 31)
"""The magnitudes of the constants that are tried in turn as a shift of a field. They span many
decades because the field's units are unknown."""
_USEFUL_GAIN = 1e-3
"""A constant shift of a field is accepted if it reduces the sum of the field's residuals by more
than this fraction."""
_ROUNDING = 1e-8
"""The rounding error assumed in the sum of a field's residuals, relative to the sum of their
magnitudes. A huge shift of the field makes huge residuals, whose rounding must not pass for
progress."""
_BISECTIONS = 50
"""The maximum number of bisections of a constant shift that overshoots, so that the sum of the
field's residuals changes sign and grows."""


def balancing_shift(
    fields: Fields, field: int, shifted: Callable[[Floats], Floats], residual: Floats, noise: float
) -> Floats | None:
    """Return a constant shift of a field that lowers its net load, or None. Collective.

    The net load is the residual tested with the function that is 1 in that field.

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
        """Return the fraction of the residual's sum that a shift removes, net of rounding."""
        rows = shifted(size * constant)
        with np.errstate(all="ignore"):
            rows = (constant * rows).real
            new_load, terms = (fields.sums(x)[field] for x in (rows, np.abs(rows)))
            rounding = _ROUNDING * terms + noise * abs(size)
            return float(1 - new_load / net_load - rounding / abs(net_load))

    # Skip the search if even a huge shift leaves the field's own equation unchanged, as a pressure
    # leaves div u = 0.
    if not (net_load and (changes_residual(_SHIFTS[-1]) or changes_residual(-_SHIFTS[-1]))):
        return None
    for size, sign in itertools.product(_SHIFTS, (1, -1)):
        if (far_gain := gain(far := sign * size)) > _USEFUL_GAIN:
            near = far / 10
            # A gain of 2 or more means overshoot: the residual's sum has changed sign and is no
            # smaller. A stiff term does that within one decade of the shift, so bisect.
            for _ in range(_BISECTIONS):
                if far_gain < 2:
                    break
                if (middle_gain := gain(middle := (near + far) / 2)) > _USEFUL_GAIN:
                    far, far_gain = middle, middle_gain
                else:
                    near = middle
            return far * constant
    return None
