"""`streamcal.diagnose`."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array, groups
from streamcal.diagnostics.unseen import COLUMNS, has_shapes, measure
from streamcal.errors import StreamcalError
from streamcal.instrument.rates import TablePath
from streamcal.model.windows import Windows
from streamcal.process import single_threaded_blas
from streamcal.store.public import Store, reader_of
from streamcal.store.reader import Reader
from streamcal.windows import find_sources
from streamcal.windows.passing import with_columns
from streamcal.windows.reading import Reading

_WAITING_BYTES = 256 << 20  # beyond this, the oldest interval is taken to be whole

_Piece = tuple[Windows, Array, pa.RecordBatch]


def diagnose(
    store: str | os.PathLike[str] | Store,
    windows: Any,
    *,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
) -> pa.Table:
    """The size and shape of each star of a 2D unit, beside those of a model that it took no part in.

    A reserved star is held against its solution. The others are cross-validated, in five folds an interval,
    unless the model has drift smear; then they are left out.

    Parameters
    ----------
    store : path or Store
    windows
        Paths, or a table in memory.
    columns, pixel_scale, native_rate
        As for `Calibrator`.

    Returns
    -------
    pyarrow.Table
        The windows' columns that are not lists; `start`, of the interval; `fit_flux`, `magnitude` and `chi2`
        (a degree of freedom); `fwhm`, `t`, `e1` and `e2`, each with `_star` and `_model`; and the residuals
        `dt_over_t`, `de1` and `de2`, star less model.
    """
    reader, tables = reader_of(store), []
    with single_threaded_blas:
        for unit, start, pieces in _intervals(reader, windows, Reading(columns, pixel_scale, native_rate)):
            if (solution := reader.solution(unit, start)) is None or solution.status == "failed":
                continue
            parts, reserved, rows = zip(*pieces, strict=True)
            index, values = measure(
                reader.instrument, solution, Windows.join(parts), np.concatenate(reserved)
            )
            added = {"start": np.full(len(index), start), **dict(zip(COLUMNS, values.T, strict=True))}
            table = pa.concat_tables((pa.table(batch) for batch in rows), promote_options="permissive")
            for batch in table.take(index).combine_chunks().to_batches():
                arrays = {name: pa.array(column, from_pandas=True) for name, column in added.items()}
                tables.append(pa.table(with_columns(batch, arrays)))
    if not tables:
        raise StreamcalError(
            f"{reader.path} has no solution for any star that can be measured. That takes a 2D unit of "
            "single pixels, and with drift smear some reserved windows."
        )
    return pa.concat_tables(tables, promote_options="permissive")


def _intervals(reader: Reader, windows: Any, reading: Reading) -> Iterator[tuple[str, float, list[_Piece]]]:
    decoder, size = reading.decoder(reader.instrument, "calibrate"), 0
    waiting: dict[tuple[str, float], list[_Piece]] = {}
    for source in find_sources(windows, reading.columns):
        first_row = 0
        for batch in source.batches():
            decoded = decoder.decode(batch, source.name, first_row)
            first_row += batch.num_rows
            scalars = batch.select(
                [at for at, one in enumerate(batch.schema) if not pa.types.is_nested(one.type)]
            )
            for group in decoded.groups:
                for unit_id, members in groups(group.unit_ids):
                    if not has_shapes(unit := decoder.units[unit_id]):
                        continue
                    for start, index in groups(reader.timeline(unit).starts(group.windows.time[members])):
                        rows, some = group.index[members[index]], group.windows[members[index]]
                        waiting.setdefault((unit.name, start), []).append(
                            (some, decoded.reserved[rows], scalars.take(rows))
                        )
                        size += some.records.nbytes
            while size > _WAITING_BYTES:
                pieces = waiting.pop(key := next(iter(waiting)))
                size -= sum(piece[0].records.nbytes for piece in pieces)
                yield *key, pieces
    yield from ((*key, pieces) for key, pieces in waiting.items())
