"""Progress and summaries, on standard error."""

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import click

from streamcal.progress import Progress, log

if TYPE_CHECKING:
    from streamcal.store.counts import Counts
    from streamcal.windows import Source


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # By name, since a progress bar stands in for the stream while it is drawn.
        click.echo(record.getMessage(), sys.stderr)


_NOTES = _Notes()


@contextlib.contextmanager
def notes() -> Iterator[None]:
    """Print what the library logs."""
    if _NOTES in log.handlers:  # one command has called another
        yield
        return
    before = log.level, log.propagate
    log.addHandler(_NOTES)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(_NOTES)
        log.setLevel(before[0])
        log.propagate = before[1]


@contextlib.contextmanager
def leaving_on_signals() -> Iterator[None]:
    """The library saves its work and then passes a signal on. The status becomes 128 plus its number."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: sys.exit(128 + number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def bars() -> Iterator[Progress | None]:
    """Yields the library's `progress` callback, which draws the stage in hand. None off a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich
    from rich.console import Console

    texts = [rich.TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[text]}")]
    columns = texts[0], rich.BarColumn(), texts[1], rich.TimeRemainingColumn()
    with rich.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:

        def draw(stage: str, done: int, total: int | None) -> None:
            if [(task.description, task.total) for task in display.tasks] != [(stage, total)]:
                for old in display.task_ids:
                    display.remove_task(old)
                display.add_task(stage, total=total, text="")
            (task,) = display.tasks
            rate = f", {done / task.elapsed:,.0f}/s" if task.elapsed else ""
            display.update(task.id, completed=done, text=f"{done:,}{rate}")

        yield draw


@contextlib.contextmanager
def progress(label: str, total: int | None = None, noun: str = "windows") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each amount done. Draws on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = [bars.TextColumn(label, markup=False), bars.BarColumn(), bars.TextColumn("{task.fields[text]}")]
    timer = bars.TimeRemainingColumn() if total else bars.TimeElapsedColumn()
    began, done = time.monotonic(), 0
    with bars.Progress(
        *columns, timer, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task(label, total=total, text="")

        def advance(amount: int) -> None:
            nonlocal done
            done += amount
            display.update(
                task, completed=done, text=f"{done:,} {noun}, {done / (time.monotonic() - began):,.0f}/s"
            )

        yield advance


def total_rows(sources: Sequence["Source"]) -> int | None:
    """For a progress bar, where one is drawn and the sources can tell cheaply."""
    if not sys.stderr.isatty() or len(sources) > 1000:
        return None
    counts = [source.n_rows for source in sources]
    return None if None in counts else sum(filter(None, counts))


def names(sources: Sequence["Source"]) -> str:
    more = f" and {len(sources) - 1:,} more" if len(sources) > 1 else ""
    return f"{sources[0].name}{more}" if sources else "the input"


def account(counts: "Counts") -> str:
    return str(counts)


def say(message: str) -> None:
    click.echo(message, err=True)
