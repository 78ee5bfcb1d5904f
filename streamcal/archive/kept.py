"""Replay from the partials that a store has kept."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from streamcal.archive import solved
from streamcal.archive.inputs import stamp
from streamcal.archive.scratch import Workspace
from streamcal.archive.selection import Selection
from streamcal.archive.smoothing import Interval
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument
from streamcal.instrument.timeline import Timeline
from streamcal.store import partials
from streamcal.store.counts import Counts
from streamcal.store.files import DamagedStoreError


def find_units(store: Path, instrument: Instrument, selection: Selection) -> dict[str, Path]:
    """The folder of each selected unit that has partials in range."""
    found = {}
    for folder in sorted((store.absolute() / partials.FOLDER).glob("*/")):
        if paths := _in_range(folder, selection):
            unit = instrument.require_unit(partials.read_record(paths[0]).unit)
            if selection.takes(unit, instrument):
                found[unit.name] = folder
    if not found:
        raise StreamcalError(
            f"{store} has no kept partials{selection.describe()}. Give the windows as INPUT, or calibrate "
            "with --keep-partials first."
        )
    return found


def stamps(folders: dict[str, Path], selection: Selection) -> Iterator[object]:
    return (stamp(path) for folder in folders.values() for path in _in_range(folder, selection))


def solve_kept(space: Workspace, name: str, source: Path) -> int:
    """Returns 1, for the one unit."""
    reducer = space.settings.reducer(name)
    timeline = Timeline(reducer.instrument.interval, reducer.unit.resets)
    paths: dict[float, list[Path]] = {}
    counts, left_out, reached = Counts(), [], -math.inf
    for path in _in_range(source, space.settings.selection):
        space.check()
        record = partials.read_record(path)
        if (record.unit, record.start) != (name, float(path.stem)):
            raise DamagedStoreError(path, "it belongs to another unit or interval")
        # A replay with fewer resets leaves the later half of a split interval beside the whole.
        if record.start < reached:
            continue
        own = paths.setdefault(timeline.start(record.start), [])
        if inside := [reset for reset in timeline.resets if record.start < reset < record.stop]:
            # Each side still gets a row, since the old one that spans the reset must go.
            paths.update({reset: [] for reset in inside})
            left_out.append(inside[0])
            continue
        own.append(path)
        reached, read = record.stop, record.n_used + record.n_reserved + record.n_rejected
        counts = counts.plus(
            Counts(read, record.n_used, record.n_reserved, 0, Counter(screened=record.n_rejected))
        )
    intervals = [Interval(start, own) for start, own in sorted(paths.items())]
    with space.building(space.solved(name)) as folder:
        solved.write(space, folder, name, intervals, {"counts": counts.to_json(), "left_out": left_out})
    return 1


def _in_range(folder: Path, selection: Selection) -> list[Path]:
    """In time order. A partial's file is named by its start."""
    found = []
    for path in folder.glob("[-0-9]*.npz"):
        try:
            found.append((float(path.stem), path))
        except ValueError:
            raise DamagedStoreError(path, "this is not the name of a partial") from None
    return [path for start, path in sorted(found) if selection.start <= start < selection.stop]
