"""One pass over a store's solutions, in memory that does not grow with their number."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from streamcal.arrays import Array, Floats, groups
from streamcal.solution import Solution
from streamcal.store import solutions
from streamcal.store.reader import Reader

MAX_BINS = 200
MAX_POINTS = 100
MAX_CHANGES = 200
_COLUMNS = ["unit", "start", "stop", "status", "n_used", "n_rejected", "chi2", "dof", "changed"]


@dataclass(frozen=True)
class Bin:
    """Neighbouring intervals. `chi2` has the 10th, 50th and 90th percentile over units of their χ²/dof."""

    time: float
    chi2: Floats
    used: float  # windows an interval, as is `rejected`
    rejected: float


@dataclass
class History:
    """`first` and `last` are places in the store's list of files; `changes` holds the newest few."""

    first: dict[str, int] = field(default_factory=dict)
    last: dict[str, int] = field(default_factory=dict)
    used: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    bins: list[Bin] = field(default_factory=list)
    changes: deque[tuple[str, float]] = field(default_factory=lambda: deque(maxlen=MAX_CHANGES))
    n_changes: int = 0
    start: float = math.inf
    stop: float = -math.inf


def scalar_tables(store: Reader, columns: list[str]) -> Iterator[pa.Table]:
    """Some columns of each file. Passing over the coefficients spares all but a hundredth of the bytes."""
    for number in store.numbers:
        try:
            with pq.ParquetFile(store.current(solutions.file_name(number))) as file:
                table = file.read(columns, use_threads=False)
            table.validate(full=True)
            is_whole = table.schema.equals(pa.schema([solutions.SCHEMA.field(name) for name in columns]))
        except (pa.ArrowException, OSError, ValueError):
            is_whole = False
        # The store's own reader follows a file that a commit has moved, and knows what to say of damage.
        yield table if is_whole else store.load(number)[0].select(columns)


def read_history(store: Reader, advance: Callable[[int], None]) -> History:
    history, count = History(), len(store.numbers)
    names, totals, times = pa.array([], pa.string()), _Totals(), []
    for place, table in enumerate(scalar_tables(store, _COLUMNS)):
        advance(1)
        if table.num_rows:
            found = pc.index_in(table["unit"], names)
            if found.null_count:
                new = table["unit"].filter(found.is_null()).unique()
                history.first |= dict.fromkeys(new.to_pylist(), place)
                names = pa.concat_arrays([names, new])
                found = pc.index_in(table["unit"], names)
            totals.add(found.to_numpy(), len(names), place, table)
            _note(history, table)
            times.append((pc.min(table["start"]).as_py() + pc.max(table["stop"]).as_py()) / 2)
        if times and (place + 1) * MAX_BINS // count > place * MAX_BINS // count:
            history.bins.append(totals.close(times))
            times = []
    history.last = dict(zip(history.first, totals.last.tolist(), strict=True))
    history.used = Counter(dict(zip(history.first, totals.used.tolist(), strict=True)))
    return history


def newest_solutions(store: Reader, history: History) -> Iterator[Solution]:
    """Each unit's, reading each file once."""
    names = list(history.last)
    for place, index in groups(np.array(list(history.last.values()))):
        table, rows = store.load(store.numbers[place])
        yield from (store.solution_in(table, max(rows[names[one]])[1]) for one in index)


def sampled_solutions(store: Reader, history: History, units: Sequence[str]) -> Iterator[Solution]:
    """For each unit, in time order, its solutions in up to `MAX_POINTS` evenly spaced files."""
    wanted: dict[int, list[str]] = {}
    for unit in units:
        first, last = history.first[unit], history.last[unit]
        # Multiples of a power of two, so that units with different spans still share most of their files.
        step = 1 << ((last - first) // (MAX_POINTS - 2)).bit_length()
        for place in {first, last, *range(-(-first // step) * step, last, step)}:
            wanted.setdefault(place, []).append(unit)
    for place in sorted(wanted):
        table, rows = store.load(store.numbers[place])
        for unit in wanted[place]:
            yield from (store.solution_in(table, row) for _, row in sorted(rows.get(unit, ())))


def _note(history: History, table: pa.Table) -> None:
    history.start = min(history.start, pc.min(table["start"]).as_py())
    history.stop = max(history.stop, pc.max(table["stop"]).as_py())
    history.statuses.update(
        {row["values"]: row["counts"] for row in table["status"].value_counts().to_pylist()}
    )
    changed = table.filter(pc.and_(table["changed"], pc.not_equal(table["status"], "borrowed")))
    history.n_changes += changed.num_rows
    history.changes.extend(zip(changed["unit"].to_pylist(), changed["start"].to_pylist(), strict=True))


class _Totals:
    """Sums by unit: over the open bin, and over the whole store."""

    def __init__(self) -> None:
        self._open = np.zeros((4, 0))
        self.last, self.used = np.zeros((2, 0), np.int64)

    def add(self, ids: Array, n_units: int, place: int, table: pa.Table) -> None:
        if more := n_units - len(self.last):
            self._open = np.pad(self._open, ((0, 0), (0, more)))
            self.last, self.used = np.pad([self.last, self.used], ((0, 0), (0, more)))
        for sums, name in zip(self._open, ("chi2", "dof", "n_used", "n_rejected"), strict=True):
            sums += np.bincount(ids, table[name].to_numpy(), n_units)
        self.last[ids] = place

    def close(self, times: list[float]) -> Bin:
        chi2, dof, used, rejected = self._open
        ratios = chi2[dof > 0] / dof[dof > 0]
        spread = np.percentile(ratios, [10, 50, 90]) if len(ratios) else np.full(3, np.nan)
        self.used += used.astype(np.int64)
        self._open = np.zeros_like(self._open)
        return Bin(float(np.mean(times)), spread, used.sum() / len(times), rejected.sum() / len(times))
