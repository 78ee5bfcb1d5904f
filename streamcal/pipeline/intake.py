"""Tell new images from those that a folder has, name them, and cut their stars into a spool."""

import hashlib
import itertools
import os
import re
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streamcal.errors import StreamcalError
from streamcal.images.files import find_images
from streamcal.images.frames import Frame, Image
from streamcal.images.memory import InMemory, is_image
from streamcal.instrument.schema import suggestion
from streamcal.pipeline.record import GRID_SUFFIX, NAME, Entry, Record

_SUFFIXES = re.compile(r"(\.(fits?|fts))?(\.(fz|gz|bz2|xz))*$", re.IGNORECASE)
_LONGEST_NAME = 200  # bytes, which leaves room for a number and a suffix


def without_outputs(images: Any) -> list[Any]:
    """The inputs, less the grids of any run of `psf`, which a folder of images may have come to hold."""

    def is_output(path: Path) -> bool:
        return path.name.endswith(GRID_SUFFIX) and path.with_name(NAME).exists()

    kept: list[Any] = []
    for given in [images] if isinstance(images, str | os.PathLike) or is_image(images) else images:
        is_folder = isinstance(given, str | os.PathLike) and Path(given).is_dir()
        kept += [one for one in find_images(given) if not is_output(Path(str(one)))] if is_folder else [given]
    return kept


def keys_of(images: Sequence[Image], record: Record) -> list[str]:
    """Each image's `Entry.key`. A file whose size and time have not changed is not read again."""
    digests = {source: _digest(source, record) for source in {image.source for image in images}}
    return [
        f"{digests[one.source]} {one.hdu} {one.plane} {one.path.name if one.path else ''}" for one in images
    ]


def new_entry(image: Image, key: str, taken: set[str]) -> Entry:
    """`taken` holds the folded names that are in use, and gains this one."""
    source = str(image.source)
    stem = _SUFFIXES.sub("", Path(source).name) if image.path or "." in source else source.replace(" ", "-")
    stem = os.fsencode(stem or "image")[:_LONGEST_NAME].decode(errors="ignore")
    stem += "".join(f"-{part}" for part in re.findall(r"\w+", image.name.removeprefix(source)))
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    name = next(name for name in names if name.casefold() not in taken)
    taken.add(name.casefold())
    return Entry(key, image.name.encode(errors="replace").decode(), name, [], scan=image.scan or "+y")


def _digest(source: Path | InMemory, record: Record) -> str:
    if isinstance(source, InMemory):
        digest = hashlib.sha256()
        for layer in source.layers:
            digest.update(layer.header.tostring().encode())
            if layer.is_image and layer.data is not None:
                digest.update(np.ascontiguousarray(layer.data).view(np.uint8).data)
        return digest.hexdigest()[:20]
    name, status = str(source.resolve()), source.stat()
    if record.digests.get(name, [])[:2] != (stamp := [status.st_size, status.st_mtime_ns]):
        with source.open("rb") as file:
            record.digests[name] = [*stamp, hashlib.file_digest(file, "sha256").hexdigest()[:20]]
    return str(record.digests[name][2])


@dataclass(frozen=True, eq=False)
class Waiting:
    """A new frame, whose windows and sources are in the spool."""

    entry: Entry
    frame: Frame
    spool: "Spool"
    places: tuple[tuple[int, int], ...]

    def sources(self) -> pa.RecordBatch:
        return self.spool.read(*self.places[0])

    def windows(self) -> pa.RecordBatch:
        return self.spool.read(*self.places[1])


class Spool:
    """A temporary file, so that a night needs no more memory than a frame. Any thread may read."""

    def __init__(self, folder: Path) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  (`close` does)
        self._lock = threading.Lock()

    def close(self) -> None:
        self._file.close()

    def keep(self, entry: Entry, frame: Frame) -> Waiting:
        names = pa.repeat(entry.image, frame.sources.num_rows)
        tables = [frame.sources.add_column(0, "image", names)]
        if frame.windows is not None:
            tables.append(pa.Table.from_batches([frame.windows]))
        slim = replace(frame, sources=frame.sources.schema.empty_table(), windows=None)
        return Waiting(entry, slim, self, tuple(self._write(tables)))

    def read(self, start: int, length: int) -> pa.RecordBatch:
        with self._lock:
            self._file.seek(start)
            table = pa.ipc.open_stream(self._file.read(length)).read_all()
        return pa.record_batch([column.combine_chunks() for column in table.columns], table.schema)

    def _write(self, tables: list[pa.Table]) -> Iterator[tuple[int, int]]:
        for table in tables:
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
                writer.write_table(table)
            yield self._file.seek(0, os.SEEK_END), self._file.write(sink.getvalue())


def with_colours(frame: Frame, colour: str | None) -> Frame:
    """Only the stars that have a colour count."""
    if colour is None or frame.windows is None:
        return frame
    _check_colour(frame.windows, colour)
    is_known = np.isfinite(frame.windows[colour].cast(pa.float64()).to_numpy(zero_copy_only=False))
    if not is_known.any():
        return replace(frame, windows=None, n_stars=0, doubts=(f"None has a `{colour}` in the catalogue.",))
    is_reserved = frame.windows["reserved"].to_numpy(zero_copy_only=False)
    return replace(frame, n_stars=int(np.count_nonzero(is_known & ~is_reserved)))


def _check_colour(windows: pa.RecordBatch, colour: str) -> None:
    if colour in ("phase", "signal"):
        raise StreamcalError(f"--colour {colour}: that name has a meaning of its own. Rename the column.")
    names = windows.schema.names
    others = names[names.index("reserved") + 1 :]  # the catalogue's
    if colour not in others:
        raise StreamcalError(
            f"--colour {colour}: the catalogue has no such column. {suggestion(colour, others)}"
        )
    kind = windows.schema.field(colour).type
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        raise StreamcalError(f"--colour {colour}: that column holds {kind}. Name one that holds numbers.")
