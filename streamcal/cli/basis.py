"""`streamcal basis`."""

from typing import Any

import click

from streamcal.cli import console, shared


@click.group("basis")
def command() -> None:
    """Build or train a basis: the mean profile and the components that a solution weighs.

    \b
    Example:
      streamcal basis optics -o generic.npz
    """


@command.command("optics")
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False), help="The .npz file to write."
)
@click.option("--instrument", default="gaia", show_default=True, help="A built-in name, or a TOML file.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(min=0), help="Of the ensemble.")
def optics(output: str, instrument: str, seed: int) -> None:
    """Build a generic basis from random diffraction images (Gaia) or seeing profiles (any other).

    \b
    Example:
      streamcal basis optics --instrument sdss --seed 1 -o generic.npz
    """
    from streamcal.bases import fingerprint, generic_basis, write_basis
    from streamcal.instrument import load_instrument
    from streamcal.process import single_threaded_blas

    if output == "-":
        raise click.BadParameter("a basis goes to a file, such as generic.npz.", param_hint="--output")
    with single_threaded_blas:
        basis = generic_basis(load_instrument(instrument), seed)
    write_basis(basis, output)
    entries = ", ".join(f"{name} with {len(entry)} components" for name, entry in basis.entries.items())
    click.echo(f"{output}: {entries}; fingerprint {fingerprint(basis)}", err=True)


@command.command("train")
@shared.inputs
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False), help="The .npz file to write."
)
@click.option(
    "--instrument", metavar="NAME|FILE", default="gaia", show_default=True, help="A built-in, or a TOML file."
)
@click.option("--basis", metavar="FILE", help="The generic basis to start from.  [default: the instrument's]")
@shared.memory_option
@shared.reading_options
def train(inputs: tuple[str, ...], output: str, instrument: str, basis: str | None, **values: Any) -> None:
    """Train a basis on your own windows, one for each `basis_group` of the instrument.

    Groups with too few windows keep the generic basis. Reserved windows are left out.

    \b
    Example:
      streamcal basis train windows.parquet -o trained.npz
      streamcal run windows.parquet --basis trained.npz --store cal
    """
    from streamcal.bases import fingerprint, write_basis
    from streamcal.live.intake import check_account
    from streamcal.process import single_threaded_blas
    from streamcal.telescope import Telescope
    from streamcal.training.trainer import Trainer
    from streamcal.windows import find_sources

    if output == "-":
        raise click.BadParameter("a basis goes to a file, such as trained.npz.", param_hint="--output")
    sources = find_sources(inputs)
    trainer = Trainer(
        Telescope.load(instrument, basis), shared.reading(values), shared.options(values).shelf_bytes / 2
    )
    with console.progress("Reading", console.total_rows(sources)) as advance:
        trainer.read(sources, advance)
    check_account(trainer.counts, trainer.intake.examples, console.names(sources))
    with console.progress("Training", noun="groups") as advance, single_threaded_blas:
        trained = trainer.train(advance)
    write_basis(trained.basis, output)
    for name, count in trained.windows.items():
        console.say(
            f"{name}: trained on {count:,} windows"
            if count
            else f"{name}: too few windows; kept the generic basis"
        )
    console.say(f"{output}: fingerprint {fingerprint(trained.basis)}")
