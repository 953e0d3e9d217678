"""How long a preconditioner serves, while the factors of its matrix change."""

from .method import Method

_STALE_ITERATIONS, _STALE_ITERATIONS_IN_1D = 60, 30
"""A factorisation costs about as much as this many Krylov iterations, unless it has no fill."""
_DRIFT = {Method.DIRECT: 5.0, Method.TANGENTS: 1.3}
"""How far the factors of the sum may drift apart before an old preconditioner is given up."""
_RECYCLED_DRIFT = 20.0
"""With a basis of earlier solves, an old preconditioner only has to find what is new."""
_COMMON_DRIFT = 100.0
"""A common factor costs no iterations, but what is known of rounding would go out of date."""


class Lag:
    """Weighs the iterations that an old preconditioner costs against building a new one."""

    def __init__(self, is_banded: bool) -> None:
        self._patience = _STALE_ITERATIONS_IN_1D if is_banded else _STALE_ITERATIONS
        self._fresh_iterations, self._extra_iterations = 1, 0

    def restart(self) -> None:
        """Note that the preconditioner is new."""
        self._extra_iterations = 0

    def count(self, iterations: int, is_stale: bool) -> None:
        """Record the iterations of one solve."""
        if is_stale:
            self._extra_iterations += max(iterations - self._fresh_iterations, 0)
        else:
            self._fresh_iterations = iterations

    def pays(self, method: Method, then: list[float], now: list[float], has_basis: bool) -> bool:
        """Return whether to keep what was built for the factors `then`."""
        if method not in _DRIFT or self._extra_iterations > self._patience:
            return False
        pairs = zip(then, now, strict=True)
        ratios = [new / old if old else -1.0 for old, new in pairs if old or new]
        drift = _RECYCLED_DRIFT if has_basis else _DRIFT[method]
        return (
            len(ratios) > 0
            and max(ratios) <= drift * min(ratios)
            and 1 / _COMMON_DRIFT <= max(ratios) <= _COMMON_DRIFT
        )
