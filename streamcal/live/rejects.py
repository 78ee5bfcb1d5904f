"""Write rejected rows, whole, with their reasons."""

import bisect
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array, groups
from streamcal.screening.reducer import Verdicts
from streamcal.windows import Reason, TableWriter
from streamcal.windows.batches import size_of
from streamcal.windows.passing import opaque_columns, take_rows, with_columns

_UNDECIDED = 255
_MEMORY_BYTES = 2**25


@dataclass
class _Waiting:
    batch: pa.RecordBatch | Path
    reasons: Array
    decided: bool


class Rejects:
    """Screening judges a window long after its batch has passed, so batches wait here, on disk if many."""

    def __init__(self, destination: str | os.PathLike[str]) -> None:
        self._writer = TableWriter(
            destination, schema=pa.schema([("reason", pa.string())]), mixed=True, lenient=True
        ).__enter__()
        self._folder = tempfile.TemporaryDirectory(prefix="streamcal-")
        self._first_rows: list[int] = []
        self._waiting: dict[int, _Waiting] = {}
        self._n_bytes = 0
        self._started = False

    def add(self, first_row: int, batch: pa.RecordBatch, reasons: Array, undecided: Array) -> None:
        """`first_row` counts in the whole stream. The `undecided` rows will each get one verdict."""
        if opaque := opaque_columns(batch):
            why = "of a type that pyarrow cannot handle. To keep such a column, convert it to numbers."
            self._writer.leave_out([batch.schema.names[index] for index in opaque], why)
            batch = batch.select([index for index in range(batch.num_columns) if index not in opaque])
        kept: pa.RecordBatch | Path = batch
        if self._n_bytes + size_of(batch) > _MEMORY_BYTES:
            kept = Path(self._folder.name, str(first_row))
            with pa.OSFile(str(kept), "wb") as file, pa.ipc.new_stream(file, batch.schema) as writer:
                writer.write_batch(batch)
        else:
            self._n_bytes += size_of(batch)
        marks = np.where(undecided, _UNDECIDED, reasons).astype(np.uint8)
        self._waiting[first_row] = _Waiting(kept, marks, not undecided.any())
        self._first_rows.append(first_row)

    def judge(self, verdicts: Verdicts) -> None:
        rows = verdicts.rows.astype(np.int64)
        # Rows before the first are an earlier run's, which reported them provisionally.
        for place, index in groups(np.searchsorted(self._first_rows, rows, side="right") - 1):
            if place >= 0:
                waiting = self._waiting[self._first_rows[place]]
                offsets = rows[index] - self._first_rows[place]
                # After a failed commit, a provisional verdict can come a second time.
                inside = offsets < len(waiting.reasons)
                waiting.reasons[offsets[inside]] = verdicts.reasons[index[inside]]
                waiting.decided = _UNDECIDED not in waiting.reasons

    def write_decided(self, everything: bool = False) -> None:
        for first_row in [row for row, waiting in self._waiting.items() if everything or waiting.decided]:
            waiting = self._waiting[first_row]
            rows = np.flatnonzero((waiting.reasons != Reason.OK) & (waiting.reasons != _UNDECIDED))
            if len(rows) or not self._started:
                self._write(waiting, rows)
            if isinstance(waiting.batch, Path):
                waiting.batch.unlink()
            else:
                self._n_bytes -= size_of(waiting.batch)
            del self._waiting[first_row], self._first_rows[bisect.bisect_left(self._first_rows, first_row)]

    def close(self) -> None:
        with self._folder:
            try:
                self.write_decided(everything=True)
            finally:
                self._writer.__exit__(None, None, None)

    def _write(self, waiting: _Waiting, rows: Array) -> None:
        batch = waiting.batch
        if isinstance(batch, Path):
            batch = pa.ipc.open_stream(batch.read_bytes()).read_next_batch()
        names = pa.array([reason.name.lower() for reason in Reason]).take(waiting.reasons[rows])
        self._writer.write(with_columns(take_rows(batch, rows), {"reason": names}))
        self._started = True
