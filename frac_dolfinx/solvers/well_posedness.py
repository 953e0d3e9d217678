"""Warn about ill-posed equations, in which short waves grow arbitrarily fast."""

import math
import warnings
from collections import defaultdict

import numpy as np

from ..assembly.blocks import NonlocalBlock
from .system import System


def warn_if_growing(system: System, orders: tuple[float, ...]) -> bool:
    """Warn, and return True, if a one-sided space derivative lets short waves grow without bound.

    With a time derivative of order b, solutions of D^b u + λ u = 0 grow once |arg λ| exceeds (2 -
    b) π / 2. For a Fourier mode, λ is the symbol of the space derivative, whose argument is the
    same at all wavenumbers. So the growth rate increases without limit with the wavenumber.
    """
    table = np.nan_to_num(system.terms.factors())
    symbols: dict[tuple[object, object, float, float], complex] = defaultdict(complex)
    # Only real factors are judged: with a complex one, the equation may be Schrödinger's.
    for block, factors in zip(system.terms.blocks, table, strict=True):
        if isinstance(block, NonlocalBlock) and block.on_diagonal and not table.imag.any():
            for power in block.traits.symbol:
                for k in factors.nonzero()[0]:
                    key = block.rows.path, power.axis, power.order, orders[k]
                    symbols[key] += factors[k] * complex(power.even, power.odd)
    for (_, _, order, time_order), symbol in symbols.items():
        argument = math.atan2(abs(symbol.imag), abs(symbol.real))
        if (
            max(orders) > 1
            and argument > (2 - max(orders) + max(time_order, 0)) * math.pi / 2 + 1e-9
        ):
            warnings.warn(
                f"This problem is ill-posed: under a time derivative of order {max(orders):g}, an "
                f"unbalanced one-sided derivative of order {order:g} makes short waves grow, and "
                "faster on finer meshes. Use Riesz, or left and right with equal weights.",
                stacklevel=3,
            )
            return True
    return False
