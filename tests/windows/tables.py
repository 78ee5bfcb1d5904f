"""Small clean window tables, and their decoded form."""

import functools

import numpy as np
import pyarrow as pa

from streamcal.instrument import load_instrument
from streamcal.windows import Decoder, Reason, as_batches, find_sources

LSF = "FOV1-ROW2-AF4-WC1"
PSF = "FOV2-ROW3-AF5-WC0-NOGATE"


@functools.cache
def gaia():
    return load_instrument("gaia")


def columns(count=12, unit=LSF, shape=None, seed=0):
    """A dict of arrays. Every number survives float16, and the samples are whole, so all forms hold them."""
    rng = np.random.default_rng(seed)
    shape = shape or ((18, 12) if unit == PSF else (18,))
    distance = sum((axis - (size - 1) / 2) ** 2 for axis, size in zip(np.indices(shape), shape, strict=True))
    samples = np.round(1500 * np.exp(-distance / 3)) + rng.integers(0, 4, (count, *shape))
    return {
        "unit": np.array([unit] * count),
        "time": 100 + np.arange(count) / 4,
        "nu_eff": rng.integers(10, 15, count) / 8,
        "mu": rng.integers(20, 1900, count).astype(float),
        "source_al": rng.integers(-4, 5, count) / 8,
        "source_ac": rng.integers(-4, 5, count) / 8,
        "al_rate": rng.integers(1, 4, count) / 64,
        "ac_rate": rng.integers(-7, 8, count) / 8,
        "flux": rng.integers(1000, 1200, count) * 4.0,
        "background": np.full(count, 5.0),
        "reserved": np.arange(count) % 5 == 0,
        "samples": samples.reshape(count, -1).astype(np.float32),
    }


def table(count=12, unit=LSF, shape=None, seed=0, **changes):
    """The same as an Arrow table with plain lists. A change of None drops the column."""
    clean = {name: values.tolist() for name, values in columns(count, unit, shape, seed).items()}
    return pa.table({name: values for name, values in (clean | changes).items() if values is not None})


def mixed():
    """1D and 2D windows, interleaved."""
    both = pa.concat_tables([table(6), table(6, PSF, seed=1)])
    return both.take(np.arange(12).reshape(2, 6).T.ravel())


def changed(original, name, row, value):
    values = original[name].to_pylist()
    values[row] = value
    return original.set_column(original.column_names.index(name), name, pa.array(values))


def decode(data, purpose="calibrate", instrument=None, **options):
    (batch,) = as_batches(data.combine_chunks() if isinstance(data, pa.Table) else data)
    return Decoder(instrument or gaia(), purpose, **options).decode(batch, "night3.parquet")


def reasons(data, purpose="calibrate", instrument=None, **options):
    return [Reason(code).name.lower() for code in decode(data, purpose, instrument, **options).reasons]


def outcome(data, purpose="calibrate", instrument=None, **options):
    """All that decoding says of each row, in a form that compares equal however the rows were batched."""
    decoder, rows = Decoder(instrument or gaia(), purpose, **options), []
    for batch in as_batches(data):
        decoded = decoder.decode(batch, "table")
        found = [[Reason(code).name.lower()] for code in decoded.reasons]
        for group in decoded.groups:
            assert np.array_equal(group.windows.row, group.index)
            group.windows.row[:] = 0
            for index, unit_id, record in zip(
                group.index, group.unit_ids, group.windows.records, strict=True
            ):
                head, rest = record[: group.windows.head], record[group.windows.head :].view(np.float32)
                found[index] += decoder.units[unit_id].name, repr(head.tolist()), repr(rest.tolist())
                found[index] += decoded.reserved[index], decoded.clamped[index]
        rows += found
    return rows


def read(*inputs, **options):
    return [batch for source in find_sources(inputs) for batch in source.batches(**options)]


def stream_bytes(data, rows=None, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, data.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(data, rows)
    return sink.getvalue().to_pybytes()
