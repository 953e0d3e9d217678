"""Catch exceptions in Python callbacks from PETSc, and raise them after PETSc has returned.

An exception that propagates through a PETSc solver leaves that solver permanently locked.
"""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats
from ..common.parallel import shared_errors


def unwrapped(error: BaseException) -> BaseException:
    """Return the Python exception that caused a `PETSc.Error`, or `error` itself if none did."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


class Failures:
    """Stores the first exception raised in a PETSc callback, to raise it after PETSc returns."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._error: BaseException | None = None

    def __bool__(self) -> bool:
        return self._error is not None

    def apply(self, function: Callable[[Floats], Floats], x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set the owned values of `result` to `function` of the owned values of `x`.

        If `function` raises, store the exception and fill `result` with NaN to stop PETSc's solver.
        """
        try:
            result.setArray(function(x.array_r))
        except BaseException as error:
            self.keep(error)
            result.array_w.fill(np.nan)

    def keep(self, error: BaseException) -> None:
        """Store `error` for `raise_any`, unless an earlier exception is stored."""
        self._error = self._error or unwrapped(error)

    def raise_any(self) -> None:
        """Raise on all ranks an exception that any rank has stored. Collective."""
        error, self._error = self._error, None
        with shared_errors(self._comm):
            if error is not None:
                raise error
