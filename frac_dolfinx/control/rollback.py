"""Return a run to a checkpoint, so that it can be repeated with a tighter tolerance.

Hashes first verify that the repeated steps would see the same coefficients and boundary values.
"""

import contextlib
import copy
import functools
import zlib

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Ints
from ..common.parallel import on_any_rank
from ..common.scalars import IS_COMPLEX
from ..language.types import Data
from ..spaces import keys
from ..spaces.dofs import owned, owned_size
from ..stepping.engine import Engine
from ..stepping.step import Step
from .state import ControlState, RollbackCheckpoint, chain_digests


class Rollback:
    """Keeps a checkpoint of the run, and restores it when the run has to be repeated.

    The checkpoint, `ControlState.rollback`, is the state just after the user last changed u or the
    data.

    Args:
        engine: The state and the system of the run.
        control: The state of error control.
        data: The `Constant`s and `Function`s of F and of the bounds, without the time and u.
    """

    def __init__(self, engine: Engine, control: ControlState, data: list[Data]) -> None:
        self._state, self._system, self._control = engine.state, engine.system, control
        self._has_on_step = engine.step_solver.on_step is not None
        self._comm, self._engine, self._data = engine.system.fields.comm, engine, data

    @functools.cached_property
    def _digest(self) -> "_DataDigest":
        return _DataDigest(self._engine, self._data)

    def resume(self, target: float) -> None:
        """Record the output time `target`; make a new checkpoint if the user changed anything.

        A change of the data is also a breakpoint.
        """
        control = self._control
        self._digest.note_user_code()
        if self._has_on_step:
            # The user's `on_step` callback may have acted on the earlier steps, and that cannot be
            # undone. So the run cannot be repeated.
            control.rollback = None
            return
        digest = self._present_digest()
        if control.rollback is None or self._differ(digest, control.rollback.last_digest):
            if control.rollback and self._state.memory.last_step and not self._digest.has_shell:
                control.pass_breakpoint(self._state)
            snapshot = copy.deepcopy(self._state.snapshot(self._system.statistics.steps))
            control.rollback = RollbackCheckpoint(snapshot, control.copy_without_rollback(), digest)
        control.rollback.add_stop(target)

    def record(self, step: Step) -> None:
        """Record the end time of an accepted step, and a hash of the data that the step used."""
        if checkpoint := self._control.rollback:
            # Without an `on_time` callback, no user code has run that could change the data.
            has_callback = self._state.clock.has_callback
            digest = self._present_digest() if has_callback else checkpoint.last_digest
            checkpoint.add_step(step.end.time, digest)

    def go_back(self, tolerance_factor: float) -> bool:
        """Restore the checkpoint, and set the factor on the local tolerance for the repeated run.

        Return False, without restoring, if there is no checkpoint or the data of the steps since
        then cannot be reproduced.
        """
        control, statistics = self._control, self._system.statistics
        if (checkpoint := control.rollback) is None or not self._can_repeat(checkpoint):
            return False
        self._state.restore(copy.deepcopy(checkpoint.snapshot))
        latest_controller = control.controller
        control.assign(checkpoint.control.copy_without_rollback())
        control.controller = latest_controller.for_repetition(control.controller, tolerance_factor)
        statistics.rejected_steps += statistics.steps - checkpoint.snapshot.steps
        statistics.steps = checkpoint.snapshot.steps
        checkpoint.times, checkpoint.digest, checkpoint.last_digest = [], 0, self._present_digest()
        control.rollback = checkpoint
        return True

    def _can_repeat(self, checkpoint: RollbackCheckpoint) -> bool:
        """Return whether the user's `on_time` callback reproduces the data of the earlier steps.

        All steps since the checkpoint are compared.
        """
        clock, digest = self._state.clock, 0
        try:
            with contextlib.suppress(Exception):
                for time in checkpoint.times:
                    clock.set_t(time)
                    digest = chain_digests(digest, self._present_digest())
        finally:
            clock.reset_t()
        return not self._differ(digest, checkpoint.digest)

    def _present_digest(self) -> int:
        return self._digest(self._system.constraints.unchecked_boundary_values())

    def _differ(self, digest: int, other: int) -> bool:
        return bool(self._comm.allreduce(digest - other) % 2**64)


class _DataDigest:
    """Hashes an equation's coefficients, Dirichlet values and user-supplied matrices.

    The sum of all ranks' hashes, modulo 2⁶⁴, does not depend on the partition. Restart files store
    this sum, which is why the change counters of `DataVersions` cannot be used instead.
    """

    def __init__(self, engine: Engine, data: list[Data]) -> None:
        system = engine.system
        V, self._comm, dofs = system.fields.V, system.fields.comm, system.constraints.dirichlet_dofs
        self._matrices = [op.matrix for op in system.operators if not op.traits.symbol]
        self._constants = [item.value for item in data if isinstance(item, fem.Constant)]
        functions = [item for item in data if isinstance(item, fem.Function)]
        spaces = {id(W): W for W in (V, *(f.function_space for f in functions))}
        weights = {
            key: functools.cache(functools.partial(_odd_keys, W)) for key, W in spaces.items()
        }
        self._functions = [(owned(f), weights[id(f.function_space)]()) for f in functions]
        self._dirichlet_weights = (
            weights[id(V)]()[dofs] if on_any_rank(self._comm, len(dofs)) else None
        )
        self.has_shell = any(matrix.getType() == "python" for matrix in self._matrices)
        self._shell_version = 0

    def note_user_code(self) -> None:
        """Note that the user's code has run, which may have changed a shell matrix unnoticed."""
        self._shell_version += self.has_shell

    def __call__(self, boundary_values: Floats) -> int:
        """Return this rank's term of the hash of the equation's data, which is a sum over ranks."""
        weights = self._dirichlet_weights
        total = 0 if weights is None else _weighted_sum(boundary_values, weights)
        for number, (values, weights) in enumerate(self._functions, start=1):
            total += (2 * number + 1) * _weighted_sum(values, weights)
        if self._comm.rank == 0:
            states = [self._shell_version, *(matrix.stateGet() for matrix in self._matrices)]
            total += zlib.crc32(b"".join([*map(bytes, self._constants), repr(states).encode()]))
        return total % 2**64


def _odd_keys(V: fem.FunctionSpace) -> Ints:
    """Return an odd 64-bit weight for each owned dof, for hashing a vector as a weighted sum.

    The weights do not depend on the mesh partition, if the space allows that.
    """
    if len(V.component()):
        # A subfunction's array is that of its parent function, whose space is not known here. So
        # derive the weights from the local indices and the rank.
        return keys.scramble(np.arange(owned_size(V)), V.mesh.comm.rank) | 1
    portable = keys.is_portable(V)
    return (keys.position_keys(V, keys.choose_grid(V)) if portable else keys.partition_keys(V)) | 1


def _weighted_sum(values: Floats, odd_keys: Ints) -> int:
    bits = values.real.view(np.uint64)
    if IS_COMPLEX:
        bits = bits + 3 * (values.imag + 0.0).view(np.uint64)
    # Fold the high bits into the low bits. Otherwise, flipping the signs of two values would leave
    # the sum modulo 2⁶⁴ unchanged.
    return int((bits ^ (bits >> 32)).dot(odd_keys))
