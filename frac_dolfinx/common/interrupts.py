"""Hold back Ctrl-C and other signals until all ranks stand at an accepted step.

A Python signal handler may raise between any two instructions, and a signal reaches each rank at
another moment. So signals are only noted when they arrive. At an accepted step, every rank then
runs its handler for each signal that any rank has noted, and the handler may communicate.
"""

import itertools
import threading
from types import FrameType

from mpi4py import MPI

from ..compat import VALID_SIGNALS, SignalHandler, get_signal_handler, set_signal_handler
from .parallel import on_any_rank, shared_errors


class _Holder:
    """The one handler that stands in for all of Python's.

    Attributes:
        handlers: The handlers that it stands in for, by signal.
        pending: The signals that have arrived, each with the frame that it interrupted.
        handled_early: The signals whose handlers have run because they had reached another rank.
        may_abort: Whether a second signal runs the handlers at once.
    """

    def __init__(self) -> None:
        self.handlers: dict[int, SignalHandler] = {}
        self.pending: dict[int, FrameType | None] = {}
        self.handled_early: set[int] = set()
        self.may_abort = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if number in self.handled_early:
            self.handled_early.remove(number)
            return
        is_second = bool(self.pending)
        self.pending[number] = frame
        if is_second and self.may_abort:
            self.may_abort = False
            self.deliver(list(self.pending))

    def deliver(self, numbers: list[int]) -> None:
        """Run the handlers of these signals, whether or not they have arrived on this rank."""
        self.handled_early.update(number for number in numbers if number not in self.pending)
        frames = {number: self.pending.pop(number, None) for number in numbers}
        for number, frame in frames.items():
            if handler := self.handlers.get(number):
                handler(number, frame)

    def forget(self) -> None:
        """Drop the handlers that have been restored, and keep any that an interrupt has skipped."""
        self.handlers = {n: h for n, h in self.handlers.items() if get_signal_handler(n) is self}
        self.handled_early.clear()


_HOLDER = _Holder()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class HeldInterrupts:
    """A block in which signals wait, until its end or a call of `let_through`. Collective."""

    _depth = 0
    """How many of these blocks the main thread is in."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        if not _is_main_thread():
            return
        self._could_abort, _HOLDER.may_abort = _HOLDER.may_abort, False
        HeldInterrupts._depth += 1
        try:
            handlers = map(get_signal_handler, VALID_SIGNALS)
            for number in itertools.compress(VALID_SIGNALS, map(callable, handlers)):
                if (handler := get_signal_handler(number)) is not _HOLDER:
                    _HOLDER.handlers[number] = handler
                    set_signal_handler(number, _HOLDER)
        except BaseException:
            self._leave()
            raise

    def __exit__(self, kind: object, *_: object) -> None:
        if not _is_main_thread():
            return
        try:
            if kind is None and HeldInterrupts._depth == 1:
                let_through(self._comm)
        finally:
            self._leave()

    def _leave(self) -> None:
        _HOLDER.may_abort = self._could_abort
        HeldInterrupts._depth -= 1
        if HeldInterrupts._depth:
            return
        try:
            for number, handler in _HOLDER.handlers.items():
                # A callback of the user's may have set a handler of its own.
                if get_signal_handler(number) is _HOLDER:
                    set_signal_handler(number, handler)
        finally:
            try:
                _HOLDER.deliver(list(_HOLDER.pending))
            finally:
                _HOLDER.forget()


def let_through(comm: MPI.Comm) -> None:
    """Run on all ranks the handlers of the signals that wait on any, and share what they raise."""
    if _is_main_thread() and on_any_rank(comm, _HOLDER.pending):
        numbers = sorted(set().union(*comm.allgather(list(_HOLDER.pending))))
        with shared_errors(comm):
            _HOLDER.deliver(numbers)


class Abortable:
    """Long work that changes no state. On one rank, a second signal ends it at once."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_alone = comm.size == 1

    def __enter__(self) -> None:
        _HOLDER.may_abort = self._is_alone

    def __exit__(self, *_: object) -> None:
        _HOLDER.may_abort = False
