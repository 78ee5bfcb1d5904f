"""The live calibration of a stream: what `Calibrator` and `streamcal run` both drive."""

import math
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import StreamcalWarning
from streamcal.instrument import Unit
from streamcal.ledger.book import Ledger
from streamcal.ledger.marks import Marker
from streamcal.live.agreement import Request
from streamcal.live.buffer import Buffers
from streamcal.live.filter import Filter, Outcome
from streamcal.live.inbox import Inbox
from streamcal.live.intake import Intake, count_reasons
from streamcal.live.options import TREND_BYTES, Options
from streamcal.live.rejects import Rejects
from streamcal.live.track import Plan, Track
from streamcal.live.workers import Workers
from streamcal.model import poor_fit
from streamcal.screening.reducer import Reducer, Verdicts
from streamcal.solution import Solution
from streamcal.store.counts import Counts
from streamcal.store.shelf import Shelf
from streamcal.store.writer import StoreWriter
from streamcal.windows.reading import Reading

# Windows gather until each unit has about this much, within these bounds.
_INBOX_BYTES_A_UNIT = 2**17
_INBOX_BYTES = 2**20, 2**24
_PENDING_BYTES = 2**24
# Commits may take about this share of the time.
_COMMIT_SHARE = 0.05


class Engine:
    """Use it from one thread at a time. After any error it can go on, and nothing accepted is lost.

    Attributes
    ----------
    publish : callable
        Gets each solution as it is made.
    position, ledger
        The caller's notes on how far it has read, saved with each commit.
    """

    def __init__(
        self,
        request: Request,
        store: str | os.PathLike[str] | None,
        options: Options,
        reading: Reading,
    ) -> None:
        self._options = options
        self._writer = None
        saved: dict[str, Any] = {"units": {}, "inputs": [], "position": None, "counts": Counts().to_json()}
        if store is None:
            self.telescope, self._shelf = request.telescope(None), Shelf(options.shelf_bytes)
        else:
            self._writer = StoreWriter(
                Path(store), options.shelf_bytes, options.keep_covariance, request.telescope
            )
            self.telescope, self._shelf, saved = (
                self._writer.telescope,
                self._writer.shelf,
                self._writer.manifest,
            )
        if self.telescope.instrument.trend:
            self._shelf.budget = options.shelf_bytes_beside(TREND_BYTES)
        self.publish: Callable[[Solution], None] = lambda solution: None
        self.rejects: Rejects | None = None
        self.position: Any = saved["position"]
        self.ledger = Ledger(saved, self._shelf)
        self._counts = Counts.from_json(saved["counts"])
        self._inbox, self._workers = Inbox(), Workers(options.threads)
        self._tracks: dict[str, Track] = {}
        self._due = np.empty(0)  # by the decoder's unit id
        self._touched: set[str] = set()  # by this run
        self._fresh: set[str] = set()  # since the last commit
        self._forks: dict[Filter, Counter[str]] = {}  # provisional work under way, and what it rejects
        self._final = False
        self._warnings: dict[str, str] = {}  # the first of each kind; empty once it is given
        self._last_commit, self._commit_seconds, self._dirty = time.monotonic(), 0.0, False
        try:
            self.intake = Intake(self.telescope, reading)
            self.marker = Marker(self.telescope.instrument, reading.columns)
            for name, data in saved["units"].items():
                self._track(self.telescope.instrument.require_unit(name)).restore(data)
        except BaseException:
            self.close()
            raise

    @property
    def counts(self) -> Counts:
        counts = self._counts.plus(Counts())
        for track in self._tracks.values():
            counts.screen_out(track.provisional or {})
        return counts

    @property
    def clock(self) -> float:
        """The latest time that any unit has reached."""
        return max((track.clock.time for track in self._tracks.values()), default=-math.inf)

    def accept(self, batch: pa.RecordBatch, origin: str, first_row: int) -> None:
        """Take a whole batch or, if it raises, none of it. `work` should follow."""
        if not batch.num_rows:
            return
        admitted = self.intake.admit(batch, origin, first_row, self._counts.read)
        if self.rejects is not None:
            self.rejects.add(self._counts.read, batch, admitted.reasons, admitted.used)
        self._counts, self._dirty = self._counts.plus(admitted.counts), True
        if (n_new := len(self.intake.units) - len(self._due)) > 0:
            self._due = np.append(self._due, np.full(n_new, -math.inf))
        for unit_ids, windows in admitted.groups:
            self._inbox.add(unit_ids, windows)
            # NaN marks a unit whose windows should be looked at now.
            self._due[unit_ids[windows.time >= self._due[unit_ids]]] = math.nan

    def work(self, finish: bool) -> None:
        """Start what the accepted windows call for; with `finish`, see it done."""
        least, most = _INBOX_BYTES
        if self._inbox.n_bytes > min(max(len(self._due) * _INBOX_BYTES_A_UNIT, least), most):
            self._route(None)
        elif (wanted := np.isnan(self._due)).any():
            self._route(wanted)
        self._collect(finish)
        self._warn()

    def commit_is_due(self, idle: bool) -> bool:
        """`idle` says that input is not waiting, so that solutions should be published without delay."""
        if self._writer is None or not self._dirty:
            return False
        elapsed, pending = time.monotonic() - self._last_commit, self._writer.pending_bytes
        if pending > _PENDING_BYTES or (
            idle and pending and (self._commit_seconds < 0.2 or elapsed > self._commit_seconds)
        ):
            return True
        period = self._options.checkpoint_seconds
        return elapsed >= (max(period, self._commit_seconds / _COMMIT_SHARE) if period else 0)

    def commit(self, final: bool = False) -> None:
        """Save everything accepted. With `final`, publish the open intervals provisionally first."""
        began = time.monotonic()
        self._route(None)
        newest = self.clock
        self._final = final
        for name, track in self._tracks.items():
            # A unit that has fallen silent would otherwise keep its last interval to itself.
            silent = self._writer is not None and name not in self._fresh and track.end <= newest
            if (track.provisional is None and (final or silent)) or (final and name in self._touched):
                fork, plan = track.finish(follow=True)
                self._forks[fork] = Counter()
                self._start(fork, plan)
        self._collect(finish=True)
        if self._writer is not None:
            units = {name: track.to_json() for name, track in self._tracks.items()}
            changes = {"counts": self._counts.to_json(), "position": self.position, **self.ledger.to_json()}
            self._writer.commit({**changes, "units": units})
        self._fresh, self._dirty, self._last_commit = set(), False, time.monotonic()
        self._commit_seconds = self._last_commit - began
        self._warn()

    def preview(self, name: str) -> Callable[[], Solution | None]:
        """A function that gives a unit's newest solution as of now. It may be called from any thread."""
        unit = self.telescope.instrument.require_unit(name)
        source = unit.borrows or name
        self._route(np.array([known.name == source for known in self.intake.units], bool))
        self._collect(finish=True)
        jobs = self._tracks[source].finish(follow=False)[1].jobs if source in self._tracks else []

        def newest() -> Solution | None:
            found = [solution for job in jobs if (solution := job()().solution)]
            return (
                {one.unit: one for one in self.telescope.with_borrowers(found[-1])}[name] if found else None
            )

        return newest

    def close(self) -> None:
        self._workers.close()
        if self._writer is not None:
            self._writer.close()
        if self.rejects is not None:
            rejects: Rejects = self.rejects
            self.rejects = None
            rejects.close()

    def _track(self, unit: Unit) -> Track:
        if unit.name not in self._tracks:
            instrument = self.telescope.instrument
            reducer = Reducer(instrument, unit, self.telescope.model(unit), self._options.fold)
            buffers = Buffers(self._shelf, len(instrument.dependences), unit.spec.geometry.size)
            keep_partials = self._options.keep_partials and self._writer is not None
            self._tracks[unit.name] = Track(Filter(reducer, buffers, keep_partials))
        return self._tracks[unit.name]

    def _route(self, wanted: Array | None) -> None:
        if self._forks:  # left by a commit that failed; they must not outlive the windows that they saw
            self._collect(finish=True)
        for unit_id, windows in self._inbox.take(wanted):
            unit = self.intake.units[unit_id]
            track = self._track(unit)
            plan = track.receive(windows)
            self._due[unit_id] = track.due
            self._touched.add(unit.name)
            self._fresh.add(unit.name)
            self._counts.late += plan.n_late
            self._start(track.filter, plan)

    def _start(self, triangles: Filter, plan: Plan) -> None:
        self._workers.add(triangles, plan.jobs)
        self._judge(triangles, plan.verdicts)

    def _collect(self, finish: bool) -> None:
        for triangles, outcome in self._workers.outcomes(finish):
            self._take(triangles, outcome)
            self._shelf.trim()
        if finish:
            for fork, rejected in self._forks.items():
                self._tracks[fork.reducer.unit.name].provisional = dict(rejected)
            self._forks = {}
        self._shelf.trim()
        if self.rejects is not None:
            self.rejects.write_decided()

    def _take(self, triangles: Filter, outcome: Outcome) -> None:
        self._judge(triangles, outcome.verdicts)
        solutions = self.telescope.with_borrowers(outcome.solution) if outcome.solution else []
        if self._writer is not None:
            for solution in solutions:
                self._writer.add_solution(solution)
            if outcome.partial is not None:
                self._writer.add_partial(*outcome.partial)
        if triangles not in self._forks or self._final:
            for solution in solutions:
                self.publish(solution)
                if solution.poor_fit:
                    self._warnings.setdefault("poor fit", poor_fit.warning(solution))
            if outcome.lag_warning:
                self._warnings.setdefault("lag", outcome.lag_warning)

    def _warn(self) -> None:
        """Only between steps, since a program may have turned warnings into errors."""
        for kind, message in self._warnings.items():
            if message:
                self._warnings[kind] = ""
                warnings.warn(message, StreamcalWarning, stacklevel=4)

    def _judge(self, triangles: Filter, all_verdicts: Iterable[Verdicts]) -> None:
        for verdicts in all_verdicts:
            rejected = count_reasons(verdicts.reasons)
            if triangles in self._forks:
                self._forks[triangles].update(rejected)
            else:
                self._counts.screen_out(rejected)
            if self.rejects is not None and (triangles not in self._forks or self._final):
                self.rejects.judge(verdicts)
