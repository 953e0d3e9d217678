"""One track's run as small matrices, and their transposes.

A scheme is linear, and the same for every dof. So over a stretch of steps, each operator is a
combination of a few vectors: the memory at the start of the stretch, and the increments. The
scheme itself finds the coefficients, by running on a memory that holds the identity matrix.
The way back then needs one bar for each of those vectors, which is the compressed memory's own
transpose, and is exact for any operator.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dgemm

from ..common.arrays import Floats
from ..temporal.memory import Memory
from ..temporal.scheme import Orders, Scheme

_SHORTEST = 32
"""A stretch has as many steps as its memory has rows, and no fewer than these."""
_BATCH_ROWS = 36
"""With about so many rows, a product with a stretch is no longer bound by reading it."""
_SLAB = 2**22
"""Room is taken for so many numbers at once, which gets it large pages of memory."""
_SPACING, _DIFFERENCE = 1e-4, np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4])
"""A weight's derivative by the order, to 1e-10. It is one-sided, as an order may be 1 or 2."""
VECTORS_PER_STEP = 2
"""An increment, and at most one row of a memory."""


@dataclass
class _Stretch:
    """Some steps.

    Attributes:
        vectors: The rows of the memory, and then the increments.
        first: The number of the former.
        tables: For each step, the operators and their derivatives by the order, in terms of these.
        end: The rows of the memory after the last step, in the same terms.
    """

    vectors: Floats
    first: int
    tables: list[Floats] = field(default_factory=list)
    end: Floats = field(default_factory=lambda: np.zeros((0, 0)))


