"""The package's exceptions, and checks of plain numbers."""

import math
import numbers
from typing import Any

import numpy as np

from .arrays import Floats


class ConvergenceError(RuntimeError):
    """A linear or nonlinear solve diverged or gave NaN.

    The unknown `u`, the time `t` and the stored past of the time operators keep the values that
    they had before the failed solve. So you can catch the error and try a smaller time step.

    If the data contain NaN, or no solution can balance the load, the error is also a `ValueError`.

    Example:
        The equation :math:`u^2 + 1 = 0` has no real solution.

        >>> u.x.array[:] = 0.3
        >>> try:
        ...     frac.solve((u**2 + 1) * v * ufl.dx, u)
        ... except frac.ConvergenceError:
        ...     print("u is still", u.x.array[0])
        u is still 0.3
    """


class NonFiniteDataError(ConvergenceError, ValueError):
    """The data of a solve contain NaN or infinity, so the solve cannot succeed."""


class NoSolutionError(ConvergenceError, ValueError):
    """The load is incompatible with the null space, as in a pure Neumann problem with ∫ f ≠ 0."""


class AccuracyWarning(UserWarning):
    """A result probably misses the accuracy that was asked for.

    The package gives this `UserWarning` in cases such as the following:

    - The estimated time-stepping error exceeds three times the tolerance set by `rtol`.
    - A whole run consists of a single step without error control.
    - The matrix of the problem is singular.
    - The values of a kernel are noisy.
    - The PETSc options stop the nonlinear solver too soon.
    - Rounding errors spoil the result.

    Example:
        Turn the warning into an exception. The run below lacks `rtol`, and so takes one step.

        >>> import warnings
        >>> stepper = frac.TimeStepper((frac.Dt(u, 0.5) - 1) * v * ufl.dx, u, t)
        >>> with warnings.catch_warnings(action="error", category=frac.AccuracyWarning):
        ...     stepper.run([1.0])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        frac_dolfinx.common.errors.AccuracyWarning: ...
    """


class TooLargeError(MemoryError, ValueError):
    """A matrix was refused before it was allocated, because it cannot fit in memory."""


def real_number(name: str, value: Any) -> float:
    """Return a Python or NumPy real number as a float, or raise `TypeError`."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, complex) and not value.imag:
        # On a complex build, a `Constant` usually holds even a real value as a complex number.
        value = value.real
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__} {value}.")
    return float(value)


def number_in(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "()", hint: str = ""
) -> float:
    """Return `value` as a float, or raise `ValueError` if it is outside `low` to `high`.

    `ends` gives the interval's brackets: "(]" excludes `low` and includes `high`.
    """
    number = real_number(name, value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise ValueError(f"{name} must lie in {interval}, got {value}. {hint}".rstrip())
    return number


def finite_numbers(name: str, values: Any) -> Floats:
    """Return a flat sequence of finite real numbers as an array, or raise an error."""
    if not np.iterable(values) or isinstance(values, str):
        raise TypeError(f"{name} must be a sequence of numbers, got {values!r}.")
    array = np.array(values if isinstance(values, np.ndarray) else list(values))
    if array.ndim != 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a flat sequence of finite numbers, got {array}.")
    return array.astype(float)


def integer_in(name: str, value: Any, low: int, high: float = math.inf, hint: str = "") -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value}.")
    return int(number_in(name, value, low, high, "[]" if high < math.inf else "[)", hint))
