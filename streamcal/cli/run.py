"""`streamcal run`."""

import contextlib
import signal
import time
from collections import Counter
from typing import Any

import click

from streamcal.cli import console, shared


@click.command("run")
@shared.inputs
@shared.calibration_options
@click.option(
    "--lateness",
    type=click.FloatRange(0),
    metavar="TIME",
    help="Keep intervals open this long past their end.",
)
@click.option(
    "--resume", is_flag=True, help="The pipe repeats its stream from the start: skip what is committed."
)
@click.option(
    "--checkpoint-seconds",
    type=click.FloatRange(0),
    metavar="S",
    default=10,
    show_default=True,
    help="0 commits every batch.",
)
def command(inputs: tuple[str, ...], **values: Any) -> None:
    """Calibrate a stream of windows into a store, or continue one.

    INPUT is a Parquet file, an Arrow file or stream, a folder of them, or - for standard input. The store
    remembers what it has read of each file, so the same command is safe to run again.

    \b
    Example:
      streamcal run night1.parquet night2.parquet --store cal --threads 4
    """
    from streamcal.live.engine import Engine
    from streamcal.live.intake import check_account
    from streamcal.live.rejects import Rejects
    from streamcal.live.run import run
    from streamcal.solution import Solution
    from streamcal.store.solutions import SCHEMA, to_batch
    from streamcal.windows import TableWriter, find_sources

    sources, began = find_sources(inputs), time.monotonic()
    statuses: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(TableWriter(values["output"], SCHEMA)) if values["output"] else None
        engine = Engine(
            shared.request(values), values["store"], shared.options(values), shared.reading(values)
        )
        stack.callback(engine.close)
        engine.rejects = Rejects(values["rejects"]) if values["rejects"] else None

        def publish(solution: Solution) -> None:
            flagged = solution.changed and solution.status != "borrowed"
            statuses.update([solution.status] + ["flagged as a change"] * flagged)
            if writer is not None:
                writer.write(to_batch([solution]))

        engine.publish, before = publish, engine.counts
        advance = stack.enter_context(console.progress("Calibrating", console.total_rows(sources)))
        stopped_by = run(engine, sources, values["resume"], values["threads"] > 1, advance)

    counts, seconds = engine.counts.plus(before, -1), time.monotonic() - began
    if counts.read or not before.read:
        console.say(f"{console.account(counts)}; {seconds:.1f} s, {counts.read / seconds:,.0f} windows/s")
    else:
        console.say(f"Nothing new to read. {values['store']} holds {console.account(before)}.")
    if statuses:
        console.say(
            f"Solutions in {values['store']}: {', '.join(f'{n:,} {name}' for name, n in statuses.items())}"
        )
    if stopped_by is not None:
        console.say(f"Stopped by {signal.Signals(stopped_by).name}. All that was read is committed.")
        raise SystemExit(128 + stopped_by)
    if counts.read or not before.read:
        check_account(counts, engine.intake.examples, console.names(sources))
