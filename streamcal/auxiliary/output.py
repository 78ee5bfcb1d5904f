"""Write a small table in a form that `--pixel-scale` and `--native-rate` read."""

import os
import secrets
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from streamcal.errors import StreamcalError
from streamcal.windows import TableWriter


def write_table(table: pa.Table, destination: str | os.PathLike[str]) -> None:
    """Parquet for a name that ends in `.parquet` or `.pq`, else CSV; `-` is CSV on standard output."""
    name, path = os.fspath(destination), Path(destination)
    if path.suffix.lower() in (".parquet", ".pq"):
        with TableWriter(name, table.schema) as writer:
            for batch in table.to_batches():
                writer.write(batch)
        return
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink)
    text = sink.getvalue().to_pybytes()
    if name == "-":
        sys.stdout.buffer.write(text)
        sys.stdout.buffer.flush()
        return
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(text)
        else:
            _replace(path.resolve(), text)
    except OSError as error:
        raise StreamcalError(
            f"{name} cannot be written: {error.strerror or error}. "
            "Name a file in a folder that exists, is writable and has room."
        ) from None


def _replace(path: Path, text: bytes) -> None:
    """Half of a CSV file would read as a whole one that covers fewer devices."""
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        temporary.write_bytes(text)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
