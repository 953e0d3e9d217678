"""The user's Python functions of `solve_ivp`, as a real `DenseSystem`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..common.arrays import Floats
from .system import DenseSystem

type Function = Callable[[float, Floats], Any]

_DIFFERENCE = 1e-8
"""The Jacobian is taken by finite differences over this fraction of each component's size."""


class FunctionSystem(DenseSystem):
    """The system D^order y = fun(t, y). Each component of y is a field.

    A complex component is stored as its real and its imaginary part, so `fun` need not be
    holomorphic.

    Args:
        fun: The right-hand side.
        jac: A function that gives the Jacobian of `fun`, or None for finite differences.
        orders: The order of each component.
        value: The initial value, a real or a complex array.
        velocity: The initial time derivative, of the same shape and type.

    Attributes:
        calls: How often `fun` has been called.
    """

    def __init__(
        self, fun: Function, jac: Function | None, orders: Floats, value: Floats, velocity: Floats
    ) -> None:
        self._fun, self._jac, self._dtype, self._size = fun, jac, value.dtype, len(value)
        self._parts = 2 if value.dtype.kind == "c" else 1
        self.value, self.velocity, self.calls = value.view(float), velocity.view(float), 0
        self.orders = (orders.repeat(self._parts) if np.ptp(orders) else orders[:1])[None]
        self.matrices = np.eye(len(self.value))[None]

    def as_given(self, rows: Floats) -> Floats:
        """Return rows of real entries as rows of the user's real or complex components."""
        return np.ascontiguousarray(rows).view(self._dtype)

    def _checked(self, name: str, result: Any, shape: tuple[int, ...]) -> Floats:
        array = np.asarray(result)
        if array.dtype.kind not in "fiub" + self._dtype.kind:
            hint = " For complex values, y0 must be complex." if array.dtype.kind == "c" else ""
            raise TypeError(f"{name} must return an array of numbers, got {result!r}.{hint}")
        if array.shape != shape and not array.size == self._size == 1:
            raise ValueError(
                f"{name} must return an array of shape {shape}, to match y0, got {array.shape}."
            )
        return array.reshape(shape)

    def rate(self, times: Floats, values: Floats) -> Floats:
        """Return a row with `fun` for each time and row of `values`."""
        rates, shape = np.empty((len(times), self._size), self._dtype), (self._size,)
        self.calls += len(times)
        for row, time, value in zip(rates, times.tolist(), self.as_given(values), strict=True):
            try:
                row[:] = self._checked("fun", self._fun(time, value), shape)
            except OverflowError:
                # Python's own functions raise where NumPy's return infinity.
                row[:] = math.inf
        return rates.view(float)

    def jacobian(self, time: float, value: Floats, sizes: Floats) -> Floats:
        """Return the user's Jacobian as a real matrix, or else one by finite differences."""
        if self._jac is not None:
            given = self._jac(time, self.as_given(value))
            given = given.toarray() if scipy.sparse.issparse(given) else given
            matrix = self._checked("jac", given, (self._size, self._size))
            if self._parts == 1:
                return matrix
            return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
        scales = np.maximum(np.abs(value), sizes.repeat(self._parts))
        # A component that has always been zero has no size of its own.
        scales[scales < 1e-200] = _DIFFERENCE * (scales.max() or 1.0)
        points = np.vstack([value, value + np.diag(_DIFFERENCE * scales)])
        differences = points[1:].diagonal() - value
        rates = self.rate(np.full(len(points), time), points)
        return (rates[1:] - rates[0]).T / differences

    def magnitudes(self, rows: Floats) -> Floats:
        """Return the absolute value of each component."""
        return np.abs(rows if self._parts == 1 else self.as_given(rows))
