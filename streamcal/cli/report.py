"""`streamcal report`."""

from typing import Any

import click

import streamcal
from streamcal.cli import console, shared


@click.command("report")
@click.argument("inputs", metavar="DIR [INPUT...]", nargs=-1)
@click.option("--store", metavar="DIR", help="The store, in place of the first argument.")
@click.option(
    "-o", "--output", metavar="OUT", required=True, help="The .html file to write; - for standard output."
)
@click.option(
    "--units",
    metavar="GLOB",
    multiple=True,
    help="Show these in detail; may be repeated.  [default: the busiest and the worst]",
)
@shared.reading_options
def command(inputs: tuple[str, ...], store: str | None, **values: Any) -> None:
    """Draw a store as one HTML page that needs no network. Windows in INPUT add their residuals.

    \b
    Example:
      streamcal report cal windows.parquet --units 'FOV1-ROW2-AF4-*' -o report.html
    """
    if store is None:
        if not inputs:
            raise click.UsageError("Name the store, as the first argument or with --store.")
        store, inputs = inputs[0], inputs[1:]
    with console.bars() as progress:
        streamcal.report(store, list(inputs) or None, progress=progress, **values)
