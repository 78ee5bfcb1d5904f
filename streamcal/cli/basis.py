"""`streamcal basis`."""

import click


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

    if output == "-":
        raise click.BadParameter("a basis goes to a file, such as generic.npz.", param_hint="--output")
    basis = generic_basis(load_instrument(instrument), seed)
    write_basis(basis, output)
    entries = ", ".join(f"{name} with {len(entry)} components" for name, entry in basis.entries.items())
    click.echo(f"{output}: {entries}; fingerprint {fingerprint(basis)}", err=True)
