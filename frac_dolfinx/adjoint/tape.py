"""Record one history variable's steps as small matrices, and apply their transposes.

A time scheme is linear, and the same for every dof. So within a segment of consecutive steps, each
time operator is a combination of a few vectors: the rows of the memory at the start of the segment,
and the increments since. The scheme itself finds the coefficients, by running on a memory that
holds the identity matrix. The backward pass then needs one adjoint for each of those vectors. That
is the exact transpose of the compressed history, for any time operator.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dgemm

from ..common.arrays import Floats
from ..temporal.memory import Memory
from ..temporal.scheme import Orders, Scheme

_MIN_SEGMENT_STEPS = 32
"""A segment of the tape has as many steps as the memory has rows, but at least this many."""
_BATCH_ROWS = 36
"""Steps are reversed in batches of about this many coefficient rows, enough that the matrix product
is not limited by memory bandwidth."""
_BUFFER_SIZE = 2**22
"""The tape allocates this many numbers at once, so that the operating system uses huge pages."""
_ORDER_SPACING = 1e-4
"""The spacing in the order for the finite difference that differentiates weights, to about
1e-10."""
_ORDER_STENCIL = np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4])
"""The five-point stencil for derivatives with respect to the order, one-sided because an order may
be exactly 1 or 2."""
VECTORS_PER_STEP = 2
"""The most vectors that the tape stores per step: an increment, and on average one row of a
memory."""


@dataclass
class _Segment:
    """Consecutive steps whose time operators are combinations of one set of vectors.

    Attributes:
        vectors: The rows of the memory at the start of the segment, followed by the steps'
            increments.
        first: The number of the memory's rows, which is the index of the first increment in
            `vectors`.
        tables: For each step, the coefficients on `vectors` of the time operators and of their
            derivatives with respect to the order.
        end: The coefficients on `vectors` of the memory's rows after the segment's last step.
    """

    vectors: Floats
    first: int
    tables: list[Floats] = field(default_factory=list)
    end: Floats = field(default_factory=lambda: np.zeros((0, 0)))


class _Batch:
    """The last few steps of a segment, which share one matrix product with the older vectors.

    Attributes:
        first: The index, in the segment's vectors, of the increment of the batch's first step.
        table: The coefficient tables of the batch's steps, padded with zeros and stacked.
        results: For each step of the batch, its coefficient table times the segment's vectors.
    """

    def __init__(self, segment: _Segment) -> None:
        tables = segment.tables[-max(_BATCH_ROWS // len(segment.tables[-1]), 1) :]
        rows, width = max(map(len, tables)), tables[-1].shape[1]
        padded = np.zeros((len(tables), rows, width))
        for slot, table in zip(padded, tables, strict=True):
            slot[: len(table), : table.shape[1]] = table
        self.first, self.table = width - len(tables), padded.reshape(-1, width)
        vectors = segment.vectors[:width]
        self.results = self.table.dot(vectors).reshape(len(tables), rows, vectors.shape[1])


def _add_product(total: Floats, table: Floats, rows: Floats) -> None:
    """Add tableᵀ · rows to `total`, without a temporary array."""
    if total.size:
        dgemm(1.0, rows.T, table, 1.0, total.T, overwrite_c=True)


class Tape:
    """Records the steps of one history variable, and then propagates adjoints back through them.

    Args:
        scheme: The time scheme.
        varied: The indices of the time operators that are differentiated with respect to their
            order.
    """

    def __init__(self, scheme: Scheme, varied: list[int]) -> None:
        self._scheme, self._varied = scheme, varied
        self._segments: list[_Segment] = []
        self._buffer = np.zeros((0, 0))
        self._extension: tuple[Orders, Orders, Floats] = (), (), np.zeros((0, 0))
        self._bars = np.zeros((0, 0))
        self._batch: _Batch | None = None

    @property
    def needs_segment(self) -> bool:
        """Whether the next step needs a new segment, because the last is full or there is none."""
        last = self._segments[-1] if self._segments else None
        return last is None or last.first + len(last.tables) == len(last.vectors)

    def begin_segment(self, memory: Memory, steps_left: int) -> None:
        """Start a new segment from `memory`, which holds only this variable's histories."""
        if self._segments:
            self._end_segment()
        else:
            self._identity_memory = memory.copy()
        first, size = memory.vectors, len(memory["u"].value)
        width = first + min(max(first, _MIN_SEGMENT_STEPS), steps_left)
        if len(self._buffer) < width:
            rows = min(_BUFFER_SIZE // max(size, 1), VECTORS_PER_STEP * steps_left + first)
            self._buffer = np.empty((max(rows, width), size))
        vectors = self._buffer[:width]
        np.concatenate([history.rows for history in memory.histories.values()], out=vectors[:first])
        self._segments.append(_Segment(vectors, first))
        self._units = np.eye(width)
        units = iter(self._units)
        self._identity_memory.restore(
            memory.describe(), lambda _, count: np.array([*itertools.islice(units, count)])
        )

    def _end_segment(self) -> None:
        last = self._segments[-1]
        used = last.first + len(last.tables)
        last.end = np.concatenate(
            [history.rows[:, :used] for history in self._identity_memory.histories.values()]
        )
        self._buffer = self._buffer[used:]

    def record(self, orders: Orders, dt: float, increment: Floats) -> None:
        """Append a step, with its orders, its size and the variable's increment, to the tape."""
        segment, (extended, mixtures) = self._segments[-1], self._extended_orders(orders)
        new = segment.first + len(segment.tables)
        plan = self._scheme.plan(self._identity_memory, extended, dt)
        plan.known(mixtures, table := np.empty((len(mixtures), len(self._units))))
        table[:, new] = mixtures.dot(plan.weights)
        self._identity_memory.commit([("", plan, self._units[new])])
        segment.vectors[new] = increment
        segment.tables.append(table[:, : new + 1])

    def _extended_orders(self, orders: Orders) -> tuple[Orders, Floats]:
        """Return the orders extended by finite-difference points, and a matrix that combines them.

        The matrix maps the operators of the extended orders to the original operators, followed by
        the derivatives with respect to the order.
        """
        if orders != self._extension[0]:
            count, extended = len(orders), list(orders)
            mixtures = np.eye(count + len(self._varied), count + 4 * len(self._varied))
            for row, k in zip(mixtures[count:], self._varied, strict=True):
                # Step away from the nearest integer order, across which the operator would act on a
                # different auxiliary variable.
                spacing = _ORDER_SPACING if 0 < orders[k] % 1 < 0.5 else -_ORDER_SPACING
                row[:] = 0.0
                row[[k, *range(len(extended), len(extended) + 4)]] = _ORDER_STENCIL / spacing
                extended += [orders[k] + spacing * j for j in range(1, 5)]
            self._extension = orders, tuple(extended), mixtures
        return self._extension[1:]

    def end_recording(self) -> None:
        """End the recording, and set the adjoints of the last segment's vectors to zero."""
        last, self._buffer = self._segments[-1], np.zeros((0, 0))
        self._bars = np.zeros((last.first + len(last.tables), last.vectors.shape[1]))

    def last_step(self) -> tuple[Floats, Floats, Floats]:
        """Return the last step's operator values, their weights, and its increment's adjoint."""
        segment = self._segments[-1]
        self._batch = batch = self._batch or _Batch(segment)
        table = segment.tables[-1]
        width = table.shape[1]
        return (
            batch.results[width - 1 - batch.first, : len(table)],
            table[:, -1],
            self._bars[width - 1],
        )

    def reverse_step(self, bars: Floats) -> None:
        """Remove the last step from the tape, and propagate its operators' adjoints `bars` back."""
        segment, batch = self._segments[-1], self._batch
        assert batch is not None
        table = segment.tables.pop()[: len(bars)]
        new = table.shape[1] - 1
        _add_product(self._bars[batch.first : new], table[:, batch.first : new], bars)
        # This step's results are no longer needed, so store its adjoints in their place.
        slot = batch.results[new - batch.first]
        slot[: len(bars)], slot[len(bars) :] = bars, 0.0
        if new > batch.first:
            return
        self._batch, earlier = None, self._bars[:new]
        _add_product(
            earlier, batch.table[:, :new], batch.results.reshape(len(batch.table), earlier.shape[1])
        )
        if not segment.tables:
            self._segments.pop()
            self._bars = self._segments[-1].end.T.dot(earlier) if self._segments else earlier

    def initial_bars(self) -> Floats:
        """Return the adjoints of the initial value and rate, once all steps have been reversed."""
        bars = dict(zip(self._identity_memory.histories, self._bars, strict=True))
        return np.array([bars["u"], bars.get("velocity", 0 * bars["u"])])
