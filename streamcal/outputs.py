"""Outputs that destroy nothing, appear whole, and keep a user's text as text."""

import os
import re
import secrets
import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from streamcal.errors import StreamcalError, UsageError

if TYPE_CHECKING:
    import pyarrow as pa

Destination = str | os.PathLike[str]

STORE_MANIFEST = "store.json"
_STORE_ENTRIES = (STORE_MANIFEST, "basis.npz", "lock", "solutions", "state", "partials", "staging", "_replay")
_STANDARD_OUTPUT = ("-", "/dev/stdout")
# Spreadsheets pass over leading blanks. Text that looks escaped already is escaped again, so as to read back.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")


def check_outputs(
    outputs: Iterable[Destination | None], inputs: Iterable[object] = (), store: Destination | None = None
) -> None:
    """Refuse an output that is one of the inputs, a file of any store, or another of the outputs.

    Parameters
    ----------
    inputs
        Every file that will be read: paths, with folders expanded, or sources of windows. Anything else,
        such as None or an instrument in memory, is passed over.
    store : path, optional
        A store that may not exist yet.
    """
    taken: dict[object, str] = {}
    for name in [os.fspath(output) for output in outputs if output is not None]:
        place: object = "-" if name in _STANDARD_OUTPUT else os.path.realpath(name)
        if place != "-":
            _check_stores(name, store)
            if Path(name).is_char_device():
                continue
        place = _identity(1 if place == "-" else name) or place
        if place in taken:
            raise UsageError(f"{taken[place]} and {name} are the same output. Give different destinations.")
        taken[place] = "standard output" if name == "-" else name
    if not any(isinstance(place, tuple) for place in taken):
        return
    for entry in inputs:
        location = getattr(entry, "location", entry)
        if isinstance(location, str | os.PathLike):
            name = os.fspath(location)
            if (output := taken.get(_identity(0 if name == "-" else name))) is not None:
                also = "" if name == output else f" ({'standard input' if name == '-' else name})"
                raise UsageError(
                    f"{output} is one of the inputs{also}, and would be overwritten. Name another file."
                )


def _identity(file: str | int) -> tuple[int, int] | None:
    """What all the names of a regular file have in common."""
    try:
        status = os.stat(file)  # noqa: PTH116  (it may be a descriptor)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _check_stores(name: str, store: Destination | None) -> None:
    own = None if store is None else os.path.realpath(store)
    # As it is spelt too, since a folder of a store may be a link to another disk.
    for path in (Path(os.path.realpath(name)), Path(os.path.normpath(Path(name).absolute()))):
        if str(path) == own:
            raise UsageError(f"{name} is the store itself. Name another file for the output.")
        for entry in (path, *path.parents):
            if entry.name.casefold() in _STORE_ENTRIES and (
                os.path.realpath(entry.parent) == own or (entry.parent / STORE_MANIFEST).is_file()
            ):
                raise UsageError(
                    f"{name} belongs to the store {entry.parent}, which writing it would damage. "
                    "Name a file outside the store."
                )


def save(destination: Destination, content: bytes) -> None:
    """`-` is standard output. A file appears under its name only when it is whole."""
    if (name := os.fspath(destination)) in _STANDARD_OUTPUT:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    try:
        if (path := Path(name)).exists() and not path.is_file():
            path.write_bytes(content)  # renaming would replace a device or a named pipe
            return
        temporary = temporary_beside(path := Path(os.path.realpath(name)))
        try:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(name, error) from None


def temporary_beside(path: Path) -> Path:
    """Hidden, so that a reader of the folder passes over it."""
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")


def unwritable(name: str, error: OSError) -> StreamcalError:
    return StreamcalError(
        f"{name} cannot be written: {error.strerror or error}. "
        "Check that its folder exists, is writable and has free space."
    )


def csv_bytes(table: "pa.Table") -> bytes:
    """CSV in which text that a spreadsheet would take for a formula has an apostrophe before it."""
    import pyarrow as pa
    import pyarrow.csv

    def guarded(text: object) -> object:
        return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text

    columns = [
        column
        if pa.types.is_primitive(column.type)
        else pa.array([guarded(text) for text in column.to_pylist()])
        for column in table.columns
    ]
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns, [guarded(name) for name in table.column_names]), sink)
    return bytes(sink.getvalue().to_pybytes())


def unguarded(text: str) -> str:
    """A cell's text as it was before `csv_bytes`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
