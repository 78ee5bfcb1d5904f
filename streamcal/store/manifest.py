"""`store.json`: the one file whose replacement is a commit."""

import json
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from streamcal.errors import StreamcalError
from streamcal.outputs import STORE_MANIFEST
from streamcal.store.files import DamagedStoreError
from streamcal.store.shelf import Item

NAME = STORE_MANIFEST
FORMAT_VERSION = 2

Manifest = dict[str, Any]


def encode(manifest: Manifest, refer: Callable[[Item], dict[str, Any]]) -> bytes:
    """Three lines of valid JSON. The first holds the version, and the checksum of the second."""
    content = {key: value for key, value in manifest.items() if key != "format"}
    body = json.dumps(content, default=refer, allow_nan=False).encode()
    return b'{"format": %d, "crc32": %d, "content":\n%b\n}\n' % (FORMAT_VERSION, zlib.crc32(body), body)


def read(folder: Path, adopt: Callable[[dict[str, Any]], Item]) -> Manifest:
    """The content, with the key `format` added."""
    path = folder / NAME
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise StreamcalError(
            f"{folder} is not a store: it has no {NAME}. Check the path; `streamcal run` makes a store."
        ) from None
    try:
        header = json.loads(content)
        version, crc32 = int(header["format"]), header["crc32"]
    except (ValueError, KeyError, TypeError, OverflowError):
        raise DamagedStoreError(path, "not the JSON of a store") from None
    if version > FORMAT_VERSION:
        raise StreamcalError(
            f"{path}: format {version} is newer than this streamcal reads. Upgrade streamcal."
        )
    lines = content.splitlines()
    if version < 1 or len(lines) != 3 or zlib.crc32(lines[1]) != crc32:
        raise DamagedStoreError(path, "wrong checksum")

    def revive(entry: dict[str, Any]) -> Any:
        is_reference = entry.keys() == {"file", "bytes", "crc32"} and isinstance(entry["file"], str)
        return adopt(entry) if is_reference else entry

    manifest: Manifest = json.loads(lines[1], object_hook=revive)
    if version == 1 and (manifest["units"] or manifest["n_solution_files"]):
        manifest["instrument"].setdefault("errors", {"enabled": False})  # it goes on as it began
    return {**manifest, "format": version}


def items(entry: Any) -> Iterator[Item]:
    """Every array that a manifest refers to."""
    if isinstance(entry, Item):
        yield entry
    elif isinstance(entry, dict | list | tuple):
        for value in entry.values() if isinstance(entry, dict) else entry:
            yield from items(value)
