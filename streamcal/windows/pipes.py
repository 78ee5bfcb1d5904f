"""Standard input, FIFOs and devices."""

import contextlib
import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from streamcal.errors import StreamcalError
from streamcal.windows.formats import HEAD_BYTES, detect
from streamcal.windows.sources import FileSource, Source, rest, unreadable, warn_empty
from streamcal.windows.streams import ByteStream, stream_batches


class PipeSource(Source):
    """Standard input, or a FIFO or device at `location`."""

    def __init__(self, location: Path | None, samples: str = "samples") -> None:
        self.name = "standard input" if location is None else str(location)
        self.location = location or "-"
        self._location, self._samples = location, samples

    def batches(self, skip: int = 0, stop: threading.Event | None = None) -> Iterator[pa.RecordBatch]:
        with self._open() as file:
            if file.isatty():
                raise StreamcalError(f"{self.name} is a terminal. Pipe windows in, or name a file.")
            stream = ByteStream(file, stop)
            head = stream.peek(HEAD_BYTES)
            if stream.stopped:
                return
            found = detect(head, self.name)
            if found == "ipc-stream":
                yield from rest(stream_batches(stream, self.name), skip, stop)
            elif found == "empty":
                warn_empty(self.name)
            else:
                # The other formats are not read from front to back, so they must lie on disk first.
                with tempfile.TemporaryDirectory(prefix="streamcal-") as folder:
                    self._spool(stream, Path(folder, "input"))
                    if not stream.stopped:
                        spooled = FileSource(Path(folder, "input"), self.name, samples=self._samples)
                        yield from spooled.batches(skip, stop)

    def _open(self) -> contextlib.AbstractContextManager[IO[bytes] | io.RawIOBase]:
        if self._location is None:
            if sys.stdin is None:
                raise StreamcalError("Standard input is closed. Pipe windows in, or name a file.")
            return contextlib.nullcontext(sys.stdin.buffer)
        try:
            # A blocking open would wait for the FIFO's writer, deaf to `stop`.
            return io.FileIO(os.open(self._location, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0)))
        except OSError as error:
            raise unreadable(self.name, error) from None

    def _spool(self, stream: ByteStream, path: Path) -> None:
        tail = b""
        try:
            with path.open("wb") as file:
                for chunk in stream.chunks():
                    # Arrow would take the last file's index for that of the first, and say nothing.
                    if any(seam in tail + chunk for seam in (b"\0PAR1PAR1", b"ARROW1ARROW1")):
                        raise StreamcalError(
                            f"{self.name} holds several files joined end to end, which only Arrow streams "
                            "allow. Name the files, or their folder, as the input."
                        )
                    file.write(chunk)
                    tail = chunk[-12:]
        except OSError as error:
            raise StreamcalError(
                f"{self.name} could not be spooled to {path.parent} ({error.strerror}). "
                "Point TMPDIR at a larger disk, or send an Arrow stream."
            ) from None
