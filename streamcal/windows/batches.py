"""Whatever table a caller holds in memory, as Arrow batches of a few megabytes."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import StreamcalError, StreamcalWarning

BATCH_BYTES = 4 << 20
# Decoding takes a few hundred bytes a row, however narrow the table is.
BATCH_ROWS = 32_768


def as_batches(data: Any) -> Iterator[pa.RecordBatch]:
    """The rows of a table, in order.

    Takes anything with the Arrow C stream or array interface (pyarrow, polars, DuckDB), a pandas or astropy
    table, a NumPy structured array, a dict of arrays, or an iterable of those.
    """
    for batch in _whole_batches(data):
        yield from sliced(batch)


def sliced(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Views of a batch, each of about BATCH_BYTES or less."""
    step = BATCH_ROWS
    # The first size is quick but counts the whole of a sliced buffer.
    if batch.get_total_buffer_size() > 2 * BATCH_BYTES and (size := size_of(batch)) > 2 * BATCH_BYTES:
        step = min(step, max(1, batch.num_rows * BATCH_BYTES // size))
    if batch.num_rows <= step:
        yield batch
        return
    for start in range(0, batch.num_rows, step):
        yield batch.slice(start, step)


def size_of(batch: pa.RecordBatch) -> int:
    try:
        return int(batch.nbytes)
    except pa.ArrowException:  # older versions of pyarrow cannot measure view types
        return int(batch.get_total_buffer_size())


def _whole_batches(data: Any) -> Iterator[pa.RecordBatch]:
    pandas = sys.modules.get("pandas")
    if isinstance(data, pa.RecordBatch):
        yield data
    elif isinstance(data, pa.Table):
        yield from data.to_batches()
    elif pandas is not None and isinstance(data, pandas.DataFrame):
        # Its own Arrow export refuses cells that hold 2D arrays, and starts a thread pool.
        index = [(name, data.index.get_level_values(name)) for name in data.index.names if name is not None]
        yield from _from_columns([*data.items(), *(item for item in index if item[0] not in data)])
    elif hasattr(data, "colnames"):  # astropy
        yield from _from_columns([(name, data[name]) for name in data.colnames])
    elif isinstance(data, np.ndarray) and data.dtype.names:
        yield from _from_columns([(name, data[name]) for name in data.dtype.names])
    elif isinstance(data, Mapping):
        yield from _from_columns(data.items())
    elif hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        try:
            is_stream = hasattr(data, "__arrow_c_stream__")
            batches = pa.RecordBatchReader.from_stream(data) if is_stream else [pa.record_batch(data)]
        except pa.ArrowException as error:
            raise _not_a_table(data) from error
        yield from batches
    elif isinstance(data, Iterable) and not isinstance(data, str | bytes | np.ndarray):
        for item in data:
            yield from _whole_batches(item)
    else:
        raise _not_a_table(data)


def _not_a_table(data: Any) -> StreamcalError:
    cure = "Give a pyarrow, pandas, polars, DuckDB or astropy table, or a dict of NumPy arrays."
    if isinstance(data, str | os.PathLike):
        cure = "To read a file, give pyarrow.parquet.read_table(path), or use the command line."
    elif hasattr(data, "collect"):
        cure = "Call its .collect() first."
    return StreamcalError(f"A {type(data).__name__} is not a table of windows. {cure}")


def _from_columns(columns: Iterable[tuple[Any, Any]]) -> list[pa.RecordBatch]:
    names, arrays = [], []
    for name, values in columns:
        try:
            arrays.append(pa.scalar(values) if np.isscalar(values) else _array(values))
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            # Most likely nobody reads it. If the decoder does, it refuses this type.
            arrays.append(pa.scalar(None, pa.struct([("not_convertible", pa.bool_())])))
            warnings.warn(
                f"Column `{name}` has no Arrow form ({error}). Convert it to numbers or text, or drop it.",
                StreamcalWarning,
                stacklevel=2,
            )
        names.append(str(name))
    lengths = {
        name: len(array)
        for name, array in zip(names, arrays, strict=True)
        if not isinstance(array, pa.Scalar)
    }
    if len(counts := set(lengths.values())) > 1 or (names and not counts):
        found = ", ".join(f"`{name}` has {length}" for name, length in lengths.items()) or "none is an array"
        raise StreamcalError(f"Columns must have one entry a window, but {found}. Make their lengths equal.")
    arrays = [pa.repeat(array, *counts) if isinstance(array, pa.Scalar) else array for array in arrays]
    return list(pa.Table.from_arrays(arrays, names).to_batches())


def _array(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, np.ndarray) and values.dtype != object:
        return _from_numpy(values)
    if hasattr(values, "jd1"):
        raise TypeError("an astropy Time is not in the instrument's time unit")
    first = next((cell for cell in values if cell is not None and cell is not np.nan), None)
    if isinstance(first, np.ndarray) and (
        first.ndim > 1 or not first.dtype.isnative or np.ma.isMaskedArray(first)
    ):
        return pa.array([cell.tolist() if isinstance(cell, np.ndarray) else None for cell in values])
    if isinstance(values, np.ma.MaskedArray):
        return pa.array(values.tolist())
    if isinstance(getattr(values, "dtype", None), np.dtype) and not values.dtype.isnative:
        return _from_numpy(np.asarray(values))
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        if not isinstance(first, np.ndarray):
            raise
        # Cells of several dtypes.
        return pa.array([cell.tolist() if isinstance(cell, np.ndarray) else None for cell in values])


def _from_numpy(values: Array) -> pa.Array:
    """Each axis after the first becomes a level of lists, so that the decoder can check AL × AC."""
    mask = getattr(values, "mask", None)
    data = np.asarray(getattr(values, "unmasked", values))
    flat = np.ascontiguousarray(
        data, data.dtype.newbyteorder("=") if not data.dtype.isnative else None
    ).ravel()
    hidden = np.broadcast_to(mask, data.shape).ravel() if mask is not None and np.any(mask) else None
    array = pa.array(flat, mask=hidden)
    for size in reversed(data.shape[1:]):
        if not size:
            raise ValueError(f"its shape is {data.shape}")
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array
