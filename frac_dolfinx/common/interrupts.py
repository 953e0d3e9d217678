"""Hold back Ctrl-C and other signals until all ranks stand at an accepted step.

A Python signal handler may raise between any two instructions, and on one rank alone.
"""

import _signal
import itertools
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from mpi4py import MPI

from .parallel import shared_errors

# The `signal` module wraps these in conversions to enums, which take longer than a small step.
_SIGNALS = sorted(_signal.valid_signals())


class _Holder:
    """The one handler that stands in for all of Python's."""

    def __init__(self) -> None:
        self.handlers: dict[int, Callable[..., Any]] = {}
        self.pending: list[tuple[Callable[..., Any], int, FrameType | None]] = []
        self.may_insist = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        is_repeated = bool(self.pending)
        self.pending.append((self.handlers[number], number, frame))
        if is_repeated and self.may_insist:
            self.may_insist = False
            self.deliver()

    def deliver(self) -> None:
        pending, self.pending = self.pending, []
        for handler, number, frame in pending:
            handler(number, frame)


_HOLDER = _Holder()


class HeldInterrupts:
    """A block in which signals wait, until its end or a call of `let_through`. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._taken: list[int] = []

    def __enter__(self) -> None:
        self._may_insist, _HOLDER.may_insist = _HOLDER.may_insist, False
        if threading.current_thread() is not threading.main_thread():
            return
        try:
            handlers = map(_signal.getsignal, _SIGNALS)
            for number in itertools.compress(_SIGNALS, map(callable, handlers)):
                if (handler := _signal.getsignal(number)) is not _HOLDER:
                    _HOLDER.handlers[number] = handler
                    self._taken.append(number)
                    _signal.signal(number, _HOLDER)
        except BaseException:
            self._give_back()
            raise

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                let_through(self._comm, bool(self._taken))
        finally:
            _HOLDER.may_insist = self._may_insist
            self._give_back()

    def _give_back(self) -> None:
        if not self._taken:
            return
        try:
            for number in self._taken:
                # A callback of the user's may have set a handler of its own.
                if _signal.getsignal(number) is _HOLDER:
                    _signal.signal(number, _HOLDER.handlers[number])
        finally:
            _HOLDER.deliver()


def let_through(comm: MPI.Comm, now: bool = True) -> None:
    """Run the handlers of the waiting signals, and raise on all ranks what they raise on any."""
    if comm.size > 1 or _HOLDER.pending:
        with shared_errors(comm):
            if now and threading.current_thread() is threading.main_thread():
                _HOLDER.deliver()


class Abortable:
    """Long work that changes no state. On one rank, a second signal ends it at once."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_alone = comm.size == 1

    def __enter__(self) -> None:
        _HOLDER.may_insist = self._is_alone

    def __exit__(self, *_: object) -> None:
        _HOLDER.may_insist = False
