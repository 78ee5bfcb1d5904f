"""One replay, from its request to its last commit."""

import contextlib
import signal
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcal.archive import inputs, kept, parts, patience, pools, rejected, scatter, solved
from streamcal.archive.pools import Chain, Pool, Task
from streamcal.archive.publish import publish
from streamcal.archive.scratch import Scratch, Workspace, using
from streamcal.archive.selection import Selection
from streamcal.archive.settings import Settings
from streamcal.errors import StreamcalWarning
from streamcal.ledger.errands import Errand
from streamcal.ledger.marks import Marker
from streamcal.ledger.survey import Survey
from streamcal.live.agreement import Request
from streamcal.live.options import TREND_BYTES, Options
from streamcal.live.rejects import Rejects
from streamcal.model import poor_fit
from streamcal.outputs import Destination
from streamcal.process import held_signals, single_threaded_blas
from streamcal.progress import Advance, Progress, log, stage
from streamcal.store.counts import Counts
from streamcal.store.reader import Reader
from streamcal.store.writer import StoreWriter
from streamcal.telescope import Telescope
from streamcal.windows import Source
from streamcal.windows.reading import Reading

# What the process needs at rest, and for each thread a NOGATE unit's triangles or the buffers of a sort.
_BASE_BYTES = 250e6
_THREAD_BYTES = 150e6
_CLUSTER_ADVICE = "Finished work is kept, and the same command resumes."


@dataclass(frozen=True)
class Order:
    """What to replay, and where. With no `sources` it is the partials of `partials_from`, or of the store."""

    store: Path
    sources: Sequence[Source]
    request: Request
    options: Options
    reading: Reading
    selection: Selection
    time_constant: float | str | None = None
    partials_from: Path | None = None
    cluster: Any = None  # a Dask client, or the address of a scheduler
    scratch: Path | None = None
    rejects: Destination | None = None
    allow_overlap: bool = False


@dataclass
class Outcome:
    """Nothing was published if no window was used. `examples` are sentences on rejected rows, by reason."""

    selection: Selection
    counts: Counts = field(default_factory=Counts)
    examples: dict[str, str] = field(default_factory=dict)
    poor_fit: str | None = None  # the warning for the first solution that has one


