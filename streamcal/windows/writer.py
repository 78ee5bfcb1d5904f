"""Write batches to a file, a FIFO or standard output."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.outputs import temporary_beside, unwritable
from streamcal.windows.batches import size_of
from streamcal.windows.columns import matching
from streamcal.windows.conform import conformed, output_schema

_FORMATS = {".arrow": "ipc-file", ".feather": "ipc-file", ".ipc": "ipc-file", ".arrows": "ipc-stream"}
# Small batches are gathered, since a Parquet writer holds the index of every row group until it closes.
_GROUP_BYTES = 8 << 20
_GROUP_BATCHES = 1024


class TableWriter:
    """A context manager. A file appears, whole, only when the block ends without an exception.

    Parameters
    ----------
    destination : str or path
        `-`, a FIFO or `.arrows` gets an Arrow stream; `.arrow`, `.feather` and `.ipc` an Arrow file; any
        other name Parquet.
    schema : pyarrow.Schema, optional
        That of the output if no batch is written. Otherwise the first batch sets it.
    mixed : bool
        Whether later batches may hold windows of another size. Fixed-size lists then become plain ones.
    lenient : bool
        Leave out a column that the output cannot hold, with a warning, in place of failing.
    """

    def __init__(
        self,
        destination: str | os.PathLike[str],
        schema: pa.Schema | None = None,
        *,
        mixed: bool = False,
        lenient: bool = False,
    ) -> None:
        self._name = os.fspath(destination)
        self._empty_schema = pa.schema([]) if schema is None else schema
        self._mixed, self._lenient = mixed, lenient
        self._format = "ipc-stream"
        self._temporary: Path | None = None
        self._writer: Any = None
        self._pending: list[pa.RecordBatch] = []
        self._pending_bytes = 0
        self._dropped: set[str] = set()

    def __enter__(self) -> Self:
        with self._writing():
            self._file = self._open()
        if self._file.isatty():
            self._release()
            raise StreamcalError("The output is binary, and would go to a terminal. Pipe it, or name a file.")
        self._sink = _Sink(self._file)
        return self

    def write(self, batch: pa.RecordBatch) -> None:
        if self._writer is None and not batch.num_rows:
            self._empty_schema = batch.schema  # its types may be arbitrary, so wait for rows
            return
        with self._writing():
            if self._writer is None:
                self._start(batch.schema)
            batch = self._conform(batch)
            if self._format == "parquet":
                self._pending.append(batch)
                self._pending_bytes += size_of(batch)
                if self._pending_bytes >= _GROUP_BYTES or len(self._pending) >= _GROUP_BATCHES:
                    self._write_group()
            else:
                self._writer.write_batch(batch)
                self._file.flush()

    def leave_out(self, names: Iterable[str], why: str) -> None:
        """Warn once of each column that is missing from the output."""
        if new := set(names) - self._dropped:
            self._dropped |= new
            warnings.warn(
                f"{self._name} leaves out {', '.join(sorted(new))}, {why}", StreamcalWarning, stacklevel=3
            )

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                with self._writing():
                    self._finish()
        finally:
            self._release()

    def _open(self) -> IO[bytes]:
        if self._name in ("-", "/dev/stdout"):
            return sys.stdout.buffer
        path = Path(self._name)
        if path.is_dir() or self._name.endswith(os.sep):
            raise StreamcalError(f"{self._name} is a folder. Name a file, such as {path / 'out.parquet'}.")
        if (path.exists() and not path.is_file()) or self._name.startswith("/dev/fd/"):
            return path.open("wb")
        self._format = _FORMATS.get(path.suffix.lower(), "parquet")
        self._path = path.resolve()  # write through a link, and leave it in place
        self._temporary = temporary_beside(self._path)
        return self._temporary.open("xb")

    def _start(self, schema: pa.Schema) -> None:
        # An Arrow file, unlike a stream, has one dictionary a column for all of its batches.
        self._schema = output_schema(schema, self._format != "ipc-file", self._mixed)
        if self._format == "parquet" and self._lenient:
            unfit = [field.name for field in self._schema if not _fits_parquet(field)]
            self.leave_out(unfit, "which Parquet cannot hold. To keep every column, write `.arrows`.")
            self._schema = pa.schema(
                [field for field in self._schema if field.name not in unfit], self._schema.metadata
            )
        if self._format == "parquet":
            # Samples are noise: a dictionary of them only costs time.
            labels = [
                field.name
                for field in self._schema
                if not (pa.types.is_nested(field.type) or pa.types.is_floating(field.type))
            ]
            self._writer = pq.ParquetWriter(self._sink, self._schema, use_dictionary=labels)
        else:
            new = pa.ipc.new_file if self._format == "ipc-file" else pa.ipc.new_stream
            self._writer = new(self._sink, self._schema, options=pa.ipc.IpcWriteOptions(use_threads=False))

    def _conform(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if batch.schema.equals(self._schema):
            return batch
        names, arrays = batch.schema.names, []
        unused = set(range(len(names)))
        for field in self._schema:
            if not (found := [index for index in matching(field.name, names) if index in unused]):
                arrays.append(pa.nulls(batch.num_rows, field.type))
                continue
            unused.remove(found[0])
            try:
                arrays.append(conformed(batch.column(found[0]), field.type))
            except (pa.ArrowException, KeyError) as error:
                trouble = (
                    f"began as {field.type}, and later rows of {batch.schema.field(found[0]).type} do not "
                    f"fit ({error}). Give each input its own output."
                )
                if not self._lenient:
                    raise StreamcalError(f"{self._name}: column `{field.name}` {trouble}") from None
                self.leave_out([field.name], f"in some rows. It {trouble}")
                arrays.append(pa.nulls(batch.num_rows, field.type))
        self.leave_out(
            [names[index] for index in unused],
            "which the first rows did not have. To keep every column, give each input its own output.",
        )
        return pa.RecordBatch.from_arrays(arrays, schema=self._schema)

    def _write_group(self) -> None:
        if self._pending:
            self._writer.write_table(pa.Table.from_batches(self._pending, self._schema))
        self._pending, self._pending_bytes = [], 0

    def _finish(self) -> None:
        if is_empty := self._writer is None:
            self._start(self._empty_schema)
        if is_empty and self._format != "parquet":
            # So that a reader of batches learns the columns too.
            self._writer.write_batch(pa.RecordBatch.from_pylist([], self._schema))
        self._write_group()
        self._writer.close()
        self._file.flush()
        if self._temporary is not None:
            os.fsync(self._file.fileno())
            self._file.close()
            self._temporary.replace(self._path)

    def _release(self) -> None:
        if self._writer is not None:
            # After a failure a stream must not get its end marker, or its reader would think it whole.
            self._sink.muted = True
            with contextlib.suppress(pa.ArrowException, OSError):
                self._writer.close()
        if self._name not in ("-", "/dev/stdout"):
            with contextlib.suppress(OSError):
                self._file.close()
        if self._temporary is not None:
            self._temporary.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise  # the reader has had enough, which a command takes quietly
        except OSError as error:
            raise unwritable(self._name, error) from None
        except pa.ArrowNotImplementedError as error:
            raise StreamcalError(
                f"{self._name} cannot hold one of the columns ({error}). Drop it, or write `.arrows`."
            ) from None


def _fits_parquet(field: pa.Field) -> bool:
    try:
        with pq.ParquetWriter(pa.BufferOutputStream(), schema := pa.schema([field])) as writer:
            writer.write_table(pa.Table.from_arrays([pa.nulls(1, field.type)], schema=schema))
    except (pa.ArrowException, KeyError):
        return False
    return True


class _Sink:
    """What Arrow writes to, so that it neither closes the file nor needs to seek in it."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.muted = False

    def write(self, data: bytes) -> None:
        # Standard output is unbuffered under `python -u`, and may then take only a part.
        view = memoryview(data).cast("B")
        while len(view) and not self.muted:
            view = view[self._file.write(view) :]
