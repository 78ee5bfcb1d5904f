"""Divide the input into shares that any worker can read."""

import dataclasses
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Event

import pyarrow as pa

from streamcal.archive.settings import Settings
from streamcal.windows import Piece, Source
from streamcal.windows.sources import FileSource, unreadable

# A share is a fraction of a second's work, and yet enough that an archive of tiny files makes few runs.
_SHARE_ROWS = 2**16
_SHARE_PIECES = 256
_SPOOL_BYTES = 2**25
_GUESSED_ROW_BYTES = 200

Share = Sequence[Piece]


def divide(
    sources: Sequence[Source], settings: Settings, spool: Path, stop: Event
) -> tuple[list[Share], list[object]]:
    """The shares that may hold selected times, and stamps that change whenever the input does."""
    column = (settings.reading.columns or {}).get("time", "time")
    selection, shares, n_rows = settings.selection, list[list[Piece]](), _SHARE_ROWS
    stamps: list[object] = [stamp(path) for path in settings.tables.values()]
    # In a fixed order, so that naming the same files in another still resumes.
    for place, source in enumerate(sorted(sources, key=lambda source: str(source.path or ""))):
        if stop.is_set():
            break
        if source.path is None:
            pieces, size = list(_spooled(source, spool / str(place), stop, stamps)), 0
        else:
            pieces, size = source.pieces(), source.path.stat().st_size
            stamps.append(stamp(source.path))
        for piece in pieces:
            ends = piece.time_range(column) if selection.has_range else None
            if ends is not None and (ends[1] < selection.start or ends[0] >= selection.stop):
                continue
            if n_rows >= _SHARE_ROWS or len(shares[-1]) >= _SHARE_PIECES:
                shares.append([])
                n_rows = 0
            shares[-1].append(piece)
            n_rows += size // _GUESSED_ROW_BYTES if piece.n_rows is None else piece.n_rows
    return list(shares), stamps


def stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError as error:
        raise unreadable(str(path), error) from None
    return str(path), status.st_size, status.st_mtime_ns


def _spooled(source: Source, folder: Path, stop: Event, stamps: list[object]) -> Iterator[Piece]:
    """A pipe as files. It is known by its content, so that sending the same stream again resumes."""
    folder.mkdir()
    first_row, batches = 0, (batch for batch in source.batches(0, stop) if batch.num_rows)
    for _, alike in itertools.groupby(batches, key=lambda batch: batch.schema.serialize().to_pybytes()):
        while (first := next(alike, None)) is not None:
            path, n_rows = folder / f"{first_row}.arrows", 0
            with pa.OSFile(str(path), "wb") as file, pa.ipc.new_stream(file, first.schema) as writer:
                for batch in itertools.chain([first], alike):
                    writer.write_batch(batch)
                    n_rows += batch.num_rows
                    if file.tell() > _SPOOL_BYTES:
                        break
            with path.open("rb") as written:
                stamps.append(hashlib.file_digest(written, "sha256").hexdigest())
            (piece,) = FileSource(path, source.name).pieces()
            yield dataclasses.replace(piece, first_row=first_row, n_rows=n_rows)
            first_row += n_rows
