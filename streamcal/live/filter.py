"""One unit's triangles, and the jobs that move them on."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamcal.arrays import Floats
from streamcal.instrument.timeline import Timeline
from streamcal.live.buffer import Buffer, Buffers
from streamcal.live.late import Late, reduce_late
from streamcal.model.windows import in_time_order
from streamcal.screening.reducer import Reducer, Verdicts
from streamcal.solution import Solution
from streamcal.solving import changes
from streamcal.solving.lag import count_lagging, lag_warning
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.running import Information, combine
from streamcal.solving.solve import solve
from streamcal.solving.trend import Trend, at_present, extend
from streamcal.solving.triangle import Triangle
from streamcal.store.partials import PartialRecord
from streamcal.store.shelf import Item


@dataclass(frozen=True)
class Interval:
    """The windows of an open interval that are not folded yet."""

    windows: Buffer = field(default_factory=Buffer)
    reserved: Buffer = field(default_factory=Buffer)
    n_reserved: int = 0
    n_thinned: int = 0
    n_kept: int = 0  # by the last thinning


@dataclass(frozen=True)
class Outcome:
    verdicts: list[Verdicts]
    solution: Solution | None = None
    partial: tuple[PartialRecord, Item, Floats | None] | None = None  # with its triangle and witnesses
    lag_warning: str | None = None


@dataclass(frozen=True)
class _State:
    partials: dict[float, tuple[Item, Tally, Item | None]] = field(default_factory=dict)
    running: dict[str, Any] | None = None  # an Information's fields, with its triangle on the shelf
    drift: float | None = None
    n_late: int = 0
    trend: dict[str, Any] | None = None  # a Trend's triangle and moments; its time is the running solution's
    n_lagging: int = 0


# A job does its heavy, independent work when called. The function that it returns takes the result in; for
# one unit, those must be called in order. Either may fail and be tried again, since the last thing that a
# job does is to replace the filter's state whole.
Job = Callable[[], Callable[[], Outcome]]


class Filter:
    """The partials of a unit's open intervals, and its running solution."""

    def __init__(
        self, reducer: Reducer, buffers: Buffers, keep_partials: bool, provisional: bool = False
    ) -> None:
        self.reducer, self.buffers = reducer, buffers
        self.timeline = Timeline(reducer.instrument.interval, reducer.unit.resets)
        self._keep_partials, self._provisional = keep_partials, provisional
        self._current: _State | Filter = _State()

    def fork(self, follow: bool) -> "Filter":
        """A copy whose solutions are provisional.

        With `follow` it starts from the state that this one has when the copy first takes a result in. So
        its jobs can queue behind those that are under way.
        """
        twin = Filter(self.reducer, self.buffers, self._keep_partials, provisional=True)
        twin._current = self if follow else self._state
        return twin

    @property
    def _state(self) -> _State:
        return self._current._state if isinstance(self._current, Filter) else self._current

    def fold(self, start: float, block: Buffer) -> Job:
        def job() -> Callable[[], Outcome]:
            return functools.partial(self._add, start, *self.reducer.reduce(self.buffers.load(block)))

        return job

    def fold_late(self, late: Buffer) -> Job:
        def job() -> Callable[[], Outcome]:
            parts = reduce_late(self.reducer, self.timeline, self.buffers.load(late))
            return functools.partial(self._add_late, parts)

        return job

    def close(self, start: float, interval: Interval) -> Job:
        def job() -> Callable[[], Outcome]:
            windows, thinned = self.reducer.thin(self.buffers.load(interval.windows))
            partial, verdicts = self.reducer.reduce(in_time_order(windows))
            tally = partial.tally + Tally(n_rejected=interval.n_thinned + len(thinned.rows))
            return functools.partial(
                self._close, start, interval, replace(partial, tally=tally), [thinned, verdicts]
            )

        return job

    def to_json(self) -> dict[str, Any]:
        state = self._state
        partials = [
            {"start": start, "triangle": triangle, "witnesses": witnesses, **vars(tally)}
            for start, (triangle, tally, witnesses) in state.partials.items()
        ]
        return {**vars(state), "partials": partials}

    def restore(self, data: dict[str, Any]) -> None:
        partials = {
            entry["start"]: (
                entry["triangle"],
                Tally(entry["n_used"], entry["n_rejected"], entry["n_data"]),
                entry.get("witnesses"),
            )
            for entry in data["partials"]
        }
        self._current = _State(
            partials,
            data["running"],
            data["drift"],
            data["n_late"],
            data.get("trend"),
            data.get("n_lagging", 0),
        )

    def _add(self, start: float, block: Partial, verdicts: Verdicts) -> Outcome:
        whole, shelf = self._with_earlier_blocks(start, block), self.buffers.shelf
        witnesses = None if whole.witnesses is None else shelf.put(whole.witnesses)
        entry = shelf.put(whole.triangle.pack()), whole.tally, witnesses
        self._current = replace(self._state, partials={**self._state.partials, start: entry})
        return Outcome([verdicts])

    def _add_late(self, parts: list[Late]) -> Outcome:
        running, time_constant = self._running(), self.reducer.unit.time_constant
        sources = [self._past(running), *(piece for part in parts for piece in part.pieces)]
        for part in parts:
            pair = sorted(
                [part.information, *([running] if running else [])], key=lambda one: (one.epoch, one.time)
            )
            running = combine(pair[-1], pair[:-1], time_constant)
        assert running is not None
        trend = extend(running, sources, time_constant) if self.reducer.instrument.trend else None
        n_late = self._state.n_late + sum(part.information.n_windows for part in parts)
        self._current = replace(self._state, **self._shelved(running, trend), n_late=n_late)
        return Outcome([part.verdicts for part in parts])

    def _close(self, start: float, interval: Interval, last: Partial, verdicts: list[Verdicts]) -> Outcome:
        state, unit, shelf = self._state, self.reducer.unit, self.buffers.shelf
        partial, stop = self._with_earlier_blocks(start, last), self.timeline.stop(start)
        new = Information.of(partial, self.timeline, start)
        reset = self.reducer.instrument.reset_on_change
        running, trend = self._running(), None
        step = changes.advance(running, state.drift, new, unit.time_constant, reset)
        if self.reducer.instrument.trend:
            trend = extend(
                new, [None if step.changed and reset else self._past(running), new], unit.time_constant
            )
        solution = solve(
            unit,
            self.reducer.model,
            step.running if trend is None else at_present(trend, step.running, self.reducer.model.prior),
            partial,
            self.buffers.load(interval.reserved) if interval.reserved.count else None,
            shelf,
            start=start,
            stop=stop,
            n_reserved=interval.n_reserved,
            n_late=state.n_late,
            changed=step.changed,
            provisional=self._provisional,
        )
        kept = None
        if self._keep_partials:
            record = PartialRecord(
                unit.name, start, stop, **vars(partial.tally), n_reserved=interval.n_reserved
            )
            kept = record, shelf.put(partial.triangle.pack()), partial.witnesses
        others = {key: entry for key, entry in state.partials.items() if key != start}
        # A triangle that overflowed would spoil every later solution, so the filter starts again.
        shelved = {} if solution.status == "failed" else self._shelved(step.running, trend)
        n_lagging = count_lagging(state.n_lagging, solution, partial)
        self._current = _State(others, drift=step.drift, n_lagging=n_lagging, **shelved)
        return Outcome(
            verdicts, solution, kept, lag_warning(n_lagging, solution, unit.time_constant, trend is not None)
        )

    def _with_earlier_blocks(self, start: float, block: Partial) -> Partial:
        if start not in self._state.partials:
            return block
        triangle, tally, witnesses = self._state.partials[start]
        earlier = Partial(Triangle.unpack(triangle.load()), tally, witnesses.load() if witnesses else None)
        return earlier.absorb(block)

    def _running(self) -> Information | None:
        if (running := self._state.running) is None:
            return None
        return Information(
            Triangle.unpack(running["triangle"].load()),
            epoch=-math.inf if running["epoch"] is None else running["epoch"],
            **{key: running[key] for key in ("time", "n_data", "strength", "mean_time")},
        )

    def _past(self, running: Information | None) -> Trend | Information | None:
        """What a trend builds on. A store that had none starts it from the running solution."""
        if running is None or (trend := self._state.trend) is None or not self.reducer.instrument.trend:
            return running
        return Trend(
            Triangle.unpack(trend["triangle"].load()), running.time, running.epoch, np.array(trend["moments"])
        )

    def _shelved(self, information: Information, trend: Trend | None) -> dict[str, Any]:
        """The `running` and `trend` of a state."""
        put = self.buffers.shelf.put
        running = {
            "triangle": put(information.triangle.pack()),
            "epoch": information.epoch if math.isfinite(information.epoch) else None,
            **{key: getattr(information, key) for key in ("time", "n_data", "strength", "mean_time")},
        }
        return {
            "running": running,
            "trend": trend and {"triangle": put(trend.triangle.pack()), "moments": trend.moments.tolist()},
        }
