"""`streamcal status`."""

import json
from typing import Any

import click

from streamcal.cli import console

_MOST_ROWS = 30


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
    click.echo(f"{folder}: instrument {found['instrument']}, basis {found['basis']}")
    click.echo(console.account(store.counts))
    statuses = ", ".join(f"{count:,} {name}" for name, count in found["solutions"].items())
    click.echo(f"Solutions for {len(found['units']):,} units: {statuses or 'none'}")
    for change in found["changes"][-_MOST_ROWS:]:
        click.echo(f"Change flagged in {_shown(change['unit'])} at {change['start']:.10g}")
    if found["units"]:
        _print_units(found["units"])


def _print_units(units: dict[str, dict[str, Any]]) -> None:
    # The troubled ones first, since a focal plane does not fit on a screen.
    order = sorted(units, key=lambda name: ["failed", "weak", "ok", "borrowed"].index(units[name]["status"]))
    width = max(len(_shown(name)) for name in [*order[:_MOST_ROWS], "unit"])
    click.echo(
        f"\n{'unit':{width}}  {'newest':>10}  {'status':8}  {'windows':>9}  {'χ²/dof':>7}  reserved χ²/dof"
    )
    for name in order[:_MOST_ROWS]:
        row = units[name]
        fit = f"{row['chi2'] / row['dof']:.3f}" if row["dof"] else "-"
        reserved = "-" if row["reserved_chi2"] is None else f"{row['reserved_chi2']:.3f}"
        click.echo(
            f"{_shown(name):{width}}  {row['start']:>10.10g}  {row['status']:8}  "
            f"{row['n_used']:>9,}  {fit:>7}  {reserved:>15}"
        )
    if len(order) > _MOST_ROWS:
        click.echo(f"… and {len(order) - _MOST_ROWS:,} more; --json lists them all.")


def _shown(name: str) -> str:
    """A unit's name is the user's text, and must not steer the terminal."""
    return name if name.isprintable() else ascii(name)
