"""`streamcal.run`."""

import contextlib
import os
import signal
import time
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from streamcal.instrument.rates import TablePath
from streamcal.live.arguments import Arguments, Published
from streamcal.live.engine import Engine
from streamcal.live.intake import check_account
from streamcal.live.options import Options
from streamcal.live.rejects import Rejects
from streamcal.live.run import feed
from streamcal.outputs import Destination
from streamcal.progress import Progress, log
from streamcal.solution import Solution
from streamcal.store.counts import Counts
from streamcal.store.solutions import to_batch
from streamcal.telescope import BasisSource, InstrumentSource
from streamcal.windows import find_sources, names


def run(
    inputs: Any,
    store: str | os.PathLike[str],
    *,
    instrument: InstrumentSource | None = None,
    basis: BasisSource | None = None,
    threads: int = Options.threads,
    memory: str | float = Options.memory,
    fold: str = Options.fold,
    keep_partials: bool = False,
    keep_covariance: int = Options.keep_covariance,
    rejects: Destination | None = None,
    output: Destination | None = None,
    screening: bool | None = None,
    error_floor: float | None = None,
    cell_cap: int | None = None,
    plain_fit: bool | None = None,
    fit: str | Sequence[str] | None = None,
    resets: TablePath | None = None,
    resets_matching: str | Sequence[str] = (),
    reset_on_change: bool | None = None,
    trend: bool | None = None,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    lateness: float | None = None,
    resume: bool = False,
    checkpoint_seconds: float = Options.checkpoint_seconds,
    allow_overlap: bool = False,
    progress: Progress | None = None,
) -> Counts:
    """Calibrate windows into a store, or continue one. Rows that the store has already are skipped.

    The keywords are the options of `streamcal run`; None leaves a key as the instrument has it. After Ctrl-C
    or SIGTERM, what was read is committed, and then the signal takes its usual course.

    Parameters
    ----------
    inputs
        A file, a folder, a list of them, or anything that `Calibrator.update` takes.
    progress : callable, optional
        Called now and then with the name of a stage, the amount done, and the total or None.

    Returns
    -------
    Counts
        `read`, `used`, `reserved`, `late` and `rejected`, of this call's rows. A `Store` has the totals.
    """
    given, began = dict(locals()), time.monotonic()
    sources = find_sources(inputs)
    arguments = Arguments.checked(given, sources)
    with (
        Published.to(output) as published,
        contextlib.closing(Engine(arguments.request, store, arguments.options, arguments.reading)) as engine,
    ):

        def publish(solution: Solution) -> None:
            if published.wants_rows:
                published.add(pa.Table.from_batches([to_batch([solution])]))
            else:
                published.count(solution.status, solution.changed)

        engine.rejects = None if rejects is None else Rejects(rejects)
        engine.publish, before = publish, engine.counts
        stopped_by = feed(engine, sources, resume, allow_overlap, threads > 1, progress)

    counts, seconds = engine.counts.plus(before, -1), time.monotonic() - began
    if is_news := counts.read or not before.read:
        log.info(f"{counts}; {seconds:.1f} s, {counts.read / seconds:,.0f} windows/s")
    else:
        log.info(f"Nothing new to read. {store} holds {before}.")
    if str(published):
        log.info(f"Solutions in {store}: {published}")
    if stopped_by is not None:
        log.info(f"Stopped by {signal.Signals(stopped_by).name}. All that was read is committed.")
        signal.raise_signal(stopped_by)
    elif is_news:
        check_account(counts, engine.intake.examples, names(sources))
    return counts
