"""Put more windows than fit in memory into time order: a sample sort, with its buckets on disk."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamcal.archive.scratch import Workspace, read_rows
from streamcal.arrays import Array, groups
from streamcal.model.windows import Windows, in_time_order

_BUCKET_BYTES = 2**23
# With this many, a bucket of twice the intended size is a one-in-a-billion event.
_SAMPLES_A_BUCKET = 64


def sorted_chunks(space: Workspace, read: Callable[[], Iterable[Windows]], n_bytes: int) -> Iterator[Windows]:
    """What `in_time_order` would give, in chunks. `read` gives windows of one width, and is called twice."""
    if n_bytes <= 2 * _BUCKET_BYTES:
        yield in_time_order(Windows.join(list(read())))
        return
    edges = _edges(read(), _SAMPLES_A_BUCKET / _BUCKET_BYTES)
    (folder := space.temporary()).mkdir()
    counts: dict[int, int] = {}
    for chunk in _gathered(read()):
        for bucket, index in groups(np.searchsorted(edges, _keys(chunk))):
            with (folder / str(bucket)).open("ab") as file:
                file.write(chunk[index].records.data)
            counts[bucket] = counts.get(bucket, 0) + len(index)
    width, form = chunk.records.shape[1], (chunk.n_dependences, chunk.n_samples)
    del chunk
    for bucket, count in sorted(counts.items()):
        space.check()
        yield in_time_order(Windows(read_rows(folder / str(bucket), width, 0, count), *form))
        (folder / str(bucket)).unlink()
    folder.rmdir()


def _keys(windows: Windows) -> Array:
    # NumPy orders complex numbers by one part and then the other, so windows that share a time still spread.
    return windows.time + 1j * windows.source_al


def _edges(chunks: Iterable[Windows], samples_a_byte: float) -> Array:
    """They decide only where the chunks end, never the order."""
    # Unseeded: made-up times that came from the same seed would put every edge at one end.
    rng = np.random.default_rng()
    sample = [
        _keys(chunk)[rng.random(len(chunk)) < samples_a_byte * chunk.records[0].nbytes] for chunk in chunks
    ]
    return np.sort(np.concatenate(sample))[_SAMPLES_A_BUCKET::_SAMPLES_A_BUCKET]


def _gathered(chunks: Iterable[Windows]) -> Iterator[Windows]:
    """Small chunks joined, so that each bucket gets few, large writes."""
    parts, n_bytes = [], 0
    for chunk in chunks:
        parts.append(chunk)
        if (n_bytes := n_bytes + chunk.records.nbytes) >= _BUCKET_BYTES:
            joined, parts, n_bytes = Windows.join(parts), [], 0
            yield joined
    if parts:
        yield Windows.join(parts)
