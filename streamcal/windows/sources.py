"""One input, be it a file or a table in memory, as a sequence of batches."""

import contextlib
import os
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows import astronomy, parquet
from streamcal.windows.batches import as_batches, sliced
from streamcal.windows.columns import matching
from streamcal.windows.formats import HEAD_BYTES, damaged, detect
from streamcal.windows.streams import IPC_OPTIONS, ByteStream, checked, stream_batches


class Source(ABC):
    """One input.

    Attributes
    ----------
    path : Path or None
        That of a regular file.
    location : Path, str or None
        Where a file or a pipe is read from; `-` is standard input.
    repeats : bool
        It can be read more than once.
    """

    name: str
    path: Path | None = None
    location: Path | str | None = None
    repeats = False

    @property
    def n_rows(self) -> int | None:
        """The number of rows, where it is known without reading them."""
        return None

    @abstractmethod
    def batches(self, skip: int = 0, stop: threading.Event | None = None) -> Iterator[pa.RecordBatch]:
        """The rows after the first `skip`, a few megabytes at a time, until the end or `stop`."""

    def glance(self, choose: Callable[[pa.Schema], list[str]], skip: int) -> Iterator[pa.RecordBatch]:
        """As `batches`, but only the chosen columns need be there."""
        return self.batches(skip)

    def pieces(self) -> list["Piece"]:
        """Parts that together hold every row, and that other processes can read."""
        raise StreamcalError(f"{self.name} is a pipe, which can be read only once. Save it to a file first.")


@dataclass(frozen=True)
class Piece:
    """A run of Parquet row groups, or the whole of another file. It can be pickled."""

    name: str
    first_row: int
    n_rows: int | None
    _source: "FileSource" = field(repr=False)
    _groups: range | None = field(default=None, repr=False)

    def time_range(self, column: str) -> tuple[float, float] | None:
        """The least and greatest value in a column, if the file's statistics give them."""
        return None if self._groups is None else self._source.value_ranges(column).get(self._groups)

    def batches(self) -> Iterator[pa.RecordBatch]:
        return self._source.batches() if self._groups is None else self._source.row_groups(self._groups)


