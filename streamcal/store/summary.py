"""What `streamcal status` reports, and a notebook shows of a `Store`."""

from collections import Counter
from typing import Any

from streamcal.model.poor_fit import explain
from streamcal.store import manifest, partials, solutions
from streamcal.store.reader import Reader

_MOST_ROWS = 30
_STATUSES = ["failed", "weak", "ok", "borrowed"]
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
    "misfit",
    "poor_fit",
    *solutions.SCATTERS,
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
        "format": store.manifest["format"],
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
    """A heading, and each unit's newest solution. Columns with no value are left out."""
    units = found["units"]
    # The troubled ones first, since a focal plane does not fit on a screen.
    ranks = {name: (_STATUSES.index(row["status"]), not row["poor_fit"]) for name, row in units.items()}
    rows = [_cells(name, units[name]) for name in sorted(units, key=ranks.__getitem__)[:_MOST_ROWS]]
    headings = (
        [heading for heading in rows[0] if any(row[heading] != "-" for row in rows)] if rows else ["unit"]
    )
    return [tuple(headings), *(tuple(row[heading] for heading in headings) for row in rows)]


def _cells(name: str, row: dict[str, Any]) -> dict[str, str]:
    def number(key: str, form: str) -> str:
        return "-" if row[key] is None else format(row[key], form)

    return {
        "unit": _shown(name),
        "newest": number("start", ".10g"),
        "status": row["status"],
        "windows": number("n_used", ","),
        "χ²/dof": f"{row['chi2'] / row['dof']:.3f}" if row["dof"] else "-",
        "reserved χ²/dof": number("reserved_chi2", ".3f"),
        "misfit": number("misfit", ".2%"),
        "poor fit": row["poor_fit"] or "-",
        "±AL": number("al_scatter", ".3f"),
        "±AC": number("ac_scatter", ".3f"),
        "±flux": number("flux_scatter", ".1%"),
        "±background": number("background_scatter", ".3g"),
    }


def footlines(found: dict[str, Any]) -> list[str]:
    more = len(found["units"]) - _MOST_ROWS
    causes = Counter(
        row["poor_fit"] for row in found["units"].values() if row["poor_fit"] and row["status"] != "borrowed"
    )
    return [
        *[f"… and {more:,} more; `streamcal status --json` lists them all."] * (more > 0),
        *(
            f"Poor fit ({cause}) in {count:,} of the units. {explain(cause)}"
            for cause, count in causes.items()
        ),
    ]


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
