"""Pair each row of a window table with the solution for its unit and time."""

import functools
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from streamcal.arrays import Array, Floats, groups
from streamcal.errors import StreamcalError
from streamcal.instrument import Unit
from streamcal.instrument.timeline import Timeline
from streamcal.live.agreement import Request
from streamcal.live.calibrator import Calibrator, telescope_of
from streamcal.live.intake import count_reasons
from streamcal.model.windows import Windows
from streamcal.solution import Solution, make_solution
from streamcal.store.public import Store, reader_of
from streamcal.store.reader import Reader
from streamcal.telescope import BasisSource, InstrumentSource
from streamcal.windows import Decoded, Purpose, advice, list_column
from streamcal.windows.reading import Reading

Calibration = str | os.PathLike[str] | Store | Calibrator

NO_SOLUTION = "no_solution"


@dataclass(frozen=True)
class Match:
    """Rows of a batch that share a solution."""

    rows: Array
    windows: Windows
    unit: Unit
    solution: Solution


class Matcher:
    """Without a calibration, every unit's solution is the basis's mean profile.

    Attributes
    ----------
    n_rows : int
    skipped : Counter
        The rows that were matched to no solution, by reason.
    """

    def __init__(
        self,
        calibration: Calibration | None,
        purpose: Purpose,
        reading: Reading,
        instrument: InstrumentSource | None = None,
        basis: BasisSource | None = None,
    ) -> None:
        self._source = (
            reader_of(calibration) if isinstance(calibration, str | os.PathLike | Store) else calibration
        )
        if not isinstance(self._source, Calibrator):
            self.telescope = Request(instrument, basis).telescope(self._source)
        elif instrument is None and basis is None:
            self.telescope = telescope_of(self._source)
        else:
            raise StreamcalError("A Calibrator has its own instrument and basis. Leave those arguments out.")
        self._decoder = reading.decoder(self.telescope.instrument, purpose)
        self._solution = functools.lru_cache(maxsize=4096)(self._find)
        self.n_rows = 0
        self.skipped: Counter[str] = Counter()

    def match(self, batch: pa.RecordBatch, origin: str, first_row: int) -> tuple[Decoded, list[Match]]:
        decoded = self._decoder.decode(batch, origin, first_row)
        matches = []
        for group in decoded.groups:
            for index, unit, start in self._spans(group.unit_ids, group.windows.time):
                if (solution := self._solution(unit.name, start)) is None:
                    self.skipped[NO_SOLUTION] += len(index)
                else:
                    whole = len(index) == len(group.windows)
                    matches.append(
                        Match(
                            group.index[index],
                            group.windows if whole else group.windows[index],
                            unit,
                            solution,
                        )
                    )
        self.n_rows += batch.num_rows
        self.skipped += count_reasons(decoded.reasons)
        return decoded, matches

    def complaint(self) -> str:
        """Why rows were skipped."""
        name, count = self.skipped.most_common(1)[0]
        cure = (
            "The calibration has nothing for that unit between the resets on either side of that time."
            if name == NO_SOLUTION
            else f"{self._decoder.examples.get(name, '')} {advice(name)}".strip()
        )
        return (
            f"{self.skipped.total():,} of {self.n_rows:,} rows got no result. "
            f"The leading reason is {name} ({count:,}). {cure}"
        )

    def _spans(self, unit_ids: Array, times: Floats) -> Iterator[tuple[Array, Unit, float]]:
        """Interval by interval, so that each file of a store is read once."""
        length, by_time = self.telescope.instrument.interval, isinstance(self._source, Reader)
        for _, in_interval in groups(Timeline(length).grid_times(times) if by_time else np.zeros(len(times))):
            for unit_id, in_unit in groups(unit_ids[in_interval]):
                unit, index = self._decoder.units[unit_id], in_interval[in_unit]
                if not isinstance(self._source, Reader):
                    yield index, unit, 0.0
                    continue
                for start, in_part in groups(self._source.timeline(unit).starts(times[index])):
                    yield index[in_part], unit, start

    def _find(self, name: str, start: float) -> Solution | None:
        if self._source is None:
            model = self.telescope.model(self.telescope.instrument.require_unit(name))
            return make_solution(
                model, None, name, -np.inf, np.inf, np.zeros_like(model.prior), model.prior, "weak"
            )
        found = (
            self._source.solution(name, start)
            if isinstance(self._source, Reader)
            else self._source.solution(name)
        )
        return None if found is None or found.status == "failed" else found


def ragged_column(n_rows: int, parts: list[tuple[Array, Floats]]) -> pa.Array:
    """A list column from the values of some rows; the other rows are null."""
    lengths = np.zeros(n_rows, np.int64)
    for rows, values in parts:
        lengths[rows] = values.shape[1]
    starts, flat = np.cumsum(lengths) - lengths, np.empty(lengths.sum())
    for rows, values in parts:
        if len(rows):
            # A view with a row at every offset spares an index for each value.
            sliding_window_view(flat, values.shape[1], writeable=True)[starts[rows]] = values
    return list_column(flat, lengths, lengths > 0)
