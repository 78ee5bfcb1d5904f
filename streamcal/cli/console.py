"""Progress and summaries, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from streamcal.store.counts import Counts
    from streamcal.windows import Source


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
    reasons = ", ".join(f"{count:,} {name}" for name, count in (+counts.rejected).most_common())
    return (
        f"{counts.read:,} read: {counts.used:,} used{f' ({counts.late:,} late)' if counts.late else ''}, "
        f"{counts.reserved:,} reserved, {counts.rejected.total():,} rejected"
        f"{f' ({reasons})' if reasons else ''}"
    )


def say(message: str) -> None:
    click.echo(message, err=True)
