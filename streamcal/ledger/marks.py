"""What identifies rows. Stores keep these numbers, so the way that they are made must never change."""

import contextlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from streamcal._ext.digest import digest, digest_rows
from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument
from streamcal.windows import Decoder
from streamcal.windows.checks import read_times
from streamcal.windows.columns import Columns
from streamcal.windows.lists import Lists, read_lists
from streamcal.windows.naming import Namer
from streamcal.windows.units import UnitTable

SAMPLE_ROWS = 512
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / φ
_FLAGS = ("reserved", "truncated")


def is_sampled(rows: Array, n_rows: int) -> Array:
    """Which of these rows are in the sample of a span of `n_rows`.

    Multiples of the golden ratio spread evenly, with no period that a filter could slip through. The sample
    holds the first and the last row, and that of a longer span is otherwise part of that of a shorter one.
    """
    limit = np.uint64(min(2**64 * SAMPLE_ROWS // max(n_rows, 1), 2**64 - 1))
    return np.asarray((rows.astype(np.uint64) * _GOLDEN <= limit) | (rows == n_rows - 1))


@dataclass(frozen=True)
class Marks:
    """One batch, in a form that does not depend on its writer. `units` are checksums of their names."""

    times: Floats
    units: Array
    samples: Lists
    _columns: Columns
    _others: list[str]

    def places(self, rows: Array) -> Floats:
        """A hash of the unit and the time of each of these rows."""
        return _shortened(self._places(rows))

    def keys(self, rows: Array) -> Floats:
        """A hash of the unit, the time and the samples: which observation each of these rows is."""
        keys = self._places(rows)
        starts, lengths = (
            part[rows].astype(np.int64) for part in (self.samples.starts, self.samples.lengths)
        )
        digest_rows(keys, self._sample_bits, starts, lengths)
        return _shortened(_mixed(keys))

    def checksums(self, before: Mapping[str, int] | None) -> dict[str, int]:
        """One for each column, going on from those of the rows before. Both must have the column."""
        with np.errstate(all="ignore"):
            times = np.where(np.isnan(self.times), np.nan, self.times + 0.0)
            words = {"time": times.view(np.uint32), "unit": self.units, "samples": self._sample_bits}
            for name in self._others:
                with contextlib.suppress(StreamcalError):  # a column that no row needs may hold anything
                    words[name] = _bits(self._read(name))
        return {
            name: digest(0 if before is None else before[name], column, name not in ("time", "unit"))
            for name, column in words.items()
            if before is None or name in before
        }

    def _read(self, name: str) -> Array:
        if name == "variance":
            return read_lists(self._columns, name).flat
        return self._columns.flags(name) if name in _FLAGS else self._columns.numbers(name)

    @cached_property
    def _sample_bits(self) -> Array:
        with np.errstate(all="ignore"):
            return _bits(self.samples.flat)

    def _places(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            times = _bits(self.times[rows] + 0.0).astype(np.uint64)
        return _mixed(times << np.uint64(32) | self.units[rows])


class Marker:
    """Reads the columns that calibration knows, under their names there. Use it from one thread at a time."""

    def __init__(self, instrument: Instrument, renames: Mapping[str, str] | None) -> None:
        self._decoder = Decoder(instrument, "calibrate", columns=renames)
        self._table = UnitTable(instrument)
        self._namer = Namer(self._table)
        self._names = np.zeros(1, np.uint32)  # by unit id plus one
        self.times = self._decoder.times
        self._time_columns: dict[tuple[str, ...], list[str]] = {}

    def time_columns(self, schema: pa.Schema) -> list[str]:
        if (names := tuple(schema.names)) not in self._time_columns:
            self._time_columns[names] = self._decoder.time_columns(schema)
        return self._time_columns[names]

    def marks(self, batch: pa.RecordBatch, origin: str) -> Marks:
        try:
            columns = self._decoder.columns(batch)
            if "samples" not in columns:
                raise columns.missing("samples", "the list of each window's electrons")
            samples = read_lists(columns, "samples")
            with np.errstate(all="ignore"):
                times, ids = (
                    read_times(columns, self._table.instrument),
                    self._namer.ids(columns, samples.lengths),
                )
        except StreamcalError as error:
            raise StreamcalError(f"{origin}: {error}") from None
        if new := self._table.units[len(self._names) - 1 :]:
            names = [zlib.crc32(unit.name.encode(errors="replace")) for unit in new]
            self._names = np.append(self._names, np.array(names, np.uint32))
        own = {"time", "samples", *self._namer.column_names}
        others = [name for name in columns.layout.positions if name not in own]
        return Marks(times, self._names.take(ids + 1, mode="clip"), samples, columns, others)


def _bits(values: Array) -> Array:
    """Those of float32, so that a writer which widens or narrows a column changes nothing."""
    return np.ascontiguousarray(values, np.float32).view(np.uint32)


def _mixed(bits: Array) -> Array:
    for _ in range(2):
        bits = (bits ^ bits >> np.uint64(31)) * _GOLDEN
    return np.asarray(bits ^ bits >> np.uint64(29))


def _shortened(bits: Array) -> Floats:
    """To the bits that a float64, and so JSON, holds exactly."""
    return (bits >> np.uint64(11)).astype(np.float64)
