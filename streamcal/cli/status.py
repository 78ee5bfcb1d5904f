"""`streamcal status`."""

import json

import click


@click.command("status")
@click.argument("folder", metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
@click.option(
    "--verify", is_flag=True, help="Also check the checksums of the basis, the state and the partials."
)
def command(folder: str, as_json: bool, verify: bool) -> None:
    """Show what a store has read, each unit's newest solution, and any flagged changes.

    \b
    Example:
      streamcal status cal --json
    """
    from streamcal.store import summary
    from streamcal.store.reader import Reader

    store = Reader(folder)
    if verify:
        summary.verify(store)
    found = summary.summarise(store)
    if as_json:
        click.echo(json.dumps(found, indent=1))
        return
    click.echo("\n".join(summary.headlines(store, found)))
    if found["units"]:
        table = summary.unit_table(found)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in table
        ]
        click.echo("\n".join(["", *lines, *summary.footlines(found)]))
