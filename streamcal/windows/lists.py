"""List columns of every Arrow kind, to and from flat arrays."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from streamcal.arrays import Array
from streamcal.windows.columns import Columns, plain, to_numbers

LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)


@dataclass
class Lists:
    """The rows of a list column, end to end in `flat`. A null row has length 0.

    `n_outer` is the length of each outer list where the column is nested, and `ragged` marks the rows
    whose inner lists differ in length.
    """

    flat: Array
    lengths: Array
    starts: Array
    n_outer: Array | None = None
    ragged: Array | None = None

    def block(self, rows: Array, size: int) -> Array:
        """Shape (len(rows), size), for increasing rows of that length. A view if they are all there is."""
        if len(rows) * size == len(self.flat):
            return self.flat.reshape(len(rows), size)
        if not len(rows):
            return np.empty((0, size), self.flat.dtype)
        # Every run of `size` values is a row of this view, so one index a window gathers it.
        step = self.flat.itemsize
        runs: Array = np.ndarray(
            (len(self.flat) - size + 1, size), self.flat.dtype, self.flat.data, strides=(step, step)
        )
        return np.asarray(runs[self.starts[rows]])


def read_lists(columns: Columns, name: str) -> Lists:
    """A column of windows, with NaN for what is null or masked."""
    if (lists := _unpack(columns.array(name))) is None:
        raise columns.wrong_type(name, "a list of numbers a row, flat or nested as AL × AC")
    if name in columns.layout.masks:
        mask = _unpack(columns.batch.column(columns.layout.masks[name]))
        if mask is None or not np.array_equal(mask.lengths, lists.lengths):
            raise columns.wrong_mask(name)
        lists.flat = np.where(mask.flat > 0, np.nan, lists.flat)
    if lists.n_outer is None and (n_outer := _astropy_outer_length(columns, name)):
        lists.n_outer = np.full(columns.n_rows, n_outer)
    return lists


def _astropy_outer_length(columns: Columns, name: str) -> int | None:
    """astropy flattens a column of 2D arrays, and notes their shape in the schema's metadata."""
    header = (columns.layout.schema.metadata or {}).get(b"table_meta_yaml")
    if header is None:
        return None
    theirs = re.escape(columns.layout.names[columns.layout.positions[name]]).encode()
    found = re.search(
        rb"name: " + theirs + rb"[,\s](?:(?!name:).)*?subtype: '?\w+\[(\d+),\d+\]", header, re.S
    )
    return int(found[1]) if found else None


def _unpack(array: pa.Array) -> Lists | None:
    kind = array.type
    array = plain(array)
    if pa.types.is_null(array.type):
        nothing = np.zeros(len(array), np.int64)
        return Lists(np.empty(0, np.float32), nothing, nothing)
    if not isinstance(array.type, LIST_TYPES):
        return None
    lengths, values = _flattened(array)
    n_outer = ragged = None
    if isinstance(values.type, LIST_TYPES):
        n_outer = lengths
        inner, values = _flattened(values)
        lengths = _sums(inner, n_outer)
        ragged = lengths**2 != n_outer * _sums(inner**2, n_outer)  # equal only if all inner lengths are
    if (flat := to_numbers(values)) is None:
        return None
    if isinstance(kind, pa.FixedShapeTensorType) and len(kind.shape) == 2:
        shape = kind.shape
        if kind.permutation == [1, 0]:
            flat, shape = flat.reshape(-1, *shape).transpose(0, 2, 1).ravel(), shape[::-1]
        n_outer = np.full(len(array), shape[0])
    return Lists(flat, lengths, lengths.cumsum() - lengths, n_outer, ragged)


def _flattened(array: pa.Array) -> tuple[Array, pa.Array]:
    """The length of each list, and their values end to end."""
    kind, count = array.type, len(array)
    # `.values` is much quicker than flatten(), but ignores a slice and keeps what null rows span.
    if count and not array.null_count and isinstance(kind, pa.FixedSizeListType):
        lengths = np.full(count, kind.list_size)
        values = array.values.slice(array.offset * kind.list_size, count * kind.list_size)
    elif count and not array.null_count and isinstance(kind, pa.ListType | pa.LargeListType):
        offsets = array.offsets.to_numpy()
        lengths = np.subtract(offsets[1:], offsets[:-1], dtype=np.int64)
        values = array.values.slice(int(offsets[0]), int(offsets[-1] - offsets[0]))
    else:
        lengths = np.asarray(pc.list_value_length(array).fill_null(0).to_numpy(), np.int64)
        values = array.flatten()
    return lengths, plain(values)


def _sums(values: Array, counts: Array) -> Array:
    """The sums of consecutive runs of `counts` values; runs may be empty."""
    totals = np.concatenate([[0], values.cumsum()])
    ends = counts.cumsum()
    return np.asarray(totals[ends] - totals[ends - counts])


def list_column(values: Array, lengths: ArrayLike | None = None, valid: ArrayLike | None = None) -> pa.Array:
    """An Arrow list column, null where `valid` is false.

    Parameters
    ----------
    values : ndarray
        Either flat, the rows end to end, or 2D, where row i gives its first `lengths[i]` values.
    lengths : array of int, shape (n_rows,)
        The values that each row takes up in `values`, null rows included. For 2D, all by default.
    """
    if lengths is None and values.ndim != 2:
        raise ValueError("Flat values need their lengths.")
    counts = np.full(len(values), values.shape[1]) if lengths is None else np.asarray(lengths, np.int64)
    if values.ndim == 2:
        whole = (counts == values.shape[1]).all()
        values = values.ravel() if whole else values[np.arange(values.shape[1]) < counts[:, None]]
    if counts.sum() != len(values):
        raise ValueError(f"The lengths add up to {counts.sum()}, but there are {len(values)} values.")
    nulls = None
    if valid is not None and not (keep := np.asarray(valid, bool)).all():
        # Parquet cannot store a null list that still spans values.
        values, counts, nulls = values[np.repeat(keep, counts)], counts * keep, pa.array(~keep)
    offsets = pa.array(np.concatenate([[0], counts.cumsum()]), pa.int32())
    return pa.ListArray.from_arrays(offsets, pa.array(values), mask=nulls)
