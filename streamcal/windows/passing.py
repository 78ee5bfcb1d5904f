"""Pass a user's rows through to an output."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array


def take_rows(batch: pa.RecordBatch, rows: Array) -> pa.RecordBatch:
    """Some rows, in increasing order, whatever the columns' types."""
    if not len(rows):
        return batch.slice(0, 0)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)

    def taken(column: pa.Array) -> pa.Array:
        try:
            return column.take(rows)
        except pa.ArrowNotImplementedError:  # views and run-end encoding, at any depth
            return pa.concat_arrays([column.slice(int(run[0]), len(run)) for run in runs])

    return pa.RecordBatch.from_arrays([taken(column) for column in batch.columns], schema=batch.schema)


def opaque_columns(batch: pa.RecordBatch) -> list[int]:
    """Those whose type pyarrow can carry, but has no Python class for, such as Arrow's older intervals."""

    def is_opaque(index: int) -> bool:
        try:
            batch.column(index)
        except KeyError:
            return True
        return False

    return [index for index in range(batch.num_columns) if is_opaque(index)]


def with_columns(batch: pa.RecordBatch, columns: Mapping[str, pa.Array]) -> pa.RecordBatch:
    """The batch with new columns at its end, in place of any that have their names."""
    batch = batch.select([index for index, name in enumerate(batch.schema.names) if name not in columns])
    for name, column in columns.items():
        batch = batch.append_column(name, column)
    return batch
