"""Read a store, also while a run writes to it."""

import bisect
import functools
import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamcal.arrays import Floats
from streamcal.bases import fingerprint, read_basis
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import Instrument, Unit
from streamcal.instrument.timeline import Timeline
from streamcal.model.basis import Basis
from streamcal.solution import Solution, make_solution
from streamcal.store import manifest, solutions
from streamcal.store.counts import Counts
from streamcal.store.covariance import ShelvedRoot
from streamcal.store.files import DamagedStoreError
from streamcal.store.shelf import Shelf
from streamcal.telescope import Telescope

BASIS_FILE = "basis.npz"
STATE_FOLDER = "state"

_Index = dict[str, list[tuple[float, int]]]


# A reader that follows a run opens the store again and again, and these two would take most of its time.
@functools.lru_cache(maxsize=4)
def _instrument(document: str, origin: Path) -> Instrument:
    return Instrument(json.loads(document), str(origin))


@functools.lru_cache(maxsize=2)
def _checked_basis(path: Path, digest: bytes) -> tuple[Basis, str]:
    """With its fingerprint. `digest` is of the file's content, so that a changed file is read again."""
    basis = read_basis(path)
    return basis, fingerprint(basis)


class Reader:
    """A store's manifest, telescope and solutions. `Store` is its public face."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.manifest = self._read_manifest()
        self.instrument = _instrument(json.dumps(self.manifest["instrument"]), self.path / manifest.NAME)
        self._staged = dict(self.manifest["moves"])
        folder = self.path / solutions.FOLDER
        present = [file.name for file in folder.iterdir()] if folder.is_dir() else []
        waiting = [name for name, staged in self._staged.items() if (self.path / staged).exists()]
        # Listed again, since a file may have been moved into place between the two looks.
        moved = [name for name in self._staged if (self.path / name).exists()]
        self.numbers = sorted(solutions.file_numbers([*present, *waiting, *moved]))
        if (missing := self.manifest["n_solution_files"] - len(self.numbers)) > 0:
            raise DamagedStoreError(folder, f"{missing} of its files are missing")
        self.load = functools.lru_cache(maxsize=4)(self._read_interval)
        self._neighbours: dict[tuple[str, int], tuple[int, int | None]] = {}

    @property
    def counts(self) -> Counts:
        counts = Counts.from_json(self.manifest["counts"])
        for unit in self.manifest["units"].values():
            counts.screen_out(unit["provisional"] or {})
        replay = self.manifest.get("replay")
        return Counts.from_json(replay["counts"]) if replay and not counts.read else counts

    @property
    def position(self) -> object:
        return self.manifest["position"]

    def solutions(self, unit: str | None = None) -> Iterator[Solution]:
        for number in self.numbers:
            table, index = self.load(number)
            rows = [row for name in (index if unit is None else [unit]) for row in index.get(name, ())]
            yield from (self.solution_in(table, row) for _, row in sorted(rows))

    def solution(self, unit: str, time: float = math.inf) -> Solution | None:
        found = self.instrument.require_unit(unit)
        timeline = self.timeline(found)
        if math.isnan(time):
            raise StreamcalError("The time is NaN. Give a time in the instrument's unit.")
        for direction in (-1, 1):
            solution = self._nearest(found, timeline, time, direction)
            if solution and (math.isinf(time) or timeline.epoch(solution.start) == timeline.epoch(time)):
                return solution
            if solution and solution.start <= time < solution.stop:  # it was made without that reset
                return solution
        return None

    def timeline(self, unit: Unit) -> Timeline:
        """With the resets that replays have used, besides the instrument's."""
        added = self.manifest.get("replay", {}).get("resets", ())
        times = {reset["time"] for reset in added if fnmatchcase(unit.name, reset["units"])}
        return Timeline(self.instrument.interval, tuple(sorted(times.union(unit.resets))))

    @functools.cached_property
    def telescope(self) -> Telescope:
        return Telescope(self.instrument, self.basis(), self.path.resolve().name, self.manifest["basis"])

    def tables(self) -> Iterator[pa.Table]:
        """The rows of each interval number in turn."""
        return (self.load(number)[0] for number in self.numbers)

    def basis(self) -> Basis:
        path = self.current(BASIS_FILE)
        try:
            with path.open("rb") as file:
                basis, found = _checked_basis(path, hashlib.file_digest(file, "sha256").digest())
        except (OSError, StreamcalError):
            raise DamagedStoreError(path, "its basis cannot be read") from None
        if found != self.manifest["basis"]:
            raise DamagedStoreError(path, "it is not the basis that the store was made with")
        return basis

    def _read_manifest(self) -> manifest.Manifest:
        return manifest.read(self.path, Shelf(0, self.path / STATE_FOLDER).adopt)

    def current(self, name: str) -> Path:
        """A committed file is still in the staging folder if its writer died before moving it."""
        staged = self.path / self._staged.get(name, name)
        return staged if staged.exists() else self.path / name

    def _read_interval(self, number: int) -> tuple[pa.Table, _Index]:
        name = solutions.file_name(number)
        try:
            content = self.current(name).read_bytes()
        except FileNotFoundError:
            content = (self.path / name).read_bytes()
        table = solutions.decode(content, self.path / name)
        index: _Index = {}
        for row, (unit, start) in enumerate(
            zip(table["unit"].to_pylist(), table["start"].to_pylist(), strict=True)
        ):
            index.setdefault(unit, []).append((start, row))
        return table, index

    def _nearest(self, unit: Unit, timeline: Timeline, time: float, direction: int) -> Solution | None:
        number = time if math.isinf(time) else timeline.number(time)
        place = (
            bisect.bisect_right(self.numbers, number) - 1
            if direction < 0
            else bisect.bisect_left(self.numbers, number)
        )
        while (found := self._next_file(unit.name, place, direction)) is not None:
            table, index = self.load(self.numbers[found])
            if rows := [row for start, row in index[unit.name] if (start <= time) == (direction < 0)]:
                return self.solution_in(table, rows[-1 if direction < 0 else 0])
            place = found + direction
        return None

    def _next_file(self, unit: str, place: int, direction: int) -> int | None:
        """The first file from `place` on that holds the unit. The last search is remembered, since a silent
        unit would otherwise walk the same gap for every batch."""
        end = -1 if direction < 0 else len(self.numbers)
        began, found = self._neighbours.get((unit, direction), (end, None))
        searched = range(began, end if found is None else found + direction, direction)
        for at in range(place, end, direction):
            if at in searched:
                if at != place:
                    self._neighbours[unit, direction] = place, found
                return found
            if unit in self.load(self.numbers[at])[1]:
                self._neighbours[unit, direction] = place, at
                return at
        self._neighbours[unit, direction] = place, None
        return None

    def solution_in(self, table: pa.Table, row: int) -> Solution:
        values = {
            field.name: column[row].values.to_numpy().copy()
            if pa.types.is_list(field.type)
            else column[row].as_py()
            for field, column in zip(table.schema, table.columns, strict=True)
        }
        unit = self.instrument.require_unit(values["unit"])
        root = functools.partial(self._root, unit.borrows or unit.name, values["start"], values["errors"])
        return make_solution(self.telescope.model(unit), root, **values)

    def _root(self, unit: str, start: float, errors: Floats) -> Floats:
        if all(kept_start < start for kept_start, _ in self.manifest["covariances"].get(unit, ())):
            self.manifest = self._read_manifest()  # the solution is from a later commit
        try:
            kept_start, root = self._kept_root(unit, start)
        except DamagedStoreError:
            self.manifest = self._read_manifest()  # a later commit may have dropped the file
            kept_start, root = self._kept_root(unit, start)
        root = root[: len(errors)]
        if kept_start != start:
            warnings.warn(
                f"{self.path} keeps the covariance of each unit's newest solutions only. Older ones get "
                "their own errors with the nearest kept correlations. Raise --keep-covariance for more.",
                StreamcalWarning,
                stacklevel=2,
            )
        return np.asarray(root * (errors / np.linalg.norm(root, axis=1))[:, None])

    def _kept_root(self, unit: str, start: float) -> tuple[float, Floats]:
        if not (kept := self.manifest["covariances"].get(unit)):
            raise StreamcalError(
                f"{self.path} keeps no covariance for {unit}. Calibrate with --keep-covariance 1."
            )
        kept_start, item = min(kept, key=lambda entry: abs(entry[0] - start))
        return kept_start, ShelvedRoot(item)()
