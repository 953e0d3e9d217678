"""Record one history variable's time steps as small matrices, and apply their transposes.

A time scheme is linear, and the same for every dof. So within a segment of consecutive steps, each
time operator is a linear combination of a few vectors: those that the compressed history (`Memory`)
stores at the start of the segment, and the variable's increments since then. The scheme itself
finds the coefficients, by running on a history whose vectors are the rows of the identity matrix.
The backward pass then needs one adjoint for each of those vectors. This gives the exact transpose
of the forward computation, including the history's compression, for any time operator.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dgemm

from ..common.arrays import Floats
from ..temporal.memory import Memory
from ..temporal.scheme import Orders, Scheme

_MIN_SEGMENT_STEPS = 32
"""The adjoint tape copies the vectors of the compressed history at the start of each segment of
time steps. A segment has room for as many steps as there are such vectors, but at least this
many."""
_BATCH_ROWS = 36
"""The backward pass stacks the coefficient matrices of consecutive time steps (one row per time
operator) up to about this many rows, and multiplies them with the stored vectors at once. With this
many rows the product is not limited by memory bandwidth."""
_BUFFER_SIZE = 2**22
"""The tape allocates this many numbers at once, so that the operating system uses huge pages."""
_ORDER_SPACING = 1e-4
"""The finite-difference step in the fractional order α, for differentiating a time scheme's weights
with respect to α. The derivatives are accurate to about 1e-10."""
_ORDER_STENCIL = np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4])
"""The five-point stencil for derivatives with respect to the order, one-sided because an order may
be exactly 1 or 2."""
VECTORS_PER_STEP = 2
"""The number of vectors that the adjoint tape is expected to store per time step, at most. One is
the step's increment. The other is the step's share of the copy of the compressed history that
starts each segment of steps."""


@dataclass
class _Segment:
    """Consecutive time steps whose time operators are linear combinations of one set of vectors.

    Attributes:
        vectors: The vectors of the compressed history at the start of the segment, followed by the
            variable's increment in each step.
        first: The number of history vectors, which is the index of the first increment in
            `vectors`.
        tables: For each step, the coefficients on `vectors` of the time operators and of their
            derivatives with respect to the order.
        end: The coefficients on `vectors` of the history vectors after the segment's last step.
    """

    vectors: Floats
    first: int
    tables: list[Floats] = field(default_factory=list)
    end: Floats = field(default_factory=lambda: np.zeros((0, 0)))


class _Batch:
    """Consecutive recorded time steps whose time operators are evaluated in one matrix product.

    They are the last steps of a tape `_Segment` that the backward pass has not yet processed.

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
        """Record a time step: the operators' orders, the step size and the variable's increment."""
        segment, (extended, mixtures) = self._segments[-1], self._extended_orders(orders)
        new = segment.first + len(segment.tables)
        plan = self._scheme.plan(self._identity_memory, extended, dt)
        plan.known(mixtures, table := np.empty((len(mixtures), len(self._units))))
        table[:, new] = mixtures.dot(plan.weights)
        self._identity_memory.commit([("", plan, self._units[new])])
        segment.vectors[new] = increment
        segment.tables.append(table[:, : new + 1])

    def _extended_orders(self, orders: Orders) -> tuple[Orders, Floats]:
        """Append to `orders` the nearby orders that finite differences in the order need.

        Also returns a matrix that takes the time operators' results at all these orders. It gives
        the results at the original `orders`, followed by the derivatives with respect to each order
        that depends on a control.
        """
        if orders != self._extension[0]:
            count, extended = len(orders), list(orders)
            mixtures = np.eye(count + len(self._varied), count + 4 * len(self._varied))
            for row, k in zip(mixtures[count:], self._varied, strict=True):
                # Point the finite-difference stencil away from the nearest integer order, where the
                # scheme changes formulas: for example, an operator of order 0.9 acts on u, but one
                # of order 1.1 acts on the velocity du/dt.
                # From a whole order, step towards zero: its range includes only that side.
                fraction = orders[k] % 1 or float(orders[k] > 0)
                spacing = _ORDER_SPACING if fraction < 0.5 else -_ORDER_SPACING
                row[:] = 0.0
                row[[k, *range(len(extended), len(extended) + 4)]] = _ORDER_STENCIL / spacing
                extended += [orders[k] + spacing * j for j in range(1, 5)]
            self._extension = orders, tuple(extended), mixtures
        return self._extension[1:]

    def end_recording(self) -> None:
        """End the forward recording, and initialise the adjoints for the backward pass to zero."""
        last, self._buffer = self._segments[-1], np.zeros((0, 0))
        self._bars = np.zeros((last.first + len(last.tables), last.vectors.shape[1]))

    def last_step(self) -> tuple[Floats, Floats, Floats]:
        """Return three arrays for the last time step on the tape.

        They are the values of the time operators (one row each), each operator's derivative with
        respect to the step's increment, and the later steps' contribution to the adjoint of that
        increment.
        """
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
        # The time operators' values in this step are no longer needed, so overwrite them with the
        # operators' adjoints.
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
