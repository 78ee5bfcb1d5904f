"""Filter one unit's partials forwards and backwards, with the forward states on disk."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.archive.scratch import Workspace, read_rows
from streamcal.arrays import Floats
from streamcal.instrument.timeline import Timeline
from streamcal.model.windows import Windows
from streamcal.screening.reducer import Reducer
from streamcal.solution import Solution
from streamcal.solving import changes
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.running import Information, combine
from streamcal.solving.solve import solve
from streamcal.solving.trend import Trend, at_present, extend
from streamcal.solving.triangle import Triangle
from streamcal.store import partials
from streamcal.store.files import DamagedStoreError
from streamcal.store.shelf import Shelf

# No solution can be had from a triangle this large, and it would spoil every other that it reached.
_OVERFLOW = 1e30


@dataclass(frozen=True)
class Interval:
    """`paths` are the files whose sum is its partial. With none, it is solved from its neighbours alone."""

    start: float
    paths: Sequence[Path]
    reserved: Callable[[], Windows | None] = lambda: None


@dataclass(frozen=True)
class Side:
    """Some intervals' information. `trend` is None unless the instrument asks for one."""

    plain: Information
    trend: Trend | None


class Passes:
    """One forward and one backward pass, with a given time constant."""

    def __init__(
        self, space: Workspace, reducer: Reducer, intervals: Sequence[Interval], time_constant: float
    ) -> None:
        self._space, self._reducer, self._intervals = space, reducer, intervals
        self._time_constant, self._path = time_constant, space.temporary()
        self.timeline = Timeline(reducer.instrument.interval, reducer.unit.resets)
        n_parameters = reducer.model.layout.n_parameters
        self._plain_size = _packed_size(n_parameters)
        self._size = self._plain_size + reducer.instrument.trend * _packed_size(2 * n_parameters)
        # For each interval: the forward state less its triangles, and whether it flagged a change.
        self._fields: list[tuple[dict[str, Any], Floats | None]] = []
        self.changed: list[bool] = []

    def backwards(self) -> Iterator[tuple[int, Partial, int, Side | None]]:
        """For each interval, latest first: its index, partial and reserved count, and the later ones.

        Meanwhile `up_to` serves that interval and the earlier ones.
        """
        self._forwards()
        later: Side | None = None
        for index, interval in reversed(list(enumerate(self._intervals))):
            self._space.check()
            partial, n_reserved = _load(self._reducer, interval)
            yield index, partial, n_reserved, later
            os.truncate(self._path, 8 * index * self._size)  # the disk empties as the solutions fill it
            if self.is_cut(index):
                later = None
            elif is_sound(partial.triangle):
                new = Information.of(partial, self.timeline, interval.start)
                later = self._side(
                    combine(new, [later.plain if later else None], self._time_constant), new, later
                )
        self._path.unlink()

    def is_cut(self, index: int) -> bool:
        """Whether a flagged change parts this interval from the one before."""
        return self.changed[index] and self._reducer.instrument.reset_on_change

    def up_to(self, index: int) -> Side:
        """The forward state that ends with this interval's partial."""
        packed = read_rows(self._path, self._size, index * self._size, 1)[0]
        fields, moments = self._fields[index]
        plain = Information(Triangle.unpack(packed[: self._plain_size]), **fields)
        if moments is None:
            return Side(plain, None)
        return Side(
            plain, Trend(Triangle.unpack(packed[self._plain_size :]), plain.time, plain.epoch, moments)
        )

    def joined(self, first: Side, others: Sequence[Side | None]) -> Information:
        """All of them, at the time of the first."""
        sides = [side for side in others if side is not None]
        plain = combine(first.plain, [side.plain for side in sides], self._time_constant)
        if not self._reducer.instrument.trend or not is_sound(plain.triangle):
            return plain
        trend = extend(plain, [side.trend for side in (first, *sides)], self._time_constant)
        return at_present(trend, plain, self._reducer.model.prior)

    def _forwards(self) -> None:
        running: Side | None = None
        drift, reset = None, self._reducer.instrument.reset_on_change
        with self._path.open("wb") as file:
            for interval in self._intervals:
                self._space.check()
                partial, _ = _load(self._reducer, interval)
                new = Information.of(partial, self.timeline, interval.start)
                if is_sound(partial.triangle):
                    step = changes.advance(
                        running.plain if running else None, drift, new, self._time_constant, reset
                    )
                    state = running = self._side(
                        step.running, new, None if step.changed and reset else running
                    )
                    drift, changed = step.drift, step.changed
                else:
                    state, changed = self._side(new, None, None), False
                file.writelines(one.triangle.pack().data for one in (state.plain, state.trend) if one)
                fields = {key: value for key, value in vars(state.plain).items() if key != "triangle"}
                self._fields.append((fields, state.trend.moments if state.trend else None))
                self.changed.append(changed)

    def _side(self, plain: Information, new: Information | None, old: Side | None) -> Side:
        """`plain`, which is the sum of `new` and `old`, with the trend that goes with it."""
        if not self._reducer.instrument.trend:
            return Side(plain, None)
        return Side(plain, extend(plain, [old.trend if old else None, new], self._time_constant))


def smooth(
    space: Workspace, reducer: Reducer, intervals: Sequence[Interval], time_constant: float
) -> Iterator[tuple[Interval, Partial, Solution]]:
    """The two-sided solutions, latest first.

    Each joins the forward state, which ends with its own partial, to a backward state that begins with the
    next. So every partial counts once.
    """
    passes, shelf = Passes(space, reducer, intervals, time_constant), Shelf(math.inf)
    for index, partial, n_reserved, later in passes.backwards():
        interval = intervals[index]
        solution = solve(
            reducer.unit,
            reducer.model,
            passes.joined(passes.up_to(index), [later if is_sound(partial.triangle) else None]),
            partial,
            interval.reserved(),
            shelf,
            start=interval.start,
            stop=passes.timeline.stop(interval.start),
            n_reserved=n_reserved,
            changed=passes.changed[index],
            two_sided=True,
        )
        yield interval, partial, solution


def _load(reducer: Reducer, interval: Interval) -> tuple[Partial, int]:
    """An interval's partial, and its number of reserved windows."""
    total: Partial | None = None
    n_reserved = 0
    for path in interval.paths:
        record, packed = partials.read_record(path), partials.read_triangle(path)
        if packed.shape != (_packed_size(reducer.model.layout.n_parameters),) or packed.dtype != np.float64:
            raise DamagedStoreError(path, f"not a triangle of {reducer.unit.name}")
        tally = Tally(record.n_used, record.n_rejected, record.n_data)
        part = Partial(Triangle.unpack(packed), tally, partials.read_witnesses(path))
        total = part if total is None else total.absorb(part)
        n_reserved += record.n_reserved
    return total or Partial(Triangle(reducer.model.layout.n_parameters), Tally()), n_reserved


def _packed_size(n_parameters: int) -> int:
    return math.comb(n_parameters + 2, 2)


def is_sound(triangle: Triangle) -> bool:
    return bool(np.abs(triangle.matrix).max() < _OVERFLOW)
