"""`streamcal run`."""

from typing import Any

import click

import streamcal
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
    with console.bars() as progress, console.leaving_on_signals():
        streamcal.run(inputs, progress=progress, **values)
