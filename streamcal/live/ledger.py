"""Remember how far each input file was read, so that every row counts once."""

import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Event
from typing import Any

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows import Source

Entry = dict[str, Any]


@dataclass(frozen=True)
class Delivery:
    """A batch, and the ledger's entry as it stands once that batch is taken. The last has no batch."""

    source: Source
    batch: pa.RecordBatch | None
    first_row: int
    place: int | None = None  # None for a pipe
    entry: Entry | None = None


class Ledger:
    """A file is known by its first row and by the last that was read, not by its name.

    So it may be moved, copied or appended to between runs. Its path, size and time of change only spare
    opening a file that is done.
    """

    def __init__(self, entries: list[Entry]) -> None:
        self._entries = list(entries)  # the reader's own, which runs ahead of the committed one
        self._done = {tuple(entry["stamp"]) for entry in entries if entry["done"]}
        self._by_first: dict[str, list[int]] = {}
        for place, entry in enumerate(entries):
            self._by_first.setdefault(entry["first"], []).append(place)

    def unread(self, source: Source, stop: Event) -> Iterator[Delivery]:
        assert source.path is not None
        status = source.path.stat()
        stamp = [str(source.path.resolve()), status.st_size, status.st_mtime_ns]
        if tuple(stamp) in self._done:
            return
        batches = (batch for batch in source.batches(0, stop) if batch.num_rows)
        if (batch := next(batches, None)) is None:
            return
        entry: Entry = {"first": _digest(batch, 0), "rows": 0}
        if (known := self._resume(source, entry["first"], stamp[0], stop)) is None:
            place = len(self._entries)
            self._entries.append(entry)
            self._by_first.setdefault(entry["first"], []).append(place)
        else:
            place, batch, batches = known
            entry = self._entries[place]
        while batch is not None:
            if batch.num_rows:
                first_row = entry["rows"]
                progress = {"rows": first_row + batch.num_rows, "last": _digest(batch, batch.num_rows - 1)}
                entry = self._entries[place] = {**entry, **progress, "stamp": stamp, "done": False}
                yield Delivery(source, batch, first_row, place, entry)
            batch = next(batches, None)
        if not stop.is_set():
            self._done.add(tuple(stamp))
            yield Delivery(source, None, entry["rows"], place, {**entry, "stamp": stamp, "done": True})

    def _resume(
        self, source: Source, first: str, path: object, stop: Event
    ) -> tuple[int, pa.RecordBatch, Any] | None:
        for place in self._by_first.get(first, ()):
            entry = self._entries[place]
            batches = (batch for batch in source.batches(entry["rows"] - 1, stop) if batch.num_rows)
            if (batch := next(batches, None)) is None and stop.is_set():
                return place, None, batches
            if batch is not None and _digest(batch, 0) == entry["last"]:
                if entry["stamp"][0] != path:
                    warnings.warn(
                        f"{source.name}: its first {entry['rows']:,} rows were already read from "
                        f"{entry['stamp'][0]}, and are skipped.",
                        StreamcalWarning,
                        stacklevel=2,
                    )
                return place, batch.slice(1), batches
            if entry["stamp"][0] == path:
                raise StreamcalError(
                    f"{source.name} has changed within the {entry['rows']:,} rows that the store holds. "
                    "Put new rows in a new file, or calibrate the changed ones with `streamcal replay`."
                )
        return None


def _digest(batch: pa.RecordBatch, row: int) -> str:
    def value(column: pa.Array) -> object:
        try:
            return column[row].as_py()
        except (ValueError, OverflowError):  # such as a time stamp that Python's types cannot hold
            return None

    return hashlib.sha256(ascii([value(column) for column in batch.columns]).encode()).hexdigest()[:24]
