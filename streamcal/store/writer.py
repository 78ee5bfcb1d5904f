"""Write to a store: the lock, atomic commits, and recovery from a crash."""

import functools
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcal.arrays import Floats
from streamcal.bases import basis_bytes, fingerprint
from streamcal.errors import StreamcalError
from streamcal.instrument.timeline import Timeline
from streamcal.model.estimate import root_of, without_root
from streamcal.solution import Solution
from streamcal.store import lock, manifest, partials, solutions
from streamcal.store.counts import Counts
from streamcal.store.covariance import ShelvedRoot
from streamcal.store.files import DamagedStoreError, link_file, sync, write_file, writing
from streamcal.store.reader import BASIS_FILE, STATE_FOLDER, Reader
from streamcal.store.shelf import Item, Shelf
from streamcal.telescope import Telescope

_STAGING = "staging"


class StoreWriter:
    """The only writer of a store, from its creation until `close`.

    A commit writes new files where no reader looks, replaces the manifest, and then moves the files into
    place. The manifest lists those moves, so that whoever comes next can finish them.

    Parameters
    ----------
    choose : callable
        Given the store as it is, or None where it has to be made, returns the telescope to go on with.
    """

    def __init__(
        self, path: Path, budget: float, keep_covariance: int, choose: Callable[[Reader | None], Telescope]
    ) -> None:
        self.path, self._keep_covariance = path, keep_covariance
        self.shelf = Shelf(budget, path.absolute() / STATE_FOLDER)
        self._root = path.absolute()  # the host program may change its current folder
        self._solutions: dict[tuple[str, float], Solution] = {}
        self._files: dict[str, Callable[[], bytes | Path]] = {}
        self._pinned: list[Item] = []
        self.manifest: manifest.Manifest = {}
        self.pending_bytes = 0
        # Chosen before anything is made, so that a wrong option leaves no folder behind.
        fresh = None if self._exists() else choose(None)
        with writing(path):
            self._root.mkdir(parents=True, exist_ok=True)
            self._lock = lock.Lock(self._root, path)
        try:
            self._open(choose, fresh)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.release()

    def add_solution(self, solution: Solution) -> None:
        """Hold a solution for the next commit."""
        if isinstance(root := root_of(solution), ShelvedRoot):
            self.add_covariance(solution.unit, solution.start, root.item)
        self._solutions[solution.unit, solution.start] = without_root(solution)
        self.pending_bytes += 2 * solution.coefficients.nbytes + 1000

    def add_covariance(self, unit: str, start: float, item: Item) -> None:
        kept = {**dict(self.manifest["covariances"].get(unit, ())), start: item}
        self.manifest["covariances"][unit] = sorted(kept.items())[max(len(kept) - self._keep_covariance, 0) :]

    def add_partial(
        self, record: partials.PartialRecord, triangle: Item, witnesses: Floats | None = None
    ) -> None:
        self._files[f"{partials.FOLDER}/{record.name}"] = lambda: partials.encode(
            record, triangle.load(), witnesses
        )

    def add_partial_file(self, name: str, path: Path) -> None:
        """Keep a partial that is encoded already, without reading it."""
        self._files[f"{partials.FOLDER}/{name}"] = lambda: path

    def commit(self, changes: Mapping[str, Any], tables: Iterable[tuple[int, pa.Table]] = ()) -> None:
        """Make durable, all or none: changes to the manifest, all that was added, rows by interval."""
        with writing(self.path):
            self._finish_moves()
            moves: dict[str, str] = {}
            try:
                updated = {**self.manifest, **changes, "generation": self.manifest["generation"] + 1}
                updated["format"] = manifest.FORMAT_VERSION
                for name, content in self._files.items():
                    moves[name] = self._stage(content())
                for rows in (self._pending_tables(), tables, self._outdated_tables(moves)):
                    updated["n_solution_files"] += self._stage_solutions(rows, moves)
                updated["moves"] = sorted(moves.items())
                pinned: list[Item] = []
                staged = self._stage(manifest.encode(updated, functools.partial(self._pin, pinned)))
                moves[manifest.NAME] = staged
                sync(self._root / STATE_FOLDER)
                sync(self._root / _STAGING)
                (self._root / staged).replace(self._root / manifest.NAME)
            except Exception:
                for staged in moves.values():
                    (self._root / staged).unlink(missing_ok=True)
                raise
            self.manifest, self._solutions, self._files, self.pending_bytes = updated, {}, {}, 0
            dropped, self._pinned = set(self._pinned).difference(pinned), pinned
            sync(self._root)
            for item in dropped:
                item.pinned = False
            self._finish_moves()

    def _exists(self) -> bool:
        if (self._root / manifest.NAME).exists():
            return True
        if self._root.exists() and not self._root.is_dir():
            raise StreamcalError(f"{self.path} is a file, but a store is a folder. Give another path.")
        if any(self._root.glob(f"{solutions.FOLDER}/interval-*.parquet")):
            raise DamagedStoreError(self.path / manifest.NAME, "the file is missing")
        # The lock comes first, so a folder that has it was a store in the making.
        visible = [entry for entry in self._root.glob("[!.]*") if entry.name != "lost+found"]
        if visible and not (self._root / lock.NAME).exists():
            raise StreamcalError(
                f"{self.path} holds other files and is not a store. Give a new or empty folder."
            )
        return False

    def _open(self, choose: Callable[[Reader | None], Telescope], fresh: Telescope | None) -> None:
        with writing(self.path):
            for name in (STATE_FOLDER, _STAGING, solutions.FOLDER):
                (self._root / name).mkdir(exist_ok=True)
            if (self._root / manifest.NAME).exists():
                self.manifest = manifest.read(self._root, self._adopt)
                self._finish_moves()
                self.telescope = choose(Reader(self.path))
            else:
                self.telescope = fresh or choose(None)
                self.manifest = {"units": {}, "n_solution_files": 0}
            self._remove_leftovers()
        if not self.manifest["units"] and not self.manifest["n_solution_files"]:
            self._begin()
        self.manifest["instrument"] = self.telescope.instrument.document

    def _begin(self) -> None:
        """A store that has taken no window starts afresh, so that a first try with wrong options is free."""
        self.manifest = {
            "format": manifest.FORMAT_VERSION,
            "generation": 0,
            "instrument": self.telescope.instrument.document,
            "basis": fingerprint(self.telescope.basis),
            "default_basis": self.telescope.is_default,
            "counts": Counts().to_json(),
            "position": None,
            "inputs": [],
            "units": {},
            "covariances": {},
            "n_solution_files": 0,
            "moves": [],
        }
        self._files[BASIS_FILE] = lambda: basis_bytes(self.telescope.basis)
        self.commit({})

    def _adopt(self, reference: dict[str, Any]) -> Item:
        item = self.shelf.adopt(reference)
        path = self.path / STATE_FOLDER / str(item.name)
        if not path.is_file() or path.stat().st_size != item.size:
            raise DamagedStoreError(path, "the file is missing or cut short")
        self._pinned.append(item)
        return item

    def _pin(self, pinned: list[Item], item: Item) -> dict[str, Any]:
        if not isinstance(item, Item):
            raise TypeError(f"{type(item).__name__} has no place in a manifest")
        pinned.append(item)
        self._pinned.append(item)  # if this commit fails, the next one that succeeds lets it go
        return self.shelf.pin(item)

    def _remove_leftovers(self) -> None:
        names = {item.name for item in self._pinned}
        for file in (self._root / STATE_FOLDER).glob("*.npy"):
            if file.name not in names:
                file.unlink()
        shutil.rmtree(self._root / _STAGING)
        (self._root / _STAGING).mkdir()

    def _stage(self, content: bytes | Path) -> str:
        name = f"{_STAGING}/{secrets.token_hex(10)}"
        if isinstance(content, Path):
            link_file(content, self._root / name)
            sync(self._root / name)
        else:
            write_file(self._root / name, content)
        return name

    def _pending_tables(self) -> Iterable[tuple[int, pa.Table]]:
        timeline = Timeline(self.telescope.instrument.interval)
        by_number: dict[int, list[Solution]] = {}
        for solution in self._solutions.values():
            by_number.setdefault(timeline.number(solution.start), []).append(solution)
        return (
            (number, pa.Table.from_batches([solutions.to_batch(rows)])) for number, rows in by_number.items()
        )

    def _outdated_tables(self, moves: dict[str, str]) -> Iterator[tuple[int, pa.Table]]:
        """No new rows for each file of an older format, so that it is written again in the present one."""
        if self.manifest["format"] < manifest.FORMAT_VERSION:
            for number in solutions.file_numbers(map(str, (self._root / solutions.FOLDER).iterdir())):
                if solutions.file_name(number) not in moves:
                    yield number, solutions.SCHEMA.empty_table()

    def _stage_solutions(self, tables: Iterable[tuple[int, pa.Table]], moves: dict[str, str]) -> int:
        """Returns the number of files that are new."""
        count = 0
        for number, table in tables:
            name = solutions.file_name(number)
            if (path := self._root / moves.get(name, name)).exists():
                table = solutions.replace_rows(solutions.decode(path.read_bytes(), self.path / name), table)
            else:
                count += 1
            moves[name] = self._stage(solutions.encode(table))
        return count

    def _finish_moves(self) -> None:
        folders = set()
        for name, staged in self.manifest["moves"]:
            source, target = self._root / staged, self._root / name
            if any(os.path.isabs(part) or ".." in part for part in (name, staged)):  # noqa: PTH117
                raise DamagedStoreError(self.path / manifest.NAME, "it names a file outside the store")
            if source.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
                folders.add(target.parent)
        for folder in folders:
            sync(folder)
        self.manifest["moves"] = []
