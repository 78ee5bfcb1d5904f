"""A unit's finished work: its rows, its newest covariances, and the partials that are to be kept."""

import functools
import itertools
import json
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcal.archive import parts, rejected
from streamcal.archive.scratch import Workspace, read_json
from streamcal.archive.smoothing import Interval, smooth
from streamcal.archive.tuning import best_time_constant
from streamcal.model.estimate import root_of
from streamcal.solution import Solution
from streamcal.solving.partial import Partial
from streamcal.store import partials, solutions
from streamcal.store.covariance import ShelvedRoot
from streamcal.store.files import link_file, write_array

_ROWS, _SUMMARY = "rows", "summary.json"
# Follows each Arrow batch, with its start and its size. The latest is written first, so a reader that walks
# back from the end meets them in time order, and needs no index.
_TRAILER = struct.Struct("<dq")


def solve_parts(space: Workspace, name: str) -> int:
    """Solve a unit whose parts are all folded."""
    reducer, work, intervals = space.settings.reducer(name), space.work(name), []
    plan = parts.read_plan(work)
    for start, group in itertools.groupby(plan, key=lambda part: part.start):
        own = list(group)
        reserved = functools.partial(parts.scored_windows, reducer, work, own[0])
        intervals.append(Interval(start, [part.path(work) for part in own], reserved))
    with space.building(space.solved(name)) as folder:
        write(
            space,
            folder,
            name,
            intervals,
            {"rejected": rejected.collect(parts.verdict_files(work, plan), folder)},
        )
    return 0


def write(
    space: Workspace, folder: Path, name: str, intervals: Sequence[Interval], notes: dict[str, Any]
) -> None:
    """Fill a unit's folder. The `notes` go into its summary."""
    settings, covariances = space.settings, list[dict[str, Any]]()
    reducer = settings.reducer(name)
    time_constant = (
        best_time_constant(space, reducer, intervals) if settings.tune else reducer.unit.time_constant
    )
    with (folder / _ROWS).open("wb") as file:
        for interval, partial, solution in smooth(space, reducer, intervals, time_constant):
            content = solutions.to_batch(settings.telescope.with_borrowers(solution)).serialize()
            file.writelines([content, _TRAILER.pack(solution.start, content.size)])
            if len(covariances) < settings.keep_covariance and isinstance(
                root := root_of(solution), ShelvedRoot
            ):
                path = folder / f"{len(covariances)}.npy"
                size, crc32 = write_array(path, root.item.load())
                covariances.append(
                    {"start": solution.start, "file": path.name, "bytes": size, "crc32": crc32}
                )
            if settings.keep_partials and interval.paths:
                _keep(kept_partial(folder, solution.start), interval, partial, solution)
    (folder / _SUMMARY).write_text(
        json.dumps({**notes, "covariances": covariances, "time_constant": time_constant})
    )


def summary(space: Workspace, name: str) -> Any:
    return space.patiently(read_json, space.solved(name) / _SUMMARY)


def kept_partial(folder: Path, start: float) -> Path:
    return folder / f"{start!r}.npz"


def rows(space: Workspace, name: str) -> Iterator[tuple[float, pa.RecordBatch]]:
    """Each interval's start and rows, in time order. No file stays open, since every unit is read at once."""
    end = space.patiently((path := space.solved(name) / _ROWS).stat).st_size
    while end:
        with path.open("rb") as file:
            file.seek(end := end - _TRAILER.size)
            start, size = _TRAILER.unpack(file.read(_TRAILER.size))
            if not 0 < size <= end:
                raise OSError(None, "it is cut short", path)
            file.seek(end := end - size)
            batch = pa.ipc.read_record_batch(pa.py_buffer(file.read(size)), solutions.SCHEMA)
        yield start, batch


def _keep(path: Path, interval: Interval, partial: Partial, solution: Solution) -> None:
    record = partials.PartialRecord(
        solution.unit, solution.start, solution.stop, **vars(partial.tally), n_reserved=solution.n_reserved
    )
    if partials.read_record(interval.paths[0]) == record and len(interval.paths) == 1:
        link_file(interval.paths[0], path)
    else:
        path.write_bytes(partials.encode(record, partial.triangle.pack(), partial.witnesses))
