"""`streamcal report`."""

from pathlib import Path
from typing import Any

import click

from streamcal.cli import console, shared
from streamcal.errors import import_extra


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
def command(
    inputs: tuple[str, ...], store: str | None, output: str, units: tuple[str, ...], **values: Any
) -> None:
    """Draw a store as one HTML page that needs no network. Windows in INPUT add their residuals.

    \b
    Example:
      streamcal report cal windows.parquet --units 'FOV1-ROW2-AF4-*' -o report.html
    """
    if store is None:
        if not inputs:
            raise click.UsageError("Name the store, as the first argument or with --store.")
        store, inputs = inputs[0], inputs[1:]
    if output != "-" and any(Path(output).resolve() == Path(name).resolve() for name in inputs):
        raise click.BadParameter(f"{output} is one of the inputs. Name another file.", param_hint="--output")
    import_extra("matplotlib", "plot")
    from streamcal.exports.output import save
    from streamcal.pages.page import Page
    from streamcal.pages.sample import Sampler
    from streamcal.process import single_threaded_blas
    from streamcal.store.history import read_history
    from streamcal.store.reader import Reader
    from streamcal.windows import find_sources

    opened, sources = Reader(store), find_sources(inputs)
    with single_threaded_blas:
        with console.progress("Reading solutions", len(opened.numbers), "intervals") as advance:
            page = Page(opened, read_history(opened, advance))
        with console.progress("Reading windows", console.total_rows(sources)) as advance:
            sampler = Sampler(opened, sources, shared.reading(values), advance)
            names = page.choose(units, sampler.first_units)
            residuals = sampler.residuals(names) if sources else None
        with console.progress("Drawing", len(names), "units") as advance:
            for name in names:
                page.draw(name, residuals)
                advance(1)
        content = page.render().encode(errors="replace")
    save(output, content)
    console.say(f"Wrote {output}: {len(content) / 1e6:.1f} MB, with {len(names)} of the units in detail.")
