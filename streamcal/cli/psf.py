"""`streamcal psf`."""

from typing import Any

import click

import streamcal
from streamcal.cli import console
from streamcal.cli.extract import image_options


@click.command("psf")
@click.argument("inputs", metavar="IMAGE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder for the results.")
@click.option("--colour", metavar="COLUMN", help="Let the PSF depend on this column of --catalogue.")
@click.option("--report/--no-report", default=None, help="Write report.html.  [default: on]")
@click.option("--regions", metavar="FILE", help="Write every source with its verdict, for DS9.")
@image_options
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Calibrate the PSF of each image and chip, with a model that cross-validation chooses.

    IMAGE is a FITS file, which may be compressed, or a folder of them. Every chip is taken unless --hdu
    picks some. Run again with the same DIR, it does only the new images.

    \b
    Examples:
      streamcal psf image.fits -o psf
      streamcal psf night1/ --catalogue gaia.csv --colour bp_rp -o psf
    """
    with console.bars() as progress:
        streamcal.psf(inputs, progress=progress, **options)
    console.say(f"The results are in {options['output']}: NAME.psf and NAME-grid.fits for each image.")
