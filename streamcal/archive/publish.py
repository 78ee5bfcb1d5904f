"""Move the units' results into the store, a few intervals at a time."""

import heapq
import itertools
import math
import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from streamcal.archive import solved
from streamcal.archive.scratch import Workspace
from streamcal.instrument.timeline import Timeline
from streamcal.progress import log
from streamcal.store.counts import Counts
from streamcal.store.files import link_file, writing
from streamcal.store.partials import unit_key
from streamcal.store.writer import StoreWriter

_COMMIT_BYTES = 2**24
_COMMIT_INTERVALS = 256


def publish(
    space: Workspace, writer: StoreWriter, units: Sequence[str], counts: Counts
) -> Iterator[pa.Table]:
    """Yields every interval's rows in time order, also those that an earlier attempt committed."""
    before = writer.manifest.get("replay", {})
    entry = _entry(space, writer, counts)
    if space.settings.tune:
        entry["time_constants"] = chosen = {
            name: solved.summary(space, name)["time_constant"] for name in units
        }
        low, high = min(chosen.values()), max(chosen.values())
        log.info(
            f"Chose time constants from {low:g} to {high:g}."
            if low < high
            else f"Chose a time constant of {low:g}."
        )
    # Progress is in the manifest and not in scratch, so that it is committed with the rows that it speaks of.
    done = before["reached"] if before.get("digest") == entry["digest"] else None
    pending: list[tuple[int, pa.Table]] = []
    n_bytes = 0
    for number, table in _tables(space, units):
        yield table
        if done is not None and number <= done:
            continue
        pending.append((number, table))
        if space.settings.keep_partials:
            _add_partials(space, writer, table)
        if (n_bytes := n_bytes + table.nbytes) >= _COMMIT_BYTES or len(pending) >= _COMMIT_INTERVALS:
            writer.commit({"replay": {**entry, "reached": number}}, pending)
            pending, n_bytes = [], 0
    for name in units:
        _add_covariances(space, writer, name)
    writer.commit({"replay": {**entry, "reached": None}}, pending)


def _entry(space: Workspace, writer: StoreWriter, counts: Counts) -> dict[str, Any]:
    settings, selection = space.settings, space.settings.selection
    document = settings.telescope.instrument.document
    # Earlier replays' resets stay, since their rows may too.
    resets = list(writer.manifest.get("replay", {}).get("resets", ()))
    known = [*resets, *writer.manifest["instrument"]["resets"]]
    return {
        "digest": space.folder.name,
        "counts": counts.to_json(),
        "from": selection.start if math.isfinite(selection.start) else None,
        "to": selection.stop if math.isfinite(selection.stop) else None,
        "units": list(selection.patterns),
        "fold": settings.fold,
        "instrument": document,
        "resets": resets + [reset for reset in document["resets"] if reset not in known],
    }


def _tables(space: Workspace, units: Sequence[str]) -> Iterator[tuple[int, pa.Table]]:
    timeline = Timeline(space.settings.telescope.instrument.interval)
    merged = heapq.merge(*(solved.rows(space, name) for name in units), key=lambda pair: pair[0])
    for number, pairs in itertools.groupby(merged, key=lambda pair: timeline.number(pair[0])):
        yield number, pa.Table.from_batches([batch for _, batch in pairs]).combine_chunks()


def _add_partials(space: Workspace, writer: StoreWriter, table: pa.Table) -> None:
    for row in table.select(["unit", "start", "status", "n_used"]).to_pylist():
        path = solved.kept_partial(space.solved(row["unit"]), row["start"])
        if row["status"] != "borrowed" and (space.patiently(path.stat) if row["n_used"] else path.exists()):
            writer.add_partial_file(f"{unit_key(row['unit'])}/{path.name}", path)


def _add_covariances(space: Workspace, writer: StoreWriter, name: str) -> None:
    for entry in solved.summary(space, name)["covariances"]:
        target = writer.shelf.folder / f"{secrets.token_hex(10)}.npy"
        with writing(writer.path):
            space.patiently(link_file, space.solved(name) / entry["file"], target)
        item = writer.shelf.adopt({**entry, "file": target.name})
        item.pinned = False  # no commit has it yet, and none will if the store has newer ones
        writer.add_covariance(name, entry["start"], item)
