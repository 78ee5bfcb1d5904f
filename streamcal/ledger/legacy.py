"""Recognise the files of a format-1 store, which knew each by the printed form of its first and last row."""

import hashlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.ledger.errands import Cursor
from streamcal.windows.passing import opaque_columns


def digests(cursor: Cursor, row: int) -> set[str]:
    """All that format 1 may have recorded for a row, if the source has it.

    The printed form depended on whether pandas was installed and on the version of pyarrow, and columns may
    have been added since: one anywhere, or several at the end.
    """
    _, batch = next(cursor.read(row, row + 1), (0, None))
    if batch is None:
        return set()
    opaque, found = opaque_columns(batch), set()
    cells = [batch.column(index)[:1] for index in range(batch.num_columns) if index not in opaque]
    for with_pandas, with_half in itertools.product([False, True], repeat=2):
        for texts in _subsets([_printed(cell, with_pandas, with_half) for cell in cells]):
            found.add(hashlib.sha256(f"[{', '.join(texts)}]".encode()).hexdigest()[:24])
    return found


def _subsets(texts: list[str]) -> Iterator[list[str]]:
    for index in range(len(texts)):
        yield texts[: index + 1]
        yield texts[:index] + texts[index + 1 :]


def _printed(cell: pa.Array, with_pandas: bool, with_half: bool) -> str:
    kind = cell.type
    try:
        if getattr(kind, "unit", None) == "ns" and not cell.null_count and not pa.types.is_time(kind):
            return _nanoseconds(cell, with_pandas)
        value = cell[0].as_py()
    except (ValueError, OverflowError, KeyError):
        return "None"
    while hasattr(kind, "value_type"):
        kind = kind.value_type
    return ascii(_halves(value, np.float16 if with_half else float) if kind == pa.float16() else value)


def _halves(value: Any, kind: type) -> Any:
    if isinstance(value, list):
        return [_halves(item, kind) for item in value]
    return None if value is None else kind(value)


def _nanoseconds(cell: pa.Array, with_pandas: bool) -> str:
    kind, count = cell.type, cell.cast(pa.int64())[0].as_py()
    is_stamp = pa.types.is_timestamp(kind)
    coarser = pa.scalar(count // 1000, pa.timestamp("us", kind.tz) if is_stamp else pa.duration("us")).as_py()
    if not with_pandas:
        return ascii(None if count % 1000 else coarser)
    part = count % 10**9
    fraction = f".{part:09d}" if count % 1000 else f".{part // 1000:06d}" if part else ""
    if is_stamp:
        zone = f", tz='{coarser.tzinfo}'" if kind.tz else ""
        return f"Timestamp('{coarser:%Y-%m-%d %H:%M:%S}{fraction}{coarser:%z}'{zone})"
    minutes, seconds = divmod(coarser.seconds, 60)
    clock = f"{'+' * (count < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return f"Timedelta('{coarser.days} days {clock}{fraction}')"
