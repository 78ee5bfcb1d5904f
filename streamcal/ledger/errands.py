"""What a run has to read of each input, and reading by the number of the row."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from threading import Event

import pyarrow as pa

from streamcal.windows import Source

# A file's real path, size and time of change. It only spares looking into a file again.
Stamp = tuple[str, int, int]
_LONG_JUMP_ROWS = 2**20


@dataclass
class Errand:
    """The rows of a source from `start` on, less those that are `skipped`, in increasing ranges."""

    source: Source
    stamp: Stamp | None = None
    start: int = 0
    n_rows: int = 0  # as far as it could be read when it was surveyed
    skipped: list[range] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source) -> "Errand":
        if source.path is None:
            return cls(source)
        status = source.path.stat()
        return cls(source, (str(source.path.resolve()), status.st_size, status.st_mtime_ns))

    @property
    def origin(self) -> str:
        return "a table in memory" if self.stamp is None else self.stamp[0]

    def fresh(self) -> list[range]:
        """The ranges of rows to take. The last may be empty, since a file may have grown, or be damaged."""
        starts = [self.start, *(rows.stop for rows in self.skipped)]
        *inner, last = map(range, starts, [*(rows.start for rows in self.skipped), self.n_rows])
        return [*filter(None, inner), last]


class Cursor:
    """Reads ranges of a source's rows, and opens it again only to go back, or far ahead."""

    def __init__(self, source: Source, stop: Event | None = None) -> None:
        self.source, self._stop = source, stop
        self._batches: Iterator[pa.RecordBatch] | None = None
        self._batch: pa.RecordBatch | None = None
        self._first = self._end = 0  # the rows of the batch in hand

    def read(self, start: int, stop: int | None) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each batch that has rows, after the number of its first. With no `stop`, to the end."""
        if self._batches is None or not self._first <= start <= self._end + _LONG_JUMP_ROWS:
            self._batches, self._batch = self.source.batches(start, self._stop), None
            self._first = self._end = start
        while stop is None or start < stop:
            if self._batch is not None and start < self._end:
                end = self._end if stop is None else min(stop, self._end)
                yield start, self._batch.slice(start - self._first, end - start)
                start = end
            elif (batch := next(self._batches, None)) is None:
                return
            else:
                self._batch, self._first, self._end = batch, self._end, self._end + batch.num_rows
