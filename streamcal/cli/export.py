"""`streamcal export`."""

import math
from typing import Any

import click

from streamcal.cli import shared


def _numbers(text: str, example: str) -> tuple[str, list[float]]:
    """NAME=A or NAME=A:B:C."""
    name, _, rest = text.partition("=")
    try:
        numbers = [float(word) for word in rest.split(":")]
    except ValueError:
        numbers = [math.nan]
    if not name.strip() or not all(map(math.isfinite, numbers)):
        raise click.BadParameter(f"{text!r} is not of the form {example}.")
    return name.strip(), numbers


def _values(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    values = {}
    for text in texts:
        name, numbers = _numbers(text, "NAME=VALUE, such as nu_eff=1.5")
        if len(numbers) > 1:
            raise click.BadParameter(f"{text!r} has several values. For a range, use --grid.")
        values[name] = numbers[0]
    return values


def _axes(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> shared.Values:
    axes = dict(_numbers(text, "NAME=N or NAME=A:B:N, such as mu=5") for text in texts)
    if len(axes) < len(texts):
        raise click.BadParameter("a grid has one axis, or two different ones.")
    return axes


@click.command("export")
@click.argument("folder", metavar="DIR", required=False)
@click.option("--store", metavar="DIR", help="The store, in place of the argument.")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    help=".fits for an image; .psf for PSFEx's format; .csv or .parquet for the coefficients.",
)
@click.option("--unit", metavar="NAME", help="Needed if the store holds several.")
@click.option(
    "--time", type=float, metavar="T", help="In the instrument's unit.  [default: the newest solution]"
)
@click.option(
    "--oversample",
    type=click.IntRange(1, 32),
    metavar="N",
    help="Points to a sample.  [default: 4; for .psf, enough]",
)
@click.option(
    "--at",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_values,
    help="Set a dependence or a rate; may be repeated.  [default: reference or middle; no drift]",
)
@click.option(
    "--grid",
    metavar="NAME=[A:B:]N",
    multiple=True,
    callback=_axes,
    help="N images over a dependence's range, or from A to B. Give it twice for two axes.",
)
@click.option(
    "--scan",
    type=click.Choice(["+y", "-y", "+x", "-x"]),
    help="Where AL points on the image, as given to extract.  [default: +y]",
)
def command(folder: str | None, store: str | None, output: str, unit: str | None, **values: Any) -> None:
    """Write one solution as an oversampled FITS image or grid, in PSFEx's format, or as a table.

    \b
    Examples:
      streamcal export cal --unit FOV1-ROW2-AF4-WC0-NOGATE --time 4402.5 --at nu_eff=1.5 -o psf.fits
      streamcal export cal --grid x=3 --grid y=3 -o grid.fits
      streamcal export cal -o image.psf
      streamcal export cal -o coefficients.csv
    """
    if (folder is None) == (store is None):
        raise click.UsageError("Name the store once, as the argument or with --store.")
    from streamcal.exports.writing import check_request
    from streamcal.store.choice import find_solution
    from streamcal.store.reader import Reader

    check_request(output, values["oversample"], values["at"], values["grid"], values["scan"])
    find_solution(Reader(folder or store or ""), unit, values["time"]).export(output, **values)
