"""`streamcal basis`."""

from typing import Any

import click

import streamcal
from streamcal.cli import console, shared

_output = click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False), help="The .npz file to write."
)


@click.group("basis")
def command() -> None:
    """Build or train a basis: the mean profile and the components that a solution weighs.

    \b
    Example:
      streamcal basis optics -o generic.npz
    """


@command.command("optics")
@_output
@shared.instrument_option
@click.option("--seed", default=0, show_default=True, type=click.IntRange(min=0), help="Of the ensemble.")
def optics(output: str, instrument: str, seed: int) -> None:
    """Build a generic basis from random diffraction images (Gaia) or seeing profiles (any other).

    \b
    Example:
      streamcal basis optics --instrument sdss --seed 1 -o generic.npz
    """
    from streamcal.bases import fingerprint, generic_basis, write_basis
    from streamcal.instrument import load_instrument
    from streamcal.outputs import check_outputs
    from streamcal.process import single_threaded_blas

    if output == "-":
        raise click.BadParameter("a basis goes to a file, such as generic.npz.", param_hint="--output")
    check_outputs([output], [instrument])
    with single_threaded_blas:
        basis = generic_basis(load_instrument(instrument), seed)
    write_basis(basis, output)
    entries = ", ".join(f"{name} with {len(entry)} components" for name, entry in basis.entries.items())
    click.echo(f"{output}: {entries}; fingerprint {fingerprint(basis)}", err=True)


@command.command("train")
@shared.inputs
@_output
@shared.instrument_option
@click.option("--basis", metavar="FILE", help="The generic basis to start from.  [default: the instrument's]")
@shared.fit_options
@shared.memory_option
@shared.reading_options
def train(inputs: tuple[str, ...], **values: Any) -> None:
    """Train a basis on your own windows, one for each `basis_group` of the instrument.

    Groups with too few windows keep the generic basis. Reserved windows are left out.

    \b
    Example:
      streamcal basis train windows.parquet -o trained.npz
      streamcal run windows.parquet --basis trained.npz --store cal
    """
    with console.bars() as progress:
        streamcal.train(inputs, progress=progress, **values)
