"""`streamcal extract`."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import click

import streamcal
from streamcal.cli import console, shared

_Command = TypeVar("_Command", bound=Callable[..., Any])

_IMAGE_OPTIONS = (
    click.option("--instrument", metavar="NAME|FILE", help="Cut windows of this instrument's size."),
    click.option("--size", type=int, metavar="N", help="A window's side, odd.  [default: about 6 FWHM]"),
    click.option(
        "--hdu",
        metavar="HDU",
        multiple=True,
        help="A number, a name, or all; may be repeated.  [default: the first image]",
    ),
    click.option("--mask", metavar="FILE|HDU", help="An image that is not zero at bad pixels."),
    click.option(
        "--weight", metavar="FILE|HDU", help="Inverse variances.  [default: an ERR, VAR or WHT plane]"
    ),
    click.option(
        "--gain", type=float, metavar="X", help="Electrons a count.  [default: the header's, or measured]"
    ),
    click.option(
        "--read-noise",
        type=float,
        metavar="X",
        help="Electrons.  [default: measured, together with the sky's noise]",
    ),
    click.option(
        "--saturation",
        type=float,
        metavar="COUNTS",
        help="Leave out stars that reach this.  [default: from the header or the image]",
    ),
    click.option(
        "--fwhm", type=float, metavar="PIXELS", help="The stars' rough FWHM, where other sources mislead."
    ),
    click.option(
        "--min-snr",
        type=float,
        metavar="X",
        help="Leave out stars of a lower signal-to-noise ratio.  [default: 30; 20 if not linear]",
    ),
    click.option(
        "--scan",
        type=click.Choice(["+y", "-y", "+x", "-x"]),
        help="For a drift scan: the direction in which time rises.  [default: a staring camera]",
    ),
    click.option(
        "--line-seconds",
        type=float,
        metavar="S",
        help="The scan's time a line.  [default: time counts lines]",
    ),
    click.option(
        "--time-key", metavar="KEY", help="The keyword with an image's MJD, Julian date or ISO date."
    ),
    click.option("--unit", metavar="NAME", help="May hold keywords, as in 'ccd{HDU}-{FILTER}'."),
    click.option(
        "--catalogue", metavar="FILE", help="Use only these stars: a table with x and y, or ra and dec."
    ),
    click.option(
        "--keep-positions", is_flag=True, help="Take locations from the catalogue, not from centroids."
    ),
    click.option("--reserved", type=float, metavar="F", default=0.0, help="Mark this fraction `reserved`."),
    click.option(
        "--seed", type=int, metavar="S", default=0, show_default=True, help="Picks the reserved stars."
    ),
    shared.threads_option,
    click.option(
        "--scheduler", metavar="ADDRESS", help="Share the images among this Dask cluster's workers."
    ),
)


def image_options(command: _Command) -> _Command:
    """The options of every command that reads images."""
    for option in reversed(_IMAGE_OPTIONS):
        command = option(command)
    return command


@click.command("extract")
@click.argument("inputs", metavar="IMAGE...", nargs=-1, required=True)
@shared.output
@click.option("--write-instrument", metavar="FILE", help="Start an instrument file that suits these images.")
@click.option("--regions", metavar="FILE", help="Write every source with its verdict, for DS9.")
@image_options
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Cut windows around the unsaturated stars of FITS images, in order of time.

    IMAGE is a FITS file, which may be compressed, or a folder of them. SDSS frames need no options.

    \b
    Examples:
      streamcal extract frames/ -o - | streamcal run - --instrument sdss --store cal
      streamcal extract night1/ --write-instrument camera.toml -o windows.parquet
    """
    began = time.monotonic()
    with console.bars() as progress:
        summary = repr(streamcal.extract(inputs, progress=progress, **options))
    console.say(summary.replace("\n", f"; {time.monotonic() - began:.1f} s\n", 1))
    if options["write_instrument"]:
        console.say(f"Wrote {options['write_instrument']}. Give it to `streamcal run` as --instrument.")
