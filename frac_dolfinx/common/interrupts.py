"""Defer Ctrl-C and other signals until all MPI ranks have reached an accepted time step.

A Python signal handler may raise between any two instructions, and a signal reaches each rank at a
different moment. So signals are only recorded when they arrive. At an accepted step, every rank
then runs its handler for each signal that any rank has recorded, and the handler may communicate.
"""

import itertools
import threading
from types import FrameType

from mpi4py import MPI

from ..compat import VALID_SIGNALS, SignalHandler, get_signal_handler, set_signal_handler
from .parallel import on_any_rank, shared_errors


class _DeferringHandler:
    """A signal handler that replaces all Python handlers and records signals for later.

    Attributes:
        handlers: The original handlers, by signal number.
        pending: The signals that have arrived, each with the frame that it interrupted.
        handled_early: The signals that were handled here because another rank received them, and
            are ignored once when they reach this rank.
        may_abort: Whether a second signal, such as a second Ctrl-C, runs the original handlers at
            once.
        depth: The nesting depth of `DeferredInterrupts` blocks in the main thread.
    """

    def __init__(self) -> None:
        self.handlers: dict[int, SignalHandler] = {}
        self.pending: dict[int, FrameType | None] = {}
        self.handled_early: set[int] = set()
        self.may_abort, self.depth = False, 0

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
        """Drop the saved original signal handlers that have been reinstalled.

        A handler stays saved if this object is still installed in its place, which happens when an
        exception interrupts the reinstallation.
        """
        self.handlers = {n: h for n, h in self.handlers.items() if get_signal_handler(n) is self}
        self.handled_early.clear()


_HANDLER = _DeferringHandler()
"""The process's only deferring signal handler, shared by nested `DeferredInterrupts` blocks."""


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class DeferredInterrupts:
    """A context manager that defers signals such as Ctrl-C. Collective.

    The signals are handled when the `with` block ends, or earlier if the block calls
    `handle_deferred_signals`.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        self._is_deferring = _is_main_thread()
        if not self._is_deferring:
            return
        self._could_abort, _HANDLER.may_abort = _HANDLER.may_abort, False
        _HANDLER.depth += 1
        try:
            handlers = map(get_signal_handler, VALID_SIGNALS)
            for number in itertools.compress(VALID_SIGNALS, map(callable, handlers)):
                if (handler := get_signal_handler(number)) is not _HANDLER:
                    _HANDLER.handlers[number] = handler
                    set_signal_handler(number, _HANDLER)
        except BaseException:
            self._leave()
            raise

    def __exit__(self, kind: object, *_: object) -> None:
        if not self._is_deferring:
            return
        try:
            if kind is None and _HANDLER.depth == 1:
                handle_deferred_signals(self._comm)
        finally:
            self._leave()

    def _leave(self) -> None:
        _HANDLER.may_abort = self._could_abort
        _HANDLER.depth -= 1
        if _HANDLER.depth:
            return
        try:
            for number, handler in _HANDLER.handlers.items():
                # Leave in place any signal handler that a user's callback has installed.
                if get_signal_handler(number) is _HANDLER:
                    set_signal_handler(number, handler)
        finally:
            try:
                if _HANDLER.pending:
                    _HANDLER.deliver(list(_HANDLER.pending))
            finally:
                _HANDLER.forget()


def handle_deferred_signals(comm: MPI.Comm) -> None:
    """Run, on every rank, the handler of each signal that any rank has deferred.

    If a handler raises an exception on one rank, all ranks raise it.
    """
    if comm.size == 1 and not _HANDLER.pending:
        return
    if _is_main_thread() and on_any_rank(comm, _HANDLER.pending):
        numbers = sorted(set().union(*comm.allgather(list(_HANDLER.pending))))
        with shared_errors(comm):
            _HANDLER.deliver(numbers)


class Abortable:
    """A context manager for long computations that change no state and are thus safe to abort.

    In a serial run, a second Ctrl-C inside the block is handled at once instead of being deferred.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_serial = comm.size == 1

    def __enter__(self) -> None:
        _HANDLER.may_abort = self._is_serial

    def __exit__(self, *_: object) -> None:
        _HANDLER.may_abort = False
