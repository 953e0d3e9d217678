"""The parts of a problem that no derivative reaches, and the proof that none has to."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats
from ...common.parallel import largest, on_any_rank, shared_errors
from ...language.vocabulary import Operator
from ...linalg.callbacks import unwrapped
from ...linalg.matrices import is_assembled, product
from ...solvers.system import System
from ...temporal.kernels.kernel import Kernel
from .controls import Controls

_ROUNDING = 1e-13
_TRANSPOSITION = 1e-8
"""A shell's two products may come from solves."""


class _Probe(NamedTuple):
    """Some values that must stay as they are, and what to say if a control moves them."""

    read: Callable[[], Floats]
    refusal: str


class Fixtures:
    """The Dirichlet values, the operators, and the kernels at some ages."""

    def __init__(
        self, system: System, kernels: Iterable[Kernel] = (), ages: Floats | None = None
    ) -> None:
        self._comm, self._operators = system.fields.comm, system.operators
        self._given = _Probe(
            system.conditions.given,
            "A control, or u, stands in a Dirichlet value, which has no gradient. Write the "
            "condition into F instead, with a penalty or by Nitsche's method.",
        )
        users = [own for own in system.operators if not own.traits.symbol]
        for operator in users:
            self._check_transpose(operator)
        self._matrices = [self._of_matrix(operator) for operator in users]
        self._products = [probe.read() for probe in self._matrices]
        self._kernels = [self._of_kernel(kernel, ages) for kernel in kernels if ages is not None]

    def _of_matrix(self, operator: Operator) -> _Probe:
        x = np.random.default_rng(0).uniform(1, 2, operator.matrix.local_size[1])
        refusal = f"The matrix of {operator} follows a control, or u, and so has no gradient."
        return _Probe(lambda: product(operator.matrix, x), f"{refusal} A factor in front has one.")

    def _of_kernel(self, kernel: Kernel, ages: Floats) -> _Probe:
        def read() -> Floats:
            with shared_errors(self._comm):
                return kernel.sample(ages)

        refusal = f"{kernel} reads a control, and has no gradient. A factor in front has one."
        return _Probe(read, refusal)

    def _check_transpose(self, operator: Operator) -> None:
        if is_assembled(matrix := operator.matrix):
            return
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

    def _differ(self, old: Floats, new: Floats) -> bool:
        return not largest(self._comm, new - old) <= _ROUNDING * largest(self._comm, old)

    def require_independence(
        self, controls: Controls, u: fem.Function, *others: fem.Function
    ) -> None:
        """Refuse any that follow the controls, u or some others. Collective."""
        for operator in self._operators:
            operator.check_data()
        probes = [*self._matrices, *self._kernels]
        given, before = self._given.read(), [probe.read() for probe in probes]
        with controls.disturbed(u, *others):
            if on_any_rank(self._comm, not np.array_equal(given, self._given.read(), True)):
                raise ValueError(self._given.refusal)
            for probe, old in zip(probes, before, strict=True):
                if self._differ(old, probe.read()):
                    raise ValueError(probe.refusal)
            for operator in self._operators:
                try:
                    operator.check_data()
                except ValueError:
                    raise ValueError(
                        f"A control stands inside {operator}, where it has no gradient. In a "
                        "factor or in the operator's arguments it has one."
                    ) from None

    def require_same_matrices(self) -> None:
        """Refuse a matrix of the user's that has changed since this was made. Collective."""
        for probe, old in zip(self._matrices, self._products, strict=True):
            if self._differ(old, probe.read()):
                raise ValueError(
                    "The matrix of a MatrixOperator changes during the run, and the way back "
                    "cannot follow it. Keep it fixed, with a factor of t in front."
                )
