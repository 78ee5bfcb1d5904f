"""Filter one unit's partials forwards and backwards, with the forward states on disk."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.archive.scratch import Workspace, read_rows
from streamcal.instrument.timeline import Timeline
from streamcal.model.windows import Windows
from streamcal.screening.reducer import Reducer
from streamcal.solution import Solution
from streamcal.solving import changes
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.running import Information, combine
from streamcal.solving.solve import solve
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
class _Forward:
    """What the backward pass needs of a forward step, besides its triangle."""

    fields: dict[str, Any]
    changed: bool


def smooth(
    space: Workspace, reducer: Reducer, intervals: Sequence[Interval]
) -> Iterator[tuple[Interval, Partial, Solution]]:
    """The two-sided solutions, latest first.

    Each joins the forward state, which ends with its own partial, to a backward state that begins with the
    next. So every partial counts once.
    """
    timeline, shelf = Timeline(reducer.instrument.interval, reducer.unit.resets), Shelf(math.inf)
    time_constant, states = reducer.unit.time_constant, space.temporary()
    steps, size = _forward(space, reducer, timeline, intervals, states), _packed_size(reducer)
    later: Information | None = None
    for index, interval in reversed(list(enumerate(intervals))):
        space.check()
        partial, n_reserved = _load(reducer, interval)
        step, sound = steps[index], _is_sound(partial)
        forward = Information(Triangle.unpack(read_rows(states, size, index * size, 1)[0]), **step.fields)
        os.truncate(states, 8 * index * size)  # so that the disk empties as fast as the solutions fill it
        solution = solve(
            reducer.unit,
            reducer.model,
            combine(forward, [later if sound else None], time_constant),
            partial,
            interval.reserved(),
            shelf,
            start=interval.start,
            stop=timeline.stop(interval.start),
            n_reserved=n_reserved,
            changed=step.changed,
            two_sided=True,
        )
        yield interval, partial, solution
        if step.changed and reducer.instrument.reset_on_change:
            later = None
        elif sound:
            later = combine(Information.of(partial, timeline, interval.start), [later], time_constant)
    states.unlink()


def _forward(
    space: Workspace, reducer: Reducer, timeline: Timeline, intervals: Sequence[Interval], states: Path
) -> list[_Forward]:
    steps, running, drift = [], None, None
    with states.open("wb") as file:
        for interval in intervals:
            space.check()
            partial, _ = _load(reducer, interval)
            state, changed = Information.of(partial, timeline, interval.start), False
            if _is_sound(partial):
                step = changes.advance(
                    running, drift, state, reducer.unit.time_constant, reducer.instrument.reset_on_change
                )
                state, changed = step.running, step.changed
                running, drift = state, step.drift
            file.write(state.triangle.pack().data)
            steps.append(_Forward({k: v for k, v in vars(state).items() if k != "triangle"}, changed))
    return steps


def _load(reducer: Reducer, interval: Interval) -> tuple[Partial, int]:
    """An interval's partial, and its number of reserved windows."""
    total: Partial | None = None
    n_reserved = 0
    for path in interval.paths:
        record, packed = partials.read_record(path), partials.read_triangle(path)
        if packed.shape != (_packed_size(reducer),) or packed.dtype != np.float64:
            raise DamagedStoreError(path, f"not a triangle of {reducer.unit.name}")
        tally = Tally(record.n_used, record.n_rejected, record.n_data)
        part = Partial(Triangle.unpack(packed), tally, partials.read_witnesses(path))
        total = part if total is None else total.absorb(part)
        n_reserved += record.n_reserved
    return total or Partial(Triangle(reducer.model.layout.n_parameters), Tally()), n_reserved


def _packed_size(reducer: Reducer) -> int:
    return math.comb(reducer.model.layout.n_parameters + 2, 2)


def _is_sound(partial: Partial) -> bool:
    return bool(np.abs(partial.triangle.matrix).max() < _OVERFLOW)
