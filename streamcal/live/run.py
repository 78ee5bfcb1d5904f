"""Drive the engine from files and pipes."""

import contextlib
import queue
import signal
import threading
import time
from collections.abc import Generator, Iterator, Sequence

from streamcal.errors import StreamcalError
from streamcal.ledger.book import Delivery, deliveries
from streamcal.ledger.errands import Errand
from streamcal.live.engine import Engine
from streamcal.process import held_signals, single_threaded_blas
from streamcal.progress import Progress, stage
from streamcal.windows import Source

_POLL_SECONDS = 0.05
_PIPE_PUBLISH_SECONDS = 1.0


def feed(
    engine: Engine,
    sources: Sequence[Source],
    resume: bool,
    allow_overlap: bool,
    read_ahead: bool,
    progress: Progress | None,
) -> int | None:
    """Read every source and commit, also after an error. Returns the signal that stopped it early, if any.

    Parameters
    ----------
    resume : bool
        The pipes repeat their stream from its start: skip the rows that the store has from it.
    allow_overlap : bool
        Take rows that the store has, where they cannot be skipped exactly.
    read_ahead : bool
        Read on a thread of its own. A pipe always is, so that its silence is noticed.
    """
    has_pipe = any(not source.repeats for source in sources)
    if resume and not isinstance(engine.position or 0, int):
        raise StreamcalError(
            "--resume needs a count of rows, but this store's position was set by a program."
        )
    errands = engine.ledger.plan(sources, engine.marker, engine.clock, allow_overlap, progress)
    total = None if has_pipe else sum(len(rows) for errand in errands for rows in errand.fresh())
    advance = stage(progress, "Calibrating windows", total)
    stop = threading.Event()
    piped = (engine.position or 0) if resume else 0
    stream = _deliveries(errands, piped, stop)
    stream = _in_background(stream, stop) if read_ahead or has_pipe else stream
    looked = time.monotonic()
    with held_signals(signal.SIGINT, signal.SIGTERM) as caught, single_threaded_blas:
        try:
            with contextlib.closing(stream):
                for delivery in stream:
                    if delivery is not None:
                        source, batch = delivery.errand.source, delivery.batch
                        if batch is not None:
                            engine.accept(batch, source.name, delivery.first_row)
                        if source.repeats:
                            engine.ledger.record(delivery, engine.marker)
                        elif batch is not None:
                            engine.position = piped = piped + batch.num_rows
                        advance(0 if batch is None else batch.num_rows)
                    # A pipe is a live stream, whose solutions are wanted now even if it never pauses.
                    idle = has_pipe and (
                        delivery is None or time.monotonic() - looked > _PIPE_PUBLISH_SECONDS
                    )
                    engine.work(finish=has_pipe and delivery is None)
                    if caught:
                        break
                    if engine.commit_is_due(idle):
                        engine.commit()
                        looked = time.monotonic()
            engine.commit(final=True)
        except (StreamcalError, OSError):
            # Keep what was accepted. If that fails too, the first error is the one to report.
            engine.publish = lambda solution: None
            with contextlib.suppress(StreamcalError, OSError):
                engine.commit(final=True)
            raise
    return caught[0] if caught else None


def _deliveries(
    errands: Sequence[Errand], skip: int, stop: threading.Event
) -> Generator[Delivery | None, None, None]:
    for errand in errands:
        if errand.source.repeats:
            yield from deliveries(errand, stop)
            continue
        row = 0
        for batch in errand.source.batches(0, stop):
            skipped = min(skip, batch.num_rows)
            yield Delivery(errand, batch.slice(skipped), row + skipped)
            row, skip = row + batch.num_rows, skip - skipped


def _in_background(
    items: Iterator[Delivery | None], stop: threading.Event
) -> Generator[Delivery | None, None, None]:
    """The same items, read ahead by a thread, with None whenever there has been none for a while."""
    ready: queue.Queue[Delivery | BaseException | None] = queue.Queue(maxsize=4)

    def read() -> None:
        try:
            for item in items:
                if stop.is_set():
                    break
                ready.put(item)
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    reader = threading.Thread(target=read, name="streamcal-reader", daemon=True)
    reader.start()
    try:
        while True:
            try:
                item = ready.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                yield None
                continue
            if item is None:
                return
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        stop.set()
        while reader.is_alive():
            with contextlib.suppress(queue.Empty):
                ready.get_nowait()
            reader.join(0.002)
