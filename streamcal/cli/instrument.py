"""`streamcal instrument`."""

import click


@click.command("instrument")
@click.argument("name")
def command(name: str) -> None:
    """Print the built-in instrument NAME: gaia, gaia-edr3, gaia-dr5, gaia-dr5b or sdss.

    \b
    Example:
      streamcal instrument sdss > mine.toml
    """
    from streamcal.instrument import builtin_text

    click.echo(builtin_text(name).encode(), nl=False)
