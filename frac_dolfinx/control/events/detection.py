"""Ask every kind of event about each step."""

import functools
import importlib
import pkgutil
from pathlib import Path

from ...common import profiling
from ...stepping.step import ErrorEstimate, Span, Step
from .event import Event, Run


@functools.cache
def _import_all_events() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")


def _descendants(kind: type[Event]) -> set[type[Event]]:
    children = set(kind.__subclasses__())
    return children.union(*map(_descendants, children))


class EventDetection:
    """Holds one instance of each subclass of `Event` that applies to a run."""

    def __init__(self, run: Run) -> None:
        _import_all_events()
        # Events communicate, so all ranks must ask them in the same order.
        kinds = sorted(_descendants(Event), key=lambda kind: kind.__name__)
        self._events = [event for kind in kinds if (event := kind(run)).applies()]

    @property
    def is_near_jump(self) -> bool:
        """Whether F jumps, or nearly so, close to the values of u in the last solved step."""
        return any(event.is_near_jump for event in self._events)

    def before_solve(self, span: Span) -> float:
        """Return the fraction of a proposed step that is safe from all events. Collective."""
        with profiling.EVENT_DETECTION:
            return min([1.0] + [event.before_solve(span) for event in self._events])

    def after_solve(self, step: Step, error: ErrorEstimate) -> float:
        """Return the fraction of a solved step that is safe from all events. Collective."""
        with profiling.EVENT_DETECTION:
            return min([1.0] + [event.after_solve(step, error) for event in self._events])
