"""`streamcal replay`."""

from pathlib import Path
from typing import Any

import click

import streamcal
from streamcal.cli import console, shared

_FOLDER = click.Path(path_type=Path, readable=False)


def _time_constant(context: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text.lower() == "auto":
        return text and "auto"
    return click.FloatRange(0, min_open=True)(text, option, context)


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
    callback=_time_constant,
    metavar="T|auto",
    help="The e-folding time of every unit, for this replay; auto finds each unit's best.  "
    "[default: the instrument's]",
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
      streamcal replay --store cal --time-constant auto
    """
    with console.bars() as progress, console.leaving_on_signals():
        streamcal.replay(inputs or None, progress=progress, **values)
