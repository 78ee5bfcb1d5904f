"""Spans of rows, and the search among their samples."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.ledger.marks import Marks, is_sampled
from streamcal.store.shelf import Item

# The columns of an array of samples. The owner is the number of a span.
TIME, KEY, OWNER = range(3)
# An array of samples on the shelf, after the least and the greatest of its times.
Shelved = tuple[float, float, Item]


@dataclass
class Span:
    """Rows that were taken one after another from `origin`.

    `anchor` is the number, the place and the key of the first of them that has a time.
    """

    origin: str
    rows: int = 0
    checksums: dict[str, int] | None = None
    anchor: tuple[int, float, float] | None = None

    def extend(self, marks: Marks, n_expected: int, number: int) -> Floats:
        """Add the next rows, of `n_expected` in all, and return those that join the sample."""
        timed = np.isfinite(marks.times)
        chosen = timed & is_sampled(np.arange(self.rows, self.rows + len(timed)), n_expected)
        first = int(timed.argmax())
        if is_first := self.anchor is None and timed[first]:
            chosen[first] = True
        keys = marks.keys(rows := np.flatnonzero(chosen))
        if is_first:
            self.anchor = self.rows + first, float(marks.places(rows[:1])[0]), float(keys[0])
        self.rows, self.checksums = self.rows + len(timed), marks.checksums(self.checksums)
        return np.column_stack([marks.times[rows], keys, np.full(len(rows), number)])

    def agrees_with(self, checksums: dict[str, int]) -> bool:
        """In every column that both have. So a column may be added or dropped."""
        return all(checksums.get(name, value) == value for name, value in (self.checksums or {}).items())


class Samples:
    """Sampled rows by their time, as a few sorted arrays. Shelved ones are loaded once they matter."""

    def __init__(self, shelved: Iterable[Shelved] = ()) -> None:
        self._shelved = list(shelved)
        self._runs: list[Floats] = []  # each (3, n), and several times longer than the next
        self._has_coarse = False

    def __bool__(self) -> bool:
        return bool(self._shelved or self._runs)

    def add(self, samples: Floats) -> None:
        if len(samples):
            self._has_coarse |= bool((_coarse(samples[:, TIME]) == samples[:, TIME]).any())
            run = samples.T
            while self._runs and self._runs[-1].shape[1] < 4 * run.shape[1]:
                run = np.hstack([self._runs.pop(), run])
            self._runs.append(run.take(np.argsort(run[TIME], kind="stable"), axis=1))

    def at(self, times: Floats) -> Floats:
        """The samples that have one of these times. A time may have been saved as float32 on either side."""
        if not (self and len(times)):
            return np.empty((0, 3))
        low, high = float(times.min()), float(times.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            return self.at(times[np.isfinite(times)])
        margin = 2**-23 * max(-low, high)
        low, high = low - margin, high + margin
        for entry in [entry for entry in self._shelved if entry[0] <= high and low <= entry[1]]:
            self.add(entry[2].load())
            self._shelved.remove(entry)
        near = [
            run[:, run[TIME].searchsorted(low) : run[TIME].searchsorted(high, "right")] for run in self._runs
        ]
        if not (near := [run for run in near if run.size]):
            return np.empty((0, 3))
        rounded = _coarse(times)
        is_coarse = np.array_equal(rounded, times)
        wanted = np.unique(np.append(times, rounded) if self._has_coarse and not is_coarse else times)
        return np.hstack(
            [run[:, _among(_coarse(run[TIME]) if is_coarse else run[TIME], wanted)] for run in near]
        ).T


def _coarse(times: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return times.astype(np.float32).astype(np.float64)


def _among(values: Floats, wanted: Floats) -> Array:
    """The indices of the values that are wanted. Both are sorted, and the shorter is sought in the longer."""
    if len(values) <= len(wanted):
        return np.flatnonzero(wanted.take(wanted.searchsorted(values), mode="clip") == values)
    starts = values.searchsorted(wanted)
    found = values.take(starts, mode="clip") == wanted
    starts, stops = starts[found], values.searchsorted(wanted[found], "right")
    counts = stops - starts
    return np.asarray(np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum()))
