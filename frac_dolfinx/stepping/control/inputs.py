"""A digest of the data that a step was given, to prove that it can be taken again."""

import functools
import zlib

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Ints
from ...common.parallel import on_any_rank
from ...language.types import Data
from ...spaces import keys
from ...spaces.dofs import owned, owned_size


class Inputs:
    """Hashes the `Constant`s, `Function`s, Dirichlet values and user's matrices of an equation.

    The sum of all ranks' digests, modulo 2⁶⁴, does not depend on the partition.

    Args:
        V: The unknown's space.
        data: The `Constant`s and `Function`s, but for the time and the unknown.
        matrices: The user's own matrices.
        fixed: The owned Dirichlet dofs.
    """

    def __init__(
        self, V: fem.FunctionSpace, data: list[Data], matrices: list[PETSc.Mat], fixed: Ints
    ) -> None:
        self._comm, self._matrices = V.mesh.comm, matrices
        self._constants = [item.value for item in data if isinstance(item, fem.Constant)]
        functions = [item for item in data if isinstance(item, fem.Function)]
        spaces = {id(W): W for W in (V, *(f.function_space for f in functions))}
        keys_of = {
            name: functools.cache(functools.partial(_odd_keys, W)) for name, W in spaces.items()
        }
        self._functions = [(owned(f), keys_of[id(f.function_space)]()) for f in functions]
        self._fixed_keys = keys_of[id(V)]()[fixed] if on_any_rank(self._comm, len(fixed)) else None
        self._is_opaque = any(matrix.getType() == "python" for matrix in matrices)
        self._visits = 0

    def hand_over(self) -> None:
        """Note that the user's code has run, which may have changed a shell unseen."""
        self._visits += self._is_opaque

    def digest(self, boundary_values: Floats) -> int:
        """Return this rank's part."""
        total = 0 if self._fixed_keys is None else _weighted_sum(boundary_values, self._fixed_keys)
        for number, (values, own_keys) in enumerate(self._functions, start=1):
            total += (2 * number + 1) * _weighted_sum(values, own_keys)
        if self._comm.rank == 0:
            states = [self._visits, *(matrix.stateGet() for matrix in self._matrices)]
            total += zlib.crc32(b"".join([*map(bytes, self._constants), repr(states).encode()]))
        return total % 2**64


def _odd_keys(V: fem.FunctionSpace) -> Ints:
    if len(V.component()):
        # A part of a function shows the values of the whole, whose space is not known.
        return keys.scramble(np.arange(owned_size(V)), V.mesh.comm.rank) | 1
    portable = keys.is_portable(V)
    return (keys.place_keys(V, keys.choose_grid(V)) if portable else keys.partition_keys(V)) | 1


def _weighted_sum(values: Floats, odd_keys: Ints) -> int:
    bits = values.view(np.uint64)
    # Without the shift, two changes of sign would cancel.
    return int((bits ^ (bits >> 32)).dot(odd_keys))
