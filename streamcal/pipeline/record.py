"""What a folder of results holds, and the record of it in `psf.json`.

New frames enter the record, with their windows and their place in a store, in one atomic write. All else
follows from the record, so that a run which was killed is finished by the next.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.errors import StreamcalError
from streamcal.outputs import save
from streamcal.windows import TableWriter

FORMAT_VERSION = 1
GRID_SUFFIX = "-grid.fits"
NAME, WINDOWS, SOURCES = "psf.json", "windows.parquet", "sources.parquet"
_FRAMES = pa.schema(
    [
        *((name, pa.string()) for name in ("image", "name", "store", "unit")),
        ("time", pa.float64()),
        ("n_used", pa.int64()),
        *((name, pa.float64()) for name in ("fwhm", "chi2", "misfit")),
        *((name, pa.string()) for name in ("status", "poor_fit")),
        ("doubts", pa.list_(pa.string())),
    ]
)


@dataclass
class Entry:
    """One image or chip.

    Attributes
    ----------
    key : str
        Knows the image again: by its content, its file's name and its place in the file.
    name : str
        That of its files, without a suffix.
    store : int
        Counts from 1; 0 if the image has no star.
    taken, time : float
        The image's own time, and that of its windows, which is later if another image had that interval.
    chi2, misfit : float or None
        Cross-validated, as in `Trial`.
    rows : dict
        For the tables of windows and of sources, the first of its rows and their number.
    fit : dict or None
        What its solution came to. None until its files are written.
    """

    key: str
    image: str
    name: str
    doubts: list[str]
    unit: str = ""
    store: int = 0
    taken: float = 0.0
    time: float = 0.0
    scan: str = "+y"
    chi2: float | None = None
    misfit: float | None = None
    rows: dict[str, list[int]] = field(default_factory=dict)
    fit: dict[str, Any] | None = None

    @property
    def files(self) -> tuple[str, str]:
        return f"{self.name}.psf", self.name + GRID_SUFFIX


@dataclass
class Record:
    """A folder's record.

    Attributes
    ----------
    served : dict
        For each of the extraction's units, the size of its windows and the FWHM that it began with.
    stores : list of dict
        For each store, the name there of each of the extraction's units that it has a model for.
    digests : dict
        For each file that was read, its size, its time of change and the digest of its content.
    reported : list of int
        For each store, the number of images that its report shows.
    """

    folder: Path
    options: dict[str, str] = field(default_factory=dict)
    served: dict[str, list[float]] = field(default_factory=dict)
    stores: list[dict[str, str]] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    digests: dict[str, list[Any]] = field(default_factory=dict)
    reported: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """An empty one if the folder has none."""
        if not (path := folder / NAME).exists():
            return cls(folder)
        try:
            data = json.loads(path.read_bytes())
            if (version := data.pop("format")) <= FORMAT_VERSION:
                return cls(folder, **data | {"entries": [Entry(**entry) for entry in data["entries"]]})
        except (ValueError, TypeError, KeyError, AttributeError):
            raise StreamcalError(f"{path} is damaged. Restore it from a copy, or use a new folder.") from None
        raise StreamcalError(
            f"{path}: format {version} is newer than this streamcal reads. Upgrade streamcal."
        )

    def save(self) -> None:
        data = {"format": FORMAT_VERSION, **asdict(self)}
        del data["folder"]
        save(self.folder / NAME, json.dumps(data, indent=1).encode())

    def path(self, name: str, store: int = 1) -> Path:
        """Of `cal`, `instrument.toml` or `report.html`. Those of later stores are numbered."""
        path = self.folder / name
        return path if store == 1 else path.with_stem(f"{path.stem}-{store}")

    def of_store(self, store: int) -> list[Entry]:
        return [entry for entry in self.entries if entry.store == store]

    def frames(self, entries: Iterable[Entry]) -> pa.Table:
        rows = []
        for entry in entries:
            row = {name: getattr(entry, name) for name in ("image", "name", "chi2", "misfit", "doubts")}
            if entry.fit is not None:
                store = self.path("cal", entry.store).name
                row |= entry.fit | {"store": store, "unit": entry.unit, "time": entry.time}
            rows.append(row)
        return pa.Table.from_pylist(rows, _FRAMES)

    def rows(self, table: str, entries: Iterable[Entry]) -> Iterator[pa.RecordBatch]:
        """The entries' rows of `WINDOWS` or `SOURCES`. One row group is held at a time."""
        if not (spans := [entry.rows[table] for entry in entries if table in entry.rows]):
            return
        try:
            with pq.ParquetFile(self.folder / table) as file:
                ends, loaded = [0], {}
                for group in range(file.num_row_groups):
                    ends.append(ends[-1] + file.metadata.row_group(group).num_rows)
                for start, count in spans:
                    if start + count > ends[-1]:
                        raise OSError("rows are missing")
                    for group in (
                        at for at in range(len(ends) - 1) if ends[at] < start + count and start < ends[at + 1]
                    ):
                        if group not in loaded:
                            loaded = {group: file.read_row_group(group, use_threads=False)}
                        first = max(start, ends[group])
                        yield from (
                            loaded[group].slice(first - ends[group], start + count - first).to_batches()
                        )
        except (OSError, pa.ArrowException) as error:
            raise StreamcalError(
                f"{self.folder / table} cannot be read ({error}). Restore it, or use a new folder."
            ) from None

    def extend(self, table: str, added: Iterable[tuple[Entry, pa.RecordBatch]]) -> None:
        """Write a table anew, with more entries' rows at its end. The earlier rows keep their place."""
        count = max((sum(entry.rows.get(table, ())) for entry in self.entries), default=0)
        whole = Entry("", "", "", [], rows={table: [0, count]})
        with TableWriter(self.folder / table, mixed=True, lenient=True) as writer:
            for batch in self.rows(table, [whole] * bool(count)):
                writer.write(batch)
            for entry, batch in added:
                writer.write(batch)
                entry.rows[table], count = [count, batch.num_rows], count + batch.num_rows
