"""Parquet in constant memory, a run of row groups at a time."""

import math
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.windows.batches import BATCH_BYTES, BATCH_ROWS

_RUN_BYTES = 8 << 20


def open_parquet(path: Path) -> pq.ParquetFile:
    # By default Arrow reads whole column chunks ahead, and its memory grows with the file.
    return pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 18, page_checksum_verification=True)


def runs(metadata: pq.FileMetaData) -> Iterator[tuple[range, int]]:
    """Row groups, small ones taken together, and the number of rows in each such run."""
    start = n_rows = size = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        n_rows += group.num_rows
        size += group.total_byte_size
        if size >= _RUN_BYTES or n_rows >= BATCH_ROWS or index == metadata.num_row_groups - 1:
            if n_rows:
                yield range(start, index + 1), n_rows
            start, n_rows, size = index + 1, 0, 0


def read_groups(file: pq.ParquetFile, groups: range) -> Iterator[pa.RecordBatch]:
    metadata = file.metadata
    n_rows = size = 0
    for group in map(metadata.row_group, groups):
        n_rows += group.num_rows
        # The stored size says little of what run-length and dictionary coding will unfold to.
        n_values = sum(group.column(index).num_values for index in range(group.num_columns))
        size += max(group.total_byte_size, 6 * n_values)
    batch_size = min(BATCH_ROWS, max(1, n_rows * BATCH_BYTES // max(size, 1)))
    yield from file.iter_batches(batch_size, row_groups=list(groups), use_threads=False)


def value_ranges(metadata: pq.FileMetaData, groups: range) -> dict[str, tuple[float, float] | None]:
    """The least and greatest value of each column that is not nested; None where statistics do not say."""
    ranges = {}
    for index in range(metadata.num_columns):
        column = metadata.schema.column(index)
        if column.max_repetition_level == 0:
            chunks = [metadata.row_group(group).column(index) for group in groups]
            ranges[column.path] = _range([chunk.statistics for chunk in chunks if chunk.num_values])
    return ranges


def _range(statistics: list[pq.Statistics | None]) -> tuple[float, float] | None:
    ends: list[float] = []
    for found in statistics:
        if found is None or found.logical_type.type not in ("NONE", "INT") or not found.has_min_max:
            return None
        ends += found.min, found.max
    if not ends or not all(isinstance(end, int | float) and not math.isnan(end) for end in ends):
        return None
    return float(min(ends)), float(max(ends))
