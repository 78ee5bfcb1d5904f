"""Parquet in constant memory, a run of row groups at a time."""

import math
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.windows.batches import BATCH_BYTES, BATCH_ROWS
from streamcal.windows.columns import matching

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


def row_bytes(file: pq.ParquetFile) -> float:
    """The size in memory of one of the first rows. Dictionary coding can make the stored size far less."""
    first = next(file.iter_batches(64, use_threads=False), None)
    return float(first.get_total_buffer_size() / first.num_rows) if first else 0.0


def read_groups(file: pq.ParquetFile, groups: range, least_row_bytes: float) -> Iterator[pa.RecordBatch]:
    found = [file.metadata.row_group(index) for index in groups]
    stored = sum(group.total_byte_size for group in found) / max(1, sum(group.num_rows for group in found))
    batch_size = min(BATCH_ROWS, max(1, int(BATCH_BYTES / max(stored, least_row_bytes, 1))))
    yield from file.iter_batches(batch_size, row_groups=list(groups), use_threads=False)


def read_columns(file: pq.ParquetFile, names: list[str], skip: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """A few narrow columns, from the run that holds the row `skip` on, each batch after its first row."""
    first_row = 0
    for groups, n_rows in runs(file.metadata):
        if first_row + n_rows <= skip:
            first_row += n_rows
            continue
        for batch in file.iter_batches(BATCH_ROWS, list(groups), names, use_threads=False):
            yield first_row, batch
            first_row += batch.num_rows


def value_ranges(file: pq.ParquetFile, name: str) -> dict[range, tuple[float, float] | None]:
    """For each run, the least and greatest value of a column; None or absent where statistics do not say."""
    paths = [file.schema.column(index).path for index in range(file.metadata.num_columns)]
    if len(found := matching(name, paths)) != 1:
        return {}

    def statistics(index: int) -> pq.Statistics | None:
        # Asked for the metadata of a damaged column chunk, pyarrow aborts the process. Reading a row of it
        # first turns that into an exception.
        next(file.iter_batches(1, row_groups=[index], columns=[paths[found[0]]], use_threads=False), None)
        return file.metadata.row_group(index).column(found[0]).statistics

    return {
        groups: _range([statistics(index) for index in groups if file.metadata.row_group(index).num_rows])
        for groups, _ in runs(file.metadata)
    }


def _range(statistics: list[pq.Statistics | None]) -> tuple[float, float] | None:
    ends: list[float] = []
    for found in statistics:
        if found is None or found.logical_type.type not in ("NONE", "INT") or not found.has_min_max:
            return None
        ends += found.min, found.max
    if not ends or not all(isinstance(end, int | float) and not math.isnan(end) for end in ends):
        return None
    return float(min(ends)), float(max(ends))
