"""From the inputs that a user names to the sources in them."""

import os
import re
import stat
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows.formats import HEAD_BYTES, detect
from streamcal.windows.sources import FileSource, PipeSource, Source, unreadable

_TABLE_SUFFIXES = (".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc")


def find_sources(inputs: Sequence[str | os.PathLike[str]]) -> list[Source]:
    """The sources in the order given. `-` is standard input, and a folder is its files in natural order."""
    sources: list[Source] = []
    for name in [os.fspath(entry) for entry in inputs]:
        try:
            sources += _expand(name)
        except OSError as error:
            raise unreadable(error.filename or name, error) from None
    seen = set()
    for source in sources:
        identity = source.name if source.path is None else source.path.resolve()
        if identity in seen:
            warnings.warn(
                f"{source.name} is among the inputs twice. Drop one, unless it is meant to be read twice.",
                StreamcalWarning,
                stacklevel=2,
            )
        seen.add(identity)
    return sources


def _expand(name: str) -> Sequence[Source]:
    if name in ("-", "/dev/stdin"):
        return [PipeSource(None)]
    if re.match(r"\w{2,}://", name):
        raise StreamcalError(f"{name} is a URL, but only local files are read. Download it, or pipe it in.")
    if not name:
        raise StreamcalError("An input has an empty name. Name a file, a folder, or `-`.")
    path = Path(name)
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        return _folder(path)
    # What a descriptor leads to differs from run to run, even where it is a regular file.
    if not stat.S_ISREG(mode) or name.startswith("/dev/fd/"):
        return [PipeSource(path)]
    return [FileSource(path, name, _partitions([path])[0])]


def _folder(folder: Path) -> list[FileSource]:
    if _is_store(folder):
        raise StreamcalError(f"{folder} is a streamcal store, not a table of windows. Give it to --store.")
    paths, strays = [], []
    for path in walk(folder, set()):
        if path.is_dir():
            strays.append(f"{path} is a streamcal store.")
        elif not path.is_file():
            strays.append(f"{path} is not a regular file. If it is a pipe, name it as an input of its own.")
        elif (complaint := _complaint(path)) is None:
            paths.append(path)
        else:
            strays.append(complaint)
    if not paths:
        raise StreamcalError(
            f"{folder} holds no Parquet or Arrow files. {(strays or ['Check the path.'])[0]}"
        )
    if strays:
        warnings.warn(
            f"{folder}: passed over {len(strays)} of its entries, as not being windows. {strays[0]}",
            StreamcalWarning,
            stacklevel=2,
        )
    return [FileSource(path, str(path), found) for path, found in zip(paths, _partitions(paths), strict=True)]


def _is_store(folder: Path) -> bool:
    return (folder / "store.json").is_file()


def walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Files and stores. Names that start with `.` or `_` are, by Hive's convention, not data."""
    visited.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=_natural):
        if path.name.startswith((".", "_")):
            continue
        if not path.is_dir() or _is_store(path):
            yield path
        elif path.resolve() not in visited:
            yield from walk(path, visited)


def _natural(path: Path) -> tuple[list[str | int], str]:
    """Orders part-2 before part-10."""
    words = re.split(r"([0-9]+)", path.name)
    return [int(word) if index % 2 else word for index, word in enumerate(words)], path.name


def _complaint(path: Path) -> str | None:
    """Why a file is a stray. One that is named as a table never is: passing over it would lose windows."""
    if path.suffix.lower() in _TABLE_SUFFIXES:
        return None
    with path.open("rb") as file:
        try:
            return f"{path} is empty." if detect(file.read(HEAD_BYTES), str(path)) == "empty" else None
        except StreamcalError as error:
            return str(error)


def _partitions(paths: list[Path]) -> list[dict[str, pa.Scalar]]:
    """The `key=value` folders above each file, with one type a key."""
    texts = [
        {
            unquote(found[1]): None if found[2] == "__HIVE_DEFAULT_PARTITION__" else unquote(found[2])
            for part in path.parent.parts
            if (found := re.fullmatch(r"([^=]+)=(.*)", part))
        }
        for path in paths
    ]
    typed: list[dict[str, pa.Scalar]] = [{} for _ in paths]
    for key in dict.fromkeys(key for found in texts for key in found):
        column = _typed([found.get(key) for found in texts])
        for constants, value in zip(typed, column, strict=True):
            constants[key] = value
    return typed


def _typed(texts: list[str | None]) -> pa.Array:
    column = pa.array(texts, pa.string())
    # "007" is a name, and would not survive as a number.
    if not any(text and re.match(r"0[0-9x]", text) for text in texts):
        for kind in (pa.int64(), pa.float64(), pa.bool_()):
            try:
                return column.cast(kind)
            except pa.ArrowInvalid:
                continue
    return column
