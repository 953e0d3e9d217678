"""The parts of a problem that no derivative reaches, and the proof that none has to."""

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
_TRANSPOSITION = 1e-8
"""A shell's two products may come from solves."""
_OCTAVES_BELOW, _AGES_IN_OCTAVE = 48, 8
"""A kernel is probed as far below the shortest step as its table reaches."""


class FixedInputs:
    """The Dirichlet values, the operators, and the kernels on the ages of a run to these times.

    Attributes:
        has_shells: Whether a matrix of the user's may read anything, and so may follow the time.
    """

    def __init__(
        self, system: System, kernels: Iterable[KernelTable] = (), times: Floats | None = None
    ) -> None:
        self._comm, self._system = system.fields.comm, system
        users = [own for own in system.operators if not own.traits.symbol]
        shells = [own for own in users if not is_assembled(own.matrix)]
        for operator in shells:
            self._check_transpose(operator)
        self.has_shells = bool(shells)
        self._products = {operator: _probe(operator) for operator in users}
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
        if not abs(gap) <= _TRANSPOSITION * size:
            raise ValueError(
                f"A gradient needs the transpose of {operator}: give its shell a multTranspose "
                "that matches its mult."
            )

    def require_independence(
        self, controls: Controls, u: fem.Function, *others: fem.Function
    ) -> None:
        """Refuse any that follow the controls, u or some others. Collective."""
        operators, constraints = self._system.operators, self._system.constraints
        for operator in operators:
            operator.check_data()
        given = constraints.unchecked_boundary_values()
        with controls.disturbed(u, *others):
            if on_any_rank(
                self._comm, not np.array_equal(given, constraints.unchecked_boundary_values(), True)
            ):
                raise ValueError(
                    "A control, or u, stands in a Dirichlet value, which has no gradient. Write "
                    "the condition into F instead, with a penalty or by Nitsche's method."
                )
            self.require_same_matrices()
            self.require_same_kernels()
            for operator in operators:
                try:
                    operator.check_data()
                except ValueError:
                    raise ValueError(
                        f"A control stands inside {operator}, where it has no gradient. In a "
                        "factor or in the operator's arguments it has one."
                    ) from None

    def require_same_matrices(self) -> None:
        """Refuse a matrix of the user's that has changed since this was made. Collective."""
        for operator, old in self._products.items():
            change, size = (largest(self._comm, own) for own in (_probe(operator) - old, old))
            if not change <= _ROUNDING * size:
                raise ValueError(
                    f"The matrix of {operator} follows the time, a control or u, and so has no "
                    "gradient. Keep it fixed, with a factor in front."
                )

    def require_same_kernels(self) -> None:
        """Refuse the same of a kernel. Collective."""
        with shared_errors(self._comm):
            for kernel, old in self._samples.items():
                if (np.abs(kernel.sample(self._ages) - old) > _ROUNDING * np.abs(old)).any():
                    raise ValueError(
                        f"{kernel} follows a control or the time, and so has no gradient. A factor "
                        "in front has one."
                    )


def _probe(operator: Operator) -> Floats:
    return product(operator.matrix, 1.5 + np.sin(np.arange(operator.matrix.local_size[1])) / 2)


def _ages(times: Floats) -> Floats:
    youngest, oldest = np.diff(times).min() * 2.0**-_OCTAVES_BELOW, times[-1] - times[0]
    return np.geomspace(youngest, oldest, int(_AGES_IN_OCTAVE * np.log2(oldest / youngest)))
