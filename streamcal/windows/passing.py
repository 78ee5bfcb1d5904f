"""Pass a user's rows through to an output."""

from collections.abc import Mapping

import pyarrow as pa

from streamcal.arrays import Array
from streamcal.windows.columns import without_views


def take_rows(batch: pa.RecordBatch, rows: Array) -> pa.RecordBatch:
    """Some rows, whatever the columns' types; Arrow has no `take` for its view types."""
    columns = [without_views(column).take(rows) for column in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names, metadata=batch.schema.metadata)


def with_columns(batch: pa.RecordBatch, columns: Mapping[str, pa.Array]) -> pa.RecordBatch:
    """The batch with new columns at its end, in place of any that have their names."""
    batch = batch.select([index for index, name in enumerate(batch.schema.names) if name not in columns])
    for name, column in columns.items():
        batch = batch.append_column(name, column)
    return batch
