"""The `solutions` data set: one Parquet file for each interval number, one row for each unit and interval."""

import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.solution import Solution
from streamcal.store.files import DamagedStoreError

FOLDER = "solutions"
_SCHEMA_1 = pa.schema(
    [
        ("unit", pa.string()),
        *((name, pa.float64()) for name in ("start", "stop")),
        *((name, pa.list_(pa.field("element", pa.float64()))) for name in ("coefficients", "errors")),
        *((name, pa.int64()) for name in ("n_used", "n_rejected", "n_reserved", "n_late")),
        *((name, pa.float64()) for name in ("chi2", "dof", "reserved_chi2")),
        ("status", pa.string()),
        *((name, pa.bool_()) for name in ("changed", "provisional", "two_sided")),
    ]
)
SCATTERS = ("al_scatter", "ac_scatter", "flux_scatter", "background_scatter", "background_offset")
# Format 2 added these at the end. They are null in the rows of format 1.
SCHEMA = pa.schema(
    [
        *_SCHEMA_1,
        ("misfit", pa.float64()),
        ("poor_fit", pa.string()),
        *((name, pa.float64()) for name in SCATTERS),
    ]
)
_CHECKSUM = b"streamcal.crc32"


def file_name(number: int) -> str:
    return f"{FOLDER}/interval-{number:08d}.parquet"


def file_numbers(names: Iterable[str]) -> set[int]:
    return {
        int(match[1]) for name in names if (match := re.search(r"(?:^|/)interval-(-?\d+)\.parquet$", name))
    }


def to_batch(solutions: Sequence[Solution]) -> pa.RecordBatch:
    columns = [
        pa.array([getattr(solution, field.name) for solution in solutions], field.type) for field in SCHEMA
    ]
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)


def replace_rows(old: pa.Table, new: pa.Table) -> pa.Table:
    """The old rows give way to new ones of the same unit that overlap them in time."""
    spans: dict[str, list[tuple[float, float]]] = {}
    for unit, start, stop in _spans(new):
        spans.setdefault(unit, []).append((start, stop))
    keep = [
        not any(start < high and low < stop for low, high in spans.get(unit, ()))
        for unit, start, stop in _spans(old)
    ]
    return pa.concat_tables([old.filter(pa.array(keep, pa.bool_())), new])


def encode(table: pa.Table) -> bytes:
    keys = [span[:2] for span in _spans(table)]
    if keys != sorted(keys):
        table = table.sort_by([("unit", "ascending"), ("start", "ascending")])
    sink = pa.BufferOutputStream()
    stamped = table.replace_schema_metadata({_CHECKSUM: _checksum(table)})
    pq.write_table(
        stamped, sink, compression="none", use_dictionary=False, write_statistics=["unit", "start"]
    )
    return bytes(sink.getvalue().to_pybytes())


def decode(content: bytes, path: Path) -> pa.Table:
    """`content` is the whole file, read through one descriptor, so that a commit cannot come in between."""
    try:
        table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
        table.validate(full=True)
        is_known = table.schema.equals(SCHEMA) or table.schema.equals(_SCHEMA_1)
        whole = is_known and (table.schema.metadata or {}).get(_CHECKSUM) == _checksum(table)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DamagedStoreError(path, str(error).strip()) from None
    if not whole:
        raise DamagedStoreError(path, "wrong checksum")
    for field in list(SCHEMA)[table.num_columns :]:
        table = table.append_column(field, pa.nulls(table.num_rows, field.type))
    return table.replace_schema_metadata(None)


def _spans(table: pa.Table) -> Iterable[tuple[str, float, float]]:
    return zip(*(table[name].to_pylist() for name in ("unit", "start", "stop")), strict=True)


def _checksum(table: pa.Table) -> bytes:
    """Over the values, since Parquet's own checksums leave out the footer."""
    total = 0
    for column in table.columns:
        if pa.types.is_string(column.type):
            total = zlib.crc32("\0".join(text or "" for text in column.to_pylist()).encode(), total)
        elif pa.types.is_list(column.type):
            for chunk in filter(len, column.chunks):
                # Not `flatten`, which would import pyarrow.compute and slow `status` by a tenth.
                values = chunk.values[chunk.offsets[0].as_py() : chunk.offsets[-1].as_py()]
                total = zlib.crc32(
                    (values.fill_null(-1) if values.null_count else values).to_numpy().data, total
                )
        else:
            numbers = [-1 if value is None else value for value in column.to_pylist()]
            total = zlib.crc32(np.array(numbers, np.float64).data, total)
    return str(total).encode()