class _Batch:
    """The last steps of a stretch, which pass over its older vectors together.

    Attributes:
        first: The number of the first one's increment.
        table: Their tables, one below the other.
        results: The rows of each.
    """

    def __init__(self, stretch: _Stretch) -> None:
        tables = stretch.tables[-max(_BATCH_ROWS // len(stretch.tables[-1]), 1) :]
        rows, width = max(map(len, tables)), tables[-1].shape[1]
        padded = np.zeros((len(tables), rows, width))
        for room, table in zip(padded, tables, strict=True):
            room[: len(table), : table.shape[1]] = table
        self.first, self.table = width - len(tables), padded.reshape(-1, width)
        vectors = stretch.vectors[:width]
        self.results = self.table.dot(vectors).reshape(len(tables), rows, vectors.shape[1])


def _add_product(total: Floats, table: Floats, rows: Floats) -> None:
    """Add tableᵀ rows, without a temporary array."""
    if total.size:
        dgemm(1.0, rows.T, table, 1.0, total.T, overwrite_c=True)


class Tape:
    """Records the steps of one track, and then goes back through them.

    Args:
        scheme: The scheme.
        varied: The operators whose derivative by the order is needed.
    """

    def __init__(self, scheme: Scheme, varied: list[int]) -> None:
        self._scheme, self._varied = scheme, varied
        self._stretches: list[_Stretch] = []
        self._room = np.zeros((0, 0))
        self._mixing: tuple[Orders, Orders, Floats] = (), (), np.zeros((0, 0))
        self._bars = np.zeros((0, 0))
        self._batch: _Batch | None = None

    @property
    def is_due(self) -> bool:
        """Whether the next step needs a new stretch."""
        last = self._stretches[-1] if self._stretches else None
        return last is None or last.first + len(last.tables) == len(last.vectors)

    def begin_stretch(self, memory: Memory, steps_left: int) -> None:
        """Start a stretch from the track's own view of the memory."""
        if self._stretches:
            self._end_stretch()
        else:
            self._shadow = memory.copy()
        first, size = memory.vectors, len(memory["u"].value)
        width = first + min(max(first, _SHORTEST), steps_left)
        if len(self._room) < width:
            rows = min(_SLAB // max(size, 1), VECTORS_PER_STEP * steps_left + first)
            self._room = np.empty((max(rows, width), size))
        vectors = self._room[:width]
        np.concatenate([history.rows for history in memory.histories.values()], out=vectors[:first])
        self._stretches.append(_Stretch(vectors, first))
        self._units = np.eye(width)
        units = iter(self._units)
        self._shadow.restore(
            memory.describe(), lambda _, count: np.array([*itertools.islice(units, count)])
        )

    def _end_stretch(self) -> None:
        last = self._stretches[-1]
        used = last.first + len(last.tables)
        last.end = np.concatenate([own.rows[:, :used] for own in self._shadow.histories.values()])
        self._room = self._room[used:]

    def record(self, orders: Orders, dt: float, increment: Floats) -> None:
        """Take in a step."""
        stretch, (extended, mixtures) = self._stretches[-1], self._with_neighbours(orders)
        new = stretch.first + len(stretch.tables)
        plan = self._scheme.plan(self._shadow, extended, dt)
        plan.known(mixtures, table := np.empty((len(mixtures), len(self._units))))
        table[:, new] = mixtures.dot(plan.weights)
        self._shadow.commit([("", plan, self._units[new])])
        stretch.vectors[new] = increment
        stretch.tables.append(table[:, : new + 1])

    def _with_neighbours(self, orders: Orders) -> tuple[Orders, Floats]:
        """Return the orders and some beside them, and what mixes those to a table's rows."""
        if orders != self._mixing[0]:
            count, extended = len(orders), list(orders)
            mixtures = np.eye(count + len(self._varied), count + 4 * len(self._varied))
            for row, k in zip(mixtures[count:], self._varied, strict=True):
                # Away from the nearer whole order, across which an operator takes another link.
                spacing = _SPACING if 0 < orders[k] % 1 < 0.5 else -_SPACING
                row[:] = 0.0
                row[[k, *range(len(extended), len(extended) + 4)]] = _DIFFERENCE / spacing
                extended += [orders[k] + spacing * j for j in range(1, 5)]
            self._mixing = orders, tuple(extended), mixtures
        return self._mixing[1:]

    def turn_round(self) -> None:
        """End the record. Nothing depends on the last memory."""
        last, self._room = self._stretches[-1], np.zeros((0, 0))
        self._bars = np.zeros((last.first + len(last.tables), last.vectors.shape[1]))

    def newest(self) -> tuple[Floats, Floats, Floats]:
        """Return the last step's rows, their weights of its increment, and the bar of that."""
        stretch = self._stretches[-1]
        self._batch = batch = self._batch or _Batch(stretch)
        table = stretch.tables[-1]
        width = table.shape[1]
        return (
            batch.results[width - 1 - batch.first, : len(table)],
            table[:, -1],
            self._bars[width - 1],
        )

    def take_back(self, bars: Floats) -> None:
        """Drop the last step, given the bars of its first rows."""
        stretch, batch = self._stretches[-1], self._batch
        assert batch is not None
        table = stretch.tables.pop()[: len(bars)]
        new = table.shape[1] - 1
        _add_product(self._bars[batch.first : new], table[:, batch.first : new], bars)
        # The results have served, and leave their room to the bars.
        room = batch.results[new - batch.first]
        room[: len(bars)], room[len(bars) :] = bars, 0.0
        if new > batch.first:
            return
        self._batch, earlier = None, self._bars[:new]
        _add_product(
            earlier, batch.table[:, :new], batch.results.reshape(len(batch.table), earlier.shape[1])
        )
        if not stretch.tables:
            self._stretches.pop()
            self._bars = self._stretches[-1].end.T.dot(earlier) if self._stretches else earlier

    def start_bars(self) -> Floats:
        """Return the bars of the initial value and rate, once all steps are taken back."""
        bars = dict(zip(self._shadow.histories, self._bars, strict=True))
        return np.array([bars["u"], bars.get("velocity", 0 * bars["u"])])
