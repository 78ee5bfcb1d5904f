"""`streamcal demo`."""

import importlib.util
import shlex
from pathlib import Path

import click

from streamcal.cli import console, main


@click.command("demo")
@click.argument(
    "folder", metavar="[DIR]", default="streamcal-demo", type=click.Path(file_okay=False, path_type=Path)
)
def command(folder: Path) -> None:
    """Simulate two Gaia units, train a basis, calibrate, locate the stars and write a report, all in DIR.

    Each step is printed as the command that it stands for.

    \b
    Example:
      streamcal demo streamcal-demo
    """
    folder.mkdir(parents=True, exist_ok=True)
    windows, basis, store, located, report = (
        str(folder / name)
        for name in ("windows.parquet", "basis.npz", "cal", "located.parquet", "report.html")
    )
    units = "--units", "FOV1-ROW2-AF4-WC1", "--units", "FOV1-ROW2-AF4-WC0-NOGATE"
    stream = "--revolutions", "4400:4404", "--windows", "800", "--reserved", "0.1", "--spoilt", "0.02"
    _step("simulate", *units, *stream, "-o", windows)
    _step("basis", "train", windows, "-o", basis)
    _step("run", windows, "--basis", basis, "--store", store, "--fold", "condensed")
    _step("status", store)
    _step("locate", windows, "--store", store, "-o", located)
    if importlib.util.find_spec("matplotlib") is None:
        console.say("\nThe report needs the extra `plot`. In the streamcal checkout: pip install '.[plot]'")
        return
    _step("report", store, windows, "-o", report)
    click.echo(f"\nOpen {report} in a browser.")


def _step(*arguments: str) -> None:
    click.echo(f"\n$ streamcal {shlex.join(arguments)}")
    main(arguments, prog_name="streamcal", standalone_mode=False)
