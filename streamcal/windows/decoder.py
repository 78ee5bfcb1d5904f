"""From an Arrow batch to windows that the kernels can take unchecked."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import Instrument, Unit
from streamcal.instrument.schema import suggestion
from streamcal.model.windows import Windows
from streamcal.windows.checks import ERROR_COLUMNS, Checks, Purpose, RateConverter, read_times
from streamcal.windows.columns import Columns, Layout, matching
from streamcal.windows.lists import read_lists
from streamcal.windows.naming import Namer
from streamcal.windows.reasons import Reason
from streamcal.windows.samples import Block
from streamcal.windows.units import UnitTable

_COLUMNS = (
    *("time", "samples", "variance", "source_al", "source_ac", "flux", "background", "reserved", "truncated"),
    *("al_rate", "ac_rate", "eta_dot", "zeta_dot", "mu", *ERROR_COLUMNS),
)


@dataclass(frozen=True)
class Group:
    """The accepted windows of one size, in input order. `index` holds their rows in the batch."""

    index: NDArray[np.intp]
    unit_ids: NDArray[np.int32]
    windows: Windows


@dataclass(frozen=True)
class Decoded:
    """The arrays have one entry a row of the batch. `unit_ids` is -1 where a row has no unit."""

    reasons: NDArray[np.uint8]
    reserved: NDArray[np.bool_]
    clamped: NDArray[np.bool_]
    unit_ids: NDArray[np.int32]
    groups: list[Group]


class Decoder:
    """Checks batches of the window table against an instrument. Use it from one thread at a time.

    Parameters
    ----------
    purpose : {"calibrate", "predict", "locate"}
        Decides which columns are needed, and whether a dependence out of range is rejected or clamped.
    columns : mapping, optional
        Our name for a column to the table's.
    rates : RateConverter, optional
        Needed for tables with `eta_dot`, which it then prefers to `al_rate`.

    Attributes
    ----------
    units : list of Unit
        Grows as names are first seen. A unit's id is its index.
    examples : dict
        For the public name of each reason met so far, a sentence on one such row: file, row and value.
    """

    def __init__(
        self,
        instrument: Instrument,
        purpose: Purpose,
        *,
        columns: Mapping[str, str] | None = None,
        rates: RateConverter | None = None,
    ) -> None:
        self._table = UnitTable(instrument)
        self._namer = Namer(self._table)
        self._purpose = purpose
        self._rates = rates
        self._renames = dict(columns or {})
        dependences = [dependence.name for dependence in instrument.dependences]
        packed = instrument.document["time"].get("packed")
        self._time_names = ["time", *([packed["column"]] if packed else [])]
        self._ours = list(
            dict.fromkeys([*self._namer.column_names, *_COLUMNS, *self._time_names, *dependences])
        )
        for ours, theirs in self._renames.items():
            if ours not in self._ours:
                hint = f"Did you mean {theirs}={ours}?" if theirs in self._ours else None
                raise StreamcalError(
                    f"--column {ours}={theirs}: streamcal's name comes first, and it reads no `{ours}`. "
                    f"{hint or suggestion(ours, self._ours)}"
                )
        self._layout: Layout | None = None
        self._warned = False
        self.units: list[Unit] = self._table.units
        self.examples: dict[str, str] = {}

    def decode(self, batch: pa.RecordBatch, origin: str, first_row: int = 0) -> Decoded:
        """Check one batch, which starts at row `first_row` of `origin`.

        A bad row gets a reason. A wrong schema raises StreamcalError, and leaves the decoder as it was.
        """
        if not batch.num_rows:
            # Writers give the columns of an empty table arbitrary types, so its schema proves nothing.
            return Decoded(
                np.empty(0, np.uint8), np.empty(0, bool), np.empty(0, bool), np.empty(0, np.int32), []
            )
        n_units = len(self.units)
        try:
            with np.errstate(all="ignore"):
                return self._decode(self.columns(batch), origin, first_row)
        except BaseException as error:
            self._table.truncate(n_units)
            self._namer.clear()
            if isinstance(error, StreamcalError):
                raise StreamcalError(f"{origin}: {error}") from None
            raise

    def time_columns(self, schema: pa.Schema) -> list[str]:
        """The columns of a table that `times` reads."""
        layout = self._time_layout(schema)
        return [schema.names[place] for place in (*layout.positions.values(), *layout.masks.values())]

    def times(self, batch: pa.RecordBatch) -> Floats:
        """Each row's time, unchecked. The batch needs only its `time_columns`."""
        return read_times(Columns(batch, self._time_layout(batch.schema)), self._table.instrument)

    def _time_layout(self, schema: pa.Schema) -> Layout:
        renames = {ours: theirs for ours, theirs in self._renames.items() if matching(theirs, schema.names)}
        return Layout(schema, self._time_names, renames)

    def columns(self, batch: pa.RecordBatch) -> Columns:
        if self._layout is None or not self._layout.schema.equals(batch.schema, check_metadata=True):
            self._layout = Layout(batch.schema, self._ours, self._renames)
        return Columns(batch, self._layout)

    def _decode(self, columns: Columns, origin: str, first_row: int) -> Decoded:
        if "samples" not in columns and self._purpose != "predict":
            raise columns.missing("samples", "the list of each window's electrons")
        samples = read_lists(columns, "samples") if "samples" in columns else None
        variance = read_lists(columns, "variance") if "variance" in columns else None
        ids = self._namer.ids(columns, None if samples is None else samples.lengths)
        checks = Checks(columns, self._table, ids, self._purpose)
        checks.shapes(samples, variance)
        checks.time()
        checks.sources()
        checks.rates(self._rates)
        checks.dependences()
        checks.light()
        checks.stated_errors()
        if checks.absent and not self._warned:
            self._warned, absent = True, checks.absent[0]
            warnings.warn(
                f"{origin}: {columns.missing(absent, 'so each star is located by its samples')} Without it "
                "the profile's shape is right, but its origin is a convention: that of the basis's mean.",
                StreamcalWarning,
                stacklevel=2,
            )
        groups = [group for block in checks.blocks if (group := self._pack(block, checks, ids))]
        reserved = columns.flags("reserved")
        if ids.min() < 0:
            self._namer.warn_of_strangers(columns, origin)
            for code in np.unique(ids[ids < 0]).tolist():
                row = int((ids == code).argmax())
                checks.examples[Reason(-code)] = row, lambda row: self._namer.describe(columns, row)
        for reason, (row, describe) in checks.examples.items():
            if (name := reason.name.lower()) not in self.examples:
                self.examples[name] = f"{origin}, row {first_row + row}: {describe(row)}"
        return Decoded(checks.reasons, reserved, checks.clamped & checks.ok, np.maximum(ids, -1), groups)

    def _pack(self, block: Block, checks: Checks, ids: NDArray[np.int32]) -> Group | None:
        ok = checks.ok[block.rows]
        kept = slice(None) if np.count_nonzero(ok) == len(ok) else ok
        if not len(index := block.rows[kept]):
            return None
        n_dependences = len(self._table.instrument.dependences)
        windows = Windows.zeros(
            len(index), n_dependences, block.size, block.variance is not None, checks.errors is not None
        )
        head = checks.head if len(index) == len(ids) else checks.head.take(index, axis=1)
        windows.records[:, : windows.head] = head.T
        windows.samples[:] = block.samples[kept]
        if block.variance is not None and (variance := windows.variance) is not None:
            variance[:] = block.variance[kept]
        if checks.errors is not None and (errors := windows.errors) is not None:
            errors[:] = checks.errors[index]
        return Group(index, ids[index], windows)
