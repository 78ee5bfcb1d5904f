"""What a store remembers of the files that it has read."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError
from streamcal.ledger import legacy
from streamcal.ledger.errands import Cursor, Errand
from streamcal.ledger.marks import Marker
from streamcal.ledger.spans import TIME, Shelved, Span
from streamcal.ledger.survey import Survey, changed
from streamcal.progress import Progress, stage
from streamcal.store.shelf import Shelf
from streamcal.windows import Source, find_sources

# Smaller arrays of samples are joined, so that a heap of small inputs does not become a heap of state files.
_LEAST_SHELVED_BYTES = 2**17

Entry = dict[str, Any]


@dataclass(frozen=True)
class Delivery:
    """A batch, and the range of fresh rows that it is part of. The last of an errand has no batch."""

    errand: Errand
    batch: pa.RecordBatch | None
    first_row: int = 0
    rows: range = range(0)


def deliveries(errand: Errand, stop: Event) -> Iterator[Delivery]:
    """The fresh rows of a surveyed errand. It touches no ledger, so another thread may read ahead."""
    cursor, fresh = Cursor(errand.source, stop), errand.fresh()
    for rows in fresh:
        reached = rows.start
        for first_row, batch in cursor.read(rows.start, None if rows is fresh[-1] else rows.stop):
            yield Delivery(errand, batch, first_row, rows)
            reached += batch.num_rows
        if stop.is_set():
            return
        if reached < rows.stop:
            raise StreamcalError(
                f"{errand.source.name} had {errand.n_rows:,} rows when the run began, and now ends after "
                f"{reached:,}. Run again once nothing is changing it."
            )
    yield Delivery(errand, None, reached)


class Ledger:
    """The spans that a store has taken, and how far it has got in each file."""

    def __init__(self, saved: Mapping[str, Any], shelf: Shelf) -> None:
        self._shelf = shelf
        self._old: list[Entry] = [entry for entry in saved["inputs"] if "first" in entry]
        self._old_by_first = {entry["first"]: entry for entry in self._old}  # those since upgraded too
        self._files = {entry["stamp"][0]: entry for entry in saved["inputs"] if "first" not in entry}
        self._spans = [Span(**entry) for entry in saved.get("spans", ())]
        self._shelved: list[Shelved] = [(low, high, item) for low, high, item in saved.get("samples", ())]
        self._new_samples: list[Floats] = []
        self._open: range | None = None  # the rows that the last span is being made of

    def to_json(self) -> dict[str, Any]:
        self._shelve()
        return {
            "inputs": [*self._old, *self._files.values()],
            "spans": [vars(span) for span in self._spans],
            "samples": list(self._shelved),
        }

    def plan(
        self,
        sources: Sequence[Source],
        marker: Marker,
        clock: float,
        allow_overlap: bool,
        progress: Progress | None,
    ) -> list[Errand]:
        """The errands that may hold new rows, or an error. `clock` is the store's latest time."""
        self._upgrade_in_place(marker, progress)
        errands, stamps = [], {tuple(entry["stamp"]) for entry in self._old if entry["done"]}
        for errand in map(Errand.of, sources):
            if errand.stamp is not None:
                entry = self._files.get(errand.origin)
                is_same = entry is not None and tuple(entry["stamp"]) == errand.stamp
                if errand.stamp in stamps or (entry and is_same and entry["done"]):
                    continue
                stamps.add(errand.stamp)
                if entry and is_same:
                    errand.start = entry["rows"]
                    errand.skipped = [
                        range(*ends) for ends in entry.get("skip", ()) if ends[0] >= errand.start
                    ]
                elif self._old:
                    self._upgrade_from(errand, marker, clock, allow_overlap)
            errands.append(errand)
        self._shelve()
        surveyed = [errand for errand in errands if errand.source.repeats]
        survey = Survey(
            surveyed, marker, self._spans, self._shelved, may_skip=True, allow_overlap=allow_overlap
        )
        survey.make(progress)
        # Noted at once: a span that was found across several files would not be found in the last alone.
        for errand in errands:
            if errand.skipped:
                self._note(errand, errand.start, done=False)
        return errands

    def record(self, delivery: Delivery, marker: Marker) -> None:
        """Note that a delivery was taken. The next commit must hold both its rows and this note."""
        errand, batch, reached = delivery.errand, delivery.batch, delivery.first_row
        if batch is not None:
            marks = marker.marks(batch, errand.source.name)
            if delivery.rows is not self._open:
                self._spans.append(Span(errand.origin))
                self._open = delivery.rows
            self._new_samples.append(self._spans[-1].extend(marks, len(delivery.rows), len(self._spans) - 1))
            reached += batch.num_rows
        if reached:
            self._note(errand, reached, done=batch is None)

    def _note(self, errand: Errand, reached: int, done: bool) -> None:
        if errand.stamp is not None:
            entry = self._files[errand.origin] = {"stamp": errand.stamp, "rows": reached, "done": done}
            if ahead := [(rows.start, rows.stop) for rows in errand.skipped if rows.start >= reached]:
                entry["skip"] = ahead

    def _shelve(self) -> None:
        if not any(map(len, self._new_samples)):
            return
        shelved, parts = self._shelved, self._new_samples
        if shelved and (last := shelved[-1][2]).size < _LEAST_SHELVED_BYTES:
            shelved, parts = shelved[:-1], [last.load(), *parts]
        samples = np.vstack(parts)
        entry = float(samples[:, TIME].min()), float(samples[:, TIME].max()), self._shelf.put(samples)
        self._shelved, self._new_samples = [*shelved, entry], []

    def _upgrade_in_place(self, marker: Marker, progress: Progress | None) -> None:
        """Make spans of the files of format 1 that still lie as they were read."""
        advance = stage(progress if self._old else None, "Indexing earlier files", len(self._old))
        for entry in list(self._old):
            with contextlib.suppress(OSError, StreamcalError):  # it is gone, or needs other options
                path, size, changed_ns = entry["stamp"]
                if ((status := Path(path).stat()).st_size, status.st_mtime_ns) == (size, changed_ns):
                    self._upgrade(entry, find_sources(path)[0], marker)
            advance(1)

    def _upgrade_from(self, errand: Errand, marker: Marker, clock: float, allow_overlap: bool) -> None:
        """Make spans of the files of format 1 that an input starts with: moved, saved again or joined."""
        cursor, row, is_begun = Cursor(errand.source), 0, False
        try:
            times = next((marker.times(batch) for _, batch in cursor.read(0, None)), np.empty(0))
            while firsts := legacy.digests(cursor, row) & self._old_by_first.keys():
                entry, is_begun = self._old_by_first[firsts.pop()], True
                if entry["last"] not in legacy.digests(cursor, row + entry["rows"] - 1):
                    break
                if entry in self._old:
                    self._upgrade(entry, errand.source, marker, row)
                row += entry["rows"]
        except StreamcalError:
            return  # the run will say what is wrong with it
        # New rows under an old name are later than all that the store has.
        for entry in [entry for entry in self._old if entry["stamp"][0] == errand.origin]:
            if not allow_overlap and (is_begun or (times < clock).any()):
                raise changed(errand, entry["rows"])
            self._old.remove(entry)

    def _upgrade(self, entry: Entry, source: Source, marker: Marker, start: int = 0) -> None:
        span, count = Span(entry["stamp"][0]), entry["rows"]
        batches = Cursor(source).read(start, start + count)
        samples = [
            span.extend(marker.marks(batch, source.name), count, len(self._spans)) for _, batch in batches
        ]
        self._spans.append(span)
        self._new_samples += samples
        self._files.setdefault(span.origin, {key: entry[key] for key in ("stamp", "rows", "done")})
        self._old.remove(entry)
