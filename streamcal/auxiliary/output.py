"""Write a small table in a form that `--pixel-scale` and `--native-rate` read."""

import os
from pathlib import Path

import pyarrow as pa

from streamcal.outputs import csv_bytes, save
from streamcal.windows import TableWriter


def write_table(table: pa.Table, destination: str | os.PathLike[str]) -> None:
    """Parquet for a name that ends in `.parquet` or `.pq`, else CSV; `-` is CSV on standard output."""
    if Path(destination).suffix.lower() not in (".parquet", ".pq"):
        save(destination, csv_bytes(table))
        return
    with TableWriter(destination, table.schema) as writer:
        for batch in table.to_batches():
            writer.write(batch)
