"""`streamcal locate`."""

from typing import Any

import click

from streamcal.cli import console, shared
from streamcal.errors import StreamcalError


@click.command("locate")
@shared.inputs
@click.option("--store", metavar="DIR", help="The calibration to use.  [default: the basis's mean profile]")
@shared.output
@click.option("--fit", metavar="background,ac-rate", default="", help="Fit these too, and add `model`.")
@click.option(
    "--sources", type=click.IntRange(1, 2), default=1, help="2 looks for a companion too.  [default: 1]"
)
@click.option(
    "--constrain/--no-constrain", default=True, help="Apply the non-chromatic constraint.  [default: on]"
)
@shared.telescope_options
@shared.reading_options
def command(
    inputs: tuple[str, ...],
    store: str | None,
    output: str,
    fit: str,
    sources: int,
    constrain: bool,
    **values: Any,
) -> None:
    """Fit each window's source: adds fit_al, fit_ac, fit_flux, their errors, chi2, dof and flags.

    \b
    Flags: 1 clamped, 2 not converged, 4 no solution, 8 poor fit, 16 no source, 32 bad row,
    64 second source at the edge.

    \b
    Example:
      streamcal locate windows.parquet --store cal -o located.parquet
    """
    from streamcal.measure.files import pass_through
    from streamcal.measure.locating import Locator
    from streamcal.measure.matching import Matcher

    reading, telescope = shared.reading(values), (values["instrument"], values["basis"])
    matcher = Matcher(store, "locate", reading, *telescope)
    try:
        locator = Locator(matcher, fit, constrain, sources)
    except StreamcalError as error:
        raise click.BadParameter(str(error), param_hint="--fit") from None
    with console.bars() as progress:
        pass_through(locator, inputs, output, reading, telescope, progress)