class Stopped(Exception):
    """A signal came. Finished work stays in scratch."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


class _Signals(threading.Event):
    """Held signals, in the form in which a reader that waits on a pipe can watch for them."""

    def __init__(self, caught: list[int]) -> None:
        super().__init__()
        self._caught = caught

    def is_set(self) -> bool:
        return bool(self._caught)

    def check(self) -> None:
        if self._caught:
            raise Stopped(self._caught[0])


def replay(order: Order, progress: Progress | None, show: Callable[[pa.Table], None]) -> Outcome:
    """`show` gets the solutions of each interval."""
    with contextlib.ExitStack() as stack:
        # Opened first, so that a wrong path is an error and does not become a new store.
        origin = None if order.sources else Reader(order.partials_from or order.store)
        pool: Pool | None = None
        if order.cluster is not None:
            pool = stack.enter_context(pools.cluster(order.cluster, _CLUSTER_ADVICE))
        signals = _Signals(stack.enter_context(held_signals(signal.SIGINT, signal.SIGTERM)))
        stack.enter_context(single_threaded_blas)
        writer, settings = _open(order, origin)
        stack.callback(writer.close)
        pool = pool or stack.enter_context(_threads(order, settings))
        scratch = Scratch(order.store, order.scratch)
        stack.callback(scratch.end)
        with using(scratch.root):
            work = _Replay(order, progress, settings, scratch, pool, signals)
            space, units = work.from_windows() if origin is None else work.from_partials(origin.path)
            if work.outcome.counts.used:
                work.publish(space, writer, units, show)
            scratch.remove()
        return work.outcome


def _threads(order: Order, settings: Settings) -> contextlib.AbstractContextManager[Pool]:
    each = _THREAD_BYTES + 2 * TREND_BYTES * settings.telescope.instrument.trend  # forwards and backwards
    affordable = max((order.options.memory - _BASE_BYTES) // each, 1)
    if (count := int(min(order.options.threads, affordable))) < order.options.threads:
        log.info(f"Using {count} of {order.options.threads} threads. Raise --memory for more.")
    return pools.threads(count)


def _open(order: Order, origin: Reader | None) -> tuple[StoreWriter, Settings]:
    """The replay's instrument may differ from the store's, which a live run must find as it left it."""
    request, options, chosen = order.request, order.options, list[Settings]()
    own = origin is not None and origin.path.resolve() == order.store.resolve()
    if origin is not None and not own:
        source = request.telescope(origin, refilter=True)
        request = Request(source.instrument, source.basis)

    def choose(store: Reader | None) -> Telescope:
        asked = request.telescope(store, refilter=True)
        instrument = asked.instrument
        if order.time_constant not in (None, "auto"):
            change = {"time_constant": order.time_constant}
            instrument = instrument.updated({"models": dict.fromkeys(instrument.document["models"], change)})
        chosen.append(
            Settings(
                Telescope(instrument, asked.basis),
                order.selection.fitted_to(instrument),
                order.reading,
                options.fold,
                options.keep_partials and not own,
                options.keep_covariance,
                order.time_constant == "auto",
            )
        )
        return store.telescope if store and (store.manifest["units"] or store.numbers) else asked

    return StoreWriter(order.store, options.shelf_bytes, options.keep_covariance, choose), chosen[-1]


class _Replay:
    def __init__(
        self,
        order: Order,
        progress: Progress | None,
        settings: Settings,
        scratch: Scratch,
        pool: Pool,
        signals: _Signals,
    ) -> None:
        self._order, self._progress, self._settings = order, progress, settings
        self._scratch, self._pool, self._signals = scratch, pool, signals
        self.outcome = Outcome(settings.selection)

    def from_windows(self) -> tuple[Workspace, list[str]]:
        shares, stamps = inputs.divide(
            self._order.sources, self._settings, self._scratch.spool, self._signals
        )
        if not self._order.allow_overlap:
            self._refuse_overlap(shares)
        space = self._begin(stamps)
        tasks = [Task(scatter.scatter, pair, space.runs(pair[0])) for pair in enumerate(shares)]
        todo = _not_done(tasks)
        advance = stage(self._progress, "Reading rows", _n_rows(task.arguments[1] for task in todo))
        self._follow(self._pool.run(space, [iter([todo])]), advance)

        found = scatter.gather(space, len(shares))
        units = sorted(found.units)
        advance = stage(self._progress, "Calibrating windows", sum(found.units.values()))
        todo_units = [task.arguments[0] for task in _not_done([_solving(space, name) for name in units])]
        advance(sum(found.units.values()) - sum(found.units[name] for name in todo_units))
        chains = (_unit_chain(space, name, found.units[name], advance) for name in todo_units)
        self._follow(self._pool.run(space, chains), advance)
        for name in units:
            found.counts.screen_out(solved.summary(space, name)["rejected"])
        self.outcome.counts, self.outcome.examples = found.counts, found.examples

        if self._order.rejects is not None:
            advance = stage(self._progress, "Searching rows for rejects", _n_rows(shares))
            with contextlib.closing(Rejects(self._order.rejects)) as rejects:
                self._follow(rejected.write(space, shares, units, rejects), advance)
        return space, units

    def from_partials(self, origin: Path) -> tuple[Workspace, list[str]]:
        selection = self._settings.selection
        folders = kept.find_units(origin, self._settings.telescope.instrument, selection)
        space = self._begin(kept.stamps(folders, selection))
        tasks = [Task(kept.solve_kept, pair, space.solved(pair[0])) for pair in folders.items()]
        todo = _not_done(tasks)
        self._follow(
            self._pool.run(space, [iter([todo])]), stage(self._progress, "Filtering units", len(todo))
        )

        left_out: Counter[float] = Counter()
        for name in folders:
            summary = solved.summary(space, name)
            self.outcome.counts = self.outcome.counts.plus(Counts.from_json(summary["counts"]))
            left_out.update(summary["left_out"])
        if left_out:
            warnings.warn(
                f"{origin}: left out {left_out.total():,} of the kept partials, since a new reset falls "
                f"inside each, the first at {min(left_out):.10g}. To split them, give the windows as INPUT.",
                StreamcalWarning,
                stacklevel=2,
            )
        return space, sorted(folders)

    def publish(
        self, space: Workspace, writer: StoreWriter, units: list[str], show: Callable[[pa.Table], None]
    ) -> None:
        advance = stage(self._progress, "Publishing solutions")
        poor: list[dict[str, Any]] = []
        for table in publish(space, writer, units, self.outcome.counts):
            self._signals.check()
            show(table)
            advance(table.num_rows)
            poor = poor or table.select(["unit", "start", "poor_fit"]).drop_null()[:1].to_pylist()
        if poor and (solution := Reader(writer.path).solution(poor[0]["unit"], poor[0]["start"])):
            self.outcome.poor_fit = poor_fit.warning(solution)

    def _refuse_overlap(self, shares: Iterable[inputs.Share]) -> None:
        def watch(name: str, done: int, total: int | None) -> None:
            self._signals.check()
            if self._progress is not None:
                self._progress(name, done, total)

        names = {piece.name for share in shares for piece in share}
        errands = [
            Errand.of(source) for source in self._order.sources if source.repeats and source.name in names
        ]
        if len(errands) > 1:
            marker = Marker(self._settings.telescope.instrument, self._settings.reading.columns)
            Survey(errands, marker, may_skip=False, allow_overlap=False).make(watch)

    def _begin(self, stamps: Iterable[object]) -> Workspace:
        self._signals.check()  # half of an input has another digest, and would make all finished work stale
        seconds = patience.LOCAL_SECONDS if self._order.cluster is None else patience.CLUSTER_SECONDS
        space = self._scratch.begin(self._settings, stamps, seconds)
        if self._scratch.resumed:
            log.info(f"Resuming from {self._scratch.root}.")
        return space

    def _follow(self, amounts: Iterator[int], advance: Advance) -> None:
        for amount in amounts:
            self._signals.check()
            advance(amount)


def _unit_chain(space: Workspace, name: str, n_windows: int, advance: Advance) -> Chain:
    work = space.work(name)
    yield _not_done([Task(parts.cut, (name,), work)])
    plan, done = space.patiently(lambda: (parts.read_plan(work), patience.names_in(work)))
    todo = [part for part in plan if part.path(work).name not in done]
    advance(n_windows - parts.n_windows(todo))
    bundles = parts.bundles(todo, space.settings.reducer(name).block_size)
    yield [Task(parts.fold, (name, bundle), bundle[-1].path(work)) for bundle in bundles]
    yield [_solving(space, name)]
    space.discard(work)


def _solving(space: Workspace, name: str) -> Task:
    return Task(solved.solve_parts, (name,), space.solved(name))


def _not_done(tasks: list[Task]) -> list[Task]:
    """Of tasks whose outputs share a folder."""
    done = patience.names_in(tasks[0].output.parent) if tasks else set()
    return [task for task in tasks if task.output.name not in done]


def _n_rows(shares: Iterable[inputs.Share]) -> int | None:
    counts = [piece.n_rows for share in shares for piece in share]
    return None if None in counts else sum(filter(None, counts))