class FileSource(Source):
    """A regular file. `constants` are the columns that its Hive folders stand for.

    In a file of several tables, the windows are those that have the column named `samples`.
    """

    repeats = True

    def __init__(
        self,
        path: Path,
        name: str,
        constants: Mapping[str, pa.Scalar] | None = None,
        samples: str = "samples",
    ) -> None:
        self.name, self._samples = name, samples
        # Absolute, since a worker may have another current folder.
        self.path = self.location = self._path = path.absolute()
        self._constants = dict(constants or {})
        self._ranges: dict[str, dict[range, tuple[float, float] | None]] = {}
        self._row_bytes = 0.0
        self._was_read = False  # to its end, so that any warning has been given
        with self._reading(), path.open("rb") as file:
            self._format = detect(file.read(HEAD_BYTES), name)

    def __getstate__(self) -> dict[str, object]:
        # Each piece would otherwise carry the ranges of all the others to its worker.
        return {**self.__dict__, "_ranges": {}}

    @property
    def is_writable_format(self) -> bool:
        return self._format not in astronomy.FORMATS

    @cached_property
    def n_rows(self) -> int | None:
        if self._format != "parquet":
            return 0 if self._format == "empty" else None
        with self._reading(), parquet.open_parquet(self._path) as file:
            return int(file.metadata.num_rows)

    def batches(self, skip: int = 0, stop: threading.Event | None = None) -> Iterator[pa.RecordBatch]:
        with self._reading():
            if self._format == "parquet":
                yield from self._completed(self._parquet_batches(skip, stop))
            elif self._format == "ipc-file":
                yield from self._completed(rest(self._ipc_batches(), skip, stop))
            elif self._format == "ipc-stream":
                with self._path.open("rb", buffering=0) as file:
                    batches = stream_batches(ByteStream(file, stop), self.name, self._was_read)
                    yield from self._completed(rest(batches, skip, stop))
            elif self._format in astronomy.FORMATS:
                for first_row, batch in astronomy.batches(
                    self._path, self.name, self._format, self._samples, skip
                ):
                    if stop is not None and stop.is_set():
                        return
                    yield from self._completed(rest([batch], max(skip - first_row, 0), stop))
            elif not self._was_read:
                warn_empty(self.name)
        self._was_read = True

    def glance(self, choose: Callable[[pa.Schema], list[str]], skip: int) -> Iterator[pa.RecordBatch]:
        if self._format == "parquet":
            with self._reading(), parquet.open_parquet(self._path) as file:
                if names := choose(file.schema_arrow):
                    for first_row, batch in parquet.read_columns(file, names, skip):
                        yield from self._completed([batch.slice(max(skip - first_row, 0))])
                    return
        yield from self.batches(skip)

    def pieces(self) -> list[Piece]:
        if self._format != "parquet":
            return [Piece(self.name, 0, self.n_rows, self)]
        pieces, first_row = [], 0
        with self._reading(), parquet.open_parquet(self._path) as file:
            self._row_bytes = parquet.row_bytes(file)
            for groups, n_rows in parquet.runs(file.metadata):
                pieces.append(Piece(self.name, first_row, n_rows, self, groups))
                first_row += n_rows
        return pieces

    def value_ranges(self, column: str) -> dict[range, tuple[float, float] | None]:
        if column not in self._ranges:
            with self._reading(), parquet.open_parquet(self._path) as file:
                self._ranges[column] = parquet.value_ranges(file, column)
        return self._ranges[column]

    def row_groups(self, groups: range) -> Iterator[pa.RecordBatch]:
        with self._reading(), parquet.open_parquet(self._path) as file:
            yield from self._completed(parquet.read_groups(file, groups, self._row_bytes))

    def _parquet_batches(self, skip: int, stop: threading.Event | None) -> Iterator[pa.RecordBatch]:
        with parquet.open_parquet(self._path) as file:
            if not file.metadata.num_rows:
                yield pa.RecordBatch.from_pylist([], file.schema_arrow)
            row_bytes = parquet.row_bytes(file)
            for groups, n_rows in parquet.runs(file.metadata):
                if stop is not None and stop.is_set():
                    return
                if skip < n_rows:
                    yield from rest(parquet.read_groups(file, groups, row_bytes), skip, stop)
                skip = max(0, skip - n_rows)

    def _ipc_batches(self) -> Iterator[pa.RecordBatch]:
        # Not mapped: the pages of a mapped file count as the process's memory once they are touched.
        with pa.OSFile(str(self._path)) as file:
            reader = pa.ipc.open_file(file, options=IPC_OPTIONS)
            for index in range(reader.num_record_batches):
                batch = reader.get_batch(index)
                yield checked(batch)

    def _completed(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for name, value in self._constants.items():
                if not matching(name, batch.schema.names):
                    batch = batch.append_column(name, pa.repeat(value, batch.num_rows))
            yield batch

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, PermissionError) as error:
            raise unreadable(self.name, error) from None
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged(self.name, error) from None


class TableSource(Source):
    """A table in memory. One that has a length is taken to be there still after it has been read."""

    name = "the windows"

    def __init__(self, table: Any) -> None:
        self._table = table
        self.repeats = isinstance(table, Sized) and (
            not isinstance(table, list | tuple) or all(isinstance(part, Sized) for part in table)
        )

    @property
    def n_rows(self) -> int | None:
        return self._table.num_rows if isinstance(self._table, pa.Table | pa.RecordBatch) else None

    def batches(self, skip: int = 0, stop: threading.Event | None = None) -> Iterator[pa.RecordBatch]:
        return rest(as_batches(self._table), skip, stop)


def unreadable(name: str, error: OSError) -> StreamcalError:
    why = os.strerror(error.errno) if error.errno else error
    return StreamcalError(f"{name} cannot be read: {why}. Check the path and its permissions.")


def warn_empty(name: str) -> None:
    warnings.warn(f"{name} is empty. Check the program that wrote it.", StreamcalWarning, stacklevel=2)


def rest(
    batches: Iterable[pa.RecordBatch], skip: int, stop: threading.Event | None
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for part in sliced(batch):
            if stop is not None and stop.is_set():
                return
            if skip < part.num_rows or not skip:
                yield part.slice(skip) if skip else part
            skip = max(0, skip - part.num_rows)
