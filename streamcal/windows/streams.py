"""Arrow IPC streams from pipes and files: joined, cut short, or silent for hours."""

import contextlib
import io
import os
import select
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows.formats import HEAD_BYTES, STREAM_MARKER, starts_stream

IPC_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)
_POLL_SECONDS = 0.05
_CHUNK_BYTES = 1 << 20
_TRUSTED_BYTES = 64 << 20  # a longer read grows as data arrives, since its length may be damage


class ByteStream:
    """Reads exactly as many bytes as are asked for, until the end of the input or `stop`."""

    closed = False  # pyarrow asks

    def __init__(self, file: IO[bytes] | io.RawIOBase, stop: threading.Event | None) -> None:
        self._file = file
        self._stop = stop
        self._ahead = b""
        self.position = 0
        self.ended = False
        self._descriptor: int | None = None
        # Only POSIX can wait on a pipe, and a stand-in for standard input may have no descriptor.
        with contextlib.suppress(OSError):
            self._descriptor = file.fileno() if os.name == "posix" else None
        if self._descriptor is not None and sys.platform == "linux":
            import fcntl

            # With the default 64 kB, writer and reader would take turns many times a batch.
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _CHUNK_BYTES)

    @property
    def stopped(self) -> bool:
        return self._stop is not None and self._stop.is_set()

    def peek(self, count: int) -> bytes:
        head = bytes(self.read(count))
        self._ahead = head + self._ahead
        self.position -= len(head)
        self.ended = False
        return head

    def read(self, count: int) -> memoryview:
        buffer = np.empty(min(count, _TRUSTED_BYTES), np.uint8)
        filled = 0
        while filled < count:
            if filled == len(buffer):
                buffer = np.concatenate([buffer, np.empty(min(filled, count - filled), np.uint8)])
            if not (received := self._read_some(buffer.data[filled:])):
                self.ended = True
                break
            filled += received
        self.position += filled
        return buffer.data[:filled]

    def chunks(self) -> Iterator[bytes]:
        while chunk := bytes(self.read(_CHUNK_BYTES)):
            yield chunk

    def _read_some(self, target: memoryview) -> int:
        if self._ahead:
            data, self._ahead = self._ahead[: len(target)], self._ahead[len(target) :]
        elif self._descriptor is None:
            data = b"" if self.stopped else self._file.read(len(target)) or b""
        else:
            while not self.stopped:
                if select.select([self._descriptor], [], [], _POLL_SECONDS)[0]:
                    with contextlib.suppress(BlockingIOError):
                        return os.readv(self._descriptor, [target])
            return 0
        target[: len(data)] = data
        return len(data)


def checked(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Arrow trusts the offsets and names in a message, and would read outside damaged ones."""
    batch.validate(full=True)
    _ = batch.schema.names  # raises UnicodeError if one is garbled
    return batch


def stream_batches(stream: ByteStream, name: str, quiet: bool = False) -> Iterator[pa.RecordBatch]:
    """Every batch of one or more streams joined end to end, each as soon as it has arrived."""
    n_rows = 0
    while head := stream.peek(HEAD_BYTES):
        whole = stream.position  # the end of the last whole batch
        try:
            if not (starts_stream(head) or STREAM_MARKER.startswith(head)):
                raise pa.ArrowInvalid("what follows the end of the stream is not another stream")
            reader = pa.ipc.open_stream(stream, options=IPC_OPTIONS)
            whole = stream.position
            for batch in reader:
                n_rows += checked(batch).num_rows
                whole = stream.position
                yield batch
            if stream.ended and stream.position > whole:
                raise pa.ArrowInvalid("cut short")
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if stream.stopped:
                return
            what = "is cut off inside a message" if stream.ended else f"is damaged ({str(error).strip()})"
            raise StreamcalError(
                f"{name}: the Arrow stream {what}, after {n_rows:,} whole rows. "
                "Check the program that wrote it, and send the remaining rows again."
            ) from None
        if stream.ended:
            if not (stream.stopped or quiet):
                warnings.warn(
                    f"{name}: the Arrow stream ended after {n_rows:,} rows without its end marker, so more "
                    "may have been meant to come. Check that its writer finished and closed the stream.",
                    StreamcalWarning,
                    stacklevel=2,
                )
            return
