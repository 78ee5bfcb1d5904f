"""Windows that wait on the shelf for their block to fill."""

from dataclasses import dataclass

from streamcal.model.windows import Windows
from streamcal.store.shelf import Item, Shelf

# Smaller chunks are joined, so that a trickle of windows does not become a heap of files.
_LEAST_CHUNK_BYTES = 2**17


@dataclass(frozen=True)
class Buffer:
    """Immutable, so that a checkpoint or a provisional solution can share it."""

    chunks: tuple[Item, ...] = ()
    count: int = 0
    last_bytes: int = 0


@dataclass(frozen=True)
class Buffers:
    """Fills and reads the buffers of one unit."""

    shelf: Shelf
    n_dependences: int
    n_samples: int

    def of(self, windows: Windows) -> Buffer:
        return self.extended(Buffer(), windows)

    def extended(self, buffer: Buffer, windows: Windows) -> Buffer:
        if not len(windows):
            return buffer
        chunks, count = buffer.chunks, buffer.count + len(windows)
        # Only a chunk that is still in memory: reading could fail, and then the new windows would be lost.
        if chunks and buffer.last_bytes < _LEAST_CHUNK_BYTES and chunks[-1].in_memory:
            chunks, windows = chunks[:-1], Windows.join([self._windows(chunks[-1]), windows])
        return Buffer((*chunks, self.shelf.put(windows.records)), count, windows.records.nbytes)

    def load(self, buffer: Buffer) -> Windows:
        parts = [self._windows(chunk) for chunk in buffer.chunks]
        return Windows.join(parts) if parts else Windows.zeros(0, self.n_dependences, self.n_samples)

    def _windows(self, chunk: Item) -> Windows:
        return Windows(chunk.load(), self.n_dependences, self.n_samples)
