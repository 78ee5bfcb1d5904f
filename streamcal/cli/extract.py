"""`streamcal extract`."""

import math
import time
from pathlib import Path
from typing import Any

import click

from streamcal.cli import console, shared
from streamcal.errors import import_extra

_POSITIVE = click.FloatRange(0, 1e30, min_open=True)


@click.command("extract")
@click.argument("inputs", metavar="IMAGE...", nargs=-1, required=True)
@shared.output
@click.option("--write-instrument", metavar="FILE", help="Start an instrument file that suits these images.")
@click.option("--instrument", metavar="NAME|FILE", help="Cut windows of this instrument's size.")
@click.option(
    "--size", type=click.IntRange(5, 127), metavar="N", help="A window's side, odd.  [default: about 6 FWHM]"
)
@click.option(
    "--hdu",
    "hdus",
    metavar="HDU",
    multiple=True,
    help="A number, a name, or all; may be repeated.  [default: the first image]",
)
@click.option("--mask", metavar="FILE|HDU", help="An image that is not zero at bad pixels.")
@click.option("--gain", type=_POSITIVE, metavar="X", help="Electrons a count.  [default: the header's]")
@click.option(
    "--read-noise",
    type=click.FloatRange(0, 1e9),
    metavar="X",
    help="Electrons.  [default: measured, together with the sky's noise]",
)
@click.option(
    "--saturation",
    type=_POSITIVE,
    metavar="COUNTS",
    help="Leave out stars that reach this.  [default: from the header or the image]",
)
@click.option(
    "--min-snr",
    type=click.FloatRange(5, 1e9),
    metavar="X",
    default=30,
    show_default=True,
    help="Leave out stars of a lower signal-to-noise ratio.",
)
@click.option(
    "--scan",
    type=click.Choice(["+y", "-y", "+x", "-x"]),
    help="For a drift scan: the direction in which time rises.  [default: a staring camera]",
)
@click.option(
    "--line-seconds",
    type=_POSITIVE,
    metavar="S",
    help="The scan's time a line.  [default: time counts lines]",
)
@click.option("--time-key", metavar="KEY", help="The keyword with an image's MJD, Julian date or ISO date.")
@click.option("--unit", metavar="NAME", help="May hold keywords, as in 'ccd{HDU}-{FILTER}'.")
@click.option(
    "--catalogue", metavar="FILE", help="Use only these stars: a table with x and y, or ra and dec."
)
@click.option("--keep-positions", is_flag=True, help="Take locations from the catalogue, not from centroids.")
@click.option(
    "--reserved", type=click.FloatRange(0, 1), metavar="F", default=0.0, help="Mark this fraction `reserved`."
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    metavar="S",
    default=0,
    show_default=True,
    help="Picks the reserved stars.",
)
def command(inputs: tuple[str, ...], output: str, write_instrument: str | None, **values: Any) -> None:
    """Cut windows around the isolated, unsaturated stars of FITS images, in order of time.

    IMAGE is a FITS file, which may be compressed, or a folder of them. SDSS frames need no options.

    \b
    Examples:
      streamcal extract frames/ -o - | streamcal run - --instrument sdss --store cal
      streamcal extract night1/ --gain 1.8 --write-instrument camera.toml -o windows.parquet
    """
    _check(values, write_instrument)
    for module in ("astropy", "sep"):
        import_extra(module, "fits")
    from streamcal.images.extractor import Extractor
    from streamcal.images.files import find_files
    from streamcal.images.frames import Settings
    from streamcal.images.headers import list_images
    from streamcal.images.starter import instrument_text
    from streamcal.process import single_threaded_blas
    from streamcal.windows import TableWriter

    settings, paths, began = Settings(**values), find_files(inputs), time.monotonic()
    if Path(output).resolve() in {path.resolve() for path in paths}:
        raise click.BadParameter(f"{output} is one of the images. Name another file.", param_hint="--output")
    with TableWriter(output) as writer, single_threaded_blas:
        images = list_images(paths, settings)
        extractor = Extractor(images, settings)
        with console.progress("Extracting", len(images), "images") as advance:
            for batch in extractor.batches(advance):
                writer.write(batch)
    yields, size = extractor.yields, extractor.size or 0
    units = sorted({one.image.unit for one in yields})
    console.say(
        f"{extractor.n_windows:,} windows of {size} × {size} from {len(yields):,} of {len(images):,} images, "
        f"FWHM {min(one.fwhm[0] for one in yields):.1f} to {max(one.fwhm[1] for one in yields):.1f} pixels; "
        f"{time.monotonic() - began:.1f} s"
    )
    console.say(f"Units: {', '.join(units[:8])}{f' and {len(units) - 8:,} more' if len(units) > 8 else ''}")
    console.say(f"Sources left out: {extractor.account() or 'none'}")
    if write_instrument:
        path = Path(write_instrument)
        path.write_text(instrument_text(path.stem, yields, size), encoding="utf-8")
        console.say(f"Wrote {path}. Give it to `streamcal run` as --instrument.")


def _check(values: shared.Values, write_instrument: str | None) -> None:
    if any(isinstance(value, float) and math.isnan(value) for value in values.values()):
        raise click.UsageError("An option is NaN. Give it a number.")
    if values["size"] and values["size"] % 2 == 0:
        raise click.BadParameter("must be odd, so that a window has a central pixel.", param_hint="--size")
    if values["size"] and values["instrument"]:
        raise click.UsageError("--size and --instrument both set the size of a window. Give one.")
    if values["line_seconds"] and not values["scan"]:
        raise click.UsageError("--line-seconds is for a drift scan. Give its direction with --scan.")
    if values["keep_positions"] and not values["catalogue"]:
        raise click.UsageError("--keep-positions takes its positions from --catalogue.")
    if write_instrument and not Path(write_instrument).parent.is_dir():
        raise click.BadParameter(
            f"{Path(write_instrument).parent} is no folder.", param_hint="--write-instrument"
        )
    if write_instrument and Path(write_instrument).exists():
        raise click.UsageError(
            f"{write_instrument} exists, and may hold your edits. Remove it, or use it as --instrument."
        )
