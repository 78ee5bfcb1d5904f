"""Cut a unit's windows into parts of intervals, and fold each part into a partial."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamcal.archive import rejected
from streamcal.archive.scatter import segments
from streamcal.archive.scratch import Workspace, read_rows
from streamcal.archive.sorting import sorted_chunks
from streamcal.arrays import Floats, groups
from streamcal.instrument.timeline import Timeline
from streamcal.live.track import RESERVED_ROW
from streamcal.model.windows import Windows
from streamcal.screening.reducer import Reducer, Verdicts
from streamcal.solving.solve import MAX_SCORED
from streamcal.store import partials

# A crowded interval is many parts, so that it spreads over the workers and resumes part-way.
_PART_BLOCKS = 4
_TASK_PARTS = 32
_PLAN, _WINDOWS, _RESERVED, _THINNED = "plan", "windows", "reserved", "thinned.rejected"


@dataclass(frozen=True)
class Part:
    """Whole blocks of the interval at `start`. Its first part answers for the thinned and the reserved."""

    start: float
    number: int
    width: int
    first: int  # in float64 numbers from the start of the file
    count: int
    n_thinned: int = 0
    n_reserved: int = 0
    first_reserved: int = 0

    def path(self, work: Path) -> Path:
        return work / f"{self.number}.npz"


def cut(space: Workspace, name: str) -> int:
    """Collect a unit's windows from every run, in time order and thinned, and plan its parts."""
    reducer, found = space.settings.reducer(name), segments(space, name)
    width = max(segment.width for segment in found)  # the wider ones have variances
    timeline = Timeline(reducer.instrument.interval, reducer.unit.resets)

    def read() -> Iterator[Windows]:
        for segment in found:
            space.check()
            records = read_rows(segment.path, segment.width, segment.first, segment.count)
            if segment.width < width:
                records = np.pad(records, ((0, 0), (0, width - segment.width)))
            yield _windows(reducer, records)

    chunks = sorted_chunks(space, read, 8 * width * sum(segment.count for segment in found))
    by_start = (
        (start, chunk[index]) for chunk in chunks for start, index in groups(timeline.starts(chunk.time))
    )
    plan: list[Part] = []
    with (
        space.building(space.work(name)) as folder,
        (folder / _WINDOWS).open("wb") as fitted,
        (folder / _RESERVED).open("wb") as reserved,
        (folder / _THINNED).open("wb") as thinned,
    ):
        for start, pairs in itertools.groupby(by_start, key=lambda pair: pair[0]):
            first, first_reserved = fitted.tell() // 8, reserved.tell() // 8
            n_thinned, n_reserved = _write_interval(
                reducer, (one for _, one in pairs), fitted, reserved, thinned
            )
            count, extra = (fitted.tell() // 8 - first) // width, [n_thinned, n_reserved, first_reserved]
            edges = [block.start for block in reducer.blocks(count)[::_PART_BLOCKS]]
            for low, high in itertools.pairwise([*edges, count]):
                plan.append(Part(start, len(plan), width, first + low * width, high - low, *extra))
                extra = []
        (folder / _PLAN).write_bytes(np.array([astuple(part) for part in plan], np.float64).tobytes())
    return 0


def read_plan(work: Path) -> list[Part]:
    rows = np.fromfile(work / _PLAN).reshape(-1, len(Part.__dataclass_fields__))
    return [Part(start, *map(int, rest)) for start, *rest in rows.tolist()]


def bundles(parts: Iterable[Part], block_size: int) -> Iterator[list[Part]]:
    """Small parts taken together, so that a task is worth sending."""
    bundle: list[Part] = []
    for part in parts:
        bundle.append(part)
        if len(bundle) >= _TASK_PARTS or sum(one.count for one in bundle) >= block_size // 2:
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def fold(space: Workspace, name: str, parts: Sequence[Part]) -> int:
    """Returns the number of windows that these parts answer for."""
    reducer, work = space.settings.reducer(name), space.work(name)
    timeline = Timeline(reducer.instrument.interval, reducer.unit.resets)
    for part in parts:
        space.check()
        if (path := part.path(work)).exists():
            continue
        records = read_rows(work / _WINDOWS, part.width, part.first, part.count)
        partial, verdicts = reducer.reduce(_windows(reducer, records))
        tally = partial.tally
        record = partials.PartialRecord(
            name,
            part.start,
            timeline.stop(part.start),
            tally.n_used,
            tally.n_rejected + part.n_thinned,
            tally.n_data,
            part.n_reserved,
        )
        # The verdicts first, since it is the partial that marks the part as done.
        if tally.n_rejected:
            space.write(path.with_suffix(".rejected"), rejected.encode(verdicts))
        space.write(path, partials.encode(record, partial.triangle.pack(), partial.witnesses))
    return n_windows(parts)


def verdict_files(work: Path, plan: Iterable[Part]) -> Iterator[Path]:
    """By what the partials record, since a listing of the folder may lack another machine's files."""
    yield work / _THINNED
    for part in plan:
        if partials.read_record(path := part.path(work)).n_rejected > part.n_thinned:
            yield path.with_suffix(".rejected")


def n_windows(parts: Iterable[Part]) -> int:
    return sum(part.count + part.n_thinned for part in parts)


def scored_windows(reducer: Reducer, work: Path, part: Part) -> Windows | None:
    """The reserved windows by which an interval is scored, given its first part."""
    if not (count := min(part.n_reserved, MAX_SCORED)):
        return None
    return _windows(reducer, read_rows(work / _RESERVED, part.width, part.first_reserved, count))


def _write_interval(
    reducer: Reducer, chunks: Iterable[Windows], fitted: BinaryIO, reserved: BinaryIO, thinned: BinaryIO
) -> tuple[int, int]:
    """Returns the numbers of thinned and of reserved windows."""
    kept: list[Windows] = []
    n_thinned = n_reserved = 0
    for chunk in chunks:
        is_reserved = chunk.row == RESERVED_ROW
        reserved.write(chunk[is_reserved][: max(MAX_SCORED - n_reserved, 0)].records.tobytes())
        n_reserved += int(is_reserved.sum())
        windows, verdicts = chunk[~is_reserved], Verdicts()
        if reducer.instrument.screening.cell_cap:
            # A later window may still displace any of these, so they wait for the end of the interval.
            windows, verdicts = reducer.thin(Windows.join([*kept, windows]))
            kept = [windows]
        else:
            fitted.write(windows.records.tobytes())
        thinned.write(rejected.encode(verdicts))
        n_thinned += len(verdicts.rows)
    fitted.writelines(windows.records.tobytes() for windows in kept)
    return n_thinned, n_reserved


def _windows(reducer: Reducer, records: Floats) -> Windows:
    return Windows(records, len(reducer.instrument.dependences), reducer.unit.spec.geometry.size)
