"""`streamcal export`."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamcal.cli import console
from streamcal.errors import StreamcalWarning, import_extra

if TYPE_CHECKING:
    from streamcal.exports.grid import Axis
    from streamcal.solution import Solution

_IMAGE_SUFFIXES = (".fits", ".fit", ".fts")
_TABLE_SUFFIXES = (".csv", ".parquet")
_DOUBTS = {
    "weak": "is weak: its windows leave part of the profile to the prior",
    "failed": "failed, and is only the basis's mean profile",
}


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


def _axes(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list["Axis"]:
    from streamcal.exports.grid import MAX_PLANES, Axis

    axes = []
    for text in texts:
        name, (*span, count) = _numbers(text, "NAME=N or NAME=A:B:N, such as mu=5")
        if count not in range(2, MAX_PLANES + 1) or (span and (len(span) != 2 or span[0] >= span[1])):
            raise click.BadParameter(
                f"{text!r} must be NAME=N or NAME=A:B:N, with A < B and N from 2 to {MAX_PLANES}."
            )
        axes.append(Axis(name, int(count), (span[0], span[1]) if span else None))
    if len(axes) > 2 or len({axis.name for axis in axes}) < len(axes):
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
    help=".fits for an image; .csv or .parquet for the coefficients.",
)
@click.option("--unit", metavar="NAME", help="Needed if the store holds several.")
@click.option(
    "--time", type=float, metavar="T", help="In the instrument's unit.  [default: the newest solution]"
)
@click.option(
    "--oversample", type=click.IntRange(1, 32), metavar="N", help="Points to a sample.  [default: 4]"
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
    "axes",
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
def command(
    folder: str | None,
    store: str | None,
    output: str,
    unit: str | None,
    time: float | None,
    oversample: int | None,
    at: dict[str, float],
    axes: list["Axis"],
    scan: str | None,
) -> None:
    """Write one solution as an oversampled FITS image or grid, for photutils and GalSim, or as a table.

    \b
    Examples:
      streamcal export cal --unit FOV1-ROW2-AF4-WC0-NOGATE --time 4402.5 --at nu_eff=1.5 -o psf.fits
      streamcal export cal --grid x=3 --grid y=3 -o grid.fits
      streamcal export cal -o coefficients.csv
    """
    suffix = Path(output).suffix.lower()
    if (folder is None) == (store is None):
        raise click.UsageError("Name the store once, as the argument or with --store.")
    if suffix not in _IMAGE_SUFFIXES + _TABLE_SUFFIXES:
        raise click.BadParameter("must end in .fits, .csv or .parquet.", param_hint="--output")
    if suffix in _TABLE_SUFFIXES and (oversample or at or axes or scan):
        raise click.UsageError(
            "--oversample, --at, --grid and --scan are for a .fits image, not for a table."
        )
    if both := [axis.name for axis in axes if axis.name in at]:
        raise click.UsageError(f"`{both[0]}` is under both --at and --grid. Give it once.")
    from streamcal.exports.choice import find_solution
    from streamcal.exports.grid import fixed_values, make_grid
    from streamcal.exports.output import save
    from streamcal.store.reader import Reader

    opened = Reader(folder or store or "")
    solution, interval = find_solution(opened, unit, time), opened.instrument.interval
    _warn(solution, time)
    if suffix in _TABLE_SUFFIXES:
        from streamcal.exports.coefficients import encode_table

        save(output, encode_table(solution, suffix))
        what = f"{len(solution.coefficients):,} coefficients"
    else:
        import_extra("astropy", "fits")
        from streamcal.exports.fits import encode_image

        fixed = fixed_values(solution, at, time, interval)
        grid = make_grid(solution, axes, scan or "+y", interval) if axes else None
        save(output, encode_image(opened, solution, oversample or 4, fixed, grid, scan or "+y"))
        varied = [axis.name for axis in axes]
        what = ", ".join(
            [
                f"{len(grid.x)} images over {' and '.join(varied)}" if grid else "one image",
                *(f"{name} = {value:.6g}" for name, value in fixed.items() if name not in varied),
            ]
        )
    console.say(f"Wrote {output}: {solution.unit} [{solution.start:.10g}, {solution.stop:.10g}), {what}.")


def _warn(solution: "Solution", time: float | None) -> None:
    doubts = [f"The solution {_DOUBTS[solution.status]}."] if solution.status in _DOUBTS else []
    if time is not None and not solution.start <= time < solution.stop:
        doubts.append(
            f"No interval of {solution.unit} holds the time {time:.10g}; a neighbour stands in for it."
        )
    for doubt in doubts:
        warnings.warn(doubt, StreamcalWarning, stacklevel=2)
