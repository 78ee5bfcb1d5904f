"""Kept partials: all that a replay needs to filter again without the windows."""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.store.files import DamagedStoreError

FOLDER = "partials"


def unit_key(unit: str) -> str:
    """A file name for a unit, whose own name may hold anything."""
    return hashlib.sha256(unit.encode()).hexdigest()[:20]


@dataclass(frozen=True)
class PartialRecord:
    """What is known of a partial besides its packed triangle."""

    unit: str
    start: float
    stop: float
    n_used: int
    n_rejected: int
    n_data: int
    n_reserved: int

    @property
    def name(self) -> str:
        return f"{unit_key(self.unit)}/{self.start!r}.npz"


def encode(record: PartialRecord, packed: Array, witnesses: Floats | None = None) -> bytes:
    buffer = io.BytesIO()
    members: dict[str, Any] = {"record": np.frombuffer(json.dumps(vars(record)).encode(), np.uint8)}
    if witnesses is not None:
        members["witnesses"] = witnesses
    np.savez(buffer, triangle=packed, **members)
    return buffer.getvalue()


def read_record(path: Path) -> PartialRecord:
    return PartialRecord(**json.loads(_member(path, "record").tobytes()))


def read_triangle(path: Path) -> Array:
    return np.asarray(_member(path, "triangle"))


def read_witnesses(path: Path) -> Floats | None:
    """None for a partial of format 1, or of no windows."""
    found: Floats | None = _member(path, "witnesses", optional=True)
    if found is not None and (found.ndim != 2 or found.dtype != np.float64):
        raise DamagedStoreError(path, "its witnesses are not a table of numbers")
    return found


def _member(path: Path, name: str, optional: bool = False) -> Any:
    try:
        # Read whole, so that the archive's checksum is checked before anything is parsed.
        with zipfile.ZipFile(path) as archive:
            if optional and f"{name}.npy" not in archive.namelist():
                return None
            return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedStoreError(path, error) from None
