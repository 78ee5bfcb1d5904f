"""Progress and summaries, on standard error."""

import contextlib
import logging
import signal
import sys
import threading
from collections.abc import Iterator

import click

from streamcal.progress import Progress, log


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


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


def say(message: str) -> None:
    # By name, since a progress bar stands in for the stream while it is drawn.
    click.echo(message, sys.stderr, err=True)
