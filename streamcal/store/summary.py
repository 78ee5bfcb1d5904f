"""What `streamcal status` reports."""

from collections import Counter
from typing import Any

from streamcal.store import manifest, partials
from streamcal.store.reader import Reader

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


def verify(store: Reader) -> None:
    """Check what `summarise` does not read: the basis, the state and the kept partials."""
    store.basis()
    for item in manifest.items(store.manifest):
        item.load()
    for path in (store.path / partials.FOLDER).glob("*/*.npz"):
        partials.read_record(path)
        partials.read_triangle(path)
