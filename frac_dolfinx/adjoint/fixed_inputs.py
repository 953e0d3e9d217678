"""Check that Dirichlet values, nonlocal operators and kernels depend on no control, nor on u.

The adjoint does not differentiate these inputs, so such a dependence would give a wrong gradient.
"""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..common.parallel import largest, on_any_rank, shared_errors
from ..language.types import Operator
from ..linalg.callbacks import unwrapped
from ..linalg.matrices import is_assembled, product
from ..solvers.system import System
from ..temporal.kernels.kernel import KernelTable
from .controls import Controls

_ROUNDING = 1e-13
"""A user's matrix or kernel counts as unchanged if its relative change is at most this."""
_TRANSPOSE_RTOL = 1e-8
"""The relative tolerance of the test y · A x = x · Aᵀ y, which checks the transpose of a user's
PETSc shell matrix A. It is loose because applying A may involve iterative solves."""
_OCTAVES_BELOW = 48
"""To detect changes in a user's memory kernel k(t - τ), it is sampled down to the time lag t - τ =
2**-_OCTAVES_BELOW times the shortest step. `KernelTable` tabulates the kernel down to about the
same lag."""
_AGES_PER_OCTAVE = 8
"""The number of samples per doubling of the time lag t - τ, when a user's memory kernel k(t - τ) is
checked for changes."""


class FixedInputs:
    """The inputs that are not differentiated: Dirichlet values, nonlocal operators and kernels.

    Attributes:
        has_shells: Whether F has a user's shell matrix, whose code may read any data, including t.
    """

    def __init__(
        self, system: System, kernels: Iterable[KernelTable] = (), times: Floats | None = None
    ) -> None:
        self._comm, self._system = system.fields.comm, system
        user_operators = [operator for operator in system.operators if not operator.traits.symbol]
        shells = [operator for operator in user_operators if not is_assembled(operator.matrix)]
        for operator in shells:
            self._check_transpose(operator)
        self.has_shells = bool(shells)
        self._products = {operator: _probe(operator) for operator in user_operators}
        self._ages = np.zeros(0) if times is None else _ages(times)
        with shared_errors(self._comm):
            self._samples = {kernel: kernel.sample(self._ages) for kernel in kernels}

    def _check_transpose(self, operator: Operator) -> None:
        matrix = operator.matrix
        x, y = np.random.default_rng(self._comm.rank).uniform(-1, 1, (2, matrix.local_size[0]))
        try:
            pair = np.array([y * product(matrix, x), x * product(matrix, y, True)])
        except PETSc.Error as error:
            if not isinstance(cause := unwrapped(error), PETSc.Error):
                raise cause from None
            pair = np.full((2, 1), np.nan)
        gap, size = self._comm.allreduce(np.array([np.subtract(*pair).sum(), np.abs(pair).sum()]))
        if not abs(gap) <= _TRANSPOSE_RTOL * size:
            raise ValueError(
                f"A gradient needs the transpose of {operator}: give its shell a multTranspose "
                "that matches its mult."
            )

    def require_independence(
        self, controls: Controls, u: fem.Function, *others: fem.Function
    ) -> None:
        """Raise if an input that is not differentiated depends on a control. Collective.

        These inputs are the Dirichlet values, the nonlocal operators and the memory kernels. A
        dependence on u or on the `Function`s in `others` raises the same `ValueError`.
        """
        operators, constraints = self._system.operators, self._system.constraints
        for operator in operators:
            operator.check_data()
        given = constraints.unchecked_boundary_values()
        with controls.perturbed(u, *others):
            if on_any_rank(
                self._comm, not np.array_equal(given, constraints.unchecked_boundary_values(), True)
            ):
                raise ValueError(
                    "A control, or u, appears in a Dirichlet value, which has no gradient. Write "
                    "the condition into F instead, with a penalty or by Nitsche's method."
                )
            self.require_same_matrices()
            self.require_same_kernels()
            for operator in operators:
                try:
                    operator.check_data()
                except ValueError:
                    raise ValueError(
                        f"A control appears inside {operator}, which is not differentiated. Put "
                        "the control in a factor of the term or in the operator's arguments."
                    ) from None

    def require_same_matrices(self) -> None:
        """Raise `ValueError` if a user's matrix has changed since `__init__`. Collective."""
        for operator, old in self._products.items():
            change, size = (largest(self._comm, vector) for vector in (_probe(operator) - old, old))
            if not change <= _ROUNDING * size:
                raise ValueError(
                    f"The matrix of {operator} follows the time, a control or u, and so has no "
                    "gradient. Keep it fixed, with a factor in front."
                )

    def require_same_kernels(self) -> None:
        """Raise `ValueError` if a memory kernel has changed since `__init__`. Collective."""
        with shared_errors(self._comm):
            for kernel, old in self._samples.items():
                if (np.abs(kernel.sample(self._ages) - old) > _ROUNDING * np.abs(old)).any():
                    raise ValueError(
                        f"{kernel} follows a control or the time, and so has no gradient. Keep the "
                        "kernel fixed, and put the control or the time in a factor of the term."
                    )


def _probe(operator: Operator) -> Floats:
    return product(operator.matrix, 1.5 + np.sin(np.arange(operator.matrix.local_size[1])) / 2)


def _ages(times: Floats) -> Floats:
    youngest, oldest = np.diff(times).min() * 2.0**-_OCTAVES_BELOW, times[-1] - times[0]
    return np.geomspace(youngest, oldest, int(_AGES_PER_OCTAVE * np.log2(oldest / youngest)))
