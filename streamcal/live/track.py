"""Sort one unit's windows into intervals as they arrive, and decide when each closes."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamcal.arrays import Array, groups
from streamcal.live.buffer import Buffer
from streamcal.live.clock import Clock
from streamcal.live.filter import Filter, Interval, Job
from streamcal.model.windows import Windows, in_time_order
from streamcal.screening.reducer import Verdicts
from streamcal.solving.solve import MAX_SCORED, first_reserved
from streamcal.windows import Reason

RESERVED_ROW = -1  # stands in a reserved window's `row`


@dataclass
class Plan:
    """What some windows led to."""

    jobs: list[Job] = field(default_factory=list)
    verdicts: list[Verdicts] = field(default_factory=list)
    n_late: int = 0

    def reject(self, windows: Windows, reason: Reason) -> None:
        self.verdicts.append(Verdicts.alike(windows[windows.row != RESERVED_ROW], reason))


class Track:
    """The light part of a unit's state. Every decision follows from the sequence of its own windows.

    Attributes
    ----------
    provisional : dict or None
        The rejections that the published provisional solutions add; None if windows have come since.
    """

    def __init__(self, triangles: Filter) -> None:
        self.filter, self._buffers, self._timeline = triangles, triangles.buffers, triangles.timeline
        instrument, unit = triangles.reducer.instrument, triangles.reducer.unit
        self._lateness = instrument.lateness
        # Nearer than this, a wrong time does little harm: it fades the state by under a half.
        self._horizon = max(unit.time_constant / 2, 4 * instrument.interval) + instrument.lateness
        self.clock = Clock()
        self.provisional: dict[str, int] | None = None
        self._open: dict[float, Interval] = {}
        self._held, self._late = Buffer(), Buffer()

    @property
    def due(self) -> float:
        """No interval can close until a window has at least this time."""
        frontier = self.clock.time - self._lateness
        return self._timeline.stop(frontier) + self._lateness if math.isfinite(frontier) else -math.inf

    @property
    def end(self) -> float:
        """The time by which every open interval would have closed."""
        return self._timeline.stop(max(self._open)) + self._lateness if self._open else -math.inf

    def receive(self, windows: Windows, final: bool = False) -> Plan:
        """Take windows in their order of arrival. If it raises, nothing has changed."""
        before = dict(vars(self), _open=dict(self._open))
        try:
            return self._receive(windows, final)
        except BaseException:
            vars(self).update(before)
            raise

    def finish(self, follow: bool) -> tuple[Filter, Plan]:
        """Close every interval of a copy. Without `follow`, no job of this unit may be under way."""
        twin = copy.copy(self)
        twin.filter, twin._open = self.filter.fork(follow), dict(self._open)
        plan = twin.receive(self._buffers.load(Buffer()), final=True) if self._held.count else Plan()
        for start in sorted(twin._open):
            twin._close(start, plan)
        return twin.filter, plan

    def to_json(self) -> dict[str, Any]:
        def finite(time: float) -> float | None:
            return time if math.isfinite(time) else None

        intervals = [
            {
                **vars(interval),
                "start": start,
                "windows": vars(interval.windows),
                "reserved": vars(interval.reserved),
            }
            for start, interval in self._open.items()
        ]
        return {
            "clock": [finite(time) for time in (self.clock.time, *self.clock.recent)],
            "open": intervals,
            "held": vars(self._held),
            "late": vars(self._late),
            "provisional": self.provisional,
            **self.filter.to_json(),
        }

    def restore(self, data: dict[str, Any]) -> None:
        def buffer(entry: dict[str, Any]) -> Buffer:
            return Buffer(tuple(entry["chunks"]), entry["count"], entry["last_bytes"])

        time, *recent = (-math.inf if time is None else time for time in data["clock"])
        self.clock, self.provisional = Clock(time, tuple(recent)), data["provisional"]
        self._held, self._late = buffer(data["held"]), buffer(data["late"])
        for entry in data["open"]:
            counts = entry["n_reserved"], entry["n_thinned"], entry["n_kept"]
            self._open[entry["start"]] = Interval(
                buffer(entry["windows"]), buffer(entry["reserved"]), *counts
            )
        self.filter.restore(data)

    def _receive(self, windows: Windows, final: bool) -> Plan:
        plan = Plan()
        if self._held.count:
            windows = Windows.join([self._buffers.load(self._held), windows])
        reading = self.clock.read(windows.time, self._horizon, final)
        self.clock, self.provisional = reading.clock, None
        self._held = self._buffers.of(windows[reading.count :]) if reading.count < len(windows) else Buffer()
        windows, clock = windows[: reading.count], reading.times
        if reading.strays.any():
            plan.reject(windows[reading.strays], Reason.FUTURE_TIME)
            windows, clock = windows[~reading.strays], clock[~reading.strays]
        if not len(windows):
            return plan

        late = self._place(windows, clock, plan)
        taken = 0
        for start in sorted(self._open):
            position = int(np.searchsorted(clock, self._timeline.stop(start) + self._lateness))
            if position == len(clock):
                break
            upto = int(np.searchsorted(late, position))
            self._add_late(windows[late[taken:upto]], plan)
            taken = upto
            self._close(start, plan)
        if taken < len(late):
            self._add_late(windows[late[taken:]], plan)
        return plan

    def _place(self, windows: Windows, clock: Array, plan: Plan) -> Array:
        """Add the windows that came in time to their intervals, and return the indices of the late ones."""
        earliest = float(windows.time.min())
        stop = self._timeline.stop(earliest)
        if windows.time.max() < stop and clock[-1] < stop + self._lateness:
            self._add(self._timeline.start(earliest), windows, plan)
            return np.empty(0, np.intp)
        is_late = np.zeros(len(windows), bool)
        for start, index in groups(self._timeline.starts(windows.time)):
            is_late[index] = missed = clock[index] >= self._timeline.stop(start) + self._lateness
            if not missed.all():
                self._add(start, windows[index[~missed]], plan)
        late = np.flatnonzero(is_late & (windows.row != RESERVED_ROW))
        stale = self._timeline.epochs(windows.time[late]) < self._timeline.epochs(
            clock[late] - self._lateness
        )
        plan.reject(windows[late[stale]], Reason.BEFORE_RESET)
        return late[~stale]

    def _add(self, start: float, windows: Windows, plan: Plan) -> None:
        interval, reducer = self._open.get(start) or Interval(), self.filter.reducer
        if (is_reserved := windows.row == RESERVED_ROW).any():
            reserved = self._buffers.extended(interval.reserved, windows[is_reserved])
            if reserved.count > 2 * MAX_SCORED:
                reserved = self._buffers.of(first_reserved(self._buffers.load(reserved)))
            interval = replace(
                interval, reserved=reserved, n_reserved=interval.n_reserved + int(is_reserved.sum())
            )
            windows = windows[~is_reserved]

        thinning = reducer.instrument.screening.cell_cap > 0
        if interval.windows.count + len(windows) < max(reducer.cut_at, 2 * interval.n_kept):
            self._open[start] = replace(interval, windows=self._buffers.extended(interval.windows, windows))
            return
        windows = Windows.join([self._buffers.load(interval.windows), windows])
        if thinning:
            # A later window may still displace any of these, so none is folded until the interval closes.
            windows, thinned = reducer.thin(windows)
            plan.verdicts.append(thinned)
            interval = replace(
                interval, n_thinned=interval.n_thinned + len(thinned.rows), n_kept=len(windows)
            )
        while not thinning and len(windows) >= reducer.cut_at:
            first = in_time_order(windows[: reducer.cut_at])
            plan.jobs.append(self.filter.fold(start, self._buffers.of(first[: reducer.block_size])))
            windows = Windows.join([first[reducer.block_size :], windows[reducer.cut_at :]])
        self._open[start] = replace(interval, windows=self._buffers.of(windows))

    def _add_late(self, windows: Windows, plan: Plan) -> None:
        plan.n_late += len(windows)
        while len(windows) >= (room := self.filter.reducer.block_size - self._late.count):
            plan.jobs.append(self.filter.fold_late(self._buffers.extended(self._late, windows[:room])))
            self._late, windows = Buffer(), windows[room:]
        self._late = self._buffers.extended(self._late, windows)

    def _close(self, start: float, plan: Plan) -> None:
        if self._late.count:
            plan.jobs.append(self.filter.fold_late(self._late))
            self._late = Buffer()
        plan.jobs.append(self.filter.close(start, self._open.pop(start)))
