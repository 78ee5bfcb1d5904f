"""What `streamcal status` reports, and a notebook shows of a `Store`."""

from collections import Counter
from typing import Any

from streamcal.store import manifest, partials
from streamcal.store.reader import Reader

_MOST_ROWS = 30
_COLUMNS = [
    "unit",
    "start",
    "stop",
    "status",
    "n_used",
    "chi2",
    "dof",
    "reserved_chi2",
    "changed",
    "provisional",
]


def summarise(store: Reader) -> dict[str, Any]:
    """Plain data: the counts, each unit's newest solution, and the changes that were flagged."""
    units: dict[str, dict[str, Any]] = {}
    statuses: Counter[str] = Counter()
    changes = []
    for table in store.tables():
        for row in table.select(_COLUMNS).to_pylist():
            name = row.pop("unit")
            statuses[row["status"]] += 1
            units[name] = {**row, "solutions": units.get(name, {}).get("solutions", 0) + 1}
            if row["changed"] and row["status"] != "borrowed":
                changes.append({"unit": name, "start": row["start"]})
    return {
        "format": manifest.FORMAT_VERSION,
        "instrument": store.instrument.name,
        "basis": store.manifest["basis"],
        **store.counts.to_json(),
        "position": store.position,
        "files": len(store.manifest["inputs"]),
        "solutions": dict(statuses),
        "changes": changes,
        "units": dict(sorted(units.items())),
    }


def headlines(store: Reader, found: dict[str, Any]) -> list[str]:
    statuses = ", ".join(f"{count:,} {name}" for name, count in found["solutions"].items())
    return [
        f"{store.path}: instrument {found['instrument']}, basis {found['basis']}",
        str(store.counts),
        f"Solutions for {len(found['units']):,} units: {statuses or 'none'}",
        *(
            f"Change flagged in {_shown(change['unit'])} at {change['start']:.10g}"
            for change in found["changes"][-_MOST_ROWS:]
        ),
    ]


def unit_table(found: dict[str, Any]) -> list[tuple[str, ...]]:
    """A heading, and each unit's newest solution."""
    units = found["units"]
    # The troubled ones first, since a focal plane does not fit on a screen.
    order = sorted(units, key=lambda name: ["failed", "weak", "ok", "borrowed"].index(units[name]["status"]))
    table: list[tuple[str, ...]] = [("unit", "newest", "status", "windows", "χ²/dof", "reserved χ²/dof")]
    for name in order[:_MOST_ROWS]:
        row = units[name]
        fit = f"{row['chi2'] / row['dof']:.3f}" if row["dof"] else "-"
        reserved = "-" if row["reserved_chi2"] is None else f"{row['reserved_chi2']:.3f}"
        table.append(
            (_shown(name), f"{row['start']:.10g}", row["status"], f"{row['n_used']:,}", fit, reserved)
        )
    return table


def footlines(found: dict[str, Any]) -> list[str]:
    more = len(found["units"]) - _MOST_ROWS
    return [f"… and {more:,} more; `streamcal status --json` lists them all."] * (more > 0)


def _shown(name: str) -> str:
    """A unit's name is the user's text, and must not steer the terminal."""
    return name if name.isprintable() else ascii(name)


def verify(store: Reader) -> None:
    """Check what `summarise` does not read: the basis, the state and the kept partials."""
    store.basis()
    for item in manifest.items(store.manifest):
        item.load()
    for path in (store.path / partials.FOLDER).glob("*/*.npz"):
        partials.read_record(path)
        partials.read_triangle(path)
