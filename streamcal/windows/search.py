"""From the inputs that a user names to the sources in them."""

import itertools
import os
import re
import stat
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.outputs import STORE_MANIFEST
from streamcal.progress import Progress, stage
from streamcal.windows import astronomy
from streamcal.windows.formats import HEAD_BYTES, detect
from streamcal.windows.pipes import PipeSource
from streamcal.windows.sources import FileSource, Source, TableSource, unreadable

_TABLE_SUFFIXES = (".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc")


def find_sources(inputs: Any, columns: Mapping[str, str] | None = None) -> list[Source]:
    """The sources in a path, a table in memory, or a list of them, in the order given.

    `-` is standard input, and a folder is its files in natural order. `columns` holds our name for a
    column to the table's.
    """
    samples = (columns or {}).get("samples", "samples")
    sources: list[Source] = []
    for entry in _entries(inputs):
        try:
            sources += _expand(os.fspath(entry), samples) if _is_path(entry) else [TableSource(entry)]
        except OSError as error:
            raise unreadable(error.filename or entry, error) from None
    seen = set()
    for source in (source for source in sources if not isinstance(source, TableSource)):
        identity = source.name if source.path is None else source.path.resolve()
        if identity in seen:
            warnings.warn(
                f"{source.name} is among the inputs twice. Drop one.",
                StreamcalWarning,
                stacklevel=2,
            )
        seen.add(identity)
    return sources


def total_rows(sources: Sequence[Source]) -> int | None:
    """For a progress bar, where the sources can tell cheaply."""
    counts = [source.n_rows for source in sources] if len(sources) <= 1000 else [None]
    return None if None in counts else sum(filter(None, counts))


def each_batch(
    sources: Sequence[Source], progress: Progress | None, label: str
) -> Iterator[tuple[pa.RecordBatch, str, int]]:
    """Every batch, with the name of its source and its first row there, as one stage of progress."""
    advance = stage(progress, label, total_rows(sources) if progress else None)
    for source in sources:
        first_row = 0
        for batch in source.batches():
            yield batch, source.name, first_row
            first_row += batch.num_rows
            advance(batch.num_rows)


def names(sources: Sequence[Source]) -> str:
    more = f" and {len(sources) - 1:,} more" if len(sources) > 1 else ""
    return f"{sources[0].name}{more}" if sources else "the input"


def _is_path(entry: Any) -> bool:
    return isinstance(entry, str | os.PathLike)


def _entries(inputs: Any) -> Sequence[Any]:
    """An iterator may be of paths, as from `Path.glob`, or of batches, which must not all be held."""
    if isinstance(inputs, Iterator) and not hasattr(inputs, "__arrow_c_stream__"):
        head = list(itertools.islice(inputs, 1))
        inputs = [*head, *inputs] if head and _is_path(head[0]) else itertools.chain(head, inputs)
    if isinstance(inputs, list | tuple) and (not inputs or any(map(_is_path, inputs))):
        return inputs
    return [] if inputs is None else [inputs]


def _expand(name: str, samples: str) -> Sequence[Source]:
    if name in ("-", "/dev/stdin"):
        return [PipeSource(None, samples)]
    if re.match(r"\w{2,}://", name):
        raise StreamcalError(f"{name} is a URL, but only local files are read. Download it, or pipe it in.")
    if not name:
        raise StreamcalError("An input has an empty name. Name a file, a folder, or `-`.")
    path = Path(name)
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        return _folder(path, samples)
    # What a descriptor leads to differs from run to run, even where it is a regular file.
    if not stat.S_ISREG(mode) or name.startswith("/dev/fd/"):
        return [PipeSource(path, samples)]
    return [FileSource(path, name, _partitions([path])[0], samples)]


def _folder(folder: Path, samples: str) -> list[FileSource]:
    if _is_store(folder):
        raise StreamcalError(f"{folder} is a streamcal store, not a table of windows. Give it to --store.")
    paths, strays = [], []
    for path in walk(folder, set()):
        if path.is_dir():
            strays.append(f"{path} is a streamcal store.")
        elif not path.is_file():
            strays.append(f"{path} is not a regular file. If it is a pipe, name it as an input of its own.")
        elif (complaint := _complaint(path, samples)) is None:
            paths.append(path)
        else:
            strays.append(complaint)
    if not paths:
        why = strays[0] if strays else "Check the path."
        raise StreamcalError(f"{folder} holds no Parquet or Arrow files, nor other tables of windows. {why}")
    if strays:
        warnings.warn(
            f"{folder}: passed over {len(strays)} of its entries, as not being windows. {strays[0]}",
            StreamcalWarning,
            stacklevel=2,
        )
    return [
        FileSource(path, str(path), found, samples)
        for path, found in zip(paths, _partitions(paths), strict=True)
    ]


def _is_store(folder: Path) -> bool:
    return (folder / STORE_MANIFEST).is_file()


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


def _complaint(path: Path, samples: str) -> str | None:
    """Why a file is a stray. One that is named as a table never is: passing over it would lose windows."""
    if path.suffix.lower() in _TABLE_SUFFIXES:
        return None
    try:
        with path.open("rb") as file:
            form = detect(file.read(HEAD_BYTES), str(path))
        if form in astronomy.FORMATS and not astronomy.has_column(path, str(path), form, samples):
            cure = " Cut windows from an image with `streamcal extract`." * (form == "fits")
            return f"{path} has no table with the column `{samples}`.{cure}"
    except StreamcalError as error:
        return str(error)
    return f"{path} is empty." if form == "empty" else None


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
