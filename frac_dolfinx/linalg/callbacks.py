"""Carry exceptions around PETSc, whose solvers stay locked for good if one passes through them."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.parallel import shared_errors


def unwrapped(error: BaseException) -> BaseException:
    """Return the exception in a user's shell that PETSc has wrapped in `error`, or else that."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


class Failures:
    """Keeps the first exception in a callback until PETSc has returned."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._error: BaseException | None = None

    def __bool__(self) -> bool:
        return self._error is not None

    @contextlib.contextmanager
    def as_nan_in(self, result: PETSc.Vec) -> Iterator[None]:
        """Turn an exception into a result of NaN, which stops the solver on all ranks."""
        try:
            yield
        except BaseException as error:
            self.keep(error)
            result.array_w.fill(np.nan)

    def keep(self, error: BaseException) -> None:
        """Keep `error`, unless there is an earlier one."""
        self._error = self._error or unwrapped(error)

    def raise_any(self) -> None:
        """Raise on all ranks what any has kept. Collective."""
        error, self._error = self._error, None
        with shared_errors(self._comm):
            if error is not None:
                raise error
