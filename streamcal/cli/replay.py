"""`streamcal replay`."""

import contextlib
import math
import time
from collections import Counter
from pathlib import Path
from typing import Any

import click

from streamcal.cli import console, shared
from streamcal.errors import StreamcalError

# These act on windows, and a partial has been made already.
_WINDOW_OPTIONS = ("rejects", "screening", "error_floor", "cell_cap", "columns", "pixel_scale", "native_rate")
_FOLDER = click.Path(path_type=Path, readable=False)


@click.command("replay")
@click.argument("inputs", metavar="[INPUT]...", nargs=-1)
@shared.calibration_options
@click.option(
    "--from", "start", type=float, metavar="A", help="Start with the interval that holds this time."
)
@click.option(
    "--to", "stop", type=float, metavar="B", help="Stop before this time, at the end of an interval."
)
@click.option("--units", metavar="GLOB", multiple=True, help="Only these units. May be repeated.")
@click.option(
    "--time-constant",
    type=click.FloatRange(0, min_open=True),
    metavar="T",
    help="The e-folding time of every unit, for this replay.  [default: the instrument's]",
)
@click.option(
    "--partials-from", type=_FOLDER, metavar="DIR", help="With no INPUT, use this store's partials."
)
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster, over a shared file system.")
@click.option("--scratch", type=_FOLDER, metavar="DIR", help="For work in progress.  [default: in the store]")
def command(inputs: tuple[str, ...], **values: Any) -> None:
    """Recalibrate past intervals, each from the windows before it and after it.

    INPUT is as for `run`, but in any order. With no INPUT, the store's kept partials are filtered again.
    After an interruption, the same command resumes.

    \b
    Example:
      streamcal replay archive/ --store cal --from 4400 --to 4500 --keep-partials --threads 4
      streamcal replay --store cal --time-constant 10
    """
    _check_usage(inputs, values)

    import pyarrow as pa

    from streamcal.archive.driver import Audience, Order, Stopped, replay
    from streamcal.archive.selection import Selection
    from streamcal.live.intake import check_account
    from streamcal.store.solutions import SCHEMA
    from streamcal.windows import TableWriter, find_sources

    began = time.monotonic()
    order = Order(
        Path(values["store"]),
        find_sources(inputs),
        shared.request(values),
        shared.options(values),
        shared.reading(values),
        Selection(*_range(values), values["units"]),
        **{key: values[key] for key in ("time_constant", "partials_from", "scheduler", "scratch", "rejects")},
    )
    statuses: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(TableWriter(values["output"], SCHEMA)) if values["output"] else None

        def show(table: pa.Table) -> None:
            statuses.update(
                table["status"].to_pylist() + ["flagged as a change"] * sum(table["changed"].to_pylist())
            )
            if writer is not None:
                for batch in table.to_batches():
                    writer.write(batch)

        try:
            outcome = replay(order, Audience(console.say, console.progress, show))
        except Stopped as stopped:
            console.say(
                f"Stopped by {stopped.signal.name}. Finished work is kept, and the same command resumes."
            )
            raise SystemExit(128 + stopped.signal) from None

    counts, selected = outcome.counts, outcome.selection.describe()
    origin = console.names(order.sources) if inputs else str(order.partials_from or order.store)
    console.say(f"{console.account(counts)}; {time.monotonic() - began:.1f} s")
    if statuses:
        listed = ", ".join(f"{count:,} {name}" for name, count in statuses.items())
        console.say(f"Two-sided solutions{selected} in {order.store}: {listed}")
    if inputs and selected and not counts.read:
        raise StreamcalError(f"{origin} has no windows{selected}. Check --from, --to and --units.")
    if inputs:
        check_account(counts, outcome.examples, origin)
    elif not counts.used:
        raise StreamcalError(f"{origin}: no kept partial{selected} could be used. Give the windows as INPUT.")


def _range(values: shared.Values) -> tuple[float, float]:
    start, stop = values["start"], values["stop"]
    return -math.inf if start is None else start, math.inf if stop is None else stop


def _check_usage(inputs: tuple[str, ...], values: shared.Values) -> None:
    start, stop = _range(values)
    if not start < stop:
        raise click.UsageError("--from and --to must be numbers that rise, as in --from 4400 --to 4404.")
    if inputs and values["partials_from"]:
        raise click.UsageError("Give either INPUT or --partials-from, not both.")
    for option in () if inputs else command.params:
        if option.name in _WINDOW_OPTIONS and values[option.name] not in (None, {}):
            raise click.UsageError(f"{option.opts[0]} acts on windows, not on kept partials. Give an INPUT.")
