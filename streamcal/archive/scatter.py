"""Decode a share of the input, and write its windows out by unit."""

import itertools
import json
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamcal.archive.inputs import Share
from streamcal.archive.scratch import Workspace, read_json
from streamcal.arrays import Array
from streamcal.instrument import Unit
from streamcal.live.inbox import Inbox
from streamcal.live.intake import Admitted, Intake, count_reasons
from streamcal.store.counts import Counts
from streamcal.store.partials import unit_key

# A window's `row` is its share's number times this, plus its row in the share.
SHARE_STRIDE = 2**32
_RUN_BYTES = 2**24
_SUMMARY = "summary.json"
_RUN_LIST = "runs.json"
# A run is bare float64 records, then one of these for each unit, then their number.
_ENTRY = np.dtype([("key", "<u8"), ("first", "<i8"), ("count", "<i8"), ("width", "<i8")])

_thread = threading.local()


@dataclass(frozen=True)
class Segment:
    """One unit's windows in one run: `count` records of `width` numbers, from the file's number `first`."""

    path: Path
    first: int
    count: int
    width: int


@dataclass
class Scattered:
    """The account before screening, and how many windows each unit has to fit."""

    counts: Counts = field(default_factory=Counts)
    examples: dict[str, str] = field(default_factory=dict)
    units: dict[str, int] = field(default_factory=dict)


def scatter(space: Workspace, number: int, share: Share) -> int:
    """Returns the number of rows that it looked at."""
    intake, inbox, counts, n_rows = _intake(space), Inbox(), Counts(), 0
    units: dict[str, int] = {}
    with space.building(space.runs(number)) as folder:
        paths = (folder / f"{index}.run" for index in itertools.count())
        for batch, _, admitted, inside in admit(space, number, share):
            reasons, used = admitted.reasons[inside], int(admitted.used[inside].sum())
            reserved = int((reasons == 0).sum()) - used
            counts = counts.plus(Counts(len(reasons), used, reserved, 0, count_reasons(reasons)))
            n_rows += batch.num_rows
            for unit_ids, windows in admitted.groups:
                if (chosen := _chosen(space, intake, unit_ids, windows.time)).any():
                    inbox.add(unit_ids[chosen], windows[chosen])
            if inbox.n_bytes > _RUN_BYTES:
                _write_run(next(paths), inbox, intake.units, units)
        if inbox.n_bytes:
            _write_run(next(paths), inbox, intake.units, units)
        summary: dict[str, object] = {"counts": counts.to_json(), "examples": intake.examples, "units": units}
        summary["runs"] = sorted(path.name for path in folder.iterdir())
        (folder / _SUMMARY).write_text(json.dumps(summary))
    return n_rows


def admit(
    space: Workspace, number: int, share: Share
) -> Iterator[tuple[pa.RecordBatch, int, Admitted, Array]]:
    """Each batch, its first row in the share, what the decoder made of it, and which rows are selected."""
    intake, row = _intake(space), 0
    for piece in share:
        first_row = piece.first_row
        for batch in piece.batches():
            space.check()
            if not batch.num_rows:
                continue
            admitted = intake.admit(batch, piece.name, first_row, number * SHARE_STRIDE + row)
            times = intake.times(batch)
            yield batch, row, admitted, _chosen(space, intake, admitted.unit_ids, times)
            first_row, row = first_row + batch.num_rows, row + batch.num_rows


def gather(space: Workspace, n_shares: int) -> Scattered:
    """Add up every share's summary, and list the runs for `segments`."""
    total, runs = Scattered(), list[str]()
    for number in range(n_shares):
        summary = space.patiently(read_json, space.runs(number) / _SUMMARY)
        total.counts = total.counts.plus(Counts.from_json(summary["counts"]))
        total.examples = summary["examples"] | total.examples
        for name, count in summary["units"].items():
            total.units[name] = total.units.get(name, 0) + count
        runs += [str(space.runs(number).relative_to(space.folder) / name) for name in summary["runs"]]
    space.write(space.attempt / _RUN_LIST, json.dumps(runs).encode())
    return total


def segments(space: Workspace, unit: str) -> list[Segment]:
    found, key = [], np.uint64(_key(unit))
    for name in read_json(space.attempt / _RUN_LIST):
        with (path := space.folder / name).open("rb") as file:
            file.seek(-8, 2)
            size = int.from_bytes(file.read(8), "little") * _ENTRY.itemsize
            if not 0 < size < file.tell():
                raise OSError(None, "it is cut short", path)
            file.seek(-8 - size, 2)
            entries = np.frombuffer(file.read(size), _ENTRY)
        found += [Segment(path, *entry[1:]) for entry in entries[entries["key"] == key].tolist()]
    return found


def _intake(space: Workspace) -> Intake:
    """One for each thread, so that tables are read and warnings given once, and not for every share."""
    if getattr(_thread, "space", None) != space:
        _thread.intake, _thread.space = Intake(space.settings.telescope, space.settings.reading), space
    intake: Intake = _thread.intake
    return intake


def _chosen(space: Workspace, intake: Intake, unit_ids: Array, times: Array) -> Array:
    """A row with no time is in no range, and one with no unit matches no pattern."""
    selection, chosen = space.settings.selection, np.ones(len(times), bool)
    if selection.has_range:
        chosen &= (times >= selection.start) & (times < selection.stop)
    if selection.patterns:
        instrument = space.settings.telescope.instrument
        present = np.unique(unit_ids[unit_ids >= 0]).tolist()
        chosen &= np.isin(
            unit_ids, [one for one in present if selection.takes(intake.units[one], instrument)]
        )
    return chosen


def _write_run(path: Path, inbox: Inbox, known: list[Unit], n_windows: dict[str, int]) -> None:
    entries = []
    with path.open("wb") as file:
        for unit_id, windows in inbox.take():
            name = known[unit_id].name
            entries.append((_key(name), file.tell() // 8, *windows.records.shape))
            file.write(windows.records.data)
            n_windows[name] = n_windows.get(name, 0) + int((windows.row >= 0).sum())
        file.write(np.array(entries, _ENTRY).tobytes() + len(entries).to_bytes(8, "little"))


def _key(unit: str) -> int:
    return int(unit_key(unit)[:16], 16)
