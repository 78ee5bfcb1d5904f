"""Find and read instrument files."""

import functools
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from streamcal.errors import StreamcalError
from streamcal.instrument.definition import Instrument, as_document
from streamcal.instrument.schema import Document, merge, suggestion
from streamcal.instrument.text import decode_text, read_small_file

InstrumentSource = str | os.PathLike[str] | Mapping[str, Any] | Instrument

_FOLDER = resources.files("streamcal.instrument")


def builtin_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml")
    )


def builtin_text(name: str) -> str:
    if name not in builtin_names():
        raise StreamcalError(f"There is no built-in instrument {name!r}. {suggestion(name, builtin_names())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def load_instrument(source: InstrumentSource) -> Instrument:
    """A built-in instrument by name, the one in a TOML file, or a dict with the keys of such a file."""
    if isinstance(source, Instrument):
        return source
    if isinstance(source, Mapping):
        return Instrument(_extended(as_document(source), "instrument"))
    origin = os.fspath(source)
    if isinstance(source, str) and source in builtin_names():
        return _builtin(source)
    if not Path(origin).exists():
        raise StreamcalError(
            f"{origin} is neither a built-in instrument nor a file. {suggestion(origin, builtin_names())}"
        )
    return Instrument(_parse(decode_text(read_small_file(origin), origin), origin), origin)


@functools.cache
def _builtin(name: str) -> Instrument:
    return Instrument(_parse(builtin_text(name), name), name)


def _parse(text: str, origin: str) -> Document:
    try:
        return _extended(tomllib.loads(text), origin)
    except tomllib.TOMLDecodeError as error:
        raise StreamcalError(f"{origin}: not valid TOML: {error}. {_cure(text, str(error))}") from None


def _extended(document: Document, origin: str) -> Document:
    if (parent := document.pop("extends", None)) is None:
        return document
    try:
        return merge(_parse(builtin_text(str(parent)), parent), document)
    except StreamcalError as error:
        raise StreamcalError(f"{origin}: `extends`: {error}") from None


def _cure(text: str, complaint: str) -> str:
    """What word processors and habit do to a line of TOML."""
    place = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1].partition("#")[0] if place else ""
    if re.search("[“”‘’„]", line):
        return 'Use straight quotation marks (").'
    if re.search("[\xa0\u200b\u2212–]", line):
        return "Type that line again: it has a space or minus sign that only looks like the plain one."
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "Write decimals with a point."
    return "Correct that line."
